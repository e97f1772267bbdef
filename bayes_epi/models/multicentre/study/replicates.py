"""Many multi-centre studies as one batch. They share who is in which centre and subgroup."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from pydantic import model_validator
from torch import Tensor

from bayes_epi.config.section import Positive
from bayes_epi.models.batching import Batching, Member, Replicate, as_batch, layout_of, side_by_side
from bayes_epi.models.multicentre.data.prepare import prepare
from bayes_epi.models.multicentre.model import MulticentreModel
from bayes_epi.models.multicentre.sampler.coefficient_block import CoefficientBlock, CoefficientPrior
from bayes_epi.models.multicentre.sampler.exposure_block import ExposureBlock
from bayes_epi.models.multicentre.sampler.precision_block import PrecisionBlock
from bayes_epi.models.multicentre.sampler.rescaling_block import RescalingBlock
from bayes_epi.models.multicentre.settings import MulticentreSettings


class StudiedCentres(MulticentreSettings):
    variance_unit: Positive | None = None
    """The unit of the rate in `prior.precision_parameters`, so that the prior need not depend on the data."""

    @model_validator(mode="after")
    def _one_multiplier(self) -> Self:
        if len(self.error_multiplier) > 1:
            raise ValueError("in a study, give each error_multiplier a method of its own")
        return self


@dataclass(frozen=True)
class _StackedPrior(CoefficientPrior):
    """Its scale is `[replicate, 1, term]`."""

    def log_density(self, log_spread: Tensor, term: int) -> Tensor:
        by_term = CoefficientPrior(self.scale.movedim(-1, 0)[..., None], self.precision, self.national_precision)
        return by_term.log_density(log_spread, term)


class _StackedModel(MulticentreModel):
    """The replicate axis holds data sets here, and not multipliers."""

    def __init__(self, models: Sequence[MulticentreModel]) -> None:
        first, chunks = models[0], [model.chunks for model in models]
        vars(self).update(vars(first))
        self.chunks = replace(first.chunks, **side_by_side(chunks, "confounders", "outcome", "exposure", "relative_sd"))
        scale = as_batch(model.prior.scale for model in models)
        self.prior = _StackedPrior(scale, first.prior.precision, first.prior.national_precision)
        centres = as_batch(model._centres for model in models)
        self._centres = centres[:, :, None] if self.covariates.names else centres
        self.log_sd = torch.cat([model.log_sd for model in models])
        units = scale.new_tensor([model.variance_unit for model in models])[:, None, None]
        self.coefficients = CoefficientBlock(self.chunks, self.covariates.columns, self.prior)
        self.precisions = PrecisionBlock(self.chunks, self.settings.prior.precision_parameters, units)
        self.exposures = ExposureBlock(self.chunks, self.log_sd)
        self.rescaling = RescalingBlock(self.exposures, self.covariates.columns, self.prior)
        self.blocks = self._blocks()

    def _by_multiplier(self, value: Tensor) -> Tensor:
        return value


def read(replicate: Replicate, device: torch.device) -> Member[MulticentreModel]:
    model = prepare(replicate.settings, device).model
    assert isinstance(model, MulticentreModel)
    model.variance_unit, chunks = replicate.settings.variance_unit or model.variance_unit, model.chunks
    return Member(
        layout_of(model.labels, vars(model.covariates), chunks.site, chunks.subgroup, chunks.outcome.shape), model
    )


BATCHING = Batching(read, lambda models, device: _StackedModel(models), settings=StudiedCentres)
