"""Which days and sites are used, and why the rest are not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from torch import Tensor

from bayes_epi.data.sites import left_out_notes
from bayes_epi.data.spacing import step_of_dates
from bayes_epi.data.steps import step_of
from bayes_epi.errors import Note, counted, listing
from bayes_epi.models.distributed_lag.settings import LagModelSettings
from bayes_epi.outputs.words import in_words
from bayes_epi.parts.families.first_stage import SiteFits
from bayes_epi.time_series.data.series import LEAST_DISPERSION, LOST_DAYS, SiteDays


def fit_faults(fits: SiteFits) -> dict[str, Tensor]:
    """The rules by which a site is left out, in a fit and in a study alike. A site's reason is the first that holds."""
    confounders = fits.kept[..., : -fits.effects].sum(-1)
    return {
        "too_few_days": (fits.days <= confounders + fits.effects + fits.family.eliminated) & (fits.separated == 0),
        "no_events": fits.counts.sum(-1) == 0,
        "aliased": ~fits.kept[..., -fits.effects :].all(-1),
        "not_converged": ~fits.converged,
        "fitted_exactly": ~(fits.scale > LEAST_DISPERSION),
    }


def data_used_rows(
    sites: Sequence[SiteDays], lost: Sequence[dict[str, int]], fits: SiteFits, settings: LagModelSettings
) -> pd.DataFrame:
    """The rows of data_used.csv."""
    kept, separated = fits.kept[0, 0].cpu().numpy(), fits.separated[0, 0].tolist()
    rows, faults = [], {name: flags[0, 0].tolist() for name, flags in fit_faults(fits).items()}
    for index, site in enumerate(sites):
        not_used = lost[index] | {"separated": separated[index]}
        confounders = int(kept[index, : -fits.effects].sum())
        row: dict = {"site": site.calendar.site, "days_spanned": len(site.counts)}
        row |= {"days_used": len(site.counts) - sum(not_used.values())} | not_used
        row |= {"events": int(fits.counts[0, 0, index].sum()), "confounders": confounders}
        row |= {"aliased": site.confounder_count - confounders}
        if site.matching:  # whose sets take the intercept's place
            row |= {"aliased": row["aliased"] - 1, "sets": len(np.unique(site.sets[site.usable]))}
            row |= {"uninformative_events": site.uninformative_events}
        fault = next((name for name, flags in faults.items() if flags[index]), None)
        reason = _why_left_out(fault, row, site, kept[index, -fits.effects :], settings) if fault else ""
        if not (step := site.calendar.step).is_day:
            row["step"] = step.label
        rows.append(row | {"left_out": step.worded(reason)})
    return pd.DataFrame(rows)


def site_notes(data_used: pd.DataFrame, labels: pd.DataFrame, origin: str) -> list[Note]:
    left_out, used = left_out_notes(data_used, origin), data_used[data_used["left_out"] == ""]
    reasons = [f"{used[column].sum():,} {text}" for column, text in LOST_DAYS.items() if np.any(used.get(column))]
    kept = labels.loc[used.index].nunique()
    strata = f", in {counted(kept['stratum'], 'stratum', 'strata')}" if "stratum" in kept else ""
    notes = [
        Note(
            f"Using {counted(used['days_used'].sum(), 'day')} and {counted(used['events'].sum(), 'event')} "
            f"at {counted(kept['site'], 'site')}{strata}. Days not used: {', '.join(reasons) or 'none'}."
        )
    ]
    if "sets" in used:
        events = counted(used["uninformative_events"].sum(), "event")
        sets = counted(used["sets"].sum(), "matched set")
        notes.append(Note(f"Those days form {sets}. {events} had no day to be compared with, and inform nothing."))
    if used["aliased"].any():
        columns = counted(used["aliased"].sum(), "confounder column")
        sites = labels["site"][used.index[used["aliased"] > 0]].nunique()
        notes.append(Note(f"Dropped {columns} as aliased, at {counted(sites, 'site')}."))
    return left_out + [replace(note, text=step_of(data_used).worded(note.text)) for note in notes]


def sparse_site_notes(sites: Sequence[SiteDays], data_used: pd.DataFrame, settings: LagModelSettings) -> list[Note]:
    """For sites that are used, but lose most of their readings to the lags between them."""
    has_every_lag = data_used["days_spanned"] - data_used["no_outcome"] - data_used["no_exposure"]
    readings = np.array([(~np.isnan(sum(s.values for s in site.exposures) + site.counts)).sum() for site in sites])
    sparse = data_used["site"][has_every_lag < readings / 2]
    text = (
        f"At {listing(map(repr, sparse), most=250)}, most days with a reading of {_named(settings)} lack one "
        f"at some lag, and are not used. {_to_use_them(sites[0], settings)} to use them."
    )
    return [Note(sites[0].calendar.step.worded(text), warning=True)] if len(sparse) else []


def _named(settings: LagModelSettings) -> str:
    return in_words(map(repr, settings.data.exposure_names))


def _to_use_them(site: SiteDays, settings: LagModelSettings) -> str:
    """Imputing days is no help where the counts do not go by the day either."""
    if not site.calendar.step.is_day:
        return "Fill the gaps"
    dates = site.calendar.dates[~np.isnan(site.counts)]
    if len(dates) > 1 and np.median(np.diff(dates).astype(int)) >= 7:
        step = step_of_dates(dates)
        return "Give counts by the day, week or month" if step.is_day else f"Set data.step to {step.unit}"
    return f"Add {_imputing(settings)}"


def _imputing(settings: LagModelSettings) -> str:
    return "`impute: true`" + (" under that exposure's name in `exposures`" if settings.impute else "")


def _why_left_out(fault: str, row: dict, site: SiteDays, is_kept: np.ndarray, settings: LagModelSettings) -> str:
    data = settings.data
    if fault == "too_few_days":
        return _why_too_few_days(row, site, settings)
    if fault == "aliased" and row["separated"]:
        return "the lags cannot be estimated from so few events. Use fewer confounders or a smaller lag basis."
    return {
        "no_events": f"column '{data.outcome}' has no events on the days that can be used.",
        "aliased": _why_aliased(site, is_kept),
        "not_converged": "its regression did not converge. Look for extreme values, or use fewer confounders.",
        "fitted_exactly": f"column '{data.outcome}' is fitted exactly, so it has no dispersion. "
        "Check it and the formula.",
    }[fault]


def _why_aliased(site: SiteDays, is_kept: np.ndarray) -> str:
    """`is_kept` is for the exposures' columns. The first that is lost names the culprit."""
    owners = [series.exposure for series in site.exposures for _ in range(series.exposure.size)]
    exposure = owners[is_kept.argmin()]
    others = "the confounders" if len(site.exposures) == 1 else "the confounders or another exposure"
    constant = "is constant within every matched set" if site.matching else "is constant"
    if not exposure.response.is_linear:
        return (
            f"the curve of '{exposure.name}' has more columns than the data can bear, or the column {constant} or "
            f"repeats {others}. Use fewer knots, in the response or over the lags, and check the formula."
        )
    return (
        f"the lags cannot be estimated, because column '{exposure.name}' {constant}, or its lags repeat each other "
        f"or {others}. Check the readings and the formula."
    )


def _why_too_few_days(row: dict, site: SiteDays, settings: LagModelSettings) -> str:
    for series in (each for each in site.exposures if each.exposure.name not in settings.exposure_models):
        gaps = np.diff(np.flatnonzero(~np.isnan(series.values)))
        if len(series.exposure.lags.days) > 1 and len(gaps) and np.median(gaps) > 1:
            return (
                f"column '{series.exposure.name}' is measured only one day in {np.median(gaps):g}, "
                f"so too few days have every lag. {_to_use_them(site, settings)}, or use a single lag."
            )
    if site.matching and not row["days_used"] and row["unmatched"]:
        keys = {"day": "year, month, weekday", "week": "year, month", "month": "year"}[site.calendar.step.unit]
        return f"no matched set has both an event and two days. Match on fewer keys, such as [{keys}]."
    main = max(LOST_DAYS, key=lambda reason: row.get(reason, 0))
    lost = f", after losing {row[main]:,} {LOST_DAYS[main]}" if row[main] else ""
    return (
        f"fewer days than coefficients. It has {counted(row['days_used'], 'complete day')} for "
        f"{site.confounder_count + site.effects} coefficients{lost}. Give more data, or fewer lags or confounders."
    )
