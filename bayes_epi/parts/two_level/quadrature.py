"""The posterior of a two-level model with one hyperparameter, by quadrature and so with no Monte Carlo error.

The nodes stand where chains otherwise do.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr

from bayes_epi.engine.block import State
from bayes_epi.parts.two_level.hierarchy import TwoLevelNormal

# Each pass finds where the next should put its nodes.
NODES = (16, 16, 48)
# Nodes are evenly spaced in the arcsinh of the position's z-score, out to 27 SDs, for the sake of exponential tails.
REACH = 4.0
BISECTIONS = 60


@dataclass(frozen=True)
class Quadrature:
    state: State
    weights: Tensor  # [replicate, node]
    centre: Tensor  # [replicate, 1]: the position's mean
    scale: Tensor  # its SD

    @classmethod
    def of(cls, hierarchy: TwoLevelNormal, nodes: tuple[int, ...] = NODES) -> "Quadrature":
        assert hierarchy.site_prior.size == 1
        assert not hierarchy.national_prior.size
        centre = torch.zeros_like(hierarchy.evidence.value[:, :, 0, 0])
        scale = centre + 0.4
        for count in nodes:
            steps = torch.linspace(-REACH, REACH, count, dtype=centre.dtype, device=centre.device)
            position, spacing = centre + scale * steps.sinh(), scale * steps.cosh() * (steps[1] - steps[0])
            state = {"national_prior": position[..., None][..., :0]}
            state |= hierarchy.at_site_prior(state, position[..., None])
            weights = (state["log_density"].nan_to_num(-torch.inf) + spacing.log()).softmax(-1)
            centre = (weights * position).sum(-1, keepdim=True)
            # A peak that fell between two nodes is no narrower, for all we know, than their spacing.
            scale = (weights * ((position - centre).square() + spacing.square() / 12)).sum(-1, keepdim=True).sqrt()
        return cls(state, weights, centre, scale)

    def mean(self, values: Tensor) -> Tensor:
        """From `[replicate, node, ...]` to `[replicate, ...]`. Nodes too far out to compute have no weight."""
        return torch.einsum("rn,rn...->r...", self.weights, values.nan_to_num(0.0, 0.0, 0.0))

    def moments(self, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and SD of something that is normal at each node."""
        centre = self.mean(mean)
        return centre, self.mean((mean - centre[:, None]).square_().addcmul_(sd, sd)).sqrt()

    def summary(self, mean: Tensor, sd: Tensor) -> dict[str, Tensor]:
        """The same, with the other estimates of summary.csv."""
        centre, spread = self.moments(mean, sd)
        columns = {"mean": centre, "sd": spread}
        for name, level in {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}.items():
            point, reach = centre, 4 * spread  # by Chebyshev, each quantile is within twice this
            for _ in range(BISECTIONS):
                point = point + reach * (level - self.mean(ndtr((point[:, None] - mean) / sd))).sign()
                reach = reach / 2
            columns[name] = point
        return columns | {"prob_positive": self.mean(ndtr(mean / sd))}
