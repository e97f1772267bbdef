"""Many small matrices side by side, as `[..., row, column, matrix]`.

With the long axis last, each step is one vectorised pass. LAPACK would be called once for each matrix.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from bayes_epi.ops.linalg import cholesky, gram, inverse_lower, log_det, matmul

LARGEST_UNROLLED = 10


def invert_columns(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses and log determinants of positive definite matrices, or NaN. It overwrites its argument."""
    size = matrices.shape[-2]
    if size > LARGEST_UNROLLED:
        root = cholesky(matrices.movedim(-1, -3))
        return gram(inverse_lower(root)).movedim(-3, -1).contiguous(), 2 * log_det(root)
    pivots = torch.empty_like(matrices[..., 0, :, :])
    for index in range(size):  # Gauss-Jordan
        pivots[..., index, :] = matrices[..., index, index, :]
        column = matrices[..., index, :].clone()
        matrices[..., index, :] = 0
        matrices[..., index, index, :] = 1
        row = matrices[..., index, :, :] / pivots[..., index, None, :]
        matrices.addcmul_(column[..., None, :], row[..., None, :, :], value=-1)
        matrices[..., index, :, :] = row
    return matrices, pivots.log_().sum(-2)


def last_given_others(rows: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The weights that give the last variable's error of prediction from the others, and that error's variance.

    Row i of the covariances is `[..., column, matrix]`, from column i on. They are overwritten.
    """
    size, ratios = len(rows), []
    for index, row in enumerate(rows[:-1]):
        pivot, rest = row.tensor_split([1], -2)
        ratios.append(rest / pivot)
        for offset, ratio in enumerate(ratios[-1].split(1, -2)):
            rows[index + 1 + offset].addcmul_(ratio, rest[..., offset:, :], value=-1)
    weights = rows[0].new_ones(rows[0].shape)
    for index in reversed(range(size - 1)):
        weights[..., index, :] = -ratios[index].mul_(weights[..., index + 1 :, :]).sum(-2)
    return weights, rows[-1][..., 0, :]


def multiply_columns(left: Tensor, right: Tensor) -> Tensor:
    """The matrix product of each pair."""
    if left.shape[-2] > LARGEST_UNROLLED:
        return matmul(left.movedim(-1, -3), right.movedim(-1, -3)).movedim(-3, -1)
    product = left[..., :, :1, :] * right[..., :1, :, :]
    for index in range(1, left.shape[-2]):
        product.addcmul_(left[..., :, index, None, :], right[..., None, index, :, :])
    return product
