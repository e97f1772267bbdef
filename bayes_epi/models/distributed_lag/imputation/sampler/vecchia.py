"""A close and very cheap approximation to the likelihood of the partial autocorrelations.

Each reading is conditioned on the few before it and not on all (Vecchia 1988), which is exact in an unbroken run.
Readings whose predecessors lie the same distances back form a *pattern*, and enter only through their summed products.
So an evaluation costs nothing for each day.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from bayes_epi.models.distributed_lag.imputation.data.day_index import run_sums, take
from bayes_epi.models.distributed_lag.imputation.sampler.exposure import ExposureModel
from bayes_epi.ops.autoregression import autocorrelations
from bayes_epi.ops.chunks import chunk_slots
from bayes_epi.ops.columns import last_given_others
from bayes_epi.ops.linalg import identity, matvec, pick
from bayes_epi.ops.two_level import Evidence

# Readings further back than this many days are not conditioned on.
REACH = 18
CHUNK = 16
# A parabola is fitted across about this distance in the scores.
PROBE = 0.04
LEAST_CURVATURE = 4.0
# A sum runs on through every site, so each pattern's terms are kept finite and within these bounds.
LEAST_VARIANCE, MOST_SQUARES = 1e-6, 1e8


class Patterns:
    """The readings of every site, grouped by pattern."""

    # Any function of the scores makes a sound proposal, so rounding costs only acceptance.
    precision = torch.float32

    def __init__(self, model: ExposureModel) -> None:
        self.model, layout = model, model.layout
        days = np.flatnonzero(layout.is_known)
        back = np.stack([days - np.roll(days, count) for count in range(layout.order + 1, -1, -1)], -1)
        back[(back < 0) | (back > layout.days_into_series[days, None].clip(max=REACH))] = -1
        sites, keys = days // layout.shape[1], (2.0 ** back.clip(min=0)).sum(1, where=back >= 0).astype(int)
        _, first, pattern, counts = np.unique(sites * 2 ** (REACH + 1) + keys, True, True, True)
        distances, size = back[first].T, back.shape[1]
        lags = np.abs(distances[:, None] - distances[None])
        lags[(distances[:, None] < 0) | (distances[None] < 0)] = REACH + 1  # past the last lag there is a zero
        lags[np.diag_indices(size)] = 0
        chunks, slots = chunk_slots(pattern, CHUNK)
        members = np.zeros((chunks.sum() * CHUNK, size), int)  # day 0 is in a margin, and so holds a zero
        members[slots] = np.where(back >= 0, days[:, None] - back, 0)
        arrays = (
            members.reshape(-1, CHUNK, size),
            np.append(0, chunks.cumsum()),
            sites[first] * (REACH + 2) + lags[np.triu_indices(size)],
            np.searchsorted(sites[first], np.arange(layout.shape[0] + 1)),
            counts.astype(float),
        )
        self.row_lengths = list(range(size, 0, -1))
        tensors = (torch.tensor(array, device=layout.known.device) for array in arrays)
        self._members, self._chunk_bounds, self.lag_slots, self.site_bounds, self.counts = tensors

    def given(self, known: Tensor) -> "VecchiaLikelihood":
        """The approximate likelihood for these deviations on the days with a reading."""
        values = take(known.to(self.precision), self._members)
        rows, columns = torch.triu_indices(*values.shape[-1:] * 2, device=values.device)
        by_chunk = (values.mT @ values).movedim(2, -1)[:, :, rows, columns].double()
        products = run_sums(by_chunk, self._chunk_bounds).mul_(1 + (rows != columns)[:, None])
        return VecchiaLikelihood(self, products.to(self.precision).split(self.row_lengths, -2))


@dataclass(frozen=True)
class VecchiaLikelihood:
    """Vecchia's likelihood of the scores, from each pattern's summed products of deviations."""

    patterns: Patterns
    products: Sequence[Tensor]
    """Rows `[replicate, chain, reading, pattern]` of the upper triangle, with the lower added to it."""

    def log_likelihood(self, scores: Tensor) -> Tensor:
        """Each site's approximation to `GivenReadings.log_likelihood`. The scores may have further axes in front.

        With e_t a reading's error of prediction from its predecessors, and σ² v_t that error's variance, it is

            -Σ_t log v_t / 2 - (a + n_o / 2) log(b + Σ_t e_t² / 2v_t)
        """
        patterns, model = self.patterns, self.patterns.model
        correlations = autocorrelations(model.partial_autocorrelations(scores), REACH).to(self.products[0].dtype)
        covariances = pick(pad(correlations, (0, 1)).flatten(-2), patterns.lag_slots.flatten())
        rows = covariances.unflatten(-1, patterns.lag_slots.shape).split(patterns.row_lengths, -2)
        weights, variance = last_given_others(rows)
        variance = variance.nan_to_num(1.0, 1.0).clamp_(min=LEAST_VARIANCE)
        weighted = self.products[0] * weights[..., :1, :]
        for index, row in enumerate(self.products[1:], 1):
            weighted[..., index:, :].addcmul_(row, weights[..., index : index + 1, :])
        squares = weighted.mul_(weights).sum(-2).div_(variance)
        squares = run_sums(squares.nan_to_num_(MOST_SQUARES).clamp_(0, MOST_SQUARES).double(), patterns.site_bounds)
        log_det = run_sums(variance.log_() * patterns.counts, patterns.site_bounds)
        rate = (model.variance_shape * model.variance_guess).add(squares, alpha=0.5)
        return (log_det / -2).addcmul(model.posterior_shape, rate.log_(), value=-1)

    def laplace(self, centre: Tensor, root: Tensor | None = None) -> Evidence:
        """The parabola through each site's log likelihood around `centre`. Given `root`, only its slope is fitted."""
        probes = PROBE * identity(centre)[:, None, None, None]
        up, down = self.log_likelihood(centre + torch.cat([probes, -probes])).movedim(0, -1).chunk(2, -1)
        slope = ((up - down) / (2 * PROBE)).nan_to_num(0.0, 0.0, 0.0)
        if root is None:
            root = self._curvature_root(centre, probes, up + down)
        # Its rows are orthogonal, so dividing by their squared lengths inverts it.
        return Evidence(root, matvec(root, centre) + matvec(root, slope) / root.square().sum(-1))

    def _curvature_root(self, centre: Tensor, probes: Tensor, either_side: Tensor) -> Tensor:
        """R, where RᵀR is minus the Hessian by finite differences, averaged over the chains and made positive."""
        middle = self.log_likelihood(centre)
        curvature = torch.diag_embed(2 * middle[..., None] - either_side)
        for i, j in combinations(range(len(probes)), 2):
            both = self.log_likelihood(centre + probes[i] + probes[j]) + self.log_likelihood(
                centre - probes[i] - probes[j]
            )
            curvature[..., i, j] = curvature[..., j, i] = (
                middle - (both + curvature[..., i, i] + curvature[..., j, j]) / 2
            )
        values, vectors = torch.linalg.eigh(curvature.nan_to_num(0.0, 0.0, 0.0).mean(1, keepdim=True) / PROBE**2)
        return values.clamp(min=LEAST_CURVATURE).sqrt()[..., None] * vectors.mT
