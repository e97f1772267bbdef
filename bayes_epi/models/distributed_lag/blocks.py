"""Metropolis steps that propose from the stand-in posterior and correct with the exact likelihood.

In terms of the hyperparameters h and the noise z, the posterior is

    p̃(h) · N(z; 0, I) · exp(Σ_c remainder_c),

where p̃ is the stand-in's marginal. Every proposal is reversible for the first two factors, so the acceptance
ratio is the change in the remainders alone.
"""

from torch import Generator

from bayes_epi.blocks.kernels import choose
from bayes_epi.blocks.two_level import TwoLevelNormal
from bayes_epi.engine.block import Block, State, Step
from bayes_epi.engine.warmup import WarmupPhase, tune_step
from bayes_epi.models.distributed_lag.likelihood import ExactLikelihood
from bayes_epi.ops import random

ACCEPTANCE_GOAL = 0.4


class _Corrected(Block):
    """Its step starts at 1, an independent draw, and shrinks only where the stand-in is poor."""

    def __init__(self, hierarchy: TwoLevelNormal, likelihood: ExactLikelihood) -> None:
        self.hierarchy, self.likelihood, self.step_key = hierarchy, likelihood, f"{self.name}.step"

    def adapt(self, state: State, step: Step, phase: WarmupPhase) -> State:
        return {self.step_key: tune_step(state[self.step_key], step.acceptance[self.name], ACCEPTANCE_GOAL, phase, 1)}


class NationalBlock(_Corrected):
    """Moves the hyperparameters and the national curve. The site curves follow, holding their noise."""

    name = "national"

    def start(self, state: State) -> State:
        return {self.step_key: state["log_density"].new_ones(state["log_density"].shape)}

    def step(self, state: State, generator: Generator) -> Step:
        size = state[self.step_key]
        moved = self.hierarchy.move_hyperparameters(state, generator)
        proposed = choose(random.uniform(size.shape, generator) < size, moved.values, state)
        proposed["national_noise"] = random.refresh(state["national_noise"], size, generator)
        proposed |= self.hierarchy.place_all(state | proposed)
        proposed["remainder"] = self.likelihood.remainder(proposed["site_effects"], state["nuisance_noise"])
        log_ratio = (proposed["remainder"] - state["remainder"]).sum(-1)
        accepted, probability = random.accept(log_ratio, generator)
        return moved.then(Step(choose(accepted, proposed, state), {self.name: probability}, log_ratio.isnan()))

    def adapt(self, state: State, step: Step, phase: WarmupPhase) -> State:
        return super().adapt(state, step, phase) | self.hierarchy.adapt(state, step, phase)


class SiteBlock(_Corrected):
    """Moves each site's curve and nuisance coefficients together. Sites are accepted one by one, in one batch."""

    name = "sites"

    def start(self, state: State) -> State:
        remainder = self.likelihood.remainder(state["site_effects"], state["nuisance_noise"])
        return {"remainder": remainder, self.step_key: remainder.new_ones(remainder.shape)}

    def step(self, state: State, generator: Generator) -> Step:
        size = state[self.step_key]
        proposed = self.hierarchy.place_sites(state, random.refresh(state["site_noise"], size, generator))
        proposed["nuisance_noise"] = random.refresh(state["nuisance_noise"], size, generator)
        proposed["remainder"] = self.likelihood.remainder(proposed["site_effects"], proposed["nuisance_noise"])
        log_ratio = proposed["remainder"] - state["remainder"]
        accepted, probability = random.accept(log_ratio, generator)
        return Step(choose(accepted, proposed, state), {self.name: probability}, log_ratio.isnan().any(-1))
