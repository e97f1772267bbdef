"""Overall coefficients γ, from evidence that is a linear regression with standard normal errors:

    y = Xγ + ε,    γ = (μ_1, …, μ_q, β),    μ_q = G v_q,    v_q standard normal or flat,    β flat

Write γ = Γr, and let D be diagonal, with 1 where r is standard normal and 0 where it is flat. Perturbing the evidence
and the prior's mean by standard normal noise, and then solving, gives an exact draw (Papandreou and Yuille 2010):

    r = (ΓᵀXᵀXΓ + D)⁻¹ (ΓᵀXᵀ(y - ε) + Dξ)

The state keeps that noise. It is independent of the hyperparameters, so each can move while the other stays.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from bayes_epi.engine.block import State, Step
from bayes_epi.engine.schema import Variable, names_of
from bayes_epi.engine.warmup import WarmupPhase
from bayes_epi.kernels.hamiltonian import kernel_for
from bayes_epi.kernels.metropolis import Density, Kernel, tuning_variables
from bayes_epi.ops import random
from bayes_epi.ops.linalg import gram, kronecker, matmul, matvec
from bayes_epi.ops.two_level import Normal
from bayes_epi.parts.priors.covariance import FactorPrior

POSITION = "hyperparameters"
CHEAP_MOVES = 4
_MOVED = (
    Variable(POSITION, "hyperparameter", "the unconstrained position that gives G, then any F and spatial share"),
    Variable("solved", "row", "S⁻¹y at that position, from which the next solve starts"),
    Variable("noise", "noise", "the standard normal noise that stands for every effect"),
    Variable("national_raw", "term effect", "v"),
    Variable("national", "term effect", "μ"),
    Variable("nuisance", "nuisance", "β"),
    Variable("site_factor", "effect effect", "F"),
    Variable("site_raw", "area effect", "the areas' independent departures, before F"),
    Variable("grounded_field", "area effect", "w, which gives their spatial ones"),
    Variable("site_effects", "area effect", "b"),
)
AREA_STATE = (*_MOVED, *tuning_variables(POSITION, "hyperparameter"))


@dataclass(frozen=True)
class LinearEvidence:
    design: Tensor  # X [replicate, 1, row, coefficient]
    value: Tensor  # y [replicate, 1, row]


@dataclass(frozen=True)
class OverallPrior:
    factor: FactorPrior  # of G
    terms: int
    effects: int
    proper: Tensor  # the diagonal of D [replicate or 1, 1, coefficient]
    has_proper_part: bool
    """Whether any of v is standard normal."""

    def spread(self, factor: Tensor) -> Tensor:
        """Γ, from G."""
        overall, nuisance = self.terms * self.effects, self.proper.shape[-1] - self.terms * self.effects
        if self.terms > 1:
            factor = kronecker(torch.eye(self.terms, dtype=factor.dtype, device=factor.device), factor)
        if not nuisance:
            return factor
        return pad(factor, (0, nuisance, 0, nuisance)) + pad(factor.new_ones(nuisance), (overall, 0)).diag()

    def precision(self, information: Tensor, spread: Tensor) -> Tensor:
        """Of r, given the information on γ."""
        return matmul(spread.mT, matmul(information, spread)) + torch.diag_embed(self.proper)

    def by_term(self, coefficients: Tensor) -> Tensor:
        """The μ of a γ, or the v of an r."""
        return coefficients[..., : self.terms * self.effects].unflatten(-1, (self.terms, -1))


class OverallEffects:
    """Areas that all have the effects which their covariates give them."""

    keys = names_of(_MOVED)
    """What its moves may change."""

    def __init__(self, evidence: LinearEvidence, prior: OverallPrior) -> None:
        self.evidence, self.prior, self._information = evidence, prior, gram(evidence.design)

    @property
    def size(self) -> int:
        """Of the position."""
        return self.prior.factor.size

    @cached_property
    def kernel(self) -> Kernel:
        return kernel_for(POSITION, self.size)

    def start(self, chains: int, generator: Generator) -> State:
        batch = (len(self.evidence.value), chains)
        state = {POSITION: self._first_position(batch, generator)}
        state["noise"] = random.normal((*batch, sum(self._noise_sizes)), generator)
        return state | self.kernel.start(state)

    def move_hyperparameters(self, state: State, generator: Generator) -> Step:
        """Reversible for their density with every effect integrated out."""
        return self._moved(state, self.density, generator, CHEAP_MOVES) if self.size else Step({})

    def adapt(self, state: State, step: Step, phase: WarmupPhase) -> State:
        return self.kernel.adapt(state, step, phase) if self.size else {}

    def density(self, position: Tensor) -> State:
        spread = self.prior.spread(self.prior.factor.factor(position))
        log_integral = self._conditional(spread, self.evidence.value).log_integral
        return {POSITION: position, "log_density": log_integral + self.prior.factor.log_density(position)}

    def place(self, position: Tensor, noise: Tensor) -> State:
        """The effects that this noise stands for."""
        of_prior, of_evidence = noise.split(self._noise_sizes, -1)
        spread = self.prior.spread(self.prior.factor.factor(position))
        return self._place_overall(spread, self.evidence.value - of_evidence, of_prior)

    def log_likelihood(self, state: State) -> Tensor:
        """Of the evidence, up to a constant."""
        return -self._residual(state).square().sum(-1) / 2

    def national_position(self, state: State) -> Tensor:
        return state[POSITION][..., : self.prior.factor.size]

    @property
    def _noise_sizes(self) -> list[int]:
        return [self.evidence.design.shape[-1], self.evidence.value.shape[-1]]

    def _first_position(self, batch: tuple[int, int], generator: Generator) -> Tensor:
        return self.prior.factor.start(batch, generator)

    def _moved(self, state: State, density: Density, generator: Generator, cheap_moves: int) -> Step:
        step = Step(density(state[POSITION]))
        for _ in range(cheap_moves if self.kernel.is_cheap else 1):
            step = step.then(self.kernel.move(state | step.values, density, generator))
        kept = {key: value for key, value in step.values.items() if key != "log_density"}
        return Step(kept, step.acceptance, step.failed)

    def _conditional(self, spread: Tensor, value: Tensor, prior_mean: Tensor | float = 0) -> Normal:
        shift = matvec(spread.mT, matvec(self.evidence.design.mT, value)) + self.prior.proper * prior_mean
        return Normal.from_precision(self.prior.precision(self._information, spread), shift)

    def _place_overall(self, spread: Tensor, value: Tensor, prior_mean: Tensor) -> State:
        raw = self._conditional(spread, value, prior_mean).mean
        national = self.prior.by_term(matvec(spread, raw))
        nuisance = raw[..., self.prior.terms * self.prior.effects :]
        return {"national_raw": self.prior.by_term(raw), "national": national, "nuisance": nuisance}

    def _residual(self, state: State) -> Tensor:
        coefficients = torch.cat([state["national"].flatten(-2), state["nuisance"]], -1)
        return self.evidence.value - matvec(self.evidence.design, coefficients)
