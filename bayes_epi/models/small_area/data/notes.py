"""Which days and areas were used, and what the user must hear of them."""

import numpy as np
import pandas as pd

from bayes_epi.data.design import dropped_notes
from bayes_epi.errors import Note, counted
from bayes_epi.models.small_area.data.reading import AreaSeries
from bayes_epi.models.small_area.sampler.shared_fit import SharedFit
from bayes_epi.models.small_area.settings import SmallAreaSettings
from bayes_epi.time_series.data.series import LOST_DAYS, is_overdispersed


def data_used_table(read: AreaSeries) -> pd.DataFrame:
    """data_used.csv, with a row for each series."""
    columns: dict[str, list[np.ndarray]] = {}
    for panel in read.panels:
        days = {"days": panel.is_day, "days_used": panel.usable} | panel.lacking
        events = {"events": panel.usable, "uninformative_events": panel.lacking["unmatched"]}
        weights = days | {name: np.where(rows, panel.counts, 0) for name, rows in events.items()}
        for name, values in weights.items():
            columns.setdefault(name, []).append(np.bincount(panel.area, values, len(read.labels.areas)))
    is_series = read.labels.site_of >= 0
    counted_up = {name: np.stack(parts, 1)[is_series] for name, parts in columns.items()}
    if read.graph:
        counted_up["neighbours"] = read.graph.degrees[is_series.nonzero()[0]]
    used = pd.DataFrame(counted_up, read.series.index[read.series["left_out"] == ""])
    table = read.series.drop(columns="left_out").join(used.reindex(read.series.index, fill_value=0).astype(int))
    return table.assign(**({} if read.step.is_day else {"step": read.step.label}), left_out=read.series["left_out"])


def data_notes(read: AreaSeries, data_used: pd.DataFrame, fit: SharedFit, settings: SmallAreaSettings) -> list[Note]:
    used = data_used[data_used["left_out"] == ""]
    lost = {reason: used[reason].sum() for reason in read.panels[0].lacking} | {"separated": int(fit.separated)}
    reasons = ", ".join(f"{days:,} {LOST_DAYS[reason]}" for reason, days in lost.items() if days) or "none"
    strata = f", in {counted(len(read.labels.strata), 'stratum', 'strata')}" if read.labels.strata else ""
    texts = [
        f"Using {counted(used['days_used'].sum() - lost['separated'], 'day')} and "
        f"{counted(used['events'].sum(), 'event')} in "
        f"{counted(len(read.labels.areas), 'area')}{strata}. Days not used: {reasons}."
    ]
    if events := used["uninformative_events"].sum():
        texts.append(f"{counted(events, 'event')} had no day to be compared with, and inform nothing.")
    if empty := (used.groupby("site")["events"].sum() == 0).sum():
        borrowed = ", and their curves come from the others'" if settings.has_site_curves else ""
        texts.append(f"{counted(empty, 'area has', 'areas have')} no event that can be used. They are kept{borrowed}.")
    notes = [Note(read.step.worded(text)) for text in texts]
    for panel, (_, kept) in zip(read.panels, fit.counts.each(fit.confounders_kept[0]), strict=True):
        dropped = dropped_notes(panel.confounders.names, kept.tolist(), "confounders and the sets", "days")
        notes += [Note(note.text) for note in dropped if Note(note.text) not in notes]
    return notes + _dispersion_notes(fit, settings) + _graph_notes(read, settings)


def _dispersion_notes(fit: SharedFit, settings: SmallAreaSettings) -> list[Note]:
    df = fit.residual_df[0].cpu().numpy()
    pearson = fit.counts.squared_residuals[0].cpu().numpy() / df
    if settings.family != "poisson" or not is_overdispersed(pearson, df).any():
        return []
    families = "quasipoisson" if settings.matching else "quasipoisson or negative_binomial"
    text = f"Counts vary more than a Poisson's (dispersion {pearson.max():.2f}), so intervals are too narrow."
    return [Note(f"{text} Consider family: {families}.", warning=True)]


def _graph_notes(read: AreaSeries, settings: SmallAreaSettings) -> list[Note]:
    if not read.graph:
        return []
    if settings.site_curves == "spatial":
        return read.graph.notes()
    return [Note(f"With `site_curves: {settings.site_curves}`, `neighbours` serves only for maps.")]
