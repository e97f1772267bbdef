"""Batched dense linear algebra. A failed factorisation gives NaN for that element alone."""

import numpy as np
import torch
from torch import Tensor

ALIASING_TOLERANCE = 1e-7  # that of R's `lm`


def identity(like: Tensor) -> Tensor:
    """The identity matrix as wide as the last axis of `like`."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """Av. Unlike `@`, einsum folds broadcast axes into one product, so shared data are not copied for each chain."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0] * vector
    if matrix.ndim == 2 or matrix.shape[:-2] == vector.shape[:-1]:
        return (vector[..., None, :] @ matrix.mT)[..., 0, :]
    return torch.einsum("...j,...ij->...i", vector, matrix)


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """AB, with broadcast axes folded as in `matvec`."""
    if left.shape[-1] == 1:
        return left * right
    if right.ndim == 2 or left.shape[:-2] == right.shape[:-2]:
        return left @ right
    return torch.einsum("...ij,...jk->...ik", left, right)


def gram(matrix: Tensor) -> Tensor:
    """AᵀA."""
    return matmul(matrix.mT, matrix)


def kronecker(left: Tensor, right: Tensor) -> Tensor:
    return (left[..., :, None, :, None] * right[..., None, :, None, :]).flatten(-2).flatten(-3, -2)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, with no jitter and no host read."""
    if matrix.shape[-1] == 1:
        return matrix.where(matrix > 0, torch.nan).sqrt()
    factor, info = torch.linalg.cholesky_ex(matrix)
    # Autograd needs the factor as it was. Otherwise, a copy would cost a third of a small factorisation.
    return (factor.clone() if factor.requires_grad else factor).masked_fill_(info[..., None, None] != 0, torch.nan)


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    """L⁻¹B."""
    if factor.shape[-1] == 1:
        return right / factor
    return torch.linalg.solve_triangular(factor, right, upper=False)


def solve_factored(factor: Tensor, right: Tensor) -> Tensor:
    """(LLᵀ)⁻¹B. Unlike `cholesky_solve`, it reads nothing on the host."""
    return torch.linalg.solve_triangular(factor.mT, solve_lower(factor, right), upper=True)


def inverse_lower(factor: Tensor) -> Tensor:
    return solve_lower(factor, identity(factor))


def whiten(factor: Tensor, vector: Tensor) -> Tensor:
    """L⁻¹v."""
    return solve_lower(factor, vector[..., None])[..., 0]


def unwhiten(factor: Tensor, vector: Tensor) -> Tensor:
    """L⁻ᵀv, which turns standard normal noise into a draw with precision LLᵀ."""
    if factor.shape[-1] == 1:
        return vector / factor[..., 0]
    return torch.linalg.solve_triangular(factor.mT, vector[..., None], upper=True)[..., 0]


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def log_det(factor: Tensor) -> Tensor:
    """The log determinant of a triangular matrix."""
    return diagonal(factor).log().sum(-1)


def squared_norm(vector: Tensor) -> Tensor:
    return vector.square().sum(-1)


def lower_root(factor: Tensor) -> Tensor:
    """The Cholesky factor of FFᵀ for a wide F, without squaring F's condition number."""
    upper = torch.linalg.qr(factor.mT, "reduced" if factor.requires_grad else "r").R  # only a gradient needs Q
    return upper.mT * diagonal(upper).sign()[..., None, :]


def where_batch(keep: Tensor, kept: Tensor, other: Tensor) -> Tensor:
    """`torch.where` with the condition aligned to the leading axes."""
    if keep.ndim < kept.ndim:
        keep = keep.reshape(keep.shape + (1,) * (kept.ndim - keep.ndim))
    return torch.where(keep, kept, other)


def independent_columns(matrix: Tensor, tolerance: Tensor | float = ALIASING_TOLERANCE) -> tuple[Tensor, Tensor]:
    """Orthonormalise columns from left to right, zeroing each one that the earlier ones already span.

    A column is aliased when less than `tolerance` of its length is left, which is the rule of R's `qr`.
    Returns the basis `[..., row, column]` and which columns were kept `[..., column]`.
    """
    lengths = torch.linalg.vector_norm(matrix, dim=-2)
    floors = (lengths * tolerance).unbind(-1)
    basis = torch.zeros_like(matrix.mT, memory_format=torch.contiguous_format)
    for index, floor in enumerate(floors):
        earlier, rest = basis[..., :index, :], matrix[..., None, :, index]
        for _ in range(2):  # the second pass restores the orthogonality that rounding costs
            rest = rest - (rest @ earlier.mT) @ earlier
        length = torch.linalg.vector_norm(rest[..., 0, :], dim=-1)
        basis[..., index, :] = where_batch(length > floor, rest[..., 0, :] / length[..., None], rest.new_zeros(()))
    return basis.mT, basis.any(-1)


def pick(values: Tensor, places: Tensor) -> Tensor:
    """`gather` along the last axis, with the others broadcast."""
    batch = np.broadcast_shapes(values.shape[:-1], places.shape[:-1])
    return values.expand(*batch, -1).gather(-1, places.expand(*batch, -1))
