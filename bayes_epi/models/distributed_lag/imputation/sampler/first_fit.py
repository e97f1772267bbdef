"""A point estimate of the exposure model. It gives the first approximations, and first_stage.csv's exposures."""

from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_epi.engine.sites import ALL_SITES, SiteSums
from bayes_epi.models.distributed_lag.imputation.data.day_index import take
from bayes_epi.models.distributed_lag.imputation.sampler.basis import ImputedBasis
from bayes_epi.models.distributed_lag.imputation.sampler.exposure import ExposureModel
from bayes_epi.models.distributed_lag.imputation.sampler.scores import MEAN_SD, SPREAD_SCALE, Informing
from bayes_epi.models.distributed_lag.imputation.sampler.vecchia import Patterns
from bayes_epi.ops.linalg import identity
from bayes_epi.ops.two_level import Evidence, national_conditional, pool_sites, site_conditional

STEPS, LONGEST_STEP, TOLERANCE = 12, 0.3, 0.05


@dataclass(frozen=True)
class FirstFit:
    basis: ImputedBasis
    patterns: Patterns
    trend: Tensor
    scores: Tensor
    evidence: Evidence
    """The Laplace approximation to their likelihood."""
    informing: Informing
    exposure: Tensor
    """The readings, with each missing day's expectation."""
    expanded: Tensor
    """The same for the response's basis, as `[..., site, k, day]`."""
    error_variance: Tensor
    """Each site's, of the exposure about those expectations, averaged over all its modelled days."""

    @property
    def model(self) -> ExposureModel:
        return self.basis.model

    @property
    def typical_scores(self) -> Tensor:
        """Their mean over the informing sites, as `[..., 1, effect]`."""
        return self.informing.sums(self.scores.mT)[0][..., None, :] / self.informing.count

    @classmethod
    def of(
        cls, basis: ImputedBasis, coefficients: Tensor, informs: Tensor, over_sites: SiteSums = ALL_SITES
    ) -> "FirstFit":
        """Newton's steps for the scores, with the trend at its least-squares fit and a typical spread."""
        model = basis.model
        trend = model.trend(coefficients)
        known = model.known_deviations(trend, take(model.log_readings, model.censored))
        patterns = Patterns(model)
        nearby = patterns.given(known)
        scores = known.new_zeros(*known.shape[:-1], model.layout.order)
        for _ in range(STEPS):
            evidence = nearby.laplace(scores)
            step = (_posterior_mean(evidence, informs, over_sites) - scores).clamp(-LONGEST_STEP, LONGEST_STEP)
            scores = scores + step
            if over_sites.all(step.abs().max() < TOLERANCE):
                break
        readings = model.at(scores).given(known)
        law = readings.log_law(readings.rate / model.posterior_shape, trend)
        imputed, square = model.moments(*law)
        expanded = basis.series({"imputed": imputed} | basis.expectations(*law))
        error = model.layout.by_site((square - imputed.square()).sum(-2)) / model.layout.modelled.sum(-1)
        informing, whole = Informing.of(informs, scores.shape[2], over_sites), model.with_imputed(imputed)
        return cls(basis, patterns, coefficients, scores, evidence, informing, whole, expanded, error)


def _posterior_mean(evidence: Evidence, informs: Tensor, over_sites: SiteSums) -> Tensor:
    """Of the scores, where every τ is half of its prior's scale."""
    informing, spread = Evidence(evidence.root[:, :, informs], evidence.value[:, :, informs]), SPREAD_SCALE / 2
    unit, design = identity(evidence.value)[None, None], torch.ones_like(informing.value[:1, :1, :, :1])
    precision, shift, _ = over_sites.sums(*pool_sites(informing, design, spread * unit))
    mean = MEAN_SD * national_conditional(precision, shift, MEAN_SD * unit, True).mean[..., None, :]
    return mean + spread * site_conditional(evidence, mean, spread * unit).mean
