"""Independent draws of a lone hyperparameter, from a table of its marginal density."""

from functools import cached_property

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from bayes_epi.engine.block import State, Step
from bayes_epi.engine.warmup import WarmupPhase
from bayes_epi.kernels.metropolis import choose
from bayes_epi.ops import random
from bayes_epi.ops.linalg import pick
from bayes_epi.parts.two_level.hierarchy import CollapsedGibbs
from bayes_epi.parts.two_level.quadrature import REACH, Quadrature

CELLS, CELLS_AT_ONCE = 256, 32
# Of the proposals, spread evenly over the cells, so that a chain can leave any of them.
EVEN_SHARE = 1e-3


class TabulatedGibbs(CollapsedGibbs):
    """Proposes from a histogram of the marginal density, whatever the present value, and corrects by Metropolis.

    The cells widen toward the tails as the nodes of `Quadrature` do.
    """

    def start(self, state: State) -> State:
        edges, position = self._table[0], state["site_prior"]
        values = self.hierarchy.at_site_prior(state, position.clamp(edges[:, None, :1], edges[:, None, -1:]))
        return values | self.hierarchy.place_all(state | values)

    def move_hyperparameters(self, state: State, generator: Generator) -> Step:
        edges, below, _ = self._table
        share, within = (random.uniform(state["log_density"].shape, generator) for _ in range(2))
        cell = self._cell(below, share)
        position = pick(edges, cell).lerp(pick(edges, cell + 1), within)
        proposed = self.hierarchy.at_site_prior(state, position[..., None])
        log_ratio = self.log_weight(proposed) - self.log_weight(state)
        accepted, probability = random.accept(log_ratio, generator)
        return Step(choose(accepted, proposed, state), {"site_prior": probability})

    def log_weight(self, point: State) -> Tensor:
        """The log of the marginal density over the histogram's."""
        edges, _, log_heights = self._table
        return point["log_density"] - pick(log_heights, self._cell(edges, point["site_prior"][..., 0]))

    def adapt(self, state: State, step: Step, phase: WarmupPhase) -> State:
        return {}

    @staticmethod
    def _cell(bounds: Tensor, values: Tensor) -> Tensor:
        return (torch.searchsorted(bounds, values.contiguous()) - 1).clamp(0, CELLS - 1)

    @cached_property
    def _table(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each replicate: the cells' edges, the probability below each edge, and the cells' log densities."""
        quadrature = Quadrature.of(self.hierarchy)
        steps = torch.linspace(-REACH, REACH, CELLS + 1, dtype=torch.float64, device=quadrature.weights.device)
        edges = quadrature.centre + quadrature.scale * steps.sinh()
        middles = ((edges[:, 1:] + edges[:, :-1]) / 2)[..., None].split(CELLS_AT_ONCE, 1)
        densities = [self.hierarchy.at_site_prior({"national_prior": x[..., :0]}, x)["log_density"] for x in middles]
        shares = (torch.cat(densities, 1).nan_to_num(-torch.inf) + edges.diff().log()).softmax(-1)
        shares = (1 - EVEN_SHARE) * shares + EVEN_SHARE / CELLS
        return edges, pad(shares.cumsum(-1), (1, 0)), (shares / edges.diff()).log()
