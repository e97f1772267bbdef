"""Sampling the two-level normal model of `ops.two_level`.

The hyperparameters move with every effect integrated out, so nothing sticks when the spread is small. The effects
are then a linear map of standard normal noise, and the state keeps that noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import torch
from torch import Generator, Tensor

from bayes_epi.engine.block import Block, State, Step
from bayes_epi.engine.schema import Variable, names_of
from bayes_epi.engine.sites import ALL_SITES, SiteSums, site_stream
from bayes_epi.engine.warmup import WarmupPhase
from bayes_epi.kernels.delayed_acceptance import there_and_back
from bayes_epi.kernels.hamiltonian import FEWEST_FOR_GRADIENTS, kernel_for
from bayes_epi.kernels.metropolis import Kernel, StudentKernel, tuning_variables
from bayes_epi.kernels.multiple_try import multiple_try
from bayes_epi.ops import random
from bayes_epi.ops.linalg import cholesky, diagonal, matmul, matvec, solve_lower
from bayes_epi.ops.two_level import Evidence, Normal, national_conditional, pool_sites, site_conditional
from bayes_epi.parts.priors.covariance import FactorPrior, FixedFactor, HalfNormalCovariance

# A Hamiltonian move costs as much as dozens of cheap ones, which would otherwise be the last to converge.
ROUNDS_BESIDE_GRADIENTS = 4
BURN_IN_MOVES = 15
# Tries are nearly free until the sites' matrices have this many elements in all. Fewer than the least do not pay.
FREE_ELEMENTS, LEAST_TRIES, MOST_TRIES = 100_000, 4, 12
_POOLED = ("pooled_precision", "pooled_shift", "pooled_log_density")
HYPERPARAMETERS = (
    Variable("site_prior", "site_hyperparameter", "the unconstrained position that gives F"),
    Variable("national_prior", "national_hyperparameter", "the same for G"),
    Variable("log_density", "", "their marginal log density, with every effect integrated out"),
    Variable("pooled_precision", "national national", "of the flattened μ, summed over the sites at this F"),
    Variable("pooled_shift", "national", "that precision times μ's estimate"),
    Variable("pooled_log_density", "", "the rest of the sites' log likelihood at this F, with F's log prior"),
)
EFFECTS = (
    Variable("national_noise", "national", "the standard normal noise that stands for v, given F and G"),
    Variable("national_raw", "term effect", "v"),
    Variable("national", "term effect", "μ = Gv"),
    Variable("site_factor", "effect effect", "F"),
    Variable("site_mean", "site effect", "Σ_q W_cq μ_q"),
    Variable("site_root", "site effect effect", "the Cholesky factor L of u_c's conditional precision"),
    Variable("site_scaled_mean", "site effect", "Lᵀ times u_c's conditional mean"),
    Variable("site_noise", "site effect", "the standard normal noise that stands for u_c, given μ and F"),
    Variable("site_raw", "site effect", "u_c"),
    Variable("site_effects", "site effect", "θ_c"),
)
TWO_LEVEL_KEYS = names_of([*HYPERPARAMETERS, *EFFECTS])
TWO_LEVEL_STATE = (
    *HYPERPARAMETERS,
    *EFFECTS,
    *tuning_variables("site_prior", "site_hyperparameter"),
    *tuning_variables("national_prior", "national_hyperparameter"),
)


@dataclass(frozen=True)
class TwoLevelNormal:
    evidence: Evidence
    design: Tensor  # W [1, 1, site, term]
    site_prior: FactorPrior
    national_prior: FactorPrior
    proper: bool | Tensor
    """Whether v is standard normal, or 0 or 1 for each effect. Where it is flat, G only sets its units."""
    rounds: int = field(default=1, kw_only=True)
    """Moves of the hyperparameters in a sweep, where `tries` is 0. More pay when the rest of the sweep is dear."""
    over_sites: SiteSums = field(default=ALL_SITES, kw_only=True)

    keys = TWO_LEVEL_KEYS
    """What its moves may change."""

    @cached_property
    def kernels(self) -> list[Kernel]:
        return [kernel_for(key, prior.size) for key, prior in self._priors.items() if prior.size]

    @cached_property
    def _order(self) -> list[Kernel]:
        has_gradients = not all(kernel.is_cheap for kernel in self.kernels)
        rounds = max(self.rounds, ROUNDS_BESIDE_GRADIENTS) if has_gradients else self.rounds
        return [kernel for kernel in there_and_back(self.kernels) for _ in range(rounds if kernel.is_cheap else 1)]

    def start(self, chains: int, generator: Generator) -> State:
        replicates, _, sites, effects = self.evidence.value.shape
        batch = (replicates, chains)
        state = self._start_means(batch, generator)
        state["site_noise"] = random.normal((*batch, sites, effects), site_stream(generator))
        state |= self.at_site_prior(state, self.site_prior.start(batch, generator))
        for kernel in self.kernels:
            state |= kernel.start(state)
        return state | self.place_all(state)

    def burned_in(self, state: State, generator: Generator) -> State:
        """A start whose hyperparameters have made a few moves under the evidence alone.

        One that shrinks strong effects far from their estimates can have a large remainder. Delayed acceptance would
        then refuse every move away from it, however much the density gains.
        """
        for age in range(1, BURN_IN_MOVES + 1):
            step = self.move_hyperparameters(state, generator)
            state = state | step.values
            state |= self.adapt(state, step, WarmupPhase(age, window_ends=False))
        return state | self.place_all(state)

    def at_site_prior(self, state: State, position: Tensor) -> State:
        """The hyperparameters' marginal density, at new site-level values. It costs a factorisation a site."""
        precision, shift, constant = self._pool(position)
        pooled = dict(zip(_POOLED, (precision, shift, constant + self.site_prior.log_density(position)), strict=True))
        return {"site_prior": position} | pooled | self.at_national_prior(pooled, state["national_prior"])

    def at_national_prior(self, state: State, position: Tensor) -> State:
        """The same density at new national values, which reuses the sums over sites."""
        integral = self._national_conditional(state, self.national_prior.factor(position)).log_integral
        log_density = state["pooled_log_density"] + integral + self.national_prior.log_density(position)
        return {"national_prior": position, "log_density": log_density}

    def tries(self, chains: int) -> int:
        """How many proposals each chain weighs at once, or 0 where that does not pay."""
        affordable = FREE_ELEMENTS // (len(self.evidence.value) * chains * self._elements)
        is_small = 0 < sum(prior.size for prior in self._priors.values()) < FEWEST_FOR_GRADIENTS
        return min(affordable, MOST_TRIES) if is_small and affordable >= LEAST_TRIES else 0

    def move_hyperparameters(self, state: State, generator: Generator) -> Step:
        """Reversible for their marginal density: all at once with many tries, or else each level in turn."""
        if tries := self.tries(state["log_density"].shape[1]):
            students = [kernel for kernel in self.kernels if isinstance(kernel, StudentKernel)]
            return multiple_try(students, tries, state, self._repeated(tries)._at_positions, generator)
        step = Step({})
        for kernel in self._order:
            current = state | step.values
            step = step.then(kernel.move(current, partial(self._densities[kernel.key], current), generator))
        return step

    def adapt(self, state: State, step: Step, phase: WarmupPhase) -> State:
        return {key: value for kernel in self.kernels for key, value in kernel.adapt(state, step, phase).items()}

    def place_all(self, state: State) -> State:
        """The national and site effects that the hyperparameters and the noise stand for."""
        values, site_factor = self._place_means(state), self.site_prior.factor(state["site_prior"])
        conditional = self._site_conditional(state, values["site_mean"], site_factor)
        values |= {"site_factor": site_factor, "site_root": conditional.root}
        values["site_scaled_mean"] = conditional.scaled_mean
        return values | self.place_sites(state | values, state["site_noise"])

    def with_same_noise(self, state: State) -> State:
        """All that depends on the evidence, for a state that was made under other evidence."""
        values = self.at_site_prior(state, state["site_prior"])
        return values | self.place_all(state | values)

    def with_same_effects(self, state: State) -> State:
        """The same, but the effects stay and the noise changes."""
        values = self.at_site_prior(state, state["site_prior"])
        sites = self._site_conditional(state, state["site_mean"], state["site_factor"])
        values["national_noise"] = self._noise_of_means(state | values)
        values |= {"site_root": sites.root, "site_scaled_mean": sites.scaled_mean}
        return values | {"site_noise": sites.noise_of(state["site_raw"]), "site_effects": state["site_effects"]}

    def site_sum(self, values: Tensor) -> Tensor:
        """Over every worker's sites."""
        return self.over_sites.sum(values.sum(-1))

    def place_sites(self, state: State, noise: Tensor) -> State:
        raw = Normal(state["site_root"], state["site_scaled_mean"]).at(noise)
        effects = state["site_mean"] + matvec(state["site_factor"][..., None, :, :], raw)
        return {"site_noise": noise, "site_raw": raw, "site_effects": effects}

    def expand_national(self, state: State) -> Tensor:
        """The national effects given the hyperparameters alone, as an expansion for `ops.two_level.moments`."""
        factor = self.national_prior.factor(state["national_prior"])
        raw = self._national_conditional(state, factor).expansion()
        return matmul(raw.unflatten(-1, (self.design.shape[-1], -1)), factor.mT)

    def expand_sites(self, state: State, national: Tensor) -> Tensor:
        """The same for each site's effects. Sites share the noise axis, so take no sums across them."""
        factor, means = self.site_prior.factor(state["site_prior"]), self._expand_means(state, national)
        conditional = site_conditional(self.evidence, means[0], factor)
        own = solve_lower(conditional.root, factor.mT[..., None, :, :])
        gain = matmul(own.mT, matmul(own, matmul(self.evidence.root.mT, self.evidence.root)))
        centre = means[0] + matvec(own.mT, conditional.scaled_mean)
        return torch.cat([centre[None], means[1:] - matvec(gain, means[1:]), own.movedim(-2, 0)])

    @property
    def _priors(self) -> dict[str, FactorPrior]:
        return {"national_prior": self.national_prior, "site_prior": self.site_prior}

    @property
    def _densities(self) -> dict[str, Callable[[State, Tensor], State]]:
        return {"national_prior": self.at_national_prior, "site_prior": self.at_site_prior}

    @cached_property
    def _elements(self) -> int:
        """Of the matrices that one chain's density factorises."""
        sites, effects = self.evidence.value.shape[-2:]
        return self.over_sites.count(sites) * effects**2 + (self.design.shape[-1] * effects) ** 2

    def _repeated(self, times: int) -> Self:
        """With each chain's evidence that many times, where chains have their own."""
        parts = (self.evidence.root, self.evidence.value)
        if parts[1].shape[1] == 1:
            return self
        return replace(self, evidence=Evidence(*(part.repeat_interleave(times, 1) for part in parts)))

    def _at_positions(self, positions: State) -> State:
        """The marginal density at new values of every level. One that is fixed has a position with no elements."""
        empty = next(iter(positions.values()))[..., :0]
        positions = dict.fromkeys(self._priors, empty) | positions
        return self.at_site_prior(positions, positions["site_prior"])

    def _start_means(self, batch: tuple[int, int], generator: Generator) -> State:
        """Starting values for all that lies above the sites."""
        size = self.design.shape[-1] * self.evidence.value.shape[-1]
        return {
            "national_prior": self.national_prior.start(batch, generator),
            "national_noise": 2 * random.normal((*batch, size), generator),
        }

    def _place_means(self, state: State) -> State:
        """The national effects, and the sites' means, that `national_noise` stands for."""
        factor = self.national_prior.factor(state["national_prior"])
        raw = self._national_conditional(state, factor).at(state["national_noise"])
        raw = raw.unflatten(-1, (self.design.shape[-1], -1))
        national = matmul(raw, factor.mT)
        return {"national_raw": raw, "national": national, "site_mean": matmul(self.design, national)}

    def _noise_of_means(self, state: State) -> Tensor:
        """The inverse of `_place_means`."""
        conditional = self._national_conditional(state, self.national_prior.factor(state["national_prior"]))
        return conditional.noise_of(state["national_raw"].flatten(-2))

    def _expand_means(self, state: State, national: Tensor) -> Tensor:
        return matmul(self.design, national)

    def _pool(self, position: Tensor) -> tuple[Tensor, ...]:
        return self.over_sites.sums(
            *pool_sites(self.evidence, self.design, self.over_sites.common(self.site_prior.factor(position)))
        )

    def _site_conditional(self, state: State, site_mean: Tensor, site_factor: Tensor) -> Normal:
        return site_conditional(self.evidence, site_mean, site_factor)

    def _national_conditional(self, state: State, factor: Tensor) -> Normal:
        return national_conditional(state["pooled_precision"], state["pooled_shift"], factor, self.proper)


class CollapsedGibbs(Block):
    """For evidence that is exactly normal: move the hyperparameters, then draw every effect afresh."""

    name = "effects"

    def __init__(self, hierarchy: TwoLevelNormal) -> None:
        self.hierarchy, self.moved_keys = hierarchy, hierarchy.keys

    def step(self, state: State, generator: Generator) -> Step:
        moved = self.move_hyperparameters(state, generator)
        streams = {"national_noise": generator, "site_noise": site_stream(generator)}
        noise = {key: random.normal(state[key].shape, stream) for key, stream in streams.items()}
        return moved.then(Step(noise | self.hierarchy.place_all(state | moved.values | noise)))

    def move_hyperparameters(self, state: State, generator: Generator) -> Step:
        return self.hierarchy.move_hyperparameters(state, generator)

    def adapt(self, state: State, step: Step, phase: WarmupPhase) -> State:
        return self.hierarchy.adapt(state, step, phase)


def half_normal_prior(evidence: Evidence, scale: Tensor | None = None) -> HalfNormalCovariance:
    """By default each scale is twice an upper guess at that SD, so the prior is nearly flat wherever the data allow."""
    guess = diagonal(total_covariance(evidence)).sqrt()
    return HalfNormalCovariance(2 * guess if scale is None else scale.expand_as(guess), guess / 2)


def with_flat_mean(evidence: Evidence, design: Tensor, site_prior: FactorPrior) -> TwoLevelNormal:
    return TwoLevelNormal(evidence, design, site_prior, FixedFactor(cholesky(total_covariance(evidence))), False)


def typical_covariance(evidence: Evidence) -> Tensor:
    """The harmonic mean of the sites' sampling covariances, which a few imprecise sites cannot inflate."""
    return torch.linalg.inv(matmul(evidence.root.mT, evidence.root).mean(-3))


def total_covariance(evidence: Evidence) -> Tensor:
    """A rough upper guess at the spread: a typical sampling covariance plus the estimates' weighted scatter."""
    typical = typical_covariance(evidence)
    estimates = torch.linalg.solve(evidence.root, evidence.value[..., None])[..., 0]
    weights = (matmul(evidence.root, typical[..., None, :, :]) * evidence.root).sum((-2, -1))[..., None]
    weights = weights.clamp(max=typical.shape[-1])
    weights = weights / weights.sum(-2, keepdim=True)
    deviations = estimates - (weights * estimates).sum(-2, keepdim=True)
    return typical + matmul((weights * deviations).mT, deviations)
