"""From an exposure source to the prior of each kind."""

import numpy as np
import torch
from torch import Tensor

from bayes_epi.data.corrections import began_in_first_format
from bayes_epi.errors import InputError, Note
from bayes_epi.models.cohort.data.ordering import as_listed, by_place
from bayes_epi.models.cohort.model import ExposurePrior
from bayes_epi.models.cohort.sampler.latent import Factored, Independent, Sparse, SparseByLanczos
from bayes_epi.models.cohort.settings import PriorSettings
from bayes_epi.parts.predicted_exposure import PredictedExposure

MOST_DENSE = 6000
# On a CPU, factorising takes seconds up to this many people, and is exact.
MOST_FACTORISED = 5000


class ExposurePriors:
    def __init__(
        self,
        source: PredictedExposure,
        rows: np.ndarray,
        points: np.ndarray | None,
        settings: PriorSettings,
        device: torch.device,
    ) -> None:
        """`points` has a row for each row of the people's table."""
        self._source, self._device, self._solver = source, device, settings.solver
        self.notes: list[Note] = []
        is_cheap = points is None or source.first_stage(rows) is not None
        self.kinds = settings.kind or ["dense" if is_cheap else "sparse"]
        if "sparse" not in self.kinds:
            self._ordering = as_listed(source, settings, rows, device)
        elif points is None:
            raise InputError("exposure.prior.kind sparse needs the people's `lon` and `lat`, or `x` and `y`.")
        else:
            self._ordering = by_place(source, settings, rows, points, device)
        self.rows, self.mean, self.variance = self._ordering.rows, self._ordering.local[0], self._ordering.variance

    def build(self, kind: str) -> ExposurePrior:
        if kind == "joint":
            if first_stage := self._source.first_stage(self.rows):
                return first_stage
            raise InputError("exposure.prior.kind joint needs a process_convolution at one time. Use sparse or dense.")
        if kind == "plug_in" or not self.variance.any():
            return Factored(self.mean, self.mean[..., None][..., :0])
        if kind == "independent":
            return Independent(self.mean, self.variance.sqrt())
        if kind == "dense":
            return Factored(self.mean, self._dense_factor()[None, None])
        prior = (Sparse if self._factorises else SparseByLanczos)(self.mean, self._ordering.vecchia())
        self.notes += self._ordering.notes()
        return prior

    @property
    def _factorises(self) -> bool:
        """A stored run keeps the table that its chains began on."""
        if self._solver != "auto":
            return self._solver == "factorisation"
        return began_in_first_format() or (self._device.type == "cpu" and len(self.rows) <= MOST_FACTORISED)

    def _dense_factor(self) -> Tensor:
        if narrow := self._source.factor(self.rows):
            return narrow[1]
        if len(self.rows) > MOST_DENSE:
            raise InputError(
                f"exposure.prior.kind dense takes up to {MOST_DENSE:,} people with this exposure, and there are "
                f"{len(self.rows):,}. Use sparse, which needs their coordinates."
            )
        _, covariance = self._source.moments(self.rows, torch.arange(len(self.rows), device=self._device)[None])
        values, vectors = torch.linalg.eigh(covariance[0])
        kept = values > len(values) * torch.finfo(values.dtype).eps * values[-1]  # the rest are rounding error
        return vectors[:, kept] * values[kept].sqrt()
