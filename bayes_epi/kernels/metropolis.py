"""Self-tuning Metropolis kernels for a vector of unconstrained hyperparameters.

Each kernel is reversible for the density that it is given, so a block may also use it to make a proposal
under an approximate density and then correct with the exact one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from bayes_epi.engine.block import State, Step
from bayes_epi.engine.schema import Variable
from bayes_epi.engine.warmup import WarmupPhase, pooled_shape, tune_step
from bayes_epi.ops import random
from bayes_epi.ops.linalg import identity, matvec, squared_norm, where_batch, whiten
from bayes_epi.ops.moments import updated_moments

Density = Callable[[Tensor], State]
"""From a position to values that depend on it, among them `log_density` and the position under the kernel's key."""


def choose(accepted: Tensor, proposed: State, current: State) -> State:
    """The proposed values where they are accepted, and the current ones elsewhere."""
    return {name: where_batch(accepted, value, current[name]) for name, value in proposed.items()}


def by_chain(flags: Tensor) -> Tensor:
    """Whether any of a chain's flags is set."""
    return flags if flags.ndim == 2 else flags.flatten(2).any(-1)


def tuning_variables(key: str, axis: str, leading: str = "") -> list[Variable]:
    """The state of the kernel that moves `key` along `axis`. With `leading` axes, each position is tuned apart."""
    vector, matrix = f"{leading} {axis}", f"{leading} {axis} {axis}"
    return [
        Variable(f"{key}.step", leading, "the size of a move"),
        Variable(f"{key}.centre", vector, "the position's mean in the last window of warm-up"),
        Variable(f"{key}.root", matrix, "the Cholesky factor of its covariance there"),
        Variable(f"{key}.mean", vector, "its running mean in the present window"),
        Variable(f"{key}.scatter", matrix, "its running sum of products"),
    ]


class Kernel(ABC):
    """Moves `state[key]`. Its tuning lives in the state too, under `key.step`, `key.centre` and so on."""

    acceptance_goal: float
    first_step: float
    largest_step: float
    is_cheap = False

    def __init__(self, key: str) -> None:
        self.key = key

    @abstractmethod
    def propose(self, state: State, density: Density, generator: Generator) -> tuple[State, Tensor]:
        """A proposed point, and the log of the proposal's backward to forward ratio."""

    def move(self, state: State, density: Density, generator: Generator) -> Step:
        """One Metropolis-Hastings step. The state must hold the values of `density` at the present position."""
        proposed, log_hastings = self.propose(state, density, generator)
        log_ratio = proposed["log_density"] - state["log_density"] + log_hastings
        accepted, probability = random.accept(log_ratio, generator)
        return Step(choose(accepted, proposed, state), {self.key: probability}, by_chain(log_ratio.isnan()))

    def start(self, state: State) -> State:
        position = state[self.key]
        root = identity(position).repeat(*position.shape[:-1], 1, 1)
        step = position.new_full(position.shape[:-1], self.first_step)
        centre = position.mean(1, keepdim=True).expand_as(position)
        return self._named(step=step, centre=centre, root=root, mean=position, scatter=root)

    def adapt(self, state: State, last: Step, phase: WarmupPhase) -> State:
        """Tunes the step toward `acceptance_goal`. Each window's draws give the next centre and covariance."""
        step, root, mean, scatter = self._tuning(state, "step", "root", "mean", "scatter")
        mean, scatter = updated_moments(mean, scatter, state[self.key], phase.age)
        if phase.window_ends:
            centre, root = pooled_shape(mean, scatter, root, phase)
            return self._named(step=torch.full_like(step, self.first_step), centre=centre, root=root)
        step = tune_step(step, last.acceptance[self.key], self.acceptance_goal, phase, self.largest_step)
        return self._named(step=step, mean=mean, scatter=scatter)

    def _named(self, **values: Tensor) -> State:
        return {f"{self.key}.{name}": value for name, value in values.items()}

    def _tuning(self, state: State, *names: str) -> list[Tensor]:
        return [state[f"{self.key}.{name}"] for name in names]


class StudentKernel(Kernel):
    """Crank-Nicolson moves about a Student t fitted in warm-up (after Kamatani 2018).

    Where the t fits well, the step grows to 1 and proposals are nearly independent. Where it does not, the step
    shrinks to a random walk, so a chain cannot stick as it could under a plain independence proposal.
    """

    acceptance_goal, first_step, largest_step = 0.3, 1.0, 1.0
    is_cheap = True
    df, wide_share, widening = 7, 0.12, 2.5

    def propose(self, state: State, density: Density, generator: Generator) -> tuple[State, Tensor]:
        """In d whitened coordinates x, with the step h and ν = `df`, it draws

            s² = (ν + xᵀx) / χ²(ν + d),    x′ ~ N(√(1 - h²) x, h² s² I)

        That is reversible for the standard t with ν degrees of freedom, so the Hastings ratio is t(x) / t(x′).
        """
        step, centre = self._tuning(state, "step", "centre")
        root, here, reach, scale = self._whitened(state, generator)
        there = scale * random.refresh(here / scale, step, generator)
        return density(centre + matvec(root, there)), self._log_hastings(there, reach)

    def propose_several(self, state: State, tries: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """Positions `[..., try, element]` about one midpoint, all with one s, and the log of t(x) / t(x′) for each."""
        step, centre = self._tuning(state, "step", "centre")
        root, here, reach, scale = self._whitened(state, generator)
        midpoint = random.refresh(here / scale, step, generator)[..., None, :]
        there = scale[..., None] * random.refresh(midpoint.expand(*step.shape, tries, -1), step[..., None], generator)
        return centre[..., None, :] + there @ root.mT, self._log_hastings(there, reach[..., None])

    def _whitened(self, state: State, generator: Generator) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The root that whitens, x, ν + xᵀx, and a draw of s."""
        step, centre, root = self._tuning(state, "step", "centre", "root")
        # An occasional wider t frees a chain from a tail that the warm-up did not see.
        root = where_batch(random.uniform(step.shape, generator) < self.wide_share, self.widening * root, root)
        here = whiten(root, state[self.key] - centre)
        reach = self.df + squared_norm(here)
        chi_square = random.chi_square(torch.full_like(reach, self.df + here.shape[-1]), generator)
        return root, here, reach, (reach / chi_square).sqrt()[..., None]

    def _log_hastings(self, there: Tensor, reach: Tensor) -> Tensor:
        return (self.df + there.shape[-1]) / 2 * ((self.df + squared_norm(there)) / reach).log()
