"""The exact likelihood of one stratum's counts, and its quadratic expansion.

Every set of days has a rate of its own, with a flat prior on its logarithm. Write that rate as exp(ν) times the one at
which the set's means add up to its total n. After a change δ in the other terms, a day's log mean has then moved by

    δ - log(Σ μ exp(δ) / n) + ν,        where the baseline μ sums to n in each set

For Poisson counts ν integrates out, and leaves the multinomial likelihood of `parts.families.matched`. For negative
binomial ones it is sampled. A set with no event says nothing of δ in either, and is padding here.

Data are `[replicate, area, day, set]`, and gain a chain axis after the first where they meet coefficients.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from bayes_epi.ops.in_parts import site_parts
from bayes_epi.ops.linalg import matvec, pick
from bayes_epi.parts.families import Family, NegativeBinomial
from bayes_epi.parts.families.negative_binomial import LEAST

# A change is made of several arrays of its size, which should stay in the processor's cache together.
COPIES_OF_A_CHANGE = 6


class Quadratic(NamedTuple):
    """ℓ(δ) ≈ score · δ - δᵀ information δ / 2, where δ is an area's effects and then the confounders' coefficients."""

    site_score: Tensor  # [replicate, area, effect]
    site_information: Tensor  # [replicate, area, effect, effect + confounder]
    score: Tensor  # [replicate, confounder]
    information: Tensor  # [replicate, confounder, confounder]


@dataclass(frozen=True)
class StratumCounts:
    day_precision: ClassVar[torch.dtype] = torch.float32

    family: type[Family]
    sites: Tensor  # [area]: whose effects apply
    counts: Tensor
    baseline: Tensor  # μ, which is zero in padding
    columns: Tensor  # [replicate, area, column, day · set]: the exposures', then confounders that differ between areas
    date: Tensor  # each day's row of the next. Padding has that of its set's first day
    date_columns: Tensor  # [replicate, date, column]: the confounders that depend on the date alone
    dispersion: Tensor  # [replicate]

    @classmethod
    def at_zero(cls, family: type[Family], counts: Tensor, population: Tensor, **others: Tensor) -> "StratumCounts":
        dispersion = counts.new_full((len(counts),), LEAST if family is NegativeBinomial else 1.0)
        return cls(family, counts=counts, baseline=_summing_to(counts, population), dispersion=dispersion, **others)

    @property
    def width(self) -> int:
        return self.columns.shape[-2] + self.date_columns.shape[-1]

    def parts(self, values_a_day: int) -> list[slice]:
        return site_parts(len(self.sites), values_a_day * self.counts[:, 0].numel())

    def family_at(self, areas: slice, dispersion: Tensor | None = None) -> Family:
        """With tensors `[replicate, 1, area, day · set]`. A `dispersion` has a chain axis."""
        spread = self.dispersion[:, None] if dispersion is None else dispersion
        counts, baseline = (each[:, None, areas].flatten(-2) for each in (self.counts, self.baseline))
        return self.family(counts, baseline, spread[..., None, None])

    def change(self, areas: slice, effects: Tensor, confounders: Tensor, precision: torch.dtype) -> Tensor:
        """δ, less that of its set's first day. `effects` are `[replicate, chain, site, effect]`."""
        by_row, by_date = confounders.tensor_split([self.columns.shape[-2] - effects.shape[-1]], -1)
        own = effects.index_select(2, self.sites[areas])
        coefficients = torch.cat([own, by_row[:, :, None].expand(*own.shape[:3], -1)], -1).to(precision)
        change = (coefficients.transpose(1, 2) @ self.columns[:, areas].to(precision)).transpose(1, 2)
        if by_date.shape[-1]:
            on_dates = matvec(self.date_columns[:, None], by_date)
            centred = (on_dates - on_dates.mean(-1, keepdim=True)).to(precision)
            dates = self.date[:, None, :1] if self._has_one_calendar else self.date[:, None, areas]
            change = change + pick(centred, dates.flatten(2)).unflatten(-1, (dates.shape[2], -1))
        change = change.unflatten(-1, self.counts.shape[-2:])
        return change - change[..., :1, :]

    def changes(self, effects: Tensor, confounders: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """A few areas at a time: δ, and each set's log(Σ μ exp(δ) / n)."""
        for areas in self.parts(COPIES_OF_A_CHANGE * effects.shape[1]):
            change = self.change(areas, effects, confounders, self.day_precision)
            yield areas, change, change.expm1().mul_(self._shares[:, None, areas]).sum(-2).log1p_()

    def conditional_log_likelihood(self, effects: Tensor, confounders: Tensor) -> Tensor:
        """Σ y δ - Σ n log(Σ μ exp(δ) / n), for each chain."""
        total = effects.new_zeros(effects.shape[:2])
        for areas, change, growth in self.changes(effects, confounders):
            by_set = change.mul_(self._counts[:, None, areas]).sum(-2) - self._totals[:, None, areas] * growth
            total += by_set.sum((-2, -1), dtype=torch.float64)
        return total

    def moved(self, effects: Tensor, confounders: Tensor) -> "StratumCounts":
        """With the baseline after that change, which has one chain."""
        parts = [self.means(areas, effects, confounders)[:, 0] for areas in self.parts(COPIES_OF_A_CHANGE)]
        return replace(self, baseline=torch.cat(parts, 1))

    def means(self, areas: slice, effects: Tensor, confounders: Tensor) -> Tensor:
        """At ν = 0."""
        weights = self.change(areas, effects, confounders, torch.float64).exp_().mul_(self.baseline[:, None, areas])
        return _summing_to(self.counts[:, None, areas], weights)

    def without(self, days: Tensor) -> "StratumCounts":
        return replace(self, baseline=_summing_to(self.counts, self.baseline * ~days))

    def expansion(self, effects: int) -> Quadratic:
        """At the baseline. Each set's rate follows δ, so the columns count only as they differ from the set's mean."""
        parts = [self._expansion_of(areas, effects) for areas in self.parts(self.width)]
        site_scores, site_informations, scores, informations = zip(*parts, strict=True)
        shared = torch.stack(scores).sum(0), torch.stack(informations).sum(0)
        return Quadratic(torch.cat(site_scores, 1), torch.cat(site_informations, 1), *shared)

    def _expansion_of(self, areas: slice, effects: int) -> Quadratic:
        columns, family = self._all_columns(areas), self.family_at(areas)
        columns -= (self._float64_shares(areas)[..., None] * columns).sum(-3, keepdim=True)
        columns, confounders = columns.flatten(2, 3), slice(effects, None)
        score = (family.score[:, 0, :, None] @ columns)[..., 0, :]
        weighted = columns * family.expected_information[:, 0, ..., None]
        own = weighted[..., :effects].mT @ columns
        shared = weighted.flatten(1, 2)[..., confounders].mT @ columns.flatten(1, 2)[..., confounders]
        return Quadratic(score[..., :effects], own, score[..., confounders].sum(1), shared)

    def _all_columns(self, areas: slice) -> Tensor:
        """`[replicate, area, day, set, column]`, less one day's, so that a constant column is exactly zero."""
        date = self.date[:, areas]
        replicates = torch.arange(len(date), device=date.device).view(-1, 1, 1, 1)
        own = self.columns[:, areas].mT.unflatten(2, date.shape[-2:])
        columns = torch.cat([own.double(), self.date_columns[replicates, date]], -1)
        first_used = (self.baseline[:, areas] > 0).byte().argmax(2, keepdim=True)
        return columns.sub_(columns.take_along_dim(first_used[..., None], 2))

    def _float64_shares(self, areas: slice) -> Tensor:
        return self.baseline[:, areas] / self.counts[:, areas].sum(-2, keepdim=True).clamp(min=1)

    @cached_property
    def _has_one_calendar(self) -> bool:
        """Whether every area's days lie alike, so that one area's dates serve for all."""
        return bool((self.date == self.date[:, :1]).all())

    @cached_property
    def _shares(self) -> Tensor:
        """μ / n."""
        return self._float64_shares(slice(None)).to(self.day_precision)

    @cached_property
    def _counts(self) -> Tensor:
        return self.counts.to(self.day_precision)

    @cached_property
    def _totals(self) -> Tensor:
        return self.counts.sum(-2).to(self.day_precision)


def _summing_to(counts: Tensor, weights: Tensor) -> Tensor:
    """Means in proportion to the weights, with each set's total."""
    total = weights.sum(-2, keepdim=True)
    return weights * (counts.sum(-2, keepdim=True) / total.where(total > 0, 1))
