"""Many multi-centre studies as one batch. They share who is in which centre and subgroup."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from pydantic import model_validator
from torch import Tensor

from bayes_epi.config.section import Positive
from bayes_epi.data.sites import Covariates, SiteFacts
from bayes_epi.data.table import load_table
from bayes_epi.models.batching import Batching, Member, Replicate, as_batch, layout_of, side_by_side
from bayes_epi.models.multicentre.coefficient_block import CoefficientBlock, CoefficientPrior
from bayes_epi.models.multicentre.exposure_block import ExposureBlock
from bayes_epi.models.multicentre.model import MulticentreModel
from bayes_epi.models.multicentre.packs import Packs
from bayes_epi.models.multicentre.people import PeopleTable
from bayes_epi.models.multicentre.precision_block import PrecisionBlock
from bayes_epi.models.multicentre.prepare import (
    _check_counts,
    _check_estimable,
    _coefficient_prior,
    _residual_variance,
    _without_aliases,
    prepare,
)
from bayes_epi.models.multicentre.regressions import site_roots, with_site_factor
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
        first, packs = models[0], [model.packs for model in models]
        vars(self).update(vars(first))
        self.packs = replace(first.packs, **side_by_side(packs, "confounders", "outcome", "exposure", "relative_sd"))
        scale = as_batch(model.prior.scale for model in models)
        self.prior = _StackedPrior(scale, first.prior.precision, first.prior.national_precision)
        centres = as_batch(model._centres for model in models)
        self._centres = centres[:, :, None] if self.covariates.names else centres
        self.log_sd = torch.cat([model.log_sd for model in models])
        units = scale.new_tensor([model.variance_unit for model in models])[:, None, None]
        self.coefficients = CoefficientBlock(self.packs, self.covariates.columns, self.prior)
        self.precisions = PrecisionBlock(self.packs, self.settings.prior.precision_parameters, units)  # type: ignore[arg-type]
        self.exposures = ExposureBlock(self.packs, self.log_sd)
        self.blocks = [self.coefficients, self.precisions] + [self.exposures] * bool(self.log_sd.any())

    def _by_multiplier(self, value: Tensor) -> Tensor:
        return value


def read(replicate: Replicate, device: torch.device) -> Member[MulticentreModel]:
    """As `prepare` does, with none of its simpler analyses."""
    settings, table = replicate.settings, load_table(replicate.settings.data)
    rows = PeopleTable(table, settings)
    sites = sorted(set(rows.site[rows.fate == "people_used"]))
    covariates = Covariates(settings.covariates, SiteFacts.of(sites, table, rows.site, settings.site_data))
    used = np.array(covariates.faults) == ""
    if not used.any():
        prepare(settings, device)  # for its error
    design, people = covariates.design(used, device)[0], rows.at_sites(list(np.array(sites, object)[used]))
    people = _without_aliases(people)[0]
    labels = {"site": sorted(set(people.site)), "subgroup": sorted(set(people.subgroup)), "term": people.terms}
    _check_counts(labels, design, settings, table.origin)
    centres = people.confounders.mean(0) * (not settings.prior.coefficient_precision)
    centres[0] = 0
    people = replace(people, confounders=people.confounders - centres)
    roots, packs = site_roots(people, device), Packs.of(people, device)
    _check_estimable(roots, design, labels, table.origin)
    variance = _residual_variance(with_site_factor(roots, packs.sizes[0, 0]), people, settings, table.origin)
    prior, unit = _coefficient_prior(people, packs, settings), settings.variance_unit or variance
    model = MulticentreModel(settings, packs, labels, design, prior, unit, roots.new_tensor(centres))
    return Member(layout_of(labels, vars(design), packs.site, packs.subgroup, packs.outcome.shape), model)


BATCHING = Batching(read, lambda models, device: _StackedModel(models), settings=StudiedCentres)
