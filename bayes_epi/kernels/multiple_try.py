"""Many proposals for each chain, weighed in one batch (Liu, Liang and Wong 2000, with Tjelmeland's 2004 midpoint).

Where a density is cheap, its cost is that of launching its operators, and a dozen proposals cost little more than one.
With a kernel Q that is reversible for a reference density t, and the weight w = π / t:

    y ~ Q(x, ·),    x_1 … x_n ~ Q(y, ·),    pick j in proportion to w_j,    accept with min(1, W / (W - w_j + w(x)))

where W = Σ w_j. Given y, the points x, x_1 … x_n are exchangeable under t, so this is reversible for π.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Generator, Tensor

from bayes_epi.engine.block import State, Step
from bayes_epi.kernels.metropolis import StudentKernel, choose
from bayes_epi.ops import random


def multiple_try(
    kernels: Sequence[StudentKernel], tries: int, state: State, density: Callable[[State], State], generator: Generator
) -> Step:
    """Moves the positions of all the `kernels` at once. `density` gets them with the tries along the chain axis."""
    positions, log_weights = {}, -state["log_density"][..., None]
    for kernel in kernels:
        position, log_hastings = kernel.propose_several(state, tries, generator)
        positions[kernel.key], log_weights = position.flatten(1, 2), log_weights + log_hastings
    points = density(positions)
    log_weights = log_weights + points["log_density"].view_as(log_weights)
    failed = log_weights.isnan()
    picked, accepted, probability = pick_and_accept(log_weights.masked_fill(failed, -torch.inf), generator)
    replicates, chains = (torch.arange(size, device=picked.device) for size in picked.shape)
    place = (replicates[:, None], chains * tries + picked)
    proposed = {name: value[place] for name, value in points.items()}
    return Step(choose(accepted, proposed, state), {kernel.key: probability for kernel in kernels}, failed.any(-1))


def pick_and_accept(log_weights: Tensor, generator: Generator) -> tuple[Tensor, Tensor, Tensor]:
    """From each log w_j / w(x) on the last axis: which is picked, whether it is accepted, and with what probability."""
    picked, _ = random.resample(log_weights, generator)
    log_ratio = log_weights.logsumexp(-1) - log_weights.scatter(-1, picked[..., None], 0).logsumexp(-1)
    return picked, *random.accept(log_ratio, generator)
