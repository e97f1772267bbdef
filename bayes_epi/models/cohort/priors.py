"""From an exposure source to the prior of each kind."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from bayes_epi.errors import InputError, Note
from bayes_epi.models.cohort.latent import Factored, Independent, Sparse
from bayes_epi.models.cohort.model import ExposurePrior
from bayes_epi.models.cohort.settings import ExposurePrior as PriorSettings
from bayes_epi.models.cohort.sources import ExposureSource
from bayes_epi.ops.neighbours import coordinate_order, earlier_neighbours, maximin_order
from bayes_epi.ops.vecchia import Vecchia, neighbour_sets

MOST_DENSE = 6000
CHECKED_PEOPLE, MOST_DISTORTION = 200, 1.5


class Priors:
    """People are put in Vecchia's order first, where there is one. No result depends on their order otherwise."""

    def __init__(
        self,
        source: ExposureSource,
        rows: np.ndarray,
        points: np.ndarray | None,
        settings: PriorSettings,
        device: torch.device,
    ) -> None:
        """`points` has a row for each row of the people's table."""
        self._source, self._settings, self._device = source, settings, device
        self.notes: list[Note] = []
        is_cheap = points is None or source.knots(rows) is not None
        self.kinds = settings.kind or ["dense" if is_cheap else "sparse"]
        self._neighbours = np.empty((len(rows), 0), int)
        if "sparse" in self.kinds:
            if points is None:
                raise InputError("exposure.prior.kind sparse needs the people's `lon` and `lat`, or `x` and `y`.")
            rows = rows[coordinate_order(points[rows])]
            rows = rows[maximin_order(points[rows])] if settings.order == "maximin" else rows
            self._neighbours = earlier_neighbours(points[rows], min(settings.neighbours, len(rows) - 1))
        self.rows = rows

    @cached_property
    def local(self) -> tuple[Tensor, Tensor]:
        """Everyone's mean, and the covariance of each neighbour set."""
        mean, covariances = self._source.moments(self.rows, neighbour_sets(self._neighbour_tensor))
        return mean[None, None], covariances

    @property
    def variance(self) -> Tensor:
        return self.local[1][None, None, :, -1, -1].clamp(min=0)

    def build(self, kind: str) -> ExposurePrior:
        mean = self.local[0]
        if kind == "joint":
            if knots := self._source.knots(self.rows):
                return knots
            raise InputError("exposure.prior.kind joint needs a process_convolution at one time. Use sparse or dense.")
        if kind == "plug_in" or not self.variance.any():
            return Factored(mean, mean[..., None][..., :0])
        if kind == "independent":
            return Independent(mean, self.variance.sqrt())
        return self._sparse() if kind == "sparse" else Factored(mean, self._dense_factor()[None, None])

    @property
    def _neighbour_tensor(self) -> Tensor:
        return torch.tensor(self._neighbours, device=self._device)

    def _sparse(self) -> Sparse:
        (mean, covariances), settings = self.local, self._settings
        nugget = settings.nugget * self.variance.mean((1, 2))
        vecchia = Vecchia.of(self._neighbour_tensor, covariances[None], nugget)
        if not vecchia.weights.isfinite().all():
            raise InputError(
                "Some neighbours' covariance is singular in the sparse prior. Raise exposure.prior.nugget."
            )
        self.notes.append(
            Note(
                f"The sparse prior has {self._neighbours.shape[1]} neighbours in {settings.order} order, and a "
                f"nugget of variance {float(nugget):.3g}, which is {settings.nugget:g} of the mean variance.",
                topic="method",
            )
        )
        self.notes += self._fidelity_notes(vecchia, float(nugget))
        return Sparse(mean, vecchia)

    def _fidelity_notes(self, vecchia: Vecchia, nugget: float) -> list[Note]:
        """The variance of some people's mean exposure tests the covariances that no neighbour set holds."""
        some = np.random.default_rng(0).permutation(len(self.rows))[:CHECKED_PEOPLE]
        _, exact = self._source.moments(self.rows[some], torch.arange(len(some), device=self._device)[None])
        indicator = exact.new_tensor(np.bincount(some, minlength=len(self.rows)))[None, None]
        ratio = float(vecchia.solve(indicator, transposed=True).square().sum() / (exact.sum() + len(some) * nugget))
        if 1 / MOST_DISTORTION < ratio < MOST_DISTORTION:
            return []
        remedy = "Set exposure.prior.order to maximin"
        text = (
            f"The sparse prior gives the mean exposure of {len(some)} people {ratio:.2g} times its exact variance, so "
            "the effect's interval may be too narrow or too wide. "
            f"{remedy if self._settings.order == 'coordinate' else 'Raise exposure.prior.neighbours'}."
        )
        return [Note(text, warning=True)]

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
