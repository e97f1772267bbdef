"""The counts and what a state predicts of them, for the checks of fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor

from bayes_epi.data.dates import are_numbered, for_table
from bayes_epi.engine.block import State
from bayes_epi.models.small_area.data.padding import SetLayout
from bayes_epi.models.small_area.data.reading import AreaSeries
from bayes_epi.models.small_area.model import SmallAreaModel
from bayes_epi.parts.families import FAMILIES, Family
from bayes_epi.parts.families.matched import MATCHED
from bayes_epi.parts.observations import Observations, Prediction

# Beyond this many days, the checks take every so many areas.
MOST_CHECKED = 400_000


def observations_of(
    model: SmallAreaModel, read: AreaSeries, layouts: Sequence[SetLayout], held: np.ndarray
) -> Observations:
    counts, family, settings = model.approximation.counts, FAMILIES[model.settings.family], model.settings
    every = (
        1 if settings.checks.log_likelihood else 1 + sum(panel.usable.sum() for panel in read.panels) // MOST_CHECKED
    )
    some, rows = _checked(read, layouts, model, every)
    cell, stratum = (torch.tensor(rows[name].to_numpy(), device=counts.effects.device) for name in ("cell", "stratum"))

    def checked(by_stratum: Sequence[Tensor]) -> Tensor:
        """From `[replicate, chain, area, day, set]`."""
        return torch.cat([values.flatten(2) for values in by_stratum], -1)[..., cell]

    observed = checked([each.counts[:, None, some] for each in counts.strata])
    sets = observed.new_tensor(pd.factorize(rows["set"])[0])[None, None]

    def predict(state: State, generator: Generator | None) -> Prediction:
        effects, confounders = (
            state["site_effects"] - counts.effects,
            model.approximation.confounders(state["nuisance"]),
        )
        means = [each.means(some, effects, own) for each, own in counts.each(confounders)]
        fitted: Family
        if model.sampled_rates:
            rates = state["log_rate"][:, :, some, :, None, None].exp().unbind(3)
            means = [mean * rate for mean, rate in zip(means, rates, strict=True)]
            fitted = family(observed, checked(means), state["overdispersion"][..., stratum])
        else:
            dispersion = torch.stack([each.dispersion for each in counts.strata], -1)[:, None, stratum]
            fitted = MATCHED[family](observed, checked(means), dispersion, sets, rows["set"].nunique())
        return Prediction(fitted)

    labels = pd.DataFrame({"site": np.array(read.labels.areas, object)[held[rows["area"]]]})
    if read.labels.strata:
        labels["stratum"] = np.array(read.labels.strata, object)[rows["stratum"]]
    dates, sites = rows["date"].to_numpy("datetime64[D]"), read.labels.site_of[held[rows["area"]], rows["stratum"]]
    why_not = (
        "given their totals, an area's counts are not independent. Set family to negative_binomial, with no `matching`"
    )
    return Observations(
        observed[0, 0],
        labels.assign(date=for_table(dates) if are_numbered(dates) else dates),
        predict,
        no_likelihood="" if model.sampled_rates else why_not,
        variant=f"one area in {every}" if every > 1 else "",
        site_lengths=model.site_share.mask(np.bincount(sites, minlength=len(read.labels.sites))),
        step=read.step,
    )


def _checked(
    read: AreaSeries, layouts: Sequence[SetLayout], model: SmallAreaModel, every: int
) -> tuple[slice, pd.DataFrame]:
    """Which of the areas at hand, and their days in order of area, stratum and date."""
    first = min(layout.area[0] for layout in layouts if len(layout.area))
    some, tables, before = slice(int(first), None, int(every)), [], 0
    for index, (panel, layout) in enumerate(zip(read.panels, layouts, strict=True)):
        is_used = model.approximation.counts.strata[index].baseline[0, some].flatten().cpu().numpy() > 0
        own, (_, days, sets) = (layout.area - first) % every == 0, layout.shape
        start = (layout.area[own] - first) // every * days * sets + layout.set[own]
        cell = start + layout.day[own] * sets
        columns = {"area": layout.area[own], "stratum": index, "date": panel.dates[layout.rows[own]]}
        tables.append(pd.DataFrame(columns | {"cell": before + cell, "set": before + start})[is_used[cell]])
        before += len(is_used)
    return some, pd.concat(tables).sort_values("area", kind="stable", ignore_index=True)
