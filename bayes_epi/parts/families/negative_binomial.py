"""Counts with the variance μ + αμ², as from a Poisson whose mean has a gamma multiplier with variance α.

α is the *overdispersion*: Stata's alpha, and 1 / theta in R's `glm.nb`. With r = 1 / α, p = αμ / (1 + αμ) and
q = 1 - p,

    log P(y) = log Γ(y + r) - log Γ(r) - log y! + y log p + r log q.

The prior on each series' √α is half-normal. That has no units, and it lets the counts be Poisson.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from statistics import NormalDist
from types import ModuleType
from typing import Any, Self

import numpy as np
import torch
from torch import Generator, Tensor

from bayes_epi.engine.block import State, Step
from bayes_epi.engine.schema import Variable
from bayes_epi.engine.sites import site_stream
from bayes_epi.engine.target import Quantity
from bayes_epi.engine.warmup import WarmupPhase
from bayes_epi.kernels.from_functions import Metropolis
from bayes_epi.kernels.metropolis import StudentKernel, tuning_variables
from bayes_epi.ops.glm import Fit, information_root, newton
from bayes_epi.ops.transforms import exponential_score
from bayes_epi.parts.families.base import CountFamily, F, OwnParameters

PRIOR_SCALE = 1.0
# The first fit looks for α between these. Counts that vary no more than a Poisson's get the first, which is all but 0.
LEAST, MOST = 1e-12, 1e4
BISECTIONS = 40
# It fits the coefficients and α in turn, until α moves by less than this many standard errors.
ROUNDS, SETTLED = 30, 1e-5
# Above this r, differences of log Γ lose their digits, and Stirling's series is exact to rounding.
LARGE_SHAPE = 100
# torch's own density takes such differences. So it gets no smaller α than this, at which it is Poisson's anyway.
LEAST_IN_TORCH = 1e-8
POSITION = "overdispersion_position"
_SCORE_OF_ONE = NormalDist().inv_cdf(1 - math.exp(-1))  # under `exponential_score`


class NegativeBinomial(CountFamily):
    """Its dispersion is α."""

    regression = "negative binomial"

    def log_kernel(self, change: Tensor) -> Tensor:
        """y log(p′ / p) + r log(q′ / q), where p′ and q′ are at μ exp(δ). No two large terms cancel in this form."""
        p, q = self._probabilities
        by_counts = change.neg().expm1_().mul_(q).log1p_().mul_(self.outcome)
        return change.expm1().mul_(p).log1p_().div_(-self.dispersion).sub_(by_counts)

    @property
    def score(self) -> Tensor:
        return (self.outcome - self.baseline) / self._inflation

    @property
    def information(self) -> Tensor:
        return self.expected_information * (1 + self.dispersion * self.outcome) / self._inflation

    @property
    def expected_information(self) -> Tensor:
        return self.baseline / self._inflation

    @property
    def steepening(self) -> Tensor:
        """The information is greatest at αμ = 1."""
        return (2 - self._inflation).sign()

    def fit(self, design: Tensor) -> Fit[Self]:
        """The coefficients and α are nearly orthogonal, so a few turns suffice. Errors are `glm.nb`'s, at a known α."""
        counts, family = DistinctCounts(self.outcome), replace(self, dispersion=torch.full_like(self.dispersion, LEAST))
        fit = newton(family, design)
        for _ in range(ROUNDS):
            best = _best_dispersion(fit.fitted, counts)
            moving = (best - family.dispersion).abs() > SETTLED * fit.fitted.dispersion_se
            if not moving.any():
                break
            family = replace(family, dispersion=best.where(moving, family.dispersion))
            fit = newton(family, design, fit.coefficients)
        root = information_root(design, fit.fitted.expected_information.maximum(LEAST * self.baseline))
        return replace(fit, information_root=root, converged=fit.converged & ~moving[..., 0])

    @property
    def dispersion_se(self) -> Tensor:
        """Roughly, α's standard error. It is exact at α = 0."""
        return (2 / self.expected_information.square().sum(-1, keepdim=True)).sqrt()

    def estimates(self) -> State:
        return {"overdispersion": self.dispersion.where(self.dispersion > 2 * LEAST, 0)[..., 0]}

    def own_parameters(self) -> OwnParameters:
        return Overdispersion(self.map(Tensor.double))

    @classmethod
    def methods(cls, by_site: bool, is_sampled: bool) -> list[str]:
        whose = "Each series' counts" if by_site else "The counts"
        how = "was fixed at its maximum-likelihood estimate"
        if is_sampled:
            how = f"was sampled with the rest, under a half-normal prior with scale {PRIOR_SCALE:g} on its square root"
        return [f"{whose} had the variance μ + αμ² about their mean μ, and α {how}."]

    @property
    def variance(self) -> Tensor:
        return self.baseline * self._inflation

    def distribution(self, library: ModuleType = torch.distributions) -> Any:
        dispersion = self.dispersion.clamp(min=LEAST_IN_TORCH)
        return library.NegativeBinomial(1 / dispersion, logits=(dispersion * self.baseline).log(), validate_args=False)

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        dispersion = self.dispersion.numpy()
        return rng.poisson(rng.gamma(1 / dispersion, dispersion * self.baseline.numpy()))

    @cached_property
    def _inflation(self) -> Tensor:
        return 1 + self.dispersion * self.baseline

    @cached_property
    def _probabilities(self) -> tuple[Tensor, Tensor]:
        q = 1 / self._inflation
        return self.dispersion * self.baseline * q, q


class DistinctCounts:
    """Each series' distinct counts and how often they occur, since log Γ is dear and most counts repeat."""

    def __init__(self, counts: Tensor) -> None:
        ordered = counts.sort(-1).values
        places = (ordered.diff(dim=-1, prepend=ordered[..., :1]) > 0).cumsum(-1)
        zeros = counts.new_zeros(*counts.shape[:-1], int(places.max()) + 1)
        self.values, self.times = zeros.scatter(-1, places, ordered), zeros.scatter_add(-1, places, ordered**0)

    def log_likelihood(self, family: NegativeBinomial) -> Tensor:
        """Each series' at the family's baseline, less the terms that α does not enter:

        Σ [log Γ(y + r) - log Γ(r) - y log r] - Σ (y + r) log(1 + αμ)
        """
        shape = 1 / family.dispersion
        by_means = (family.outcome + shape) * (family.dispersion * family.baseline).log1p()
        return (self.times * _log_rising(self.values, shape)).sum(-1) - by_means.sum(-1)


class OverdispersionPrior(OwnParameters):
    """Each α moves by Metropolis, given the means. The position is nearly normal even where α may be zero."""

    def __init__(self, estimate: Tensor, se: Tensor) -> None:
        """These are `[..., 1]`. They condition the sampler, and have no effect on the prior."""
        likely, self._kernel = estimate + se.clamp(max=PRIOR_SCALE**2), StudentKernel(POSITION)
        self._unit, self._scale = likely.sqrt(), (se / likely).clamp(max=1)

    def variables(self, axes: str = "") -> list[Variable]:
        return [
            Variable("overdispersion", axes, "α"),
            Variable(POSITION, f"{axes} one", "the unconstrained position that gives α"),
            *tuning_variables(POSITION, "one", axes),
        ]

    def quantities(self, coords: Mapping[str, Sequence[str]]) -> list[Quantity]:
        return [Quantity("overdispersion", coords, "reported")]

    def initial_state(self, chains: int) -> State:
        """The chains start evenly spread over about two standard errors on each side."""
        spread = torch.linspace(-1, 1, chains, dtype=self._unit.dtype, device=self._unit.device)
        return self.at(torch.zeros_like(self._unit) + spread.view(chains, *[1] * (self._unit.ndim - 2)))[0]

    def start(self, state: State) -> State:
        return self._kernel.start(state)

    def at(self, position: Tensor) -> tuple[State, Tensor]:
        """The state that a position stands for, and its log prior."""
        value, log_jacobian = exponential_score(_SCORE_OF_ONE + self._scale * position)
        sd = (self._unit * value)[..., 0]
        log_prior = log_jacobian[..., 0] - (sd / PRIOR_SCALE).square() / 2
        return {POSITION: position, "overdispersion": sd.square()}, log_prior

    def applied(self, family: F, state: State) -> F:
        return replace(family, dispersion=state["overdispersion"][..., None].to(family.baseline.dtype))

    def log_density(self, position: Tensor, state: State, log_likelihood: Callable[[State], Tensor]) -> Tensor:
        values, log_prior = self.at(position)
        return log_prior + log_likelihood(state | values)

    def move(self, state: State, log_likelihood: Callable[[State], Tensor], generator: Generator) -> Step:
        block = Metropolis(POSITION, lambda position, rest: self.log_density(position, rest, log_likelihood))
        step = block.step(state, generator)
        return step.then(Step(self.at(step.values[POSITION])[0]))

    def adapt(self, state: State, step: Step, phase: WarmupPhase) -> State:
        return self._kernel.adapt(state, step, phase)

    def record(self, state: State) -> State:
        return {"overdispersion": state["overdispersion"]}

    def sampled_in_pyro(self, family: F) -> tuple[F, State]:
        import pyro  # slow to import, and most runs need none

        scale = torch.full_like(family.dispersion[..., 0], PRIOR_SCALE)
        sd = pyro.sample("multiplier_sd", pyro.distributions.HalfNormal(scale).to_event(scale.ndim))
        values = {"overdispersion": sd.square()}
        return self.applied(family, values), values

    def joint_values(self, state: State) -> State:
        return {"multiplier_sd": state["overdispersion"].sqrt()}


class Overdispersion(OverdispersionPrior):
    """One for each series of a family, whose likelihood a model measures from that at the baseline."""

    def __init__(self, family: NegativeBinomial) -> None:
        super().__init__(family.dispersion, family.dispersion_se)
        self._family, self._counts = family, DistinctCounts(family.outcome)

    def log_density(self, position: Tensor, state: State, log_likelihood: Callable[[State], Tensor]) -> Tensor:
        """α enters the likelihood at the baseline too."""

        def whole(at: State) -> Tensor:
            return self._counts.log_likelihood(self.applied(self._family, at)) + log_likelihood(at)

        return super().log_density(position, state, whole)

    def move(self, state: State, log_likelihood: Callable[[State], Tensor], generator: Generator) -> Step:
        return super().move(state, log_likelihood, site_stream(generator))


def _log_rising(counts: Tensor, shape: Tensor) -> Tensor:
    """log Γ(y + r) - log Γ(r) - y log r, which is Σ_{j < y} log(1 + jα)."""

    def series(x: Tensor) -> Tensor:
        return 1 / (12 * x) - 1 / (360 * x**3) + 1 / (1260 * x**5)

    total = counts + shape
    stirling = (total - 0.5) * (counts / shape).log1p() - counts + series(total) - series(shape)
    return stirling.where(shape > LARGE_SHAPE, total.lgamma() - shape.lgamma() - counts * shape.log())


def _best_dispersion(fitted: NegativeBinomial, counts: DistinctCounts) -> Tensor:
    """The most likely α at these means, by bisection on the sign of the slope in log α."""

    def slope(log_dispersion: Tensor) -> Tensor:
        with torch.enable_grad():
            at = log_dispersion.clone().requires_grad_()
            return torch.autograd.grad(counts.log_likelihood(replace(fitted, dispersion=at.exp())).sum(), at)[0]

    low, high = (torch.full_like(fitted.dispersion, math.log(end)) for end in (LEAST, MOST))
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        rises = slope(middle) > 0
        low, high = middle.where(rises, low), high.where(rises, middle)
    # Near zero that slope is lost in rounding. The slope in α there is Σ [(y - μ)² - y] / 2.
    slope_at_zero = ((fitted.outcome - fitted.baseline).square() - fitted.outcome).sum(-1, keepdim=True)
    return low.exp().where(slope_at_zero > 0, LEAST)
