"""Sampling the areas' departures and their hyperparameters θ, in the model of `marginal.py`.

With every effect integrated out, p(θ | y) ∝ p(θ) det(S)^(-1/2) exp(-yᵀS⁻¹y / 2). The determinant is a normal integral,

    det(S)^(-1/2) ∝ ∫ exp(-aᵀSa / 2) da

so drawing a ~ N(0, S⁻¹), and then moving θ given a, needs only solves (Ellam et al. 2017). a tells as much of θ as y
does and no more. So the chain mixes alike whether the areas are few or many, and their spread large or nothing.
"""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Generator, Tensor
from torch.linalg import vecdot
from torch.nn.functional import pad
from torch.special import ndtr

from bayes_epi.engine.block import Block, State, Step
from bayes_epi.engine.warmup import WarmupPhase
from bayes_epi.kernels.hamiltonian import HamiltonianKernel
from bayes_epi.kernels.metropolis import Density, Kernel, StudentKernel
from bayes_epi.ops import random
from bayes_epi.ops.linalg import gram, matmul, matvec, squared_norm
from bayes_epi.parts.areas.marginal import AreaEvidence, MarginalCovariance, Products, by_area, by_chain, times
from bayes_epi.parts.areas.overall import POSITION, LinearEvidence, OverallEffects, OverallPrior
from bayes_epi.parts.priors.besag import BesagField
from bayes_epi.parts.priors.covariance import FactorPrior

# A move costs a solve either way, so gradients pay from fewer dimensions than usual.
FEWEST_FOR_GRADIENTS, LEAPFROGS, STUDENT_MOVES = 4, 4, 2
# The multiples of the prior's central covariance that the first guess weighs.
GUESSED_EXPONENTS = (-2, 6, 33)


class AreaEffects(OverallEffects):
    evidence: AreaEvidence

    def __init__(
        self,
        evidence: LinearEvidence,
        root: Tensor,
        covariates: Tensor,
        prior: OverallPrior,
        site_prior: FactorPrior,
        field: BesagField | None,
    ) -> None:
        """`root` is R, and `covariates` W `[1, 1, area, term]`. With no `field`, φ is 0."""
        self.covariates, self.site_prior, self.field = covariates, site_prior, field
        super().__init__(evidence, prior)
        self._centre = root.new_zeros(len(root), 1, self.size)
        self.evidence, self._guessed_factor = self._with_guess(evidence, root)
        # No solve sees the flat coefficients' part of y, and a large one would only cost digits.
        self._value = self.evidence.value - self._fitted(1 - prior.proper)

    @property
    def size(self) -> int:
        return self.prior.factor.size + self.site_prior.size + bool(self.field)

    @cached_property
    def kernel(self) -> Kernel:
        return StudentKernel(POSITION) if self.size < FEWEST_FOR_GRADIENTS else HamiltonianKernel(POSITION, LEAPFROGS)

    def start(self, chains: int, generator: Generator) -> State:
        state = super().start(chains, generator)
        return state | {"solved": self.covariance(state[POSITION]).solve(self._evidence_for(state[POSITION]))}

    def covariance(self, position: Tensor) -> MarginalCovariance:
        national, site, score = self._split(position)
        share = ndtr(score[..., 0]) if self.field else position.new_zeros(position.shape[:-1])
        spread = self.prior.spread(self.prior.factor.factor(national))
        return MarginalCovariance(self.evidence, self.prior, self.field, spread, self.site_prior.factor(site), share)

    def move_hyperparameters(self, state: State, generator: Generator) -> Step:
        """S⁻¹ times a draw of the evidence from N(0, S) is a draw of a."""
        if not self.size:
            return Step({})
        covariance = self.covariance(state[POSITION])
        auxiliary = covariance.solve(self._simulated(covariance, random.normal(state["noise"].shape, generator)))
        return self._moved(state, self.density_given(auxiliary, state["solved"]), generator, STUDENT_MOVES)

    def density_given(self, auxiliary: Tensor, solved: Tensor) -> Density:
        """log p(θ, a | y). With x = S⁻¹y held fixed, yᵀS⁻¹y = 2 xᵀy - xᵀSx has the right gradient too."""
        of_auxiliary = Products.of(auxiliary, self.evidence, self.field)

        def density(position: Tensor) -> State:
            nonlocal solved
            covariance = self.covariance(position)
            solved = covariance.detached().solve(self._evidence_for(position), solved.nan_to_num(0.0))
            own = covariance.form(Products.of(solved, self.evidence, self.field)) / 2
            log_density = own - vecdot(solved, self._value) - covariance.form(of_auxiliary) / 2
            return {POSITION: position, "solved": solved, "log_density": log_density + self.log_prior(position)}

        return density

    def log_prior(self, position: Tensor) -> Tensor:
        """φ is uniform, so its normal score is standard normal."""
        national, site, score = self._split(position)
        return self.prior.factor.log_density(national) + self.site_prior.log_density(site) - squared_norm(score) / 2

    def place(self, position: Tensor, noise: Tensor) -> State:
        return self._place(self.covariance(position), noise)

    def guessed_means(self) -> State:
        """The effects' posterior means at the first guess of F."""
        covariance = replace(self.covariance(self._centre), site_factor=self._guessed_factor)
        return self._place(covariance, self._centre.new_zeros(*self._centre.shape[:2], sum(self._noise_sizes)))

    def site_position(self, state: State) -> Tensor:
        return self._split(state[POSITION])[1]

    def share(self, state: State) -> Tensor:
        return ndtr(state[POSITION][..., -1])

    def _place(self, covariance: MarginalCovariance, noise: Tensor) -> State:
        """Matheron's rule: a draw from the prior, plus its covariance with y times S⁻¹(y - that draw's evidence)."""
        of_prior, of_evidence, independent, spatial = self._parts(noise)
        solved = covariance.solve(self._value - self._simulated(covariance, noise))
        pull, values = times(self.evidence.to_fields(solved), covariance.site_factor), {}
        independent = independent + (1 - covariance.share).sqrt() * pull
        if self.field:
            grounded = self.field.grounded_field(spatial + covariance.share.sqrt() * self.field.pull_back(pull))
            spatial, values["grounded_field"] = self.field.field_of(grounded), by_chain(grounded)
        departures = covariance.departures(independent, spatial if self.field else None)
        rest = self.evidence.value - of_evidence - self.evidence.to_rows(departures)
        values |= self._place_overall(covariance.spread, rest, of_prior)
        values["site_effects"] = matmul(self.covariates, values["national"]) + by_chain(departures)
        return values | {
            "site_raw": by_chain(independent),
            "site_factor": covariance.site_factor,
        }

    def _simulated(self, covariance: MarginalCovariance, noise: Tensor) -> Tensor:
        """The draw of the evidence from N(0, S) that the noise stands for."""
        of_prior, of_evidence, independent, spatial = self._parts(noise)
        departures = covariance.departures(independent, self.field.colour(spatial) if self.field else None)
        return of_evidence + self.evidence.to_rows(departures) + covariance.of_prior(of_prior)

    def _residual(self, state: State) -> Tensor:
        departures = state["site_effects"] - matmul(self.covariates, state["national"])
        return super()._residual(state) - self.evidence.to_rows(by_area(departures))

    @property
    def _noise_sizes(self) -> list[int]:
        field_size = self.covariates.shape[-2] * self.prior.effects
        return [*super()._noise_sizes, field_size, field_size * bool(self.field)]

    def _parts(self, noise: Tensor) -> tuple[Tensor, ...]:
        """ξ, ε, v and z."""
        of_prior, of_evidence, *fields = noise.split(self._noise_sizes, -1)
        shape = (*noise.shape[:2], -1, self.prior.effects)
        return (
            of_prior,
            of_evidence,
            *(by_area(each.view(shape)) if each.numel() else each for each in fields),
        )

    def _split(self, position: Tensor) -> tuple[Tensor, ...]:
        return position.split([self.prior.factor.size, self.site_prior.size, int(bool(self.field))], -1)

    def _first_position(self, batch: tuple[int, int], generator: Generator) -> Tensor:
        score = random.normal((*batch, int(bool(self.field))), generator)
        return torch.cat(
            [self.prior.factor.start(batch, generator), self.site_prior.start(batch, generator), score], -1
        )

    def _evidence_for(self, position: Tensor) -> Tensor:
        return self._value.expand(*position.shape[:2], -1)

    def _fitted(self, weights: Tensor | int = 1) -> Tensor:
        """Xγ with no departures, at the prior's centre, and with a weight on each element of r."""
        spread = self.prior.spread(self.prior.factor.factor(self._split(self._centre)[0]))
        raw = self._conditional(spread, self.evidence.value).mean
        return matvec(self.evidence.design, matvec(spread, weights * raw))

    def _with_guess(self, evidence: LinearEvidence, root: Tensor) -> tuple[AreaEvidence, Tensor]:
        """Guess F as the likeliest multiple of its prior's centre, and turn each area's rows to be uncorrelated there.

        The guess conditions the solves, and has no effect on the posterior.
        """
        factor, shape = self.site_prior.factor(self._split(self._centre)[1]), root.shape[2:4]
        variances, turns = torch.linalg.eigh(gram(matmul(root, factor[:, :, None]).mT))
        variances = pad(variances.clamp(min=0).flatten(2), (0, evidence.value.shape[-1] - shape.numel()))

        def turned(rows: Tensor) -> Tensor:
            of_areas, others = rows.tensor_split([shape.numel()], 2)
            return torch.cat([(turns.mT @ of_areas.unflatten(2, shape)).flatten(2, 3), others], 2)

        squares = turned((evidence.value - self._fitted())[..., None])[..., 0].square()
        multiples = torch.logspace(*GUESSED_EXPONENTS, dtype=root.dtype, device=root.device)
        inflations = 1 + multiples[:, None] * variances
        best = multiples[(inflations.log() + squares / inflations).sum(-1).argmin(1)][:, None, None]
        design, value = turned(evidence.design), turned(evidence.value[..., None])[..., 0]
        return AreaEvidence.of(design, value, 1 + best * variances, turns.mT @ root), best.sqrt()[..., None] * factor


class AreaGibbs(Block):
    """For evidence that is exactly normal: move the hyperparameters, then draw every effect afresh."""

    name = "effects"

    def __init__(self, effects: OverallEffects) -> None:
        self.effects, self.moved_keys = effects, effects.keys

    def step(self, state: State, generator: Generator) -> Step:
        moved, noise = (
            self.effects.move_hyperparameters(state, generator),
            random.normal(state["noise"].shape, generator),
        )
        return moved.then(Step({"noise": noise} | self.effects.place((state | moved.values)[POSITION], noise)))

    def adapt(self, state: State, step: Step, phase: WarmupPhase) -> State:
        return self.effects.adapt(state, step, phase)


def area_rows(root: Tensor, covariates: Tensor) -> Tensor:
    """The areas' rows of X for μ: R_a (W_a ⊗ I), as `[..., area, row, term · effect]`."""
    return (covariates[..., None, :, None] * root[..., None, :]).flatten(-2)
