"""The potential scale reduction of Gelman and Rubin (1992), as corrected by Brooks and Gelman (1998).

These equal coda's `gelman.diag` with `autoburnin = FALSE`. They need two chains or more.
"""

import torch
from scipy.special import fdtri
from torch import Tensor

RANK_TOLERANCE = 1e-10


def gelman_rubin(draws: Tensor) -> tuple[Tensor, Tensor]:
    """From `[..., chain, draw]`, the factor and its 97.5% limit."""
    chains, length = draws.shape[-2:]
    means, variances = draws.mean(-1), draws.var(-1)
    squares = (means - means.mean(-1, keepdim=True)).square()
    within, between = variances.mean(-1), means.var(-1)
    kept, added = (length - 1) / length, 1 + 1 / chains
    within_variance = variances.var(-1) / chains
    covariance = ((variances - within[..., None]) * squares).sum(-1) / (chains - 1) / chains
    pooled = kept * within + added * between
    pooled_variance = (
        kept**2 * within_variance + 2 * (added * between) ** 2 / (chains - 1) + 2 * kept * added * covariance
    )
    correction = 1 + 2 / (2 * pooled.square() / pooled_variance + 1)
    within_df = (2 * within.square() / within_variance).cpu().numpy()
    quantile = draws.new_tensor(fdtri(chains - 1, within_df, 0.975))
    return (correction * pooled / within).sqrt(), (correction * (kept + quantile * added * between / within)).sqrt()


def multivariate_gelman_rubin(draws: Tensor) -> Tensor:
    """From `[quantity, chain, draw]`, the factor of the worst linear combination.

    Combinations that never vary, such as a sum less its terms, are set aside. Like coda, this has the number of
    quantities where Brooks and Gelman have the number of chains.
    """
    length, spread = draws.shape[-1], draws.var(-1).mean(-1).sqrt()
    if not (spread > 0).any() or not spread.isfinite().all():
        return draws.new_tensor(torch.nan)
    scaled = (draws / spread[:, None, None])[spread > 0]
    deviations = (scaled - scaled.mean(-1, keepdim=True)).flatten(1)
    values, vectors = torch.linalg.eigh(deviations @ deviations.T / (deviations.shape[1] - draws.shape[1]))
    varying = values > RANK_TOLERANCE * values[-1]
    means = (vectors[:, varying] / values[varying].sqrt()).T @ scaled.mean(-1)
    largest = torch.linalg.eigvalsh(torch.atleast_2d(means.cov()))[-1]
    return (1 - 1 / length + (1 + 1 / len(means)) * largest).sqrt()
