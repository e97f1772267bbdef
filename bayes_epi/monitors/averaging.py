"""From monitor-days to county-days: a trimmed mean of the deviations from each monitor's trend, plus the mean trend."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayes_epi.errors import Note, counted, listing
from bayes_epi.monitors.trends import monitor_offsets

TRIM_ONE_IN = 10
LEAST_READINGS = 12
LONGEST_GAP = np.timedelta64(365, "D")


def county_series(readings: pd.DataFrame) -> tuple[pd.DataFrame, list[Note]]:
    """`readings` has one `value` for each `site`, `monitor` and `date`."""
    readings = readings[["site", "monitor", "date", "value"]].sort_values(["site", "date", "monitor"])
    # Nothing links the monitors on the two sides of a long gap, and levelling them would erase a real change.
    starts = (readings["site"] != readings["site"].shift()) | (readings["date"].diff() > LONGEST_GAP)
    series, brief, unlinked = [], [], []
    for _, stretch in readings.groupby(starts.cumsum()):
        site = stretch["site"].iloc[0]
        (day, dates), (monitor, names) = pd.factorize(stretch["date"]), pd.factorize(stretch["monitor"])
        exposure = _average(dates.to_numpy("datetime64[D]").astype(int), day, monitor, stretch["value"].to_numpy())
        series.append(pd.DataFrame({"site": site, "date": dates, "exposure": exposure, "monitors": np.bincount(day)}))
        brief += [f"{name} in {site}" for name in names[~_established(monitor)]]
        unlinked += [site] * (not _are_linked(day, monitor))
    table = pd.concat(series, ignore_index=True)
    return table, _notes(table, brief, list(dict.fromkeys(unlinked)))


def trimmed_means(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For groups numbered from zero, as R's `mean(x, trim = 0.1)`: a tenth, rounded down, goes from each end."""
    order, sizes = np.lexsort((values, groups)), np.bincount(groups)
    groups, values, cut = groups[order], values[order], sizes // TRIM_ONE_IN
    rank = np.arange(len(groups)) - (sizes.cumsum() - sizes)[groups]
    kept = (rank >= cut[groups]) & (rank < (sizes - cut)[groups])
    return np.bincount(groups[kept], values[kept]) / (sizes - 2 * cut)


def _average(days: np.ndarray, day: np.ndarray, monitor: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The curve that the trends share would be taken off and put back, so only their offsets from it appear."""
    if not monitor.any():
        return values
    offsets = monitor_offsets(days, day, monitor, values)
    return trimmed_means(day, values - offsets[day, monitor]) + offsets[:, _established(monitor)].mean(1)


def _established(monitor: np.ndarray) -> np.ndarray:
    """The monitors whose trends make the mean trend. A few readings must not set the level of a whole series."""
    counts = np.bincount(monitor)
    return counts >= min(LEAST_READINGS, counts.max() / 2)


def _are_linked(day: np.ndarray, monitor: np.ndarray) -> bool:
    """Whether every monitor can be compared with every other through days that some pair shares."""
    ran = sparse.csr_array((np.ones(len(day)), (day, monitor)))
    return bool(connected_components(ran.T @ ran, directed=False, return_labels=False) == 1)


def _notes(table: pd.DataFrame, brief: list[str], unlinked: list[str]) -> list[Note]:
    notes = []
    if brief:
        text = f"The mean trend leaves out {counted(len(brief), 'monitor')} with under {LEAST_READINGS} readings"
        notes.append(Note(f"{text}, whose deviations still count: {listing(brief)}."))
    if unlinked:
        text = f"At {counted(len(unlinked), 'site')}, some monitors share no day with the rest"
        notes.append(Note(f"{text}, so only the smooth trend matches their levels: {listing(unlinked)}.", warning=True))
    if low := (table["exposure"] <= 0).sum():
        notes.append(Note(f"The exposure is zero or less on {counted(low, 'site-day')}."))
    return notes
