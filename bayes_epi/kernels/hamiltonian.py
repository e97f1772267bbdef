"""Hamiltonian Monte Carlo for a vector of unconstrained hyperparameters (Neal 2011)."""

import torch
from torch import Generator, Tensor

from bayes_epi.engine.block import State
from bayes_epi.kernels.metropolis import Density, Kernel, StudentKernel
from bayes_epi.ops import random
from bayes_epi.ops.linalg import matvec, squared_norm

# Gradients pay for themselves from about this many dimensions.
FEWEST_FOR_GRADIENTS = 10


class HamiltonianKernel(Kernel):
    """Leapfrog trajectories in coordinates whitened in warm-up, with gradients from autograd."""

    acceptance_goal, first_step, largest_step = 0.75, 0.2, 1.2

    def __init__(self, key: str, leapfrogs: int) -> None:
        super().__init__(key)
        self.leapfrogs = leapfrogs

    def propose(self, state: State, density: Density, generator: Generator) -> tuple[State, Tensor]:
        """The end of a trajectory from the momentum p ~ N(0, I), and the fall in the kinetic energy pᵀp / 2.

        The mass matrix is the inverse of the covariance that warm-up found.
        """
        step, root = self._tuning(state, "step", "root")
        # Varying the step breaks resonances, and lets a chain leave a narrow place.
        step = (step * (0.4 + 0.9 * random.uniform(step.shape, generator)))[..., None]
        position = state[self.key]
        first = momentum = random.normal(position.shape, generator)
        point, gradient = _with_gradient(density, position)
        for _ in range(self.leapfrogs):
            momentum = momentum + step / 2 * matvec(root.mT, gradient)
            position = position + step * matvec(root, momentum)
            point, gradient = _with_gradient(density, position)
            momentum = momentum + step / 2 * matvec(root.mT, gradient)
        return point, (squared_norm(first) - squared_norm(momentum)) / 2


def kernel_for(key: str, size: int) -> Kernel:
    if size < FEWEST_FOR_GRADIENTS:
        return StudentKernel(key)
    return HamiltonianKernel(key, leapfrogs=4 if size < 20 else 8)


def _with_gradient(density: Density, position: Tensor) -> tuple[State, Tensor]:
    with torch.enable_grad():
        position = position.detach().requires_grad_()
        point = density(position)
        (gradient,) = torch.autograd.grad(point["log_density"].sum(), position)
    return {name: value.detach() for name, value in point.items()}, gradient
