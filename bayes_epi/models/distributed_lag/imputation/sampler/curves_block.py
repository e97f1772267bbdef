"""The lag curves, for the exposure series as it now stands."""

from dataclasses import replace

from torch import Generator, Tensor

from bayes_epi.engine.block import Block, State, Step
from bayes_epi.engine.schema import names_of
from bayes_epi.engine.warmup import WarmupPhase
from bayes_epi.models.distributed_lag.imputation.sampler.likelihood import GivenExposure, OutcomeLikelihood
from bayes_epi.parts.two_level.delayed_acceptance import CORRECTION, DelayedAcceptance, Exact
from bayes_epi.parts.two_level.hierarchy import CollapsedGibbs, TwoLevelNormal

# The missing days pull each curve back toward its last value. Over-relaxation (Adler 1981) cancels that.
OVERSHOOT = 0.5


class ImputedCurvesBlock(Block):
    """Moves as the plain lag model does, under the Laplace approximation that `NewApproximation` has rebuilt.

    The target is the lag model's posterior given the present series X, under which a site's coefficients have

        p(θ_c | rest) ∝ exp(ℓ_c(θ_c)) N(θ_c; μ, Σ_θ)

    That is Caffo et al., Appendix B.2, which prints Σ_θ for its inverse. The paper's ℓ_c is the profile log likelihood
    of equation 3, and it moves one coefficient at a time. Here ℓ_c may also be the full one or a normal approximation.
    Where strata share a site's curve, it is the sum of theirs.
    """

    name = "curves"

    def __init__(self, hierarchy: TwoLevelNormal, health: OutcomeLikelihood, is_joint: bool) -> None:
        self.hierarchy, self.health, self.is_joint, self._series = hierarchy, health, is_joint, health.series_map
        self._sweep = DelayedAcceptance(hierarchy, OVERSHOOT if is_joint else 0)
        self._parameters = health.parameters
        self.moved_keys = hierarchy.keys | names_of([*CORRECTION, *self._parameters.variables()]) | {"nuisance"}

    def start(self, state: State) -> State:
        hierarchy, laplace = self.rebuilt(state)
        values = hierarchy.with_same_noise(state)
        values["nuisance"] = self.nuisance(laplace, state | values)
        values["remainder"] = self.exact(laplace).remainder(values["site_effects"], state["nuisance_noise"])
        return values | self._sweep.start(state) | self._parameters.start(state)

    def rebuilt(self, state: State) -> tuple[TwoLevelNormal, GivenExposure]:
        """The two-level model and the Laplace approximation, for the present series."""
        laplace = self.health.for_state(state)
        return replace(self.hierarchy, evidence=self._series.evidence(laplace.evidence)), laplace

    def exact(self, laplace: GivenExposure) -> Exact:
        return self._series.likelihood(laplace)

    def nuisance(self, laplace: GivenExposure, state: State) -> Tensor:
        """The b that the state's effects and noise stand for."""
        return self._series.joined(laplace.nuisance(*self._by_series(state)))

    def restated(self, state: State, hierarchy: TwoLevelNormal, laplace: GivenExposure) -> State:
        """The state under the new approximation: with the same coefficients if joint, and otherwise the same noise."""
        values = hierarchy.with_same_effects(state) if self.is_joint else hierarchy.with_same_noise(state)
        values["nuisance_noise"] = state["nuisance_noise"]
        if self.is_joint and self.health.nuisance_size:
            effects, nuisance = self.health.coefficients(state)
            noise = nuisance - laplace.nuisance_mean(effects)
            values["nuisance_noise"] = self._series.joined(noise, state["nuisance_noise"])
        return values | {"remainder": self.exact(laplace).remainder(values["site_effects"], values["nuisance_noise"])}

    def step(self, state: State, generator: Generator) -> Step:
        hierarchy, laplace = self.rebuilt(state)
        if self.health.kind == "normal":
            return CollapsedGibbs(hierarchy).step(state, generator)
        step = self._sweep.run(hierarchy, self.exact(laplace), state, generator)
        effects, noise = self._by_series(step.values)

        def log_likelihood(state: State) -> Tensor:
            return laplace.given(self._parameters, state).log_likelihood(effects, noise)

        step = step.then(self._parameters.move(state, log_likelihood, generator))
        return step.then(Step({"nuisance": self.nuisance(laplace, step.values)})) if self.is_joint else step

    def adapt(self, state: State, step: Step, phase: WarmupPhase) -> State:
        if self.health.kind == "normal":
            return self.hierarchy.adapt(state, step, phase)
        return self._sweep.adapt(state, step, phase) | self._parameters.adapt(state, step, phase)

    def _by_series(self, state: State) -> tuple[Tensor, Tensor]:
        return self._series.spread(state["site_effects"]), self._series.split(state["nuisance_noise"])


class NewApproximation(Block):
    """States the curves under the Laplace approximation for a new series.

    In the joint model the coefficients keep their values across the rebuilding, as Gibbs sampling requires. With
    expected exposures, each series has a posterior of its own. Then the noise keeps its value, which carries a draw
    from the old approximation to a draw from the new.
    """

    name = "approximation"

    def __init__(self, curves: ImputedCurvesBlock, every: int) -> None:
        """`every` is that of the blocks that change the series."""
        self.curves, self.moved_keys, self.every = curves, curves.moved_keys, every

    def step(self, state: State, generator: Generator) -> Step:
        hierarchy, laplace = self.curves.rebuilt(state)
        if self.curves.health.kind == "normal":
            return Step(hierarchy.with_same_noise(state))
        return Step(self.curves.restated(state, hierarchy, laplace))
