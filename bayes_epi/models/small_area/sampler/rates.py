"""For negative binomial counts: each series' log rate ν, and each stratum's overdispersion α."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Generator, Tensor

from bayes_epi.engine.block import State, Step
from bayes_epi.engine.schema import Variable
from bayes_epi.engine.sites import site_stream
from bayes_epi.models.small_area.sampler.approximation import Approximation
from bayes_epi.models.small_area.sampler.likelihood import StratumCounts
from bayes_epi.ops import random
from bayes_epi.parts.families import NegativeBinomial
from bayes_epi.parts.families.negative_binomial import DistinctCounts, OverdispersionPrior

# In conditional SDs, which is best for a random walk in one dimension.
STRIDE = 2.4
RATE = Variable("log_rate", "held_area stratum", "ν")

Changes = list[tuple[int, slice, Tensor]]
"""Each stratum's number, some of its areas, and their days' changes in log mean at ν = 0."""


class SampledRates:
    def __init__(self, approximation: Approximation) -> None:
        self.approximation, self.counts = approximation, approximation.counts
        strata = self.counts.strata
        self.overdispersion = OverdispersionPrior(*(part[:, None, :, None] for part in self.counts.overdispersion()))
        information = torch.stack([each.family_at(slice(None)).expected_information.sum(-1) for each in strata], -1)
        self.has_events = information > 0
        """A series with none has no rate to find, and its ν is standard normal."""
        self._sd = information.where(self.has_events, 1).rsqrt()
        self._distinct = [DistinctCounts(each.counts.flatten(1)[:, None]) for each in strata]

    def variables(self) -> list[Variable]:
        return [RATE, *self.overdispersion.variables("stratum")]

    def initial_state(self, chains: int, generator: Generator) -> State:
        noise = random.normal((len(self._sd), chains, *self._sd.shape[2:]), site_stream(generator))
        state = self.overdispersion.initial_state(chains) | {"log_rate": self._sd * noise}
        return state | self.overdispersion.start(state)

    def log_likelihood(self, state: State, changes: Changes | None = None) -> Tensor:
        """Each series', less that at the baseline under the same α, as `[replicate, chain, area, stratum]`."""
        values = torch.zeros_like(state["log_rate"])
        for index, areas, change in changes or self._changes(state):
            family = self.counts.strata[index].family_at(areas, state["overdispersion"][..., index])
            family = family.map(lambda part: part.to(StratumCounts.day_precision))
            rates = state["log_rate"][:, :, areas, index, None].to(change.dtype)
            values[:, :, areas, index] = family.log_likelihood(change + rates)
        return values

    def total(self, state: State, changes: Changes | None = None) -> Tensor:
        return self.counts.over_sites.sum(self.log_likelihood(state, changes).sum((-2, -1)))

    def move(self, state: State, generator: Generator) -> Step:
        """Every ν by a random walk of its own, then each α. Also gives the new log likelihood."""
        changes, stream = list(self._changes(state)), site_stream(generator)
        proposed = {"log_rate": state["log_rate"] + STRIDE * self._sd * random.normal(state["log_rate"].shape, stream)}
        log_ratio = self.rates_log_density(state | proposed, changes) - self.rates_log_density(state, changes)
        accepted, probability = random.accept(log_ratio, stream)
        step = Step({"log_rate": proposed["log_rate"].where(accepted, state["log_rate"])}, {"rates": probability})
        step = step.then(
            self.overdispersion.move(state | step.values, lambda at: self.by_stratum(at, changes), generator)
        )
        return step.then(Step({"log_likelihood": self.total(state | step.values, changes)}))

    def rates_log_density(self, state: State, changes: Changes | None = None) -> Tensor:
        return self.log_likelihood(state, changes) - (state["log_rate"] * ~self.has_events).square() / 2

    def by_stratum(self, state: State, changes: Changes | None = None) -> Tensor:
        """The log likelihood with every term that α enters."""
        triples = zip(self._distinct, self.counts.strata, state["overdispersion"].unbind(-1), strict=True)
        at_baseline = [distinct.log_likelihood(_as_one_series(each, own)) for distinct, each, own in triples]
        return self.counts.over_sites.sum(torch.stack(at_baseline, -1) + self.log_likelihood(state, changes).sum(-2))

    def _changes(self, state: State) -> Iterator[tuple[int, slice, Tensor]]:
        effects = state["site_effects"] - self.counts.effects
        confounders = self.approximation.confounders(state["nuisance"])
        for index, (stratum, own) in enumerate(self.counts.each(confounders)):
            for areas, change, growth in stratum.changes(effects, own):
                yield index, areas, change.sub_(growth[..., None, :]).flatten(-2)


def _as_one_series(stratum: StratumCounts, dispersion: Tensor) -> NegativeBinomial:
    family = NegativeBinomial.of(stratum.counts.flatten(1)[:, None], stratum.baseline.flatten(1)[:, None])
    return replace(family, dispersion=dispersion[..., None])
