"""What is known of each site as a whole, and the design that its `covariates` make."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bayes_epi.config.settings import SiteData
from bayes_epi.data.design import Design, dropped_notes
from bayes_epi.data.table import Table, load_table
from bayes_epi.errors import InputError, Note, listing
from bayes_epi.ops.linalg import independent_columns, matmul


@dataclass(frozen=True)
class SiteFacts:
    """A table with any number of rows a site, in which each column that is asked for has one value a site."""

    table: Table
    labels: np.ndarray
    """Each row's site."""
    sites: Sequence[str]
    digests: dict[str, str]

    @classmethod
    def of(cls, sites: Sequence[str], table: Table, labels: np.ndarray, site_data: SiteData | None) -> "SiteFacts":
        """From `site_data` where it is given, and otherwise from the model's own table."""
        if site_data is None:
            return cls(table, labels, sites, {})
        table = replace(load_table(site_data), groups=table.groups)
        return cls.of_site_data(sites, table, table.labels(site_data.site))

    @classmethod
    def of_site_data(cls, sites: Sequence[str], table: Table, labels: np.ndarray) -> "SiteFacts":
        if not set(labels) & set(sites):
            site_data = table.settings
            assert isinstance(site_data, SiteData)
            raise InputError(
                f"{table.origin}, column '{site_data.site}': none of its labels is a site of the data, such as "
                f"'{sites[0]}'. Check site_data.site, and that labels have kept their leading zeros."
            )
        return cls(table, labels, sites, {"site_data.path": table.digest})

    def by_site(self, names: Iterable[str]) -> Table:
        """Those columns, with one row for each site in order. A site that the table lacks has empty cells."""
        lines = pd.Series(self.table.cells.index, self.labels).groupby(level=0).first()
        columns = {self.table.find(name): self._one_value(name) for name in names}
        return replace(self.table, cells=pd.DataFrame(columns, lines.reindex(self.sites, fill_value=0).to_numpy()))

    def _one_value(self, name: str) -> np.ndarray:
        rows = pd.DataFrame({"site": self.labels, "text": self.table.text(name)})
        rows = rows[~self.table.is_missing(name) & rows["site"].isin(self.sites)].drop_duplicates()
        for position, site in rows["site"][rows["site"].duplicated()].items():
            fault = f"site '{site}' has more than one value here, and this column must describe the whole site."
            self.table.fail(name, position, f"{fault} Give each site one value, here or in `site_data`.")
        cells = self.table.cells[self.table.find(name)].to_numpy(object)[rows.index]
        return pd.Series(cells, rows["site"], object).reindex(self.sites).to_numpy()


@dataclass(frozen=True)
class SiteDesign:
    """Site covariates, turned into orthogonal columns with a mean square of 1, so that no prior sees their units."""

    columns: Tensor  # [1, 1, site, term]
    unscaling: Tensor  # [term, term]: from coefficients of those columns to the user's own
    names: list[str]
    """The user's terms. Empty where there is only an intercept."""

    @classmethod
    def constant(cls, sites: int, device: torch.device) -> "SiteDesign":
        ones = torch.ones(1, 1, sites, 1, dtype=torch.float64, device=device)
        return cls(ones, ones[0, 0, :1], [])

    @property
    def terms(self) -> int:
        return self.columns.shape[-1]

    def average(self, national: Tensor) -> Tensor:
        """From `[..., term, effect]`, the effects of a site with the mean covariates."""
        return matmul(self.columns[0, 0].mean(0, keepdim=True), national)[..., 0, :]

    def coefficients(self, national: Tensor) -> Tensor:
        return matmul(self.unscaling, national)


class Covariates:
    """The formula `covariates`, bound to the sites."""

    def __init__(self, text: str, facts: SiteFacts) -> None:
        # On every row first, so that faults name the right one.
        names = Design(text, facts.table, "covariates", heavy_tailed=True).formula.names
        table, self.names = facts.by_site(names), names
        self._design = Design(text, table, "covariates", heavy_tailed=True)
        self.faults = [""] * len(facts.sites)
        """For each site, why it has no covariates, or nothing."""
        for name in names:
            for index in np.flatnonzero(table.is_missing(name)):
                self.faults[index] = f"the covariate '{name}' has no value there, in {table.origin}."

    def design(self, used: np.ndarray, device: torch.device) -> tuple[SiteDesign, list[Note]]:
        built = self._design.build(np.flatnonzero(used))
        if built.names == ["intercept"]:
            return SiteDesign.constant(len(built.values), device), []
        values = torch.tensor(built.values, device=device)
        basis, kept = independent_columns(values)
        if not kept.any():
            raise InputError("covariates: every term is zero at every site. Add an intercept, or remove the key.")
        columns = basis[:, kept] * len(values) ** 0.5
        unscaling = torch.linalg.inv(columns.T @ values[:, kept] / len(values))
        design = SiteDesign(columns[None, None], unscaling, list(compress(built.names, kept.tolist())))
        return design, dropped_notes(built.names, kept.tolist(), "covariates", "sites")


def first_faults(*faults: Iterable[str]) -> list[str]:
    """The `left_out` column of data_used.csv: each site's first reason, or nothing."""
    return [next(filter(None, row), "") for row in zip(*faults, strict=True)]


def left_out_notes(data_used: pd.DataFrame, origin: str) -> list[Note]:
    """A warning for each reason in the `left_out` column of data_used.csv, or an error if no site remains."""
    left_out = data_used[data_used["left_out"] != ""]
    faults = [
        f"{'site' if len(group) == 1 else 'sites'} {listing(map(repr, group['site']), most=250)}: {reason}"
        for reason, group in left_out.groupby("left_out", sort=False)
    ]
    if len(left_out) == len(data_used):
        raise InputError(f"{origin}: no site can be fitted.\n  " + "\n  ".join(faults))
    return [Note(f"Left out {fault}", warning=True) for fault in faults]
