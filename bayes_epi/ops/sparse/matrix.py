"""Products with a sparse matrix. A batch of vectors lies along the later axes, as `[row, ...]`."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor


@dataclass(frozen=True)
class SparseMatrix:
    entries: Tensor

    @classmethod
    def of(cls, matrix: sparse.sparray, device: torch.device, dtype: torch.dtype = torch.float64) -> "SparseMatrix":
        rows = sparse.csr_array(matrix, copy=True)
        rows.sum_duplicates()  # which also sorts each row, as torch requires
        index = np.int32 if max(rows.nnz, *rows.shape) < 2**31 else np.int64  # MKL would convert int64 each time
        starts, columns = (torch.tensor(part.astype(index), device=device) for part in (rows.indptr, rows.indices))
        values = torch.tensor(rows.data, dtype=dtype, device=device)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
            return cls(torch.sparse_csr_tensor(starts, columns, values, rows.shape, device=device))

    def __matmul__(self, vectors: Tensor) -> Tensor:
        """The batch is folded into the columns of one dense matrix, since torch's own batched form is slower."""
        if vectors.ndim == 2:
            return torch.mm(self.entries, vectors)
        return torch.mm(self.entries, vectors.reshape(len(vectors), -1)).view(-1, *vectors.shape[1:])
