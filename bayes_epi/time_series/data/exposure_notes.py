"""What the user must hear of the exposures: their levels, their increments, and how well they can be told apart."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bayes_epi.data.cautions import warn_of_increment
from bayes_epi.errors import InputError, Note, listing
from bayes_epi.ops.linalg import cholesky, inverse_lower, matmul
from bayes_epi.parts.terms.exposure import SurfaceTerm
from bayes_epi.parts.terms.exposures import Exposures
from bayes_epi.parts.terms.response import MINIMUM, label
from bayes_epi.parts.terms.series import Exposure, ExposureSeries
from bayes_epi.time_series.settings import Attributable, TimeSeriesSettings

# Where more of the readings than this are negative, they are taken to be centred or detrended.
MOST_NEGATIVE_SHARE = 0.1
# At this correlation of two estimates, each has five times the variance that it would have alone.
HARDLY_APART = 0.9

SiteExposures = Sequence[ExposureSeries]


def exposure_notes(sites: Sequence[SiteExposures], names: list[str], settings: TimeSeriesSettings) -> list[Note]:
    notes = []
    for index, (exposure, scenarios) in enumerate(zip(settings.exposure_terms, settings.scenarios, strict=True)):
        values = [site[index].values for site in sites]
        readings = np.concatenate(values)
        ranges = pd.DataFrame([(np.nanmin(own), np.nanmax(own)) for own in values], names, ["low", "high"])
        if exposure.response.is_linear:
            warn_of_increment(sites[0][index].increment, readings, f"'{exposure.name}'")
        else:
            notes += _level_notes(exposure, scenarios, ranges)
        if scenarios and _takes_concentrations(exposure, scenarios):
            notes += _negative_notes(exposure.name, readings)
    return notes


def _level_notes(exposure: Exposure, scenarios: Attributable | None, ranges: pd.DataFrame) -> list[Note]:
    """A curve is not known beyond a site's readings."""
    response, low, high, notes = exposure.response, ranges["low"], ranges["high"], []
    levels = [("response.reference", response.chosen_reference), *(("response.at", at) for at in response.chosen_at)]
    beyond = {(key, x): (x < low) | (x > high) for key, x in levels if not isinstance(x, str)}
    if scenarios:
        beyond |= {("attributable.below", x): x > high for x in scenarios.below if not isinstance(x, str)}
        beyond |= {("attributable.above", x): x < low for x in scenarios.above if not isinstance(x, str)}
    for (key, level), is_beyond in beyond.items():
        start, remedy = f"{key}: {level:g} is beyond the readings of '{exposure.name}'", "or a percentile such as p99."
        if not low.min() <= level <= high.max() and is_beyond.all():
            raise InputError(
                f"{start}, which run from {low.min():g} to {high.max():g}. Give a level within them, {remedy}"
            )
        if is_beyond.any():
            text = f"{start} at {listing(map(repr, ranges.index[is_beyond]))}, so effects there are extrapolated."
            notes.append(Note(f"{text} Give a level that every site reaches, {remedy}", warning=True))
    return notes


def _takes_concentrations(exposure: Exposure, scenarios: Attributable) -> bool:
    """A cut stops at zero. Temperatures, which may be below it, come with a curve or with levels below."""
    is_ceiling = exposure.response.is_linear and not scenarios.below
    return bool(
        scenarios.cut or scenarios.cut_percent or (is_ceiling and any(_is_concentration(x) for x in scenarios.above))
    )


def _is_concentration(level: float | str) -> bool:
    return not isinstance(level, str) and level >= 0


def _negative_notes(name: str, readings: np.ndarray) -> list[Note]:
    share = (readings < 0).sum() / (~np.isnan(readings)).sum()
    text = (
        f"{share:.0%} of the readings of '{name}' are negative, so they seem centred or detrended. "
        "`attributable` takes them as concentrations. Add back what was taken off."
    )
    return [Note(text, warning=True)] if share > MOST_NEGATIVE_SHARE else []


def exposures_table(terms: Exposures, sites: Sequence[SiteExposures]) -> pd.DataFrame:
    """exposures.csv: the value of each increment, knot and level. Percentiles are the mean of the sites'."""
    rows = []
    for index, term in enumerate(terms.overall):
        name = term.exposure.name
        if not isinstance(term, SurfaceTerm):
            rows.append((name, "increment", label(term.exposure.increment), sites[0][index].increment))
            continue
        low, *knots, high = term.shape.breaks.flatten().tolist()
        given = [label(knot) for knot in term.response.knots or ()] or [""] * len(knots)
        rows += [(name, "knot", text, knot) for text, knot in zip(given, knots, strict=True)]
        rows += [(name, "boundary", "", end) for end in (low, high) if term.response.has_minimum]
        for role, level in [
            ("reference", term.response.chosen_reference),
            *(("at", x) for x in term.response.chosen_at),
        ]:
            value = np.nan if level == MINIMUM else float(term.level(level, term.basis.new_zeros(term.size)))
            rows.append((name, role, label(level), value))
    return pd.DataFrame(rows, columns=["exposure", "role", "given", "value"])


def correlation_table(
    terms: Exposures, sites: Sequence[SiteExposures], estimate: Tensor, covariance: Tensor
) -> tuple[pd.DataFrame, list[Note]]:
    """exposure_correlation.csv, and a warning for each pair that can hardly be told apart.

    `readings` is their correlation on one day, within sites. `estimates` is that of their cumulative effects, in the
    sites' own fits taken together. For a curve, it is that of the levels which are the most strongly correlated.
    """
    precision = torch.linalg.inv(covariance)
    errors = inverse_lower(cholesky(precision.sum(2)))
    pooled = matmul(errors.mT, matmul(errors, (precision @ estimate[..., None]).sum(2))).mT
    spread = terms.overall.effects(errors, terms.overall.rises(pooled))[0][0, 0].cpu().numpy()
    lengths = np.linalg.norm(spread, axis=0)
    by_term = np.split(spread / np.where(lengths > 0, lengths, 1), np.cumsum([len(t.levels) for t in terms])[:-1], 1)
    centred = pd.DataFrame(np.hstack([[s.values - np.nanmean(s.values) for s in site] for site in sites]).T)
    readings, names, rows = centred.corr(), [term.exposure.name for term in terms], []
    for first, second in combinations(range(len(terms)), 2):
        pairs = (by_term[first].T @ by_term[second]).ravel()
        rows.append((names[first], names[second], readings.iloc[first, second], pairs[np.abs(pairs).argmax()]))
    table = pd.DataFrame(rows, columns=["exposure", "other", "readings", "estimates"])
    return table, [
        Note(
            f"The effects of '{pair.exposure}' and '{pair.other}' can hardly be told apart: their estimates have a "
            f"correlation of {pair.estimates:.2f}. Report their joint effect, or fit one at a time.",
            warning=True,
        )
        for pair in table[table["estimates"].abs() > HARDLY_APART].itertuples()
    ]
