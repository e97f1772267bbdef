"""The events that another exposure would have spared, looking back from each day's count.

    number = Σ_t count[t] · (1 - exp(Σ_l f(other[t - l], l) - f(exposure[t - l], l)))

The sum is over the days that the fit used, and the fraction is of their events.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from bayes_epi.engine.block import State
from bayes_epi.engine.sites import SiteSums
from bayes_epi.engine.target import Quantity
from bayes_epi.ops.linalg import matmul
from bayes_epi.parts.terms.exposure import ExposureTerm, SurfaceTerm
from bayes_epi.parts.terms.exposures import Exposures
from bayes_epi.time_series.settings import Attributable


@dataclass(frozen=True)
class Attribution:
    """Tensors are `[1, 1, series, ...]`, for the series at hand. Sequences have an item for each exposure."""

    scenarios: Sequence[Attributable | None]
    labels: list[str]
    terms: Exposures
    counts: Tensor  # [day]: on the calendar, and zero on a day that is not used
    exposures: Sequence[Tensor]  # [day]: from `lead` days earlier, and zero where they are missing
    lead: int
    strata: list[str]
    membership: Tensor  # [stratum, series]
    over_sites: SiteSums

    def quantities(self, sites: Sequence[str]) -> list[Quantity]:
        scenario = {"scenario": self.labels}
        levels: dict[str, dict] = {"": {}, "stratum_": {"stratum": self.strata}, "site_": {"site": sites}}
        return [
            Quantity(f"{prefix}attributable_{measure}", coords | scenario, "reported" if coords else "headline")
            for prefix, coords in levels.items()
            for measure in ("number", "fraction")
            if all(coords.values())
        ]

    def numbers(self, exposures: Sequence[Tensor], coefficients: Tensor) -> Tensor:
        """`[..., series, scenario]`, from each series' coefficients."""
        days, numbers = slice(self.lead, self.lead + self.counts.shape[-1]), []
        for index, (term, own) in enumerate(self.terms.each(coefficients)):
            if scenarios := self.scenarios[index]:
                exposure = exposures[index]
                expanded = self._expanded[index] if exposure is self.exposures[index] else _expanded(term, exposure)
                for change in _changes(scenarios, term, exposure, expanded, own):
                    spared = -term.log_risk_of(change, own, days).expm1()
                    numbers.append((self.counts * spared).where(self.counts > 0, 0).sum(-1))
        return torch.stack(numbers, -1)

    def totals(self, numbers: Tensor) -> State:
        by_stratum = self.over_sites.sum(matmul(self.membership, numbers))
        total, events = by_stratum.sum(-2), self._stratum_events
        return {
            "attributable_number": total,
            "attributable_fraction": total / events.sum(-2),
            "stratum_attributable_number": by_stratum,
            "stratum_attributable_fraction": by_stratum / events,
        }

    @cached_property
    def events(self) -> Tensor:
        return self.counts.sum(-1, keepdim=True)

    @cached_property
    def _stratum_events(self) -> Tensor:
        return self.over_sites.sum(matmul(self.membership, self.events))

    @cached_property
    def _expanded(self) -> list[Tensor]:
        return [_expanded(term, exposure) for term, exposure in zip(self.terms, self.exposures, strict=True)]


def _expanded(term: ExposureTerm, exposure: Tensor) -> Tensor:
    """A curve has many columns, and so gets float32. Each day's log risk then errs by about 1e-7."""
    return term.expanded(exposure).float() if isinstance(term, SurfaceTerm) else term.expanded(exposure)


def _changes(
    scenarios: Attributable, term: ExposureTerm, exposure: Tensor, expanded: Tensor, coefficients: Tensor
) -> list[Tensor]:
    """Each scenario's B(other) - B(exposure), in the order of their labels. No cut takes a day below zero."""
    changes = []
    for is_beyond, levels in ((torch.lt, scenarios.below), (torch.gt, scenarios.above)):
        for level in levels:
            value = term.level(level, coefficients)[..., None]
            is_changed = is_beyond(exposure, value)[..., None, :].to(expanded.dtype)
            changes.append((_expanded(term, value) - expanded).mul_(is_changed))
    cuts = [exposure.clamp(0, cut) for cut in scenarios.cut]
    cuts += [exposure.clamp(min=0) * (percent / 100) for percent in scenarios.cut_percent]
    return changes + [_expanded(term, exposure - cut) - expanded for cut in cuts]
