"""Two ways to Mᵀ(I + λS)⁻¹M and log det(I + λS), where S⁻¹ = Q = UᵀU is sparse.

Both are functions from λ `[replicate or 1, node]`, and run before any sweep. M is `[replicate, 1, person, column]`.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Generator, Tensor

from bayes_epi.errors import InputError
from bayes_epi.ops.sparse.lanczos import Lanczos, NotConverged
from bayes_epi.ops.vecchia import Vecchia

# Each factor that is made at once takes memory of its own.
MOST_FACTORS = 4
# The most that rounding may cost a sparse factorisation. The default nugget gives about 1e-10 in each.
FORM_ERROR, LOG_DET_ERROR = 1e-5, 1e-3

FIRST_PROBES, MOST_AT_ONCE, VALUES_AT_ONCE = 16, 256, 2_000_000
# A form grows with the people, and must be right to well under 1. A probe's error is the square of its residual.
FORM_RESIDUAL, PROBE_ERROR = 1e-8, 0.1


class FactorisedResolvent:
    """Exact, by a factorisation on the host for each λ. Its cost grows as about the 1.6th power of the people."""

    def __init__(self, vecchia: Vecchia, columns: Tensor) -> None:
        self._hosts = [
            _Factoriser(vecchia.on_host(index % len(vecchia.weights)), part[0].cpu().numpy())
            for index, part in enumerate(columns)
        ]

    def __call__(self, ratio: Tensor) -> tuple[Tensor, Tensor]:
        ratios = ratio.expand(len(self._hosts), -1)
        owners = [host for host in self._hosts for _ in range(ratios.shape[1])]
        with ThreadPoolExecutor(min(torch.get_num_threads(), MOST_FACTORS)) as pool:  # SuperLU uses one core
            results = list(pool.map(_Factoriser.at, owners, ratios.flatten().tolist()))
        forms, log_dets = (ratio.new_tensor(np.array(part)) for part in zip(*results, strict=True))
        return forms.unflatten(0, ratios.shape), log_dets.view(ratios.shape)


class LanczosResolvent:
    """On the device, at a cost in proportion to the people. The forms are exact, and the determinant is estimated:

        log det(I + λS) = E[zᵀ log(I + λS) z],    for probes z of independent random signs (Hutchinson 1989)

    The probes have a seed of their own, so the same data always give the same model.
    """

    def __init__(self, vecchia: Vecchia, columns: Tensor) -> None:
        self._vecchia, self._generator = vecchia, Generator(columns.device).manual_seed(0)
        starts = columns[:, 0].transpose(0, 1).contiguous()
        self._rows, self._replicates = starts.shape[:2]
        self._forms = Lanczos(vecchia.times_covariance, starts, FORM_RESIDUAL, keeps_overlaps=True)
        self._first_probes = self._new_probes(FIRST_PROBES)

    def __call__(self, ratio: Tensor) -> tuple[Tensor, Tensor]:
        return _reached(self._forms, ratio).inverse_forms(ratio), self.first_estimates(ratio).mean(-1)

    def first_estimates(self, ratio: Tensor) -> Tensor:
        """Of the log determinant, by each of the first probes, as `[replicate, node, probe]`."""
        return _reached(self._first_probes, ratio).log_forms(ratio)

    def more_estimates(self, ratio: Tensor, probes: int) -> Tensor:
        """The same from new probes, a batch at a time."""
        at_once = min(max(VALUES_AT_ONCE // (self._rows * self._replicates), FIRST_PROBES), MOST_AT_ONCE)
        sizes = [min(at_once, probes - start) for start in range(0, probes, at_once)]
        return torch.cat([_reached(self._new_probes(size), ratio).log_forms(ratio) for size in sizes], -1)

    def _new_probes(self, count: int) -> Lanczos:
        shape, device = (self._rows, self._replicates, count), self._generator.device
        signs = 2 * torch.randint(2, shape, generator=self._generator, device=device).double() - 1
        return Lanczos(self._vecchia.times_covariance, signs, (PROBE_ERROR / self._rows) ** 0.5)


def _reached(lanczos: Lanczos, ratio: Tensor) -> Lanczos:
    try:
        return lanczos.reach(ratio)
    except NotConverged as error:
        raise InputError(
            f"The sparse prior could not be solved: {error}. Raise exposure.prior.nugget, or set exposure.prior.solver "
            "to factorisation."
        ) from None


class _Factoriser:
    """(I + λS)⁻¹ = Q (Q + λI)⁻¹ and det(I + λS) = det(Q + λI) / det Q, with Q = S⁻¹ = UᵀU."""

    def __init__(self, root: sparse.csr_array, columns: np.ndarray) -> None:
        self._precision, self._columns, self._pulled = (root.T @ root).tocsc(), columns, root.T @ (root @ columns)
        self._log_det = 2 * np.log(root.diagonal()).sum()
        self._require_accuracy()

    def _require_accuracy(self) -> None:
        """At λ = 0 the matrix is worst conditioned, and the answer is known."""
        with np.errstate(invalid="ignore"):
            (form, log_det), exact = self.at(0.0), self._columns.T @ self._columns
        allowed = FORM_ERROR * np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
        if not ((np.abs(form - exact) <= allowed).all() and abs(log_det) < LOG_DET_ERROR):
            raise InputError(
                "The sparse prior is too near singular to be solved accurately. Raise exposure.prior.nugget, or use "
                "exposure.prior.order maximin."
            )

    def at(self, ratio: float) -> tuple[np.ndarray, float]:
        matrix = self._precision + ratio * sparse.eye_array(len(self._columns), format="csc")
        factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        form = np.einsum("pi,pj->ij", self._pulled, factor.solve(self._columns))
        return (form + form.T) / 2, np.log(factor.U.diagonal()).sum() - self._log_det
