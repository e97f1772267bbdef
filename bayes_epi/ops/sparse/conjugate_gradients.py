"""Solving Sx = b by preconditioned conjugate gradients (Hestenes and Stiefel 1952). Vectors are `[..., row]`."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vecdot

Operator = Callable[[Tensor], Tensor]

MOST_STEPS = 1000


def conjugate_gradients(
    multiply: Operator, right: Tensor, precondition: Operator, tolerance: float, start: Tensor | None = None
) -> Tensor:
    """Each system stops on its own, once its residual r has rᵀPr ≤ tolerance² · rows, where P is the preconditioner.

    S and P must be symmetric, and S positive definite. P may be singular: x then stays in its range, and r need vanish
    only there. A system that has not converged after `MOST_STEPS` gives NaN, so a chain that meets one is counted.
    """
    residual = right if start is None else right - multiply(start)
    direction, enough = precondition(residual), tolerance**2 * right.shape[-1]
    solution, size = torch.zeros_like(direction) if start is None else start, vecdot(residual, direction)[..., None]
    for _ in range(MOST_STEPS):
        is_moving = size > enough
        if not is_moving.any():
            break
        product = multiply(direction)
        step = (size / vecdot(direction, product)[..., None]).where(is_moving, 0)
        solution, residual = solution.addcmul(step, direction), residual.addcmul(step, product, value=-1)
        preconditioned = precondition(residual)
        size, last_size = vecdot(residual, preconditioned)[..., None], size
        direction = preconditioned.addcmul((size / last_size).where(is_moving, 0), direction)
    return solution.where(size <= enough, torch.nan)
