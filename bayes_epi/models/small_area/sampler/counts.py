"""Every stratum's counts about one point, as a function of the sites' effects b and the confounders' coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from bayes_epi.engine.sites import SiteSums
from bayes_epi.models.small_area.sampler.likelihood import Quadratic, StratumCounts
from bayes_epi.parts.families import NegativeBinomial
from bayes_epi.parts.families.negative_binomial import LEAST, MOST


@dataclass(frozen=True)
class AreaCounts:
    """The strata hold only the areas at hand. All else, and every result, is of all the areas."""

    strata: list[StratumCounts]
    effects: Tensor  # b at the point [replicate, 1, site, effect]
    over_sites: SiteSums

    @cached_property
    def confounder_counts(self) -> list[int]:
        return [stratum.width - self.effects.shape[-1] for stratum in self.strata]

    @property
    def has_sampled_rates(self) -> bool:
        return self.strata[0].family is NegativeBinomial

    def each(self, confounders: Tensor) -> Iterator[tuple[StratumCounts, Tensor]]:
        """Each stratum, with its own of the confounders' coefficients."""
        return zip(self.strata, confounders.split(self.confounder_counts, -1), strict=True)

    def conditional_log_likelihood(self, effects: Tensor, confounders: Tensor) -> Tensor:
        """Given each set's total, and less that at the point. `confounders` are changes from there."""
        change = effects - self.effects
        parts = [
            stratum.conditional_log_likelihood(change, own)
            / (stratum.dispersion[:, None] if stratum.family.is_quasi else 1)
            for stratum, own in self.each(confounders)
        ]
        return self.over_sites.sum(torch.stack(parts).sum(0))

    def moved(self, effects: Tensor, confounders: Tensor) -> "AreaCounts":
        strata = [stratum.moved(effects - self.effects, own) for stratum, own in self.each(confounders)]
        return AreaCounts(strata, effects, self.over_sites)

    @cached_property
    def expansion(self) -> Quadratic:
        """By site, with the strata's confounders side by side."""
        (replicates, _, sites, effects), width, before = self.effects.shape, sum(self.confounder_counts), 0
        site_score = self.effects.new_zeros(replicates, sites, effects)
        site_information = self.effects.new_zeros(replicates, sites, effects, effects + width)
        score, information = site_score.new_zeros(replicates, width), site_score.new_zeros(replicates, width, width)
        for stratum, count in zip(self.strata, self.confounder_counts, strict=True):
            own, place = stratum.expansion(effects), slice(before, before + count)
            square, cross = own.site_information.tensor_split([effects], -1)
            site_score.index_add_(1, stratum.sites, own.site_score)
            site_information.index_add_(
                1, stratum.sites, torch.cat([square, pad(cross, (before, width - place.stop))], -1)
            )
            score[:, place], information[:, place, place], before = own.score, own.information, place.stop
        return Quadratic(*self.over_sites.sums(site_score, site_information, score, information))

    @cached_property
    def events(self) -> Tensor:
        """`[replicate, site]`."""
        events = torch.zeros_like(self.effects[:, 0, :, 0])
        for stratum in self.strata:
            events.index_add_(1, stratum.sites, stratum.counts.sum((-2, -1)))
        return self.over_sites.sum(events)

    @cached_property
    def free_days(self) -> Tensor:
        """`[replicate, stratum]`: the days, less the sets."""
        days = [(each.baseline > 0).sum((1, 2, 3)) - each.baseline.any(2).sum((1, 2)) for each in self.strata]
        return self.over_sites.sum(torch.stack(days, -1).double())

    @cached_property
    def squared_residuals(self) -> Tensor:
        """`[replicate, stratum]`: Σ (y - μ)² / μ."""
        parts = [((each.counts - each.baseline).square() / each.baseline).nan_to_num(0.0) for each in self.strata]
        return self.over_sites.sum(torch.stack([part.sum((1, 2, 3)) for part in parts], -1))

    def with_dispersion(self, residual_df: Tensor) -> "AreaCounts":
        """Each stratum's, as estimated at the point. For a quasi-likelihood that is Pearson's, as in gnm."""
        if self.has_sampled_rates:
            estimates = self.overdispersion()[0]
        elif self.strata[0].family.is_quasi:
            estimates = self.squared_residuals / residual_df
        else:
            return self
        pairs = zip(self.strata, estimates.unbind(-1), strict=True)
        return replace(self, strata=[replace(stratum, dispersion=own) for stratum, own in pairs])

    def overdispersion(self) -> tuple[Tensor, Tensor]:
        """A step toward the α at which squared residuals match μ + αμ², and its error. Both only guide the sampler."""
        sums = []
        for each in self.strata:
            mean, inflation = each.baseline, 1 + each.dispersion.view(-1, 1, 1, 1) * each.baseline
            unfitted = 1 - mean / mean.sum(-2, keepdim=True).clamp(min=1)  # the rest went into the set's own rate
            excess = ((each.counts - mean).square() - unfitted * mean) / inflation.square()
            sums.append(torch.stack([excess, unfitted * (mean / inflation).square()]).sum((2, 3, 4)))
        excess, weight = self.over_sites.sum(torch.stack(sums, -1))
        return (excess / weight).clamp(LEAST, MOST), (2 / weight).sqrt()
