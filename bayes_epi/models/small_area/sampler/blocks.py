"""A sweep: propose everything under the quadratic approximation, and accept by the exact likelihood.

The proposal moves the hyperparameters under their approximate marginal density, and the standard normal noise that
stands for the effects by a Crank-Nicolson step. Both are reversible for the approximate posterior. So the exact one is
kept by accepting with the ratio of exp(remainder), where the remainder is the exact log likelihood less its
approximation (Christen and Fox 2005). The approximation decides only how often that succeeds.
"""

import torch
from torch import Generator, Tensor

from bayes_epi.engine.block import Block, State, Step
from bayes_epi.engine.schema import Variable
from bayes_epi.engine.warmup import WarmupPhase, tune_step
from bayes_epi.kernels.metropolis import choose
from bayes_epi.models.small_area.sampler.approximation import Approximation
from bayes_epi.models.small_area.sampler.rates import SampledRates
from bayes_epi.ops import random
from bayes_epi.parts.areas.overall import POSITION
from bayes_epi.parts.families import negative_binomial

ACCEPTANCE_GOAL, LEAST_STRIDE = 0.5, 0.05
CORRECTION = (
    Variable("log_likelihood", "", "the exact one, less that at the point of expansion"),
    Variable("approximate_log_likelihood", "", "that of the quadratic approximation, up to a constant"),
    Variable("stride", "", "the size of the noise's step, where 1 draws it afresh"),
)


class CorrectedEffects(Block):
    name = "effects"

    def __init__(self, approximation: Approximation, design: Tensor, rates: SampledRates | None) -> None:
        """`design` is W."""
        self.approximation, self.effects, self._design, self._rates = (
            approximation,
            approximation.effects,
            design,
            rates,
        )
        self.moved_keys = {*self.effects.keys, "log_likelihood", "approximate_log_likelihood"}

    def initial_state(self, chains: int, generator: Generator, moves: int) -> State:
        """After some moves under the approximation alone, since far in its tails a remainder could hold a chain."""
        state = self.effects.start(chains, generator)
        for age in range(1, moves + 1):
            step = self.effects.move_hyperparameters(state, generator)
            state |= step.values
            state |= self.effects.adapt(state, step, WarmupPhase(age, window_ends=False))
        state |= self._rates.initial_state(chains, generator) if self._rates else {}
        state |= self.at(state)
        return state | {"stride": torch.ones_like(state["log_likelihood"])}

    def step(self, state: State, generator: Generator) -> Step:
        step = Step({"noise": random.refresh(state["noise"], state["stride"], generator)})
        step = step.then(self.effects.move_hyperparameters(state, generator))
        proposed = step.values | self.at(state | step.values)
        log_ratio = _remainder(proposed) - _remainder(state)
        accepted, probability = random.accept(log_ratio, generator)
        corrected = Step(choose(accepted, proposed, state), {"correction": probability}, log_ratio.isnan())
        return step.then(corrected)

    def at(self, state: State) -> State:
        """The effects that the hyperparameters and the noise stand for, and both likelihoods."""
        values = self.effects.place(state[POSITION], state["noise"])
        if "site_effects" not in values:
            values["site_effects"] = self._design[0, 0] @ values["national"]
        exact = self._exact_log_likelihood(state | values)
        return values | {"log_likelihood": exact, "approximate_log_likelihood": self.effects.log_likelihood(values)}

    def adapt(self, state: State, step: Step, phase: WarmupPhase) -> State:
        stride = tune_step(state["stride"], step.acceptance["correction"], ACCEPTANCE_GOAL, phase, most=1)
        return self.effects.adapt(state, step, phase) | {"stride": stride.clamp(min=LEAST_STRIDE)}

    def _exact_log_likelihood(self, state: State) -> Tensor:
        if self._rates:
            return self._rates.total(state)
        confounders = self.approximation.confounders(state["nuisance"])
        return self.approximation.counts.conditional_log_likelihood(state["site_effects"], confounders)


class RatesAndOverdispersion(Block):
    name = "rates"
    moved_keys = ("log_rate", "overdispersion", negative_binomial.POSITION, "log_likelihood")

    def __init__(self, rates: SampledRates) -> None:
        self.rates = rates

    def step(self, state: State, generator: Generator) -> Step:
        return self.rates.move(state, generator)

    def adapt(self, state: State, step: Step, phase: WarmupPhase) -> State:
        return self.rates.overdispersion.adapt(state, step, phase)


def _remainder(state: State) -> Tensor:
    return state["log_likelihood"] - state["approximate_log_likelihood"]
