"""Residuals and posterior predictive checks. A copy of the finished chains goes on for the few draws that they need."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count, islice
from operator import itemgetter

import numpy as np
import pandas as pd
import torch
import xarray as xr

from bayes_epi.data.steps import DAYS, TimeStep
from bayes_epi.engine.chains import Chains
from bayes_epi.engine.distributed.site_share import SiteShare
from bayes_epi.engine.run import Run
from bayes_epi.engine.sites import Streams, site_stream
from bayes_epi.errors import Note
from bayes_epi.parts.families import Family
from bayes_epi.parts.observations import SERIES_KEYS, Observations, from_all_workers

# By default, as many data sets are simulated as make this many values, within the bounds.
SIMULATED_VALUES, LEAST_DRAWS, MOST_DRAWS = 4_000_000, 40, 200
MOST_LAG, BINS = 30, 20
# The check of autocorrelation pairs each day with the one used before it, if that is no further back than this.
NEIGHBOURING_DAYS = 6
# An autocorrelation gets a warning when it exceeds that of the simulated data by this much, and by this many SDs.
LARGE_AUTOCORRELATION, CLEAR_SDS = 0.1, 4


@dataclass(frozen=True)
class FitChecks:
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    groups: dict[str, xr.Dataset] = field(default_factory=dict)
    """For posterior.nc."""
    notes: list[Note] = field(default_factory=list)


class Statistics:
    """Of standardised residuals, for each series. Each is a ratio of sums, so that series can be pooled."""

    def __init__(self, observations: Observations) -> None:
        labels = observations.labels
        keys = labels[[key for key in SERIES_KEYS if key in labels]]
        is_first = (keys != keys.shift()).to_numpy(bool).any(1) | (np.arange(len(labels)) == 0)
        self._starts, self.series = np.flatnonzero(is_first), keys[is_first].reset_index(drop=True)
        self._sizes = np.diff(self._starts, append=len(labels))
        self._follows = None
        if "date" in labels:
            step = observations.step
            gaps = np.diff(_step_numbers(labels, step), prepend=0)
            self._follows = (gaps <= (NEIGHBOURING_DAYS if step.is_day else 1)) & ~is_first

    def sums(self, values: np.ndarray, residuals: np.ndarray, is_discrete: bool) -> dict[str, np.ndarray]:
        """Each statistic's numerator and denominator, `[2, series]`."""
        squares = residuals * residuals
        sums = {"dispersion": (self._total(squares), self._sizes)}
        if self._follows is not None:
            before = np.roll(residuals, 1) * self._follows
            scale = (squares * self._follows + before * before) / 2
            sums["autocorrelation"] = self._total(residuals * before), self._total(scale)
        sums["skewness"] = self._total(squares * residuals), self._sizes
        sums["outliers"] = self._total(squares > 9), self._sizes
        if is_discrete:
            sums["zeros"] = self._total(values == 0), self._sizes
        return {name: np.array(pair, float) for name, pair in sums.items()}

    def _total(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._starts, dtype=float)


class Bins:
    """Residuals in groups by fitted value, so that no person's outcome is in the run folder.

    Each draw is grouped by its own fitted values. Their posterior means would lean toward each person's outcome
    wherever the model draws that person's exposure, and so show a trend that is not there.
    """

    def __init__(self, share: SiteShare) -> None:
        self._share, self._edges, self._sums = share, np.empty(0), list[np.ndarray]()

    def add(self, fitted: np.ndarray, residuals: np.ndarray) -> None:
        if not self._sums:
            whole = np.concatenate(self._share.gather(fitted))
            bins = int(np.clip(math.sqrt(len(whole)) / 2, 1, BINS))
            self._edges = np.quantile(whole, np.arange(1, bins) / bins)
        groups, parts = np.searchsorted(self._edges, fitted), (None, fitted, residuals, residuals * residuals)
        self._sums.append(np.array([np.bincount(groups, part, len(self._edges) + 1) for part in parts]))

    def table(self) -> pd.DataFrame:
        sums = np.sum(self._share.gather(np.mean(self._sums, 0)), 0)
        sums = sums[:, sums[0] >= 2]
        fitted, mean, square = sums[1:] / sums[0]
        columns = {"observations": sums[0].round().astype(int), "fitted": fitted, "residual": mean}
        return pd.DataFrame(columns | {"residual_sd": np.sqrt(square - mean**2)})


@torch.no_grad()
def check_fit(observations: Observations, run: Run, draws: int | None) -> FitChecks:
    """Workers that share out the sites all make this call."""
    share, statistics = run.target.site_share, Statistics(observations)
    draws = draws or int(np.clip(SIMULATED_VALUES // share.count(len(observations.values)), LEAST_DRAWS, MOST_DRAWS))
    draws, values = min(draws, run.draws.count * run.settings.chains), observations.values.cpu().numpy()
    moments, sums, bins = np.zeros((2, len(values))), [], None if "date" in observations.labels else Bins(share)
    for family, simulated in islice(_predictions(observations, run), draws):
        mean, variance = family.mean.numpy(), family.variance.numpy().clip(np.finfo(float).tiny)
        moments += np.array([mean, variance]) / draws
        residuals = (np.array([values, simulated]) - mean) / np.sqrt(variance)
        # Otherwise sites that fall below 1 by chance would be simulated at 1, and many sites would fail together.
        residuals[1] *= np.sqrt(np.minimum(family.scale.numpy(), 1))
        sums.append(
            [statistics.sums(*pair, family.is_discrete) for pair in zip((values, simulated), residuals, strict=True)]
        )
        if bins:
            bins.add(mean, residuals[0])
    by_series = np.array([[list(each.values()) for each in pair] for pair in sums]).transpose(4, 2, 1, 0, 3)
    series = from_all_workers(statistics.series.assign(sums=list(by_series)), share)
    tables, arrays, notes = _predictive_checks(series, list(sums[0][0]))
    notes = [replace(note, text=observations.step.worded(note.text)) for note in notes]
    if bins:
        tables["binned_residuals"] = bins.table()
    else:
        rows = from_all_workers(observations.labels.assign(residual=(values - moments[0]) / np.sqrt(moments[1])), share)
        tables["residual_autocorrelation"] = residual_autocorrelation(rows, observations.step)
        arrays = arrays.merge(by_observation(rows))
    if observations.variant:
        notes.append(Note(f"The checks of fit are of {observations.variant}.", topic="method"))
    return FitChecks(tables, {"fit_checks": arrays}, notes)


def _predictions(observations: Observations, run: Run) -> Iterator[tuple[Family, np.ndarray]]:
    """Draw by draw: the observations' distribution, and values that are simulated from it."""
    share, entropy = run.target.site_share, [run.settings.seed, run.iteration]
    common, own = (np.random.default_rng([*entropy, key]) for key in (0, 1 + share.workers.rank))
    generator = Streams.seeded(run.generator.device, int(common.integers(2**32)), int(own.integers(2**32)))
    chains = Chains(run.chains.blocks, run.chains.state, over_sites=share)
    iterations = count(run.iteration)
    while True:
        for iteration in islice(iterations, run.settings.thin):
            chains.sweep(generator, iteration=iteration)
        predicted = observations.predict(chains.state, site_stream(generator))
        simulators = _by_chain(predicted.simulator or predicted.family)
        for family, simulator in zip(_by_chain(predicted.family), simulators, strict=True):
            yield family, simulator.simulate(own).astype(float)


def _by_chain(family: Family) -> list[Family]:
    whole = family.map(lambda values: values.cpu().expand(family.baseline.shape)[0])
    return [whole.map(itemgetter(chain)) for chain in range(len(whole.baseline))]


def _predictive_checks(
    series: pd.DataFrame, names: list[str]
) -> tuple[dict[str, pd.DataFrame], xr.Dataset, list[Note]]:
    sums = np.stack(series.pop("sums").to_list())  # [series, statistic, observed or simulated, draw, 2]
    with np.errstate(invalid="ignore"):
        overall, each = (part[..., 0] / part[..., 1] for part in (sums.sum(0), sums))
    tables = {"fit_checks": _comparison(overall, names)}
    if len(series) > 1:
        labels = series.loc[series.index.repeat(len(names))].reset_index(drop=True)
        tables["site_fit_checks"] = labels.join(_comparison(np.concatenate(each), names * len(series)))
    variables = {
        name: (("statistic", "simulation"), overall[:, at]) for at, name in enumerate(("observed", "simulated"))
    }
    return tables, xr.Dataset(variables, {"statistic": names}), _autocorrelation_notes(overall, names)


def _comparison(values: np.ndarray, names: list[str]) -> pd.DataFrame:
    """Ties count half, so that a statistic that is always zero has a p-value of one half."""
    observed, simulated = values[:, 0], values[:, 1]
    return pd.DataFrame(
        {
            "statistic": names,
            "observed": observed.mean(1),
            "simulated": simulated.mean(1),
            "simulated_sd": simulated.std(1),
            "p_value": (1 + np.sign(simulated - observed)).mean(1) / 2,
        }
    )


def by_observation(rows: pd.DataFrame) -> xr.Dataset:
    """For posterior.nc. All columns but `residual` are coordinates."""
    arrays = xr.Dataset({name: ("observation", column.to_numpy()) for name, column in rows.items()})
    return arrays.set_coords([name for name in rows if name != "residual"]).assign_coords(observation=range(len(rows)))


def residual_autocorrelation(rows: pd.DataFrame, step: TimeStep = DAYS) -> pd.DataFrame:
    """Over all pairs of days at one series that are that many steps apart."""
    keys, days = [key for key in SERIES_KEYS if key in rows], _step_numbers(rows, step)
    series = rows.groupby(keys, sort=False).ngroup().to_numpy() if keys else np.zeros(len(rows), int)
    days = days - pd.Series(days).groupby(series).transform("min").to_numpy()
    residuals, present = np.zeros((2, series.max() + 1, days.max() + 1 + MOST_LAG))
    residuals[series, days], present[series, days] = rows["residual"] - rows["residual"].mean(), 1
    lags = np.arange(1, MOST_LAG + 1)
    products, pairs = (np.array([(x[:, lag:] * x[:, :-lag]).sum() for lag in lags]) for x in (residuals, present))
    correlation = products / np.maximum(pairs, 1) / rows["residual"].var(ddof=0)
    return pd.DataFrame({"lag": lags, "pairs": pairs.astype(int), "autocorrelation": correlation})[pairs > 0]


def _step_numbers(labels: pd.DataFrame, step: TimeStep) -> np.ndarray:
    return step.between(np.array(0, "datetime64[D]"), labels["date"].to_numpy().astype("datetime64[D]"))


def _autocorrelation_notes(overall: np.ndarray, names: list[str]) -> list[Note]:
    if "autocorrelation" not in names:
        return []
    observed, simulated = overall[names.index("autocorrelation")]
    excess = observed - simulated
    text = (
        f"The residuals of neighbouring days have a correlation of {observed.mean():.2f}, which the model does not "
        "expect. Something that changes over time is missing, so intervals may be too narrow and effects confounded. "
        "Try a more flexible trend, or more terms for the weather."
    )
    return [Note(text, warning=True)] if excess.mean() > max(LARGE_AUTOCORRELATION, CLEAR_SDS * excess.std()) else []
