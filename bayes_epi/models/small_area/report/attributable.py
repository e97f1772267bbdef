"""Attributable numbers by area, each from the area's own curve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bayes_epi.engine.block import State
from bayes_epi.engine.distributed.site_share import SiteShare
from bayes_epi.engine.target import Quantity
from bayes_epi.models.small_area.data.reading import AreaSeries
from bayes_epi.models.small_area.settings import SmallAreaSettings
from bayes_epi.ops.membership import Membership
from bayes_epi.parts.terms.exposures import Exposures
from bayes_epi.time_series.report.attributable import Attribution


@dataclass(frozen=True)
class AreaAttribution:
    by_series: Attribution
    sites: Tensor
    """Each series' site, among all."""
    held_sites: Membership

    @classmethod
    def of(
        cls, read: AreaSeries, held: np.ndarray, terms: Exposures, settings: SmallAreaSettings, share: SiteShare
    ) -> "AreaAttribution | None":
        if not any(settings.scenarios):
            return None
        place, stratum = np.nonzero(read.labels.site_of[held] >= 0)
        area, lead, like = held[place], settings.most_lag, read.covariates.columns
        spans = [slice(*np.searchsorted(read.panels[s].area, [a, a + 1])) for a, s in zip(area, stratum, strict=True)]
        length = max(span.stop - span.start for span in spans)
        counts, exposures = np.zeros((len(area), length)), np.zeros((len(terms), len(area), length))
        for index, (span, own) in enumerate(zip(spans, stratum, strict=True)):
            panel, days = read.panels[own], slice(span.stop - span.start)
            counts[index, days] = np.where(panel.usable[span], panel.counts[span], 0)
            exposures[:, index, days] = np.nan_to_num([series.values[span] for series in panel.exposures])
        by_series = Attribution(
            scenarios=settings.scenarios,
            labels=settings.scenario_labels,
            terms=terms,
            counts=like.new_tensor(counts[:, lead:])[None, None],  # a panel's series starts with that much padding
            exposures=[like.new_tensor(values)[None, None] for values in exposures],
            lead=lead,
            strata=read.labels.strata,
            membership=like.new_tensor(np.eye(len(read.panels))[:, stratum]),
            over_sites=share,
        )
        sites = read.labels.site_of[area, stratum]
        distinct, among_own = np.unique(sites, return_inverse=True)
        return cls(
            by_series, torch.tensor(sites, device=like.device), Membership.of(among_own, len(distinct), like.device)
        )

    def quantities(self, sites: Sequence[str]) -> list[Quantity]:
        return self.by_series.quantities(sites)

    def values(self, site_effects: Tensor) -> State:
        """An area with no event has a fraction of zero."""
        numbers = self.by_series.numbers(self.by_series.exposures, site_effects.index_select(2, self.sites))
        at_sites, events = (self.held_sites.sum(each[..., None])[..., 0] for each in (numbers, self.by_series.events))
        return self.by_series.totals(numbers) | {
            "site_attributable_number": at_sites,
            "site_attributable_fraction": at_sites / events.clamp(min=1),
        }
