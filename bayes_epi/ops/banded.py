"""The Cholesky factor of a block-tridiagonal matrix, with no loop along it.

Every other block is eliminated at once, which leaves a matrix of the same form and half the length. Blocks lie side by
side as in `ops.columns`: a matrix is `[..., row, column, block]` and a vector `[..., row, block]`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from bayes_epi.ops.columns import multiply_columns


@dataclass(frozen=True)
class _Level:
    """The rows of Lᵀ for the blocks that go. Block i of those lies between blocks i - 1 and i of those that stay."""

    upper: Tensor
    left: Tensor
    right: Tensor

    def back_substitute_(self, values: Tensor) -> Tensor:
        for row in reversed(range(values.shape[-3])):
            solved = values[..., row, None, :, :].div_(self.upper[..., row, row, None, None, :])
            values[..., :row, :, :].addcmul_(self.upper[..., :row, row, None, :], solved, value=-1)
        return values

    def forward_substitute_(self, values: Tensor) -> Tensor:
        for row in range(values.shape[-3]):
            solved = values[..., row, None, :, :].div_(self.upper[..., row, row, None, None, :])
            values[..., row + 1 :, :, :].addcmul_(self.upper[..., row, row + 1 :, None, :], solved, value=-1)
        return values


class BandedCholesky:
    """Q = LLᵀ, where L is triangular in the order of elimination. A matrix that is not positive definite gives NaN."""

    def __init__(self, diagonal: Tensor, coupling: Tensor) -> None:
        """`coupling` joins each block to the next, and its last is zero."""
        self._levels: list[_Level] = []
        self.log_det = torch.empty_like(diagonal[..., 0, 0, :])
        """Each block's share of the log determinant of L."""
        while diagonal.shape[-1]:
            level = _eliminate(diagonal, coupling)
            going, _ = _split(self.log_det, len(self._levels))
            going.copy_(level.upper.diagonal(dim1=-3, dim2=-2).movedim(-1, -2).log().sum(-2))
            self._levels.append(level)
            diagonal = diagonal[..., 1::2].contiguous()
            coupling, left, right = torch.zeros_like(diagonal), level.left[..., 1:], level.right
            _subtract_(diagonal, right, right)
            _subtract_(diagonal, left, left)
            _subtract_(coupling, left, right[..., 1:])

    def whiten(self, vector: Tensor) -> Tensor:
        """L⁻¹v."""
        result = vector[..., None, :].clone()
        for depth, level in enumerate(self._levels):
            going, staying = _split(result, depth)
            level.forward_substitute_(going)
            _subtract_(staying, level.right, going)
            _subtract_(staying, level.left[..., 1:], going[..., 1:])
        return result[..., 0, :]

    def unwhiten(self, vector: Tensor) -> Tensor:
        """L⁻ᵀv."""
        result = vector[..., None, :].clone()
        for depth, level in reversed(list(enumerate(self._levels))):
            going, staying = _split(result, depth)
            _subtract_(going, _transposed(level.right), staying)
            _subtract_(going[..., 1:], _transposed(level.left[..., 1:]), staying)
            level.back_substitute_(going)
        return result[..., 0, :]

    def variances(self) -> Tensor:
        """The diagonal of Q⁻¹, by Takahashi's recursion."""
        own = with_next = self._levels[-1].upper[..., :0]
        for level in reversed(self._levels):
            size, count = level.upper.shape[-2:]
            unit = torch.eye(size, dtype=own.dtype, device=own.device)[..., None].expand_as(level.upper)
            inverse, left, right = level.back_substitute_(torch.cat([unit, level.left, level.right], -2)).chunk(3, -2)
            with_left, with_right = unit.new_zeros(unit.shape), unit.new_zeros(unit.shape)
            _subtract_(with_left[..., 1:], _transposed(left[..., 1:]), own)
            _subtract_(with_left[..., 1:], _transposed(right[..., 1:]), _transposed(with_next))
            _subtract_(with_right[..., 1:], _transposed(left[..., 1:]), with_next)
            _subtract_(with_right, _transposed(right), own)
            if level is self._levels[0]:  # the largest level, where the diagonal is all that is wanted
                going = inverse.square().addcmul_(with_left, left, value=-1).addcmul_(with_right, right, value=-1)
                return _interleave(going.sum(-2), own.diagonal(dim1=-3, dim2=-2).movedim(-1, -2))
            going = multiply_columns(inverse, _transposed(inverse))
            _subtract_(going, _transposed(with_left), _transposed(left))
            _subtract_(going, _transposed(with_right), _transposed(right))
            back = pad(_transposed(with_left[..., 1:]), (0, own.shape[-1] - count + 1))
            own, with_next = _interleave(going, own), _interleave(with_right, back)
        raise AssertionError("a factor has at least one level")


def _eliminate(diagonal: Tensor, coupling: Tensor) -> _Level:
    size, going = diagonal.shape[-2], (diagonal.shape[-1] + 1) // 2
    left = pad(_transposed(coupling[..., 1::2]), (1, 0))[..., :going]
    rows = torch.cat([diagonal[..., ::2], left, coupling[..., ::2]], -2)
    for index in range(size):
        row = rows[..., index, index:, :]
        row.mul_(row[..., :1, :].rsqrt())
        later = rows[..., index + 1 :, index + 1 :, :]
        later.addcmul_(row[..., 1 : size - index, None, :], row[..., None, 1:, :], value=-1)
    return _Level(*rows.chunk(3, -2))


def _split(values: Tensor, depth: int) -> tuple[Tensor, Tensor]:
    """Views of the blocks that go at this depth, and of those that stay."""
    remaining = values[..., 2**depth - 1 :: 2**depth]
    return remaining[..., ::2], remaining[..., 1::2]


def _subtract_(target: Tensor, left: Tensor, right: Tensor) -> None:
    """target -= leftᵀ right, over as many blocks as all three have."""
    count = min(target.shape[-1], left.shape[-1], right.shape[-1])
    target = target[..., :count]
    for first, second in zip(left[..., None, :count].unbind(-4), right[..., None, :, :count].unbind(-4), strict=True):
        target.addcmul_(first, second, value=-1)


def _transposed(matrices: Tensor) -> Tensor:
    return matrices.transpose(-3, -2)


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    both = even.new_empty(*even.shape[:-1], even.shape[-1] + odd.shape[-1])
    both[..., ::2], both[..., 1::2] = even, odd
    return both
