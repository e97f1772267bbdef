"""The columns of summary.csv."""

from collections.abc import Callable

import torch
from torch import Tensor

from bayes_epi.diagnostics.convergence import ess_tail, mcse_mean, quantiles, r_hat_and_ess_bulk

# Sorts and FFTs need many copies of their input, so they take this many values at a time.
CHUNK_VALUES = 250_000


def convergence(draws: Tensor) -> dict[str, Tensor]:
    return in_chunks(_convergence, draws)


def estimates(draws: Tensor) -> dict[str, Tensor]:
    return in_chunks(_estimates, draws)


def _convergence(draws: Tensor) -> dict[str, Tensor]:
    """A quantity that is exactly zero in every chain is preset. Any other that never moves has no R-hat."""
    preset, (r_hat, ess_bulk) = ~draws.flatten(-2).any(-1), r_hat_and_ess_bulk(draws)
    return {"ess_bulk": ess_bulk, "ess_tail": ess_tail(draws), "r_hat": r_hat.masked_fill(preset, 1)}


def _estimates(draws: Tensor) -> dict[str, Tensor]:
    pooled = draws.flatten(-2)
    low, median, high = quantiles(draws, 0.025, 0.5, 0.975).unbind(-1)
    return {
        "mean": pooled.mean(-1),
        "sd": pooled.std(-1),
        "q2.5": low,
        "q50": median,
        "q97.5": high,
        "prob_positive": (pooled > 0).to(draws).mean(-1),
        "mcse_mean": mcse_mean(draws),
    }


def in_chunks(statistics: Callable[..., dict[str, Tensor]], *draws: Tensor) -> dict[str, Tensor]:
    """Apply a function of tensors `[row, chain, draw]` to tensors `[..., chain, draw]`."""
    shape = draws[0].shape
    chunks = [tensor.reshape(-1, *shape[-2:]).split(max(CHUNK_VALUES // shape[-2:].numel(), 1)) for tensor in draws]
    parts = [statistics(*(rows.contiguous() for rows in chunk)) for chunk in zip(*chunks, strict=True)]
    return {name: torch.cat([part[name] for part in parts]).reshape(shape[:-2]) for name in parts[0]}
