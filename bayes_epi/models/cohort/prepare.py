"""From settings to an analysis: read the people, predict their exposures, and check the regression."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy.special import stdtrit
from torch import Tensor

from bayes_epi.data.coordinates import read_places
from bayes_epi.data.design import Design, dropped_notes
from bayes_epi.data.table import Table, load_table
from bayes_epi.errors import InputError, Note, counted, listing
from bayes_epi.models.base import Analysis
from bayes_epi.models.cohort.model import CohortModel, ExposurePrior
from bayes_epi.models.cohort.observations import observations_of
from bayes_epi.models.cohort.priors import Priors
from bayes_epi.models.cohort.regression import Regression
from bayes_epi.models.cohort.settings import CohortSettings
from bayes_epi.models.cohort.sources import ExposureSource, SurfaceSource, read_source
from bayes_epi.ops.linalg import ALIASING_TOLERANCE, gram, independent_columns
from bayes_epi.ops.space import embedded

# The default prior on the effect has this SD, in outcome SDs or log odds for each SD of exposure.
EFFECT_PRIOR_SDS = 5
# The least mean of p (1 - p) along any direction of the design, below which the outcome is separated.
SEPARATED = 1e-8
LOST_PEOPLE = {
    "no_outcome": "with no outcome",
    "no_exposure": "lacking a coordinate, date or covariate of the surface",
    "no_confounder": "lacking a confounder",
}


@dataclass(frozen=True)
class Cohort:
    """The people, read and checked, with all that a sampler needs."""

    regression: Regression
    priors: dict[str, ExposurePrior]
    terms: list[str]
    increment: float
    source: ExposureSource
    accounts: pd.DataFrame
    notes: list[Note]
    rows: np.ndarray
    """The people's, as the table numbers them."""
    exposure_variance: Tensor


def prepare(settings: CohortSettings, device: torch.device) -> Analysis:
    table = load_table(settings.data)
    cohort = read_cohort(table, settings, device, read_source)
    regression, terms, increment, source = cohort.regression, cohort.terms, cohort.increment, cohort.source
    model = CohortModel(regression, cohort.priors, terms, increment)
    tables = {"data_used": cohort.accounts, "plug_in": _plug_in_table(regression, terms, increment)} | source.tables
    constants = xr.Dataset(
        coords={"kind": list(cohort.priors)}, attrs={"increment": increment, "log": int(_is_logged(source))}
    ).assign(people=regression.outcome.shape[-1])
    digests = {"data.path": table.digest} | source.digests
    observations = observations_of(model, cohort.rows, cohort.exposure_variance)
    return Analysis(model, digests, cohort.notes, tables, constants, observations)


def read_cohort(
    table: Table,
    settings: CohortSettings,
    device: torch.device,
    source_of: Callable[[Table, CohortSettings, torch.device], ExposureSource],
) -> Cohort:
    outcome, design = _outcome(table, settings), Design(settings.confounders, table, "confounders", intercept=True)
    points, source = _points(table, settings), source_of(table, settings, device)
    placed = source.complete & (True if points is None else np.isfinite(points).all(1))
    lacking = [np.isnan(outcome), ~placed, np.isnan(design.build(np.arange(len(table))).values).any(1)]
    fate = np.select(lacking, list(LOST_PEOPLE), "people_used")
    accounts = pd.DataFrame(
        [{"people": len(table)} | {key: int((fate == key).sum()) for key in ("people_used", *LOST_PEOPLE)}]
    )
    notes = [_people_note(accounts.iloc[0], table.origin)]
    priors = Priors(source, np.flatnonzero(fate == "people_used"), points, settings.exposure.prior, device)
    basis, unscaling, terms, dropped = _confounders(design, priors.rows, device)
    regression = _regression(basis.new_tensor(outcome[priors.rows]), basis, unscaling, priors, settings)
    _check_regression(regression, terms, settings, table.origin)
    increment = _increment(settings, regression.predicted, source)
    built: dict[str, ExposurePrior] = {kind: priors.build(kind) for kind in priors.kinds}
    notes += source.notes + dropped + priors.notes + [_exposure_note(priors), *_prior_notes(regression, settings)]
    return Cohort(
        regression,
        built,
        terms,
        increment,
        source,
        accounts,
        notes,
        table.cells.index.to_numpy()[priors.rows],
        priors.variance,
    )


def _outcome(table: Table, settings: CohortSettings) -> np.ndarray:
    outcome = table.numbers(settings.data.outcome)
    if settings.family == "binomial":
        fault = "{} is neither 0 nor 1, as family binomial needs. Recode it, or use family gaussian"
        table.require(settings.data.outcome, np.isnan(outcome) | np.isin(outcome, (0, 1)), fault)
    return outcome


def _points(table: Table, settings: CohortSettings) -> np.ndarray | None:
    if not settings.data.place_columns:
        return None
    return embedded(torch.tensor(read_places(table, settings.data), device="cpu"), settings.data.on_sphere).numpy()


def _people_note(counts: pd.Series, origin: str) -> Note:
    reasons = ", ".join(f"{counts[key]:,} {text}" for key, text in LOST_PEOPLE.items() if counts[key]) or "none"
    if counts["people_used"] < 3:
        raise InputError(f"{origin}: only {counted(counts['people_used'], 'row')} can be used. Not used: {reasons}.")
    return Note(f"Using {counted(counts['people_used'], 'person', 'people')}. People not used: {reasons}.")


def _confounders(
    design: Design, rows: np.ndarray, device: torch.device
) -> tuple[Tensor, Tensor, list[str], list[Note]]:
    built = design.build(rows)
    columns, names = torch.tensor(built.values, device=device), np.array(built.names, object)
    basis, kept = independent_columns(columns)
    unscaling, keep = torch.linalg.inv(basis[:, kept].T @ columns[:, kept]), kept.cpu().numpy()
    notes = dropped_notes(built.names, keep.tolist(), "confounders", "people")
    return basis[None, None, :, kept], unscaling, list(names[keep]), notes


def _regression(
    outcome: Tensor, basis: Tensor, unscaling: Tensor, priors: Priors, settings: CohortSettings
) -> Regression:
    predicted, given, one = priors.mean, settings.prior, outcome.new_ones(1, 1)
    exposure_sd = (predicted.var(-1) + priors.variance.mean(-1)).sqrt()
    default = EFFECT_PRIOR_SDS * (outcome.std() if settings.family == "gaussian" else 1) / exposure_sd
    scales = (one * (given.effect_sd or default), one * (given.residual_scale or 2 * outcome.std()))
    return Regression(settings.family, outcome[None, None], basis, unscaling, predicted, *scales)


def _check_regression(regression: Regression, terms: list[str], settings: CohortSettings, origin: str) -> None:
    column, predicted = f"{origin}, column '{settings.data.outcome}'", regression.predicted
    if regression.outcome.shape[-1] <= len(terms) + 2:
        raise InputError(
            f"{origin}: there are too few people for {len(terms) + 1} terms. Give more, or fewer confounders."
        )
    if not regression.split(predicted)[1].norm() > ALIASING_TOLERANCE * predicted.norm():
        raise InputError(
            f"{origin}: the predicted exposure is the same for everyone, or the confounders repeat it. Check the "
            "coordinates, the surface and the formula."
        )
    if regression.outcome.min() == regression.outcome.max():
        raise InputError(f"{column}: everyone who is used has the same outcome. Check it.")
    if regression.is_linear:
        if not regression.plug_in.variance > ALIASING_TOLERANCE**2 * regression.outcome.square().mean():
            raise InputError(f"{column}: the outcome is fitted exactly. Check it and the formula.")
        return
    design, back = (part[0, 0] for part in regression.unit_design)
    values, vectors = torch.linalg.eigh(gram(design * regression.plug_in.weights[0, 0, :, None].sqrt()))
    if values[0] < SEPARATED:
        direction = back @ vectors[:, 0]
        sizes = (regression.unscaling @ direction[:-1]).abs() * torch.linalg.inv(regression.unscaling).norm(dim=0)
        sizes = torch.cat([sizes, direction[-1:].abs() * predicted.norm()])[1:]
        involved = [
            name for name, size in zip([*terms[1:], "the exposure"], sizes, strict=True) if size > sizes.max() / 100
        ]
        raise InputError(
            f"{column}: the outcome is perfectly separated by {listing(involved)}, so a coefficient has no finite "
            "value. Merge rare categories, or remove that term."
        )


def _is_logged(source: ExposureSource) -> bool:
    return isinstance(source, SurfaceSource) and source.surface.field.monitors.form.log


def _increment(settings: CohortSettings, predicted: Tensor, source: ExposureSource) -> float:
    if settings.increment == "doubling":
        text = "`increment: doubling` is right only if the exposure is a natural logarithm already. Check that it is."
        source.notes += [Note(text, warning=True)] * (not _is_logged(source))
        return math.log(2)
    if settings.increment != "iqr":
        return settings.increment
    if not (spread := np.ptp(np.quantile(predicted.cpu().numpy(), [0.25, 0.75]))):
        raise InputError("increment: half the people have one predicted exposure, so its iqr is 0. Give a number.")
    return float(spread)


def _exposure_note(priors: Priors) -> Note:
    predicted, error = priors.mean, priors.variance.mean().sqrt()
    return Note(
        f"Predicted exposures have a mean of {predicted.mean():.3g} and an SD of {predicted.std():.3g}. A typical one "
        f"is uncertain by {error:.3g}. Exposure prior: {listing(priors.kinds)}."
    )


def _prior_notes(regression: Regression, settings: CohortSettings) -> list[Note]:
    texts = [f"effect_sd {float(regression.effect_sd):.3g} per unit of exposure"] * (not settings.prior.effect_sd)
    if regression.is_linear and not settings.prior.residual_scale:
        texts.append(f"residual_scale {float(regression.residual_scale):.3g}")
    return [Note(f"Priors scaled to the data: {'; '.join(texts)}.", topic="method")] * bool(texts)


def _plug_in_table(regression: Regression, terms: list[str], increment: float) -> pd.DataFrame:
    fit, (people, columns) = regression.plug_in, regression.basis.shape[-2:]
    to_reported = torch.block_diag(regression.unscaling, regression.basis.new_tensor(increment)).roll(1, 0)
    estimate = (to_reported @ fit.coefficients[0, 0]).cpu().numpy()
    se = (to_reported @ fit.covariance[0, 0] @ to_reported.T).diagonal().sqrt().cpu().numpy()
    margin = se * stdtrit(people - columns - 1 if regression.is_linear else np.inf, 0.975)
    names = ["effect", *(f"coefficient[{term}]" for term in terms)]
    return pd.DataFrame(
        {"name": names, "estimate": estimate, "se": se, "q2.5": estimate - margin, "q97.5": estimate + margin}
    )
