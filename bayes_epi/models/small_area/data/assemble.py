"""From what was read to a model, for one replicate or a batch of them."""

from collections.abc import Sequence

import numpy as np
import torch

from bayes_epi.engine.distributed.site_share import WHOLE, SiteShare
from bayes_epi.errors import InputError, counted
from bayes_epi.models.small_area.data.padding import SetLayout, side_by_side, stratum_counts
from bayes_epi.models.small_area.data.reading import AreaSeries
from bayes_epi.models.small_area.model import Areas
from bayes_epi.models.small_area.sampler.counts import AreaCounts
from bayes_epi.models.small_area.sampler.likelihood import StratumCounts
from bayes_epi.models.small_area.sampler.shared_fit import SharedFit, fit_shared
from bayes_epi.models.small_area.settings import SmallAreaSettings
from bayes_epi.parts.families import FAMILIES
from bayes_epi.parts.priors.besag import BesagField
from bayes_epi.time_series.curves import by_stratum
from bayes_epi.time_series.data.series import LEAST_DISPERSION, LOST_DAYS


def areas_of(read: AreaSeries, settings: SmallAreaSettings, device: torch.device, share: SiteShare = WHOLE) -> Areas:
    labels, design, field = read.labels, read.covariates, None
    area, stratum = labels.series_of_sites
    if is_separate := settings.stratum_curves == "separate":
        design = by_stratum(design, [labels.strata[each] for each in stratum])
    if settings.site_curves == "spatial" and read.graph:
        field = BesagField(read.graph.over(area, stratum * is_separate), device)
    return Areas(labels, read.covariates, design.columns, field, share)


def padded_strata(
    read: AreaSeries, held: np.ndarray, settings: SmallAreaSettings, device: torch.device
) -> tuple[list[StratumCounts], list[SetLayout]]:
    """Of the `held` areas."""
    _require_events(read, settings)
    layouts, family = [SetLayout.of(panel, held) for panel in read.panels], FAMILIES[settings.family]
    triples = zip(read.panels, layouts, read.labels.site_of[held].T, strict=True)
    return [stratum_counts(*triple, family, settings.sampler, device) for triple in triples], layouts


def fit_replicates(
    replicates: Sequence[Sequence[StratumCounts]], areas: Areas, settings: SmallAreaSettings, origin: str
) -> SharedFit:
    strata = [members[0] if len(members) == 1 else side_by_side(members) for members in zip(*replicates, strict=True)]
    size = sum(exposure.size for exposure in settings.exposure_terms)
    at_zero = areas.design.new_zeros(len(strata[0].counts), 1, len(areas.labels.sites), size)
    fit = fit_shared(AreaCounts(strata, at_zero, areas.share), areas.design[0, 0])
    if fault := _fault(fit, settings):
        raise InputError(f"{origin}: {fault}")
    return fit.with_dispersion()


def _require_events(read: AreaSeries, settings: SmallAreaSettings) -> None:
    for panel, stratum in zip(read.panels, read.labels.strata or [""], strict=True):
        if not panel.usable.any():
            lost = [f"{days.sum():,} {LOST_DAYS[reason]}" for reason, days in panel.lacking.items() if days.any()]
            remedy = "match on fewer keys" if settings.matching else "the lags"
            text = (
                f"no day{f' of the stratum {stratum!r}' if stratum else ''} can be used, of "
                f"{counted(panel.is_day.sum(), 'day')}: {', '.join(lost)}. Check the counts, the readings and the "
                f"formula, and {remedy}."
            )
            raise InputError(f"{read.origin}: {read.step.worded(text)}")


def _fault(fit: SharedFit, settings: SmallAreaSettings) -> str:
    outcome, exposures = settings.data.outcome, settings.exposure_terms
    kept = fit.kept[:, fit.confounders_kept.shape[-1] :].all(0).view(fit.national.shape[1:]).cpu().numpy()
    if (fit.residual_df <= 0).any():
        return "there are fewer days than sets and coefficients. Give more data, or fewer lags or confounders."
    if not kept[0].all():
        name = [each.name for each in exposures for _ in range(each.size)][kept[0].argmin()]
        return (
            f"the curve of '{name}' cannot be estimated. That column is constant within every set, or repeats the "
            "confounders or another exposure, or has too few events for its basis. Check the readings and the formula, "
            "or use fewer knots and lags."
        )
    if not kept.all():
        return "the areas with events are too few or too alike to estimate every term of `covariates`. Use fewer."
    if not fit.converged.all():
        return "the regression did not converge. Look for extreme values, or use fewer confounders."
    if (fit.counts.squared_residuals < LEAST_DISPERSION * fit.residual_df).any():
        return f"column '{outcome}' is fitted exactly, so it has no dispersion. Check it and the formula."
    return ""
