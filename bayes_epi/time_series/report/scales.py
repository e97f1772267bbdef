"""In words, the priors whose scales came from the data."""

from bayes_epi.errors import listing
from bayes_epi.parts.priors.covariance import FactorPrior, InverseWishartCovariance
from bayes_epi.parts.priors.structured import leaves
from bayes_epi.parts.priors.tapered import TaperedFactor, tapered_parts
from bayes_epi.parts.terms.exposures import Exposures
from bayes_epi.time_series.priors import WaveCovariance
from bayes_epi.time_series.settings import TimeSeriesSettings


def default_scales(
    settings: TimeSeriesSettings, terms: Exposures, national: FactorPrior, site: FactorPrior
) -> list[str]:
    """A clause for each."""
    curved = {terms.label_of(term) for term in terms.surfaces}
    texts = [
        _tapered_scale(level, level.exposure in curved)
        for level in tapered_parts(national) + tapered_parts(site)
        if level.is_scaled_to_data
    ]
    for prior in leaves(site):
        if isinstance(prior, WaveCovariance) and prior.is_scaled_to_data:
            texts.append(
                f"the SDs between sites of the orthonormal components of the curve{of_exposure(prior.exposure)} at "
                f"the first lag had half-normal priors with the scales {listed_numbers(prior.scale[0, 0].tolist())}"
            )
        if isinstance(prior, InverseWishartCovariance) and getattr(settings.prior, "scale_matrix", 0) is None:
            texts.append(
                f"the inverse Wishart had {prior.df:g} degrees of freedom, and as its scale matrix a typical site's "
                f"sampling covariance, with the diagonal {listed_numbers(prior.scale[0, 0].diagonal().tolist())}"
            )
    return texts


def _tapered_scale(level: TaperedFactor, is_curved: bool) -> str:
    value = f"{'a half-normal prior with scale' if level.estimates_sd else 'the value'} {float(level.scale):.3g}"
    curve = f"the overall curve{of_exposure(level.exposure)}"
    if is_curved:
        return f"the SD of the smoothest bend in {curve} at the first lag (national_sd) had {value}"
    whose = curve if level.level == "national" else f"the sites' departures from {curve}"
    return f"the SD of {whose} at the first lag ({level.level}_sd) had {value} per unit of exposure"


def of_exposure(exposure: str) -> str:
    return f" of {exposure}" if exposure else ""


def listed_numbers(values: list[float]) -> str:
    return listing((f"{value:.3g}" for value in values), most=30)
