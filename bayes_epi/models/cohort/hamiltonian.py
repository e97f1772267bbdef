"""Logistic regression on exposures of high rank: Hamiltonian moves of their noise u and the coefficients together.

Drawing each given the other would crawl, since the exposures pin the effect far more tightly than the data do. The
prior on u is followed exactly, by rotation. The confounders' coefficients are measured from the exposure's own
projection on them, which takes the stiffest directions out.
"""

import math

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from bayes_epi.blocks.kernels import Density, Kernel
from bayes_epi.engine.block import State, Step
from bayes_epi.models.cohort.latent import Latent
from bayes_epi.models.cohort.regression import Regression
from bayes_epi.models.cohort.sampler import CohortBlock
from bayes_epi.ops import random
from bayes_epi.ops.linalg import cholesky, gram, inverse_lower, matvec, squared_norm

LEAST_LEAPFROGS, MOST_LEAPFROGS = 4, 200
# A quarter turn forgets the prior's part of u.
LONGEST_TURN = 0.6 * math.pi


class HamiltonianBlock(CohortBlock):
    name = "effect"

    def __init__(self, regression: Regression, latent: Latent) -> None:
        self.regression, self.latent, fit = regression, latent, regression.plug_in
        self._signs, weights = 2 * regression.outcome - 1, fit.weights[..., None]
        self._whitening = inverse_lower(cholesky(gram(regression.basis * weights.sqrt()))).mT
        self._basis = regression.basis @ self._whitening
        self._weighted_basis = self._basis * weights
        self._effect, self._se = fit.coefficients[..., -1:], fit.covariance[..., -1, -1:].sqrt()
        predictor = matvec(regression.basis, fit.coefficients[..., :-1]) + self._effect * regression.predicted
        self._centre = matvec(self._weighted_basis.mT, predictor)
        curvature = latent.largest_eigenvalue(lambda values: fit.weights * self._project(values)[1])
        frequency = float((1 + (self._effect.abs() + 2 * self._se)[..., 0].square() * curvature).sqrt().median())
        self.kernel = _Trajectory(self, min(math.ceil(1.2 * frequency) + LEAST_LEAPFROGS, MOST_LEAPFROGS))

    def initial_state(self, chains: int, generator: Generator) -> State:
        batch = (len(self._centre), chains)
        position = random.normal((*batch, self._centre.shape[-1] + 1), generator)
        return self.at(position, random.normal((*batch, self.latent.size), generator))

    def step(self, state: State, generator: Generator) -> Step:
        return self.kernel.move(state, lambda position: self.at(position, state["latent"]), generator)

    def at(self, position: Tensor, noise: Tensor, gradients_only: bool = False) -> State:
        """The gradient in u leaves out its prior."""
        along, exposure = self._project(self.latent.mean + self.latent.colour(noise))
        effect, confounders = self._effect + self._se * position[..., -1:], self._centre + position[..., :-1]
        margin = matvec(self._basis, confounders).addcmul_(effect, exposure).mul_(self._signs)
        residual = (-margin).sigmoid_().mul_(self._signs)
        by_confounders = matvec(self._basis.mT, residual)
        by_effect = (residual * exposure).sum(-1, keepdim=True) - effect / self.regression.effect_sd[..., None].square()
        values = {
            "position_gradient": torch.cat([by_confounders, self._se * by_effect], -1),
            "latent_gradient": self.latent.pull_back(
                residual.sub_(matvec(self._weighted_basis, by_confounders)).mul_(effect)
            ),
        }
        if gradients_only:
            return values
        log_density = logsigmoid(margin).sum(-1) + self.regression.log_prior(effect[..., 0]) - squared_norm(noise) / 2
        values |= {"position": position, "latent": noise, "log_density": log_density, "effect": effect[..., 0]}
        return values | {"confounders": matvec(self._whitening, confounders - effect * along)}

    def _project(self, values: Tensor) -> tuple[Tensor, Tensor]:
        along = matvec(self._weighted_basis.mT, values)
        return along, values - matvec(self._basis, along)


class _Trajectory(Kernel):
    acceptance_goal = 0.75

    def __init__(self, block: HamiltonianBlock, leapfrogs: int) -> None:
        super().__init__("position")
        self.block, self.leapfrogs = block, leapfrogs
        self.largest_step = LONGEST_TURN / leapfrogs
        self.first_step = self.largest_step / 2

    def propose(self, state: State, density: Density, generator: Generator) -> tuple[State, Tensor]:
        step, root = self._tuning(state, "step", "root")
        step = (step * (0.6 + 0.6 * random.uniform(step.shape, generator)))[..., None]
        position, noise, point, cosine, sine = state["position"], state["latent"], state, step.cos(), step.sin()
        momentum, spin = random.normal(position.shape, generator), random.normal(noise.shape, generator)
        energy = squared_norm(momentum) + squared_norm(spin)
        for leap in range(self.leapfrogs + 1):
            kick = step if 0 < leap < self.leapfrogs else step / 2
            momentum.addcmul_(kick, matvec(root.mT, point["position_gradient"]))
            spin.addcmul_(kick, point["latent_gradient"])
            if leap < self.leapfrogs:
                position = position + step * matvec(root, momentum)
                noise, spin = (cosine * noise).addcmul_(sine, spin), spin.mul_(cosine).addcmul_(sine, noise, value=-1)
                point = self.block.at(position, noise, gradients_only=leap + 1 < self.leapfrogs)
        return point, (energy - squared_norm(momentum) - squared_norm(spin)) / 2
