"""Functions of I + λS for every λ at once, from products with S alone (Lanczos 1950; Golub and Meurant 2010).

From a start b, k steps give orthonormal columns V and a tridiagonal T = VᵀSV. Then

    (I + λS)⁻¹ b ≈ |b| V (I + λT)⁻¹ e₁,        bᵀ log(I + λS) b ≈ |b|² e₁ᵀ log(I + λT) e₁

V is not kept, and so not made orthogonal again. Rounding then delays both results, but does not change their limits.
Vectors are `[row, replicate, start]`, and values of λ `[replicate or 1, node]`.
"""

from collections.abc import Callable

import torch
from torch import Tensor

MOST_STEPS, STEPS_BETWEEN_CHECKS = 1500, 8


class NotConverged(ArithmeticError):
    pass


class Lanczos:
    """Call `reach` with the values of λ before asking for their forms."""

    def __init__(
        self, multiply: Callable[[Tensor], Tensor], starts: Tensor, tolerance: float, keeps_overlaps: bool = False
    ) -> None:
        """`tolerance` is for the solve's residual, as a share of |b|. Only `inverse_forms` needs the overlaps."""
        self._multiply, self._tolerance = multiply, tolerance
        self._lengths = torch.linalg.vector_norm(starts, dim=0)
        self._starts = starts.permute(1, 2, 0).contiguous() if keeps_overlaps else None
        self._vectors = [torch.zeros_like(starts), _normalised(starts.clone(), self._lengths)]
        self._diagonal, self._beside, self._overlaps = list[Tensor](), [torch.zeros_like(self._lengths)], list[Tensor]()
        self._advance()

    def reach(self, ratio: Tensor) -> "Lanczos":
        """Take steps until the largest of these λ has converged. Its residual is λ β_k |e_kᵀ(I + λT)⁻¹e₁|."""
        largest = ratio.amax(-1, keepdim=True)
        while True:
            last = (self._rotation[:, None, :, -1] * self._first_row / (1 + self._scaled_values(largest))).sum(-1)
            if (largest * self._beside[-1] * last[:, 0].abs() <= self._tolerance).all():
                return self
            if len(self._diagonal) >= MOST_STEPS or not last.isfinite().all():
                raise NotConverged(f"Lanczos had not converged after {len(self._diagonal):,} steps")
            self._advance()

    def inverse_forms(self, ratio: Tensor) -> Tensor:
        """Bᵀ(I + λS)⁻¹B `[replicate, node, start, start]`, where B has the starts as its columns."""
        weights = self._first_row / (1 + self._scaled_values(ratio))
        solved = self._lengths[:, None, :, None] * torch.einsum("rski,rnsi->rnsk", self._rotation, weights)
        forms = torch.einsum("krts,rnsk->rnts", torch.stack(self._overlaps), solved)
        return (forms + forms.mT) / 2

    def log_forms(self, ratio: Tensor) -> Tensor:
        """Each bᵀ log(I + λS) b, as `[replicate, node, start]`."""
        logs = self._scaled_values(ratio).log1p()
        return self._lengths[:, None].square() * (self._first_row.square() * logs).sum(-1)

    @property
    def _first_row(self) -> Tensor:
        return self._rotation[:, None, :, 0]

    def _scaled_values(self, ratio: Tensor) -> Tensor:
        """λ times the eigenvalues of T, as `[replicate, node, start, eigenvalue]`."""
        return ratio[..., None, None] * self._values[:, None]

    def _advance(self) -> None:
        """β_k v_{k+1} = S v_k - α_k v_k - β_{k-1} v_{k-1}, where α_k = v_kᵀ S v_k."""
        for _ in range(max(STEPS_BETWEEN_CHECKS, len(self._diagonal) // 8)):
            earlier, vector = self._vectors
            if self._starts is not None:
                self._overlaps.append(self._starts @ vector.movedim(1, 0))
            rest = self._multiply(vector).addcmul_(earlier, self._beside[-1], value=-1)
            self._diagonal.append(torch.linalg.vecdot(vector, rest, dim=0))
            rest.addcmul_(vector, self._diagonal[-1], value=-1)
            self._beside.append(torch.linalg.vecdot(rest, rest, dim=0).sqrt())
            self._vectors = [vector, _normalised(rest, self._beside[-1])]
        tridiagonal = torch.diag_embed(torch.stack(self._diagonal, -1))
        tridiagonal += torch.diag_embed(torch.stack(self._beside[1:-1], -1), -1)
        values, self._rotation = torch.linalg.eigh(tridiagonal.nan_to_num(0.0))
        self._values = values.clamp(min=0).where(tridiagonal.isfinite().all(-1), torch.nan)


def _normalised(vectors: Tensor, lengths: Tensor) -> Tensor:
    """In place. One of no length has exhausted its space, and stays zero."""
    return vectors.div_(lengths.where(lengths > 0, 1))
