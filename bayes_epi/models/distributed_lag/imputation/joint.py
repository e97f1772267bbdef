"""The joint density of exposures and counts in Pyro, stated plainly and apart from the blocks."""

from collections.abc import Mapping

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from bayes_epi.engine.block import State, within
from bayes_epi.models.distributed_lag.imputation.data.day_index import take
from bayes_epi.models.distributed_lag.imputation.sampler.autoregression_block import SCOPE
from bayes_epi.models.distributed_lag.imputation.sampler.exposure import ExposureModel
from bayes_epi.models.distributed_lag.imputation.sampler.likelihood import OutcomeLikelihood
from bayes_epi.models.distributed_lag.imputation.sampler.scores import MEAN_SD, SPREAD_SCALE, spread_at
from bayes_epi.models.distributed_lag.imputation.sampler.series_block import SeriesBlock
from bayes_epi.ops.autoregression import raise_order
from bayes_epi.parts.pyro_sites import sample_flat, sample_positive, sample_standard


def sample_exposure(exposure: ExposureModel, prefix: str) -> tuple[Tensor, tuple[Tensor, Tensor, Tensor, Tensor]]:
    """Every day's exposure `[site, day]`. Then ζ, the sites' scores, diag τ, and each σ². Names take the `prefix`."""
    layout, like = exposure.layout, exposure.readings
    sites, order = layout.shape[0], layout.order
    national = MEAN_SD * sample_standard(f"{prefix}score_mean_raw", like, 1, order)
    spread = dist.HalfNormal(like.new_full((order,), SPREAD_SCALE)).to_event(1)
    factor = pyro.sample(f"{prefix}score_spread", spread).diag()
    scores = national + sample_standard(f"{prefix}score_raw", like, sites, order) @ factor.T
    shape = like.new_full((sites,), exposure.variance_shape)
    precision = dist.Gamma(shape, shape * exposure.variance_guess[0, 0]).to_event(1)
    variance = 1 / pyro.sample(f"{prefix}precision", precision)
    trend = exposure.fixed_trend[0, 0]
    if columns := exposure.trend_basis.shape[-1]:
        coefficients = sample_standard(f"{prefix}trend", like, sites, columns)
        trend = trend + (exposure.trend_basis[0, 0] @ coefficients[..., None])[..., 0]

    logs, readings = exposure.log_readings[0, 0].flatten().clone(), exposure.readings[0, 0].flatten().clone()
    if len(missing := layout.missing[layout.is_real]):
        logs[missing] = imputed = sample_flat(f"{prefix}log_imputed", like, len(missing))
        readings[missing] = imputed.exp()
    if len(exposure.censored):
        logs[exposure.censored] -= sample_positive(f"{prefix}below_limit", like, len(exposure.censored))
    _observe_autoregression(
        exposure, logs.view(layout.shape) - trend, exposure.partial_autocorrelations(scores), variance, prefix
    )
    return readings.view(layout.shape), (national, scores, factor, variance)


def exposures_log_risk(health: OutcomeLikelihood, series: Mapping[int, Tensor], effects: Tensor) -> Tensor:
    """Xθ `[series, day]`, from the imputed exposures `[site, day]` by their places, and each series' coefficients."""
    total = torch.zeros_like(health.reference[0, 0])
    bases = {exposure.index: exposure.basis.term for exposure in health.imputed}
    for index, (term, own) in enumerate(health.terms.each(effects)):
        if index in series:
            expanded = health.sites.spread(bases[index].expanded(series[index][None, None]))[0, 0]
            by_lag = torch.stack(term.lagged(expanded, health.days), -1)  # [series, k, day, lag]
            columns = (by_lag @ term.basis).transpose(1, 2).flatten(2)
        else:
            columns = health.known_columns[index][0, 0]
        total = total + (columns @ own[..., None])[..., 0]
    return total


def exposure_values(series: SeriesBlock, state: State) -> State:
    exposure, layout, own = series.model, series.model.layout, within(SCOPE, state)
    _, trend, deviations, variance = series.from_state(state, None)
    spread = spread_at(own["site_prior"])[0]
    values = {
        "score_mean_raw": own["national"] / MEAN_SD,
        "score_spread": spread,
        "score_raw": (own["site_effects"] - own["national"]) / spread[..., None, :],
        "precision": 1 / variance,
        "trend": state["trend"],
        "log_imputed": take(trend + deviations, layout.missing[layout.is_real]),
        "below_limit": take(exposure.log_readings, exposure.censored) - state["censored"],
    }
    return {name: value for name, value in values.items() if value.numel()}


def _observe_autoregression(
    exposure: ExposureModel, deviations: Tensor, partials: Tensor, variance: Tensor, prefix: str
) -> None:
    """Each day given as many before it as its series has, up to the order."""
    coefficients = partials[:, :0]
    for age in range(exposure.layout.order + 1):
        if age:
            coefficients = raise_order(coefficients, partials[:, age - 1])
            variance = variance * (1 - partials[:, age - 1].square())
        mean = sum((coefficients[:, lag, None] * deviations.roll(lag + 1, -1) for lag in range(age)), 0 * deviations)
        law = dist.Normal(mean, variance.sqrt()[:, None], validate_args=False).mask(exposure.layout.ages == age)
        pyro.sample(f"{prefix}deviations_{age}", law.to_event(2), obs=deviations)
