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

from bayes_epi.data.cautions import check_confounders, warn_of_increment, warn_of_outcome_in, warn_of_repeated_rows
from bayes_epi.data.coordinates import read_places
from bayes_epi.data.design import Design, dropped_notes
from bayes_epi.data.formula import parse_formula
from bayes_epi.data.table import Table, load_table
from bayes_epi.errors import InputError, Note, counted, listing
from bayes_epi.models.base import Analysis
from bayes_epi.models.cohort.data.exposures import read_source
from bayes_epi.models.cohort.data.priors import ExposurePriors
from bayes_epi.models.cohort.model import CohortModel, ExposurePrior
from bayes_epi.models.cohort.report.observations import observations_of
from bayes_epi.models.cohort.sampler.linear import MOST_PROBING_ERROR, LinearBlock
from bayes_epi.models.cohort.sampler.regression import Regression
from bayes_epi.models.cohort.settings import CohortSettings
from bayes_epi.ops.linalg import ALIASING_TOLERANCE, gram, independent_columns
from bayes_epi.ops.space import embedded
from bayes_epi.outputs.methods import scaled_prior_notes
from bayes_epi.parts.families import FAMILIES, Binomial
from bayes_epi.parts.predicted_exposure import PredictedExposure

# The default prior on the effect has this SD, in outcome SDs or log odds for each SD of exposure.
EFFECT_PRIOR_SDS = 5
# The least mean of p (1 - p) along any direction of the design, below which the outcome is separated.
SEPARATED = 1e-8
LOST_PEOPLE = {
    "no_outcome": "with no outcome",
    "no_exposure": "lacking a coordinate, date or covariate of the surface",
    "no_confounder": "lacking a confounder",
    "separated": "whose outcomes the confounders fit exactly",
}


@dataclass(frozen=True)
class Cohort:
    """The people, read and checked, with all that a sampler needs."""

    regression: Regression
    priors: dict[str, ExposurePrior]
    terms: list[str]
    increment: float
    source: PredictedExposure
    data_used: pd.DataFrame
    notes: list[Note]
    rows: np.ndarray
    """The people's, as the table numbers them."""
    exposure_variance: Tensor


def prepare(settings: CohortSettings, device: torch.device) -> Analysis:
    table = load_table(settings.data)
    cohort = read_cohort(table, settings, device, read_source)
    regression, terms, increment, source = cohort.regression, cohort.terms, cohort.increment, cohort.source
    model = CohortModel(regression, cohort.priors, terms, increment)
    tables = {"data_used": cohort.data_used, "plug_in": _plug_in_table(regression, terms, increment)} | source.tables
    constants = xr.Dataset(
        coords={"kind": list(cohort.priors)}, attrs={"increment": increment, "log": int(source.is_logged)}
    ).assign(people=regression.outcome.shape[-1])
    digests = {"data.path": table.digest} | source.digests
    observations = observations_of(model, cohort.rows, cohort.exposure_variance)
    return Analysis(model, digests, cohort.notes + _probing_notes(model), tables, constants, observations)


def _probing_notes(model: CohortModel) -> list[Note]:
    notes = []
    for block in model.samplers.values():
        if isinstance(block, LinearBlock) and (probing := block.probing):
            text = (
                f"The sparse prior's determinant was estimated from {probing.probes} random probes, which leaves a "
                f"standard error of {probing.error:.3f} posterior SDs in the effect."
            )
            is_rough = probing.error > MOST_PROBING_ERROR
            remedy = " For an exact one, set exposure.prior.solver to factorisation."
            notes.append(Note(text + remedy * is_rough, is_rough, "method"))
    return notes


def read_cohort(
    table: Table,
    settings: CohortSettings,
    device: torch.device,
    source_of: Callable[[Table, CohortSettings, torch.device], PredictedExposure],
) -> Cohort:
    outcome, design = _outcome(table, settings), Design(settings.confounders, table, "confounders", intercept=True)
    check_confounders(table, design.formula, settings, settings.data.outcome)
    if form := settings.exposure.surface:
        covariates = parse_formula(form.covariates, table.columns, "surface.covariates")
        warn_of_outcome_in(table, covariates, "surface.covariates", settings.data.outcome)
    if not settings.data.id:
        warn_of_repeated_rows(table, settings.data.outcome, "person")
    points, source = _points(table, settings), source_of(table, settings, device)
    placed = source.complete & (True if points is None else np.isfinite(points).all(1))
    lacking = [np.isnan(outcome), ~placed, np.isnan(design.build(np.arange(len(table))).values).any(1)]
    separated, separation_notes = _separated(outcome, design, ~np.any(lacking, 0), settings)
    fate = np.select([*lacking, separated], list(LOST_PEOPLE), "people_used")
    data_used = pd.DataFrame(
        [{"people": len(table)} | {key: int((fate == key).sum()) for key in ("people_used", *LOST_PEOPLE)}]
    )
    notes = [_people_note(data_used.iloc[0], table.origin), *separation_notes]
    priors = ExposurePriors(source, np.flatnonzero(fate == "people_used"), points, settings.exposure.prior, device)
    basis, unscaling, terms, dropped = _confounders(design, priors.rows, device)
    regression = _regression(basis.new_tensor(outcome[priors.rows]), basis, unscaling, priors, settings)
    _check_regression(regression, terms, settings, table.origin)
    increment = _increment(settings, regression.predicted, source)
    warn_of_increment(increment, regression.predicted.cpu().numpy(), "the predicted exposure")
    built: dict[str, ExposurePrior] = {kind: priors.build(kind) for kind in priors.kinds}
    notes += source.notes + dropped + priors.notes + [_exposure_note(priors), *_prior_notes(regression, settings)]
    return Cohort(
        regression,
        built,
        terms,
        increment,
        source,
        data_used,
        notes,
        table.cells.index.to_numpy()[priors.rows],
        priors.variance,
    )


def _outcome(table: Table, settings: CohortSettings) -> np.ndarray:
    column = settings.data.outcome
    outcome = table.answers(column)
    if settings.family == "binomial":
        fault = "{} is neither 0 nor 1, nor No or Yes, as family binomial needs. Recode it, or use family gaussian"
        table.require(column, np.isnan(outcome) | np.isin(outcome, (0, 1)), fault)
        return outcome
    if "family" not in settings.model_fields_set and len(np.unique(outcome[~np.isnan(outcome)])) == 2:
        text = "has only two values, but with no `family` it gets a linear regression. For odds ratios, set `family: "
        table.remark(column, f"{text}binomial`. For differences in risk, set `family: gaussian`.", warning=True)
    return outcome


def _separated(
    outcome: np.ndarray, design: Design, usable: np.ndarray, settings: CohortSettings
) -> tuple[np.ndarray, list[Note]]:
    """Those whose outcomes the confounders fit exactly, as in a category with no cases.

    Its coefficient runs to minus infinity, and in that limit they say nothing of any other, the effect included.
    """
    separated, rows = np.zeros(len(outcome), bool), np.flatnonzero(usable)
    if settings.family != "binomial" or len(set(outcome[rows])) < 2:
        return separated, []
    built = design.build(rows)
    basis, kept = independent_columns(torch.tensor(built.values, device="cpu"))
    answers = torch.tensor(outcome[rows], device="cpu")
    is_exact = Binomial.of(answers, torch.zeros_like(answers)).separated(basis[:, kept]).numpy()
    if not is_exact.any() or len(set(outcome[rows[~is_exact]])) < 2:  # with nobody left, the regression refuses
        return separated, []
    separated[rows[is_exact]] = True
    only_theirs = [
        name for name, column in zip(built.names, built.values.T, strict=True) if not column[~is_exact].any()
    ]
    named = f" ({listing(only_theirs)})" if only_theirs else ""
    text = (
        f"Left out {counted(int(is_exact.sum()), 'person', 'people')} whose outcomes the confounders fit exactly, as "
        f"in a category with no cases{named}. They say nothing of the effect, which is as it would be with them. To "
        "keep them, merge rare categories."
    )
    return separated, [Note(text, warning=True)]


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
    outcome: Tensor, basis: Tensor, unscaling: Tensor, priors: ExposurePriors, settings: CohortSettings
) -> Regression:
    predicted, given, one = priors.mean, settings.prior, outcome.new_ones(1, 1)
    family = FAMILIES[settings.family]
    exposure_sd = (predicted.var(-1) + priors.variance.mean(-1)).sqrt()
    default = EFFECT_PRIOR_SDS * (1 if family.has_ratios else outcome.std()) / exposure_sd
    scales = (one * (given.effect_sd or default), one * (given.residual_scale or 2 * outcome.std()))
    return Regression(family, outcome[None, None], basis, unscaling, predicted, *scales)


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
        if not regression.plug_in.dispersion > ALIASING_TOLERANCE**2 * regression.outcome.square().mean():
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


def _increment(settings: CohortSettings, predicted: Tensor, source: PredictedExposure) -> float:
    if settings.increment == "doubling":
        text = "`increment: doubling` is right only if the exposure is a natural logarithm already. Check that it is."
        if not source.is_logged:
            source.notes.append(Note(text, warning=True))
        return math.log(2)
    if settings.increment != "iqr":
        return settings.increment
    if not (spread := np.ptp(np.quantile(predicted.cpu().numpy(), [0.25, 0.75]))):
        raise InputError("increment: half the people have one predicted exposure, so its iqr is 0. Give a number.")
    return float(spread)


def _exposure_note(priors: ExposurePriors) -> Note:
    predicted, error = priors.mean, priors.variance.mean().sqrt()
    return Note(
        f"Predicted exposures have a mean of {predicted.mean():.3g} and an SD of {predicted.std():.3g}. A typical one "
        f"is uncertain by {error:.3g}. Exposure prior: {listing(priors.kinds)}."
    )


def _prior_notes(regression: Regression, settings: CohortSettings) -> list[Note]:
    clauses = []
    if not settings.prior.effect_sd:
        clauses.append(f"the normal prior on the effect had SD {float(regression.effect_sd):.3g} per unit of exposure")
    if regression.is_linear and not settings.prior.residual_scale:
        clauses.append(f"the residual SD had a half-normal prior with scale {float(regression.residual_scale):.3g}")
    return scaled_prior_notes(clauses)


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
