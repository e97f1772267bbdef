"""The config keys of `small_area`."""

from typing import Annotated, Any, Literal, Self

from pydantic import model_validator

from bayes_epi.data.neighbours.settings import Neighbours, PathAlone
from bayes_epi.time_series.settings import TaperedPrior, TimeSeriesSettings


class SmallAreaSettings(TimeSeriesSettings):
    confounders: str = "1"
    """A formula, whose coefficients all areas share. Each area has its own rate. Left out, `1`, with a warning."""
    site_curves: Literal["shared", "independent", "spatial"] = "shared"
    """One curve for all areas, a departure for each, or departures like the neighbours'. `neighbours` implies that."""
    neighbours: Annotated[Neighbours | None, PathAlone] = None
    """A table of pairs or of coordinates, a GAL file, GeoJSON or a shapefile. The last two give filled maps."""

    @property
    def has_site_curves(self) -> bool:
        return self.site_curves != "shared"

    @property
    def joins_add_sites(self) -> bool:
        """A table of events has no row at all for an area with none."""
        return self.data.absent_days == "zero" and self.data.site not in self.data.select

    @model_validator(mode="before")
    @classmethod
    def _neighbours_imply_spatial(cls, values: Any) -> Any:
        has_neighbours = isinstance(values, dict) and values.get("neighbours") is not None
        return {"site_curves": "spatial"} | values if has_neighbours else values

    @model_validator(mode="after")
    def _areas_are_named(self) -> Self:
        if not self.data.site:
            raise ValueError("data.site must name the column of areas. For one series, use the model distributed_lag")
        if self.site_curves == "spatial" and not self.neighbours:
            raise ValueError("`site_curves: spatial` needs `neighbours`: a table of pairs, a GAL file or boundaries")
        return self

    @model_validator(mode="after")
    def _priors_have_a_use(self) -> Self:
        for prior in (self.prior, *(own.prior for own in self.exposures.values())):
            if isinstance(prior, TaperedPrior) and prior.level_sd:
                raise ValueError("prior.level_sd is for the `levels` of distributed_lag. Leave it out")
        return self
