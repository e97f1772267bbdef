"""The four proofs for `impute`. The cases with a known truth are in test_cases.py."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, stats

from bayes_epi.data.sites import SiteDesign
from bayes_epi.engine.block import under
from bayes_epi.engine.chains import Chains
from bayes_epi.models.distributed_lag.imputation.data.day_index import DayIndex, put_, take
from bayes_epi.models.distributed_lag.imputation.model import ImputedData, ImputedLagModel
from bayes_epi.models.distributed_lag.imputation.report.tables import ExposureSites
from bayes_epi.models.distributed_lag.imputation.sampler.autoregression_block import SCOPE
from bayes_epi.models.distributed_lag.imputation.sampler.basis import ImputedBasis
from bayes_epi.models.distributed_lag.imputation.sampler.days import MissingDays
from bayes_epi.models.distributed_lag.imputation.sampler.exposure import FIRST_SCORE, ExposureModel
from bayes_epi.models.distributed_lag.imputation.sampler.first_fit import FirstFit
from bayes_epi.models.distributed_lag.imputation.sampler.imputed import ImputedExposure
from bayes_epi.models.distributed_lag.imputation.sampler.scores import MEAN_SD, SPREAD_SCALE, spread_at
from bayes_epi.models.distributed_lag.imputation.sampler.site_series import SeriesOfSites
from bayes_epi.models.distributed_lag.imputation.sampler.vecchia import Patterns
from bayes_epi.models.distributed_lag.model import LagModel
from bayes_epi.models.distributed_lag.settings import LagModelSettings
from bayes_epi.ops import random
from bayes_epi.ops.two_level import site_conditional
from bayes_epi.parts.families import FAMILIES, Poisson
from bayes_epi.parts.families.first_stage import SiteSeries, fit_sites
from bayes_epi.parts.families.laplace import FullLikelihood
from bayes_epi.parts.terms.exposures import Exposures
from bayes_epi.toolkit import sample
from tests.support.examples import lag_config, sparse_config, strata_config, with_ozone
from tests.support.proofs import (
    FAMILY_ERROR,
    analyse,
    assert_agrees_with_nuts,
    assert_same_posterior,
    calibration_p_value,
    joint_log_density,
    log_jacobian,
    normal_log_density,
    with_gamma_multipliers,
)

CPU = torch.device("cpu")
VARIANTS = {
    "full": {"impute.order": 3, "lags": {"min": 1, "max": 4, "basis": "bins", "starts": [1, 2]}},
    "profile": {"likelihood": "profile", "impute.order": 1, "impute.predictors": "temp", "family": "poisson"},
    "fixed_trend": {"impute.trend": "least_squares", "impute.max_gap": 2, "prior.kind": "inverse_wishart"},
    "negative_binomial": {"impute.order": 1, "family": "negative_binomial"},
}
# These have ragged strata, and impute two exposures. The blocks that are checked are the second's.
TWO = {"data.exposure": ["ozone", "pm"], "impute.order": 1, "lags.max": 1}
CURVE = {"basis": "spline", "df": 2}
COMBINED = {
    "shared_strata": TWO | {"stratum_curves": "shared", "exposures.pm.response": CURVE, "family": "negative_binomial"},
    "matched": TWO | {"matching": "weekday", "data.exposure": ["ozone", "temp", "pm"], "confounders": "trend(12)"},
}


def dense_covariance(partials, days):
    """A stationary autoregression's correlations, from what a partial autocorrelation is."""
    correlations = [1.0]
    for lag in range(1, days):
        order = min(lag - 1, len(partials))
        weights = np.linalg.solve(linalg.toeplitz(correlations[:order]), correlations[1 : order + 1]) if order else []
        unexplained = 1 - np.dot(weights, correlations[1 : order + 1])
        partial = partials[lag - 1] if lag <= len(partials) else 0
        correlations.append(np.dot(weights, correlations[::-1][:order]) + partial * unexplained)
    return linalg.toeplitz(correlations)


def dense_site(exposure, scores, site):
    """The correlation over a site's modelled days, and which of those have a reading."""
    days = np.flatnonzero(exposure.layout.modelled[site])
    segment = np.cumsum(np.diff(days, prepend=0) > 1)
    correlation = dense_covariance(exposure.partial_autocorrelations(scores)[0, 0, site].numpy(), days[-1] + 1)
    return (
        correlation[np.ix_(days, days)] * (segment[:, None] == segment),
        days,
        exposure.layout.known[site, days].bool().numpy(),
    )


@pytest.fixture
def in_float64(monkeypatch):
    monkeypatch.setattr(FullLikelihood, "day_precision", torch.float64)
    monkeypatch.setattr(Patterns, "precision", torch.float64)


@pytest.fixture(params=VARIANTS | COMBINED)
def swept(request, generator, in_float64):
    """A joint model, and two of its states."""
    keys = {"impute": {"method": "joint"}, "confounders": "temp"} | (VARIANTS | COMBINED)[request.param]
    if request.param in VARIANTS:
        config = sparse_config(keys, days=70)
    else:
        config = with_ozone(strata_config(keys, sparse_sites=2, days=60, dispersion=2))
        table = config["data"]["path"]
        table.loc[(table["site"] == "s1") & (table["date"] == "2001-02-03"), "pm"] = 0
    model = analyse(config).model
    chains, states = Chains.start(model.blocks, model.initial_state(1, generator)), []
    for _ in range(2):
        for iteration in range(3):
            chains.sweep(generator, iteration=iteration)
        states.append(chains.state)
    assert not any(count.any() for count in chains.failures.values())
    return model, *states


def assert_same_change(ours, joint):
    assert float(ours) == pytest.approx(joint, abs=1e-8)
    assert abs(joint) > 1e-5


def last_exposure(model, state):
    """Its two blocks, and the state as they see it."""
    return model.scores[-1], model.series[-1], model.imputed[-1].view(state)


def joint_at(model, state, own):
    """With new values of the last exposure's keys."""
    return joint_log_density(model, state | under(model.imputed[-1].prefix, own))


def joint_with(model, state, trend, deviations, coefficients=None):
    _, series, state = last_exposure(model, state)
    process, _, _, variance = series.from_state(state, None)
    changed = {} if coefficients is None else {"trend": coefficients}
    return joint_at(model, state, series.to_state(process, trend, deviations, variance, state) | changed)


def shaken(state, keys, generator):
    return state | {key: state[key] + 0.3 * random.normal(state[key].shape, generator) for key in keys}


# 1. Each block against the joint

NOISES = ["national_noise", "site_noise", "nuisance_noise"]


def hierarchy_jacobian(hierarchy, state, spread_values):
    def values_of(new):
        new = new | hierarchy.with_same_noise(new)
        return {"national": new["national_raw"], "sites": new["site_raw"]} | spread_values(new)

    keys = [key for key in ("site_prior", "national_prior", *NOISES[:2]) if state[key].numel()]
    return log_jacobian(values_of, state, keys)


def corrected_target(state, exact):
    remainder = exact.remainder(state["site_effects"], state["nuisance_noise"]).sum()
    return float(state["log_density"] - sum(state[key].square().sum() for key in NOISES) / 2 + remainder)


def test_the_curves_target_is_the_joint(swept, generator):
    model, state, _ = swept
    hierarchy, given = model.curves.rebuilt(state)
    restated = state | model.curves.restated(state, hierarchy, given)
    torch.testing.assert_close(hierarchy.with_same_noise(restated)["site_effects"], state["site_effects"])
    gaps = []
    for _ in range(2):
        new = shaken(restated, ["site_prior", "national_prior", *NOISES], generator)
        new |= hierarchy.with_same_noise(new)
        new["nuisance"] = model.curves.nuisance(given, new)
        jacobian = hierarchy_jacobian(
            hierarchy,
            new,
            lambda s: (
                LagModel.joint_values(model, s)
                | {"national_raw": s["site_prior"][..., :0], "site_raw": s["site_prior"][..., :0]}
            ),
        )
        # The noise of a stratum that a site lacks is standard normal, and no part of the joint.
        spare = new["nuisance_noise"] - model.series_map.joined(model.series_map.split(new["nuisance_noise"]))
        joint = joint_log_density(model, new) + jacobian - float(spare.square().sum()) / 2
        gaps.append((corrected_target(new, model.curves.exact(given)), joint))
    assert_same_change(*np.diff(gaps, axis=0)[0])


def scores_joint(model, state, own, others):
    """As a density of τ's position, ζ and the scores themselves."""
    jacobian = log_jacobian(lambda s: {"": spread_at(s["site_prior"])[0]}, own, ["site_prior"])
    jacobian -= own["site_effects"].shape[2] * float(spread_at(own["site_prior"])[0].log().sum())
    return joint_at(model, state, under(SCOPE, own) | others) + jacobian


def scores_prior(own):
    spread, log_density = spread_at(own["site_prior"])
    scores = torch.distributions.Normal(own["national"], spread[..., None, :]).log_prob(own["site_effects"])
    return float(log_density.sum() - (own["national"] / MEAN_SD).square().sum() / 2 + scores.sum())


def test_the_autoregressions_target_is_the_joint(swept, generator):
    """Its coordinates are noise, so the joint gains the Jacobians of σ² and of the missing days, found densely."""
    model, state, _ = swept
    block, series, state = last_exposure(model, state)
    _, exact, own, point = block.restated(state)
    torch.testing.assert_close(exact.at(own["site_effects"], point["variance_noise"]), point)
    gaps, gamma = [], torch.distributions.Gamma(series.model.posterior_shape[None, None], 1)
    for _ in range(2):
        new = shaken(own, ["site_prior", "national", "site_effects"], generator)
        noise = random.gamma(gamma.concentration, generator)
        point = exact.at(new["site_effects"], noise)
        joint = scores_joint(model, state, new, {key: point[key] for key in ("variance", "imputed")})
        for site, scale in enumerate(point["variance"][0, 0].numpy()):
            correlation, _, known = dense_site(series.model, new["site_effects"], site)
            precision = np.linalg.inv(scale * correlation)[np.ix_(~known, ~known)]
            joint -= np.log(scale * float(noise[0, 0, site])) + np.linalg.slogdet(precision)[1] / 2
        gaps.append((scores_prior(new) + float((point["exact"] + gamma.log_prob(noise)).sum()), joint))
    assert_same_change(*np.diff(gaps, axis=0)[0])


def test_the_centred_move_of_the_scores_mean_and_spread(swept, generator):
    model, state, _ = swept
    block, _, state = last_exposure(model, state)
    (moves, _, own, _), gaps = block.restated(state), []
    for _ in range(2):
        new = shaken(own, ["site_prior", "national"], generator)
        moments = moves.score_moments(new)
        mean = torch.distributions.Normal(*moves.mean_conditional(moments[0], new["site_prior"]))
        target = moves.spread_density(*moments, new["site_prior"][..., None])[..., 0]
        target += mean.log_prob(new["national"][..., 0, :])
        gaps.append((float(target.sum()), scores_joint(model, state, new, {})))
    assert_same_change(*np.diff(gaps, axis=0)[0])


@pytest.mark.parametrize("swept", ["full"], indirect=True)
def test_one_orders_conditionals_multiply_to_the_prior_times_the_laplace_approximations(swept, generator):
    model, state, _ = swept
    (moves, _, own, _), gaps = model.scores[0].restated(state), []
    for _ in range(2):
        second = torch.eye(3)[1]
        new = {
            key: own[key] + 0.3 * second * random.normal(own[key].shape, generator)
            for key in own
            if key != "likelihood"
        }
        one, mean, scores = moves.of_order(1, new), new["national"][..., 1:2], new["site_effects"][..., None, :, 1]
        marginal, means, variance, share = one.at(new["site_prior"][..., 1:2])
        given = torch.distributions.Normal(*one.scores(mean, variance, share)).log_prob(scores).sum()
        laplace = -float(moves.evidence.residual(new["site_effects"]).square().sum()) / 2
        target = float(marginal + normal_log_density(means, mean) + given)
        gaps.append((target, scores_prior(new) + laplace, float(one.log_likelihood(scores).sum()), laplace))
    changes = np.diff(gaps, axis=0)[0]
    assert_same_change(*changes[:2])
    assert_same_change(*changes[2:])


@pytest.mark.parametrize("swept", ["full"], indirect=True)
def test_with_a_normal_likelihood_the_moves_of_sites_draw_from_its_conditional(swept, generator):
    """The calibration has no site that is measured well enough to show a wrong density of the proposals."""
    model, state, _ = swept
    moves, _, own, _ = model.scores[0].restated(state)
    shifted = replace(moves.evidence, value=moves.evidence.value + 0.7)
    nearby = SimpleNamespace(log_likelihood=lambda scores: -shifted.residual(scores).square().sum(-1) / 2)
    own = {key: value.expand(1, 4000, *value.shape[2:]) for key, value in own.items()}
    spread = spread_at(own["site_prior"])[0]
    target, moves = site_conditional(shifted, own["national"], spread.diag_embed()), replace(moves, nearby=nearby)
    first = own["national"] + spread[..., None, :] * target.at(random.normal(own["site_effects"].shape, generator))
    own |= {"site_effects": first, "likelihood": nearby.log_likelihood(first)}
    for _ in range(10):
        own |= moves.sites(own, generator).values
    assert (own["site_effects"] != first).double().mean() > 0.9
    noise = target.noise_of((own["site_effects"] - own["national"]) / spread[..., None, :])
    assert stats.kstest(noise.flatten(), "norm").pvalue > FAMILY_ERROR


def test_a_pass_of_missing_days(swept, generator):
    model, state, _ = swept
    if model.health.kind == "profile":  # its passes hold the nuisance too, and a second step corrects them
        model = analyse(
            model.settings.model_dump() | {"likelihood": "full"}, {"data.path": model.settings.data.path}
        ).model
        state = model.initial_state(1, generator)
    _, series, state = last_exposure(model, state)
    process, trend, deviations, variance = series.from_state(state, None)
    days, one = model.days[-1], model.days[-1].passes[1]
    present, (pull, precision) = take(deviations, one.days.days), one.days.product(process.band, deviations)
    proposed = present + 0.2 * random.normal(present.shape, generator)
    law = torch.distributions.Normal(present - pull / precision, (take(variance, one.days.sites) / precision).sqrt())
    counts = model.health.of_one(days.exposure, state)
    family, moved = counts.health.family, put_(deviations.clone(), one.days.days, proposed)
    before, after = (
        model.health.change(
            counts.exposure_change(series.model.natural(trend, take(own, series.model.layout.missing))), counts.nuisance
        )
        for own in (deviations, moved)
    )
    fitted = days.fitted(family, before, generator)
    rise = series.basis.rise(one.days.sites, take(trend, one.days.days).exp(), present.exp(), proposed.exp())
    log_ratio = days.log_ratio(one, series.basis.term.lag_curves(counts.effects).unbind(-2), fitted, rise)[0]
    joint = joint_with(model, state, trend, moved) - joint_log_density(model, state)
    if model.settings.matching:  # the pass holds the sets' rates, so the joint gains their conditional
        means = fitted.baseline[..., model.health.days]
        joint += rates_log_density(family, means * (after - before).exp()) - rates_log_density(family, means)
    assert_same_change((log_ratio + law.log_prob(proposed) - law.log_prob(present)).sum(), joint)


def rates_log_density(family, means):
    """Of the log rates that give these means. A set's total mean over φ is Gamma(n / φ, 1)."""
    shapes, totals = (family.by_set(values) / family.scale for values in (family.outcome, means))
    shapes, totals = shapes[shapes > 0].numpy(), totals[shapes > 0].numpy()
    return stats.loggamma(shapes).logpdf(np.log(totals)).sum()


def test_a_pass_of_censored_readings(swept):
    model, state, _ = swept
    _, series, state = last_exposure(model, state)
    process, trend, deviations, variance = series.from_state(state, None)
    days = series.model.censored_passes[0]
    mean, sd, limit = series.censored_conditional(days, process, trend, deviations, variance)
    law, present = torch.distributions.Normal(mean, sd), take(deviations, days.days)
    assert (present < limit).all()
    moved = put_(deviations.clone(), days.days, limit - 0.7)
    joint = joint_with(model, state, trend, moved) - joint_log_density(model, state)
    assert_same_change((law.log_prob(limit - 0.7) - law.log_prob(present)).sum(), joint)


@pytest.mark.parametrize("swept", ["full", "profile"], indirect=True)
def test_the_trend(swept):
    model, state, other = swept
    _, series, state = last_exposure(model, state)
    process, trend, deviations, variance = series.from_state(state, None)
    conditional, new_trend = (
        process.trend_conditional(deviations, state["trend"], variance),
        series.model.trend(other["trend"]),
    )
    joint = joint_with(model, state, new_trend, deviations + trend - new_trend, other["trend"]) - joint_log_density(
        model, state
    )
    assert_same_change(
        normal_log_density(conditional, other["trend"]) - normal_log_density(conditional, state["trend"]), joint
    )


# 2. The whole sweep against the prior

REPLICATES, DAYS, ORDER, EVENTS = 2000, 24, 2, 60
MANY_EVENTS = 300  # with fewer, the counts say too little of a missing day for ignoring them to show
PATTERNS = ["xxxxxxxx.xxxxxx..xxxxxxx", "x..x..x..x..x..x..x..x..", "x.x..x    x xx...x.xxx.x"]


def model_of(settings, fits, first_fit):
    names = list("abc")
    data = ImputedData(
        [ImputedExposure(first_fit)], ExposureSites(names, np.zeros(3)), SeriesOfSites(np.arange(3), CPU)
    )
    return ImputedLagModel(data, settings, fits, names, SiteDesign.constant(3, CPU))


def exposure_from_prior(rng, patterns=PATTERNS, replicates=slice(None)):
    """The exposure model of some replicates, and for all of them every day's exposure and the true quantities."""
    marks = np.pad([list(row) for row in patterns], [(0, 0), (ORDER, ORDER)], constant_values=" ")
    modelled, known, sites = marks != " ", marks == "x", len(patterns)
    spread = np.abs(rng.normal(0, SPREAD_SCALE, (REPLICATES, ORDER)))
    national = rng.normal([FIRST_SCORE, 0], MEAN_SD, (REPLICATES, 1, ORDER))
    partials = np.tanh(national + spread[:, None] * rng.normal(size=(REPLICATES, sites, ORDER)))
    sd = rng.gamma(8, 1 / (8 * 0.16), (REPLICATES, sites)) ** -0.5
    series, (first, second) = rng.normal(size=(REPLICATES, *marks.shape)), np.moveaxis(partials, -1, 0)
    for day in range(2, marks.shape[1]):
        one = first * series[..., day - 1] + np.sqrt(1 - first**2) * series[..., day]
        two = first * (1 - second) * series[..., day - 1] + second * series[..., day - 2]
        two += np.sqrt((1 - first**2) * (1 - second**2)) * series[..., day]
        series[..., day] = np.where(modelled[:, day - 1], np.where(modelled[:, day - 2], two, one), series[..., day])
    basis = 0.2 * np.stack([np.ones(marks.shape[1]), np.linspace(-1, 1, marks.shape[1])], -1) * modelled[..., None]
    logs = np.einsum("stk,rsk->rst", basis, rng.normal(size=(REPLICATES, sites, 2))) + sd[..., None] * series
    readings = [torch.tensor((values * known)[replicates])[:, None] for values in (np.exp(logs), logs)]
    shared = [torch.tensor(array)[None, None] for array in (np.zeros(marks.shape), basis, np.full(sites, 0.16))]
    exposure = ExposureModel(DayIndex(modelled, known, ORDER, CPU), *readings, known & False, *shared, 8)
    truth = {"partial_autocorrelation": np.tanh(national[:, 0]), "partial_autocorrelation_site_sd": spread}
    return exposure, np.exp(logs), truth | {"site_partial_autocorrelation": partials, "site_log_exposure_sd": sd}


def calibration_study(replicates=slice(None), likelihood="full", events=EVENTS, family="poisson", **impute):
    """Counts are multinomial, which is what a flat or profiled intercept makes of Poisson counts."""
    rng, sites = np.random.default_rng(0), len(PATTERNS)
    exposure, values, truth = exposure_from_prior(rng, PATTERNS, replicates)
    modelled = exposure.layout.modelled.bool().numpy()
    curve = rng.normal(0, 0.3, (REPLICATES, 1, 2))
    site_covariance = stats.invwishart(6, 0.1 * np.eye(2)).rvs(REPLICATES, rng)
    curves = curve + rng.normal(size=(REPLICATES, sites, 2)) @ np.linalg.cholesky(site_covariance).mT
    used = (modelled & np.roll(modelled, 1, -1))[:, ORDER:-ORDER]

    def lagged(exposure):
        return np.stack([exposure, np.roll(exposure, 1, -1)], -1)[..., ORDER:-ORDER, :] * used[..., None]

    risk = np.exp(np.einsum("rstl,rsl->rst", lagged(values), curves)) * used
    if family == "negative_binomial":
        risk, overdispersion = with_gamma_multipliers(risk, rng)
    counts = rng.multinomial(events, risk / risk.sum(-1, keepdims=True)).astype(float)

    def batched(array):
        return torch.tensor(array[replicates])[:, None]

    informs = torch.arange(1 if impute.get("learn_from") == "daily" else sites)
    settings = LagModelSettings(
        model="distributed_lag",
        data={"path": pd.DataFrame(), "date": "", "outcome": "", "exposure": ""},
        lags={"max": 1},
        prior={"kind": "inverse_wishart", "df": 6, "scale_matrix": 0.1, "national_sd": 0.3},
        family=family,
        likelihood=likelihood,
        impute={"order": ORDER} | impute,
    )
    (term,) = Exposures.linear(settings.exposure_terms, CPU)
    first_fit = FirstFit.of(ImputedBasis(term, exposure), torch.zeros(1, 1, sites, 2).double(), informs)
    columns = np.insert(lagged(first_fit.exposure.numpy()), 0, used, -1)
    fits = fit_sites(
        SiteSeries(torch.tensor(columns), batched(counts), torch.tensor(used).double()[None, None], 2), FAMILIES[family]
    )
    model = model_of(settings, fits, first_fit)
    if impute.get("learn_from") == "daily":
        truth = {name: value for name, value in truth.items() if not name.startswith("site_")}
    if impute.get("method") == "joint":
        truth |= {"lag_effect": curve[:, 0], "site_lag_effect": curves}
    if family == "negative_binomial":
        truth["overdispersion"] = overdispersion
    return model, {name: torch.tensor(value[replicates]) for name, value in truth.items()}


def calibrate(**settings):
    """Ranks need independent draws, so the autoregression is updated ten times or more between two."""
    model, truth = calibration_study(**settings)
    thin = 10 * model.blocks[0].every
    if settings.get("events") == MANY_EVENTS:  # which hold a sparse site's σ back, so that it needs more
        thin = 18
        for block in model.blocks:
            block.every = 1
    return calibration_p_value(sample(model, chains=1, warmup=40, draws=4, thin=thin, device="cpu"), truth)


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "joint"},
        pytest.param({"method": "joint", "events": MANY_EVENTS}, marks=pytest.mark.in_ci),
        {"method": "joint", "likelihood": "profile"},
        {"likelihood": "normal"},
        {"likelihood": "normal", "learn_from": "daily"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_sweep_is_calibrated(settings):
    assert calibrate(**settings) > FAMILY_ERROR


@pytest.mark.slow
def test_calibration_fails_when_the_outcome_does_not_inform_the_days(monkeypatch):
    right = MissingDays.log_ratio
    monkeypatch.setattr(MissingDays, "log_ratio", lambda *given: (0 * (parts := right(*given))[0], *parts[1:]))
    assert calibrate(method="joint", events=MANY_EVENTS) < FAMILY_ERROR


# 3. Against something that we did not write


@pytest.mark.slow
def test_the_joint_model_agrees_with_nuts():
    overrides = {"impute": {"method": "joint", "order": 1}, "confounders": "1", "lags.max": 1, "family": "poisson"}
    overrides["prior"] = {
        "national_sd": 0.02,
        "site_sd": 0.005,
        "national_taper": 0.3,
        "national_smoothing": 0.3,
        "site_taper": 0.3,
        "site_smoothing": 0.3,
    }
    assert_agrees_with_nuts(
        analyse(sparse_config(overrides, sites=2, sparse_sites=1, days=45, curve=(0.1, 0.05))).model, draws=250
    )


# 4. Fast paths against dense ones, and batches against single fits


def test_the_marginal_and_the_expectations_equal_dense_ones(swept):
    model, *states = swept
    exposure = model.imputed[-1].model
    for state in map(model.imputed[-1].view, states):
        process, trend, _, variance = model.series[-1].from_state(state, None)
        readings = process.given(exposure.known_deviations(trend, state["censored"]))
        ours = [exposure.with_imputed(part)[0, 0] for part in exposure.moments(*readings.log_law(variance, trend))]
        for site, scale in enumerate(variance[0, 0].numpy()):
            correlation, days, known = dense_site(exposure, state[f"{SCOPE}site_effects"], site)
            seen, among = readings.known[0, 0, site, days[known]].numpy(), correlation[np.ix_(known, known)]
            weights = np.linalg.solve(among, correlation[np.ix_(known, ~known)])
            spread = scale * (1 - (weights * correlation[np.ix_(known, ~known)]).sum(0))
            law = stats.lognorm(np.sqrt(spread), scale=np.exp(trend[0, 0, site, days[~known]].numpy() + seen @ weights))
            np.testing.assert_allclose(
                [part[site, days[~known]] for part in ours], [law.mean(), law.moment(2)], rtol=1e-8
            )
            squares, guess = seen @ np.linalg.solve(among, seen), float(exposure.variance_guess[0, 0, site])
            dense = -np.linalg.slogdet(among)[1] / 2 - (0.01 + len(seen) / 2) * np.log(0.01 * guess + squares / 2)
            assert float(readings.log_likelihood()[0, 0, site]) == pytest.approx(dense, abs=1e-8)


def test_the_cheap_likelihood_in_float32_is_close_to_that_in_float64(generator, monkeypatch):
    model = analyse(lag_config(sparse_sites=2, days=2000)).model
    state, first_fit = model.initial_state(3, generator), model.imputed[0].first_fit
    _, known = first_fit.model.detrended(state["trend"], state["censored"])
    single = first_fit.patterns.given(known).log_likelihood(state[f"{SCOPE}site_effects"])
    monkeypatch.setattr(Patterns, "precision", torch.float64)
    double = first_fit.patterns.given(known).log_likelihood(state[f"{SCOPE}site_effects"])
    assert 0 < (single - double).abs().max() < 0.01


def test_the_cheap_likelihood_is_exact_in_unbroken_runs_and_close_elsewhere(generator, in_float64):
    config = lag_config(sparse_sites=2, days=400)
    config["data"]["path"].loc[100:130, "pm"] = np.nan
    model = analyse(config).model
    state = Chains.start(model.blocks, model.initial_state(3, generator)).state
    moves, exact, own, _ = model.scores[0].restated(state)
    scores = model.imputed[0].first_fit.scores + 0.05 * random.normal(own["site_effects"].shape, generator)
    gap = exact.at(scores, state["variance_noise"])["exact"] - moves.nearby.log_likelihood(scores)
    assert gap[..., 0].abs().max() < 1e-8 < gap[..., 1:].abs().max() < 0.1


@pytest.mark.slow
def test_expected_equals_a_separate_fit_for_each_draw_of_the_autoregression(generator):
    """With no daily site and many events, the autoregression's uncertainty is much of the curve's."""
    prior = {"kind": "inverse_wishart", "scale_matrix": 1e-7, "national_sd": 0.1}
    overrides = {"impute": {"order": 1}, "confounders": "1", "lags.max": 1, "family": "poisson", "prior": prior}
    model = analyse(lag_config(overrides, sites=2, sparse_sites=2, days=150, events=3000, curve=(0.03, 0.02))).model
    run, fits = sample(model, chains=400, draws=4, thin=10, device="cpu"), model.fits
    lagged = torch.stack(
        model.terms.terms[0].lagged(
            model.imputed[0].model.with_imputed(run.chains.state["imputed"]), model.health.days
        ),
        -1,
    ).transpose(0, 1)
    used = fits.is_used.double()
    columns = torch.cat([torch.ones_like(lagged[..., :1]), lagged], -1) * used[..., None]
    each = fit_sites(SiteSeries(columns, fits.counts.expand(400, -1, -1, -1), used, 2), Poisson)
    plain = LagModel(model.settings.model_copy(update={"impute": None}), each, model.sites, model.covariates)
    each_alone, names = sample(plain, chains=1, draws=50, device="cpu").draws, ("lag_effect", "site_cumulative")
    separate = torch.cat([each_alone[name][:, :, 0] for name in names], 1)
    # Two sites say little of the overall curve, so it is in their own that the autoregression shows.
    assert (separate.mean(-1).var(0) > separate.var(-1).mean(0) / 4).any()
    ours = torch.cat([run.draws[name][0, ..., 0] for name in names])
    assert_same_posterior(ours.unflatten(-1, (4, -1)), separate[..., -1].T.unflatten(-1, (4, -1)))


@pytest.mark.parametrize("method", ["joint", "expected"])
def test_a_batch_equals_its_members_one_at_a_time(method, generator, monkeypatch, in_float64):
    batch, _ = calibration_study(slice(4), method=method)
    state = Chains.start(batch.blocks, batch.initial_state(3, generator)).state
    monkeypatch.setattr(random, "normal", lambda shape, _: torch.full(tuple(shape), 0.3).double())
    monkeypatch.setattr(random, "uniform", lambda shape, _: torch.full(tuple(shape), 0.4).double())
    monkeypatch.setattr(random, "gamma", lambda shape, _: shape)
    together = Chains(batch.blocks, state)
    together.sweep(generator)
    for replicate, chain in [(0, 0), (3, 2)]:
        alone, _ = calibration_study(slice(replicate, replicate + 1), method=method)
        # The first fit stops when all its replicates have settled, so take the batch's.
        exposure = batch.imputed[0].first_fit.exposure[replicate, None]
        fits = batch.fits.map(lambda values, at=replicate: values[at % len(values), None])
        first_fit = replace(alone.imputed[0].first_fit, exposure=exposure, expanded=exposure[..., None, :])
        alone = model_of(alone.settings, fits, first_fit)
        member = Chains(alone.blocks, {key: value[replicate, chain][None, None] for key, value in state.items()})
        member.sweep(generator)
        for key in ("imputed", "trend", "variance", "site_effects", f"{SCOPE}site_effects"):
            torch.testing.assert_close(
                member.state[key][0, 0], together.state[key][replicate, chain], rtol=1e-5, atol=1e-6
            )


# What users rely on besides


@pytest.mark.parametrize("method", ["joint", "expected"])
@pytest.mark.slow
def test_with_no_missing_day_it_is_the_plain_model(method):
    config = lag_config({"lags.max": 1})
    plain = sample(analyse(config).model, draws=600, device="cpu")
    imputed = sample(
        analyse(config, {"impute": {"method": method, "order": 1}}).model, warmup=60, draws=250, seed=1, device="cpu"
    )
    assert_same_posterior(plain.draws.reported[0], imputed.draws.reported[0, : len(plain.draws.names)])


@pytest.mark.parametrize("method", ["joint", "expected"])
def test_no_default_depends_on_units(method, in_float64):
    config = sparse_config({"impute": {"method": method, "order": 2, "predictors": "temp"}})
    other_units = {
        "data.path": config["data"]["path"].eval("pm = pm / 1000\ntemp = 1.8 * temp + 32"),
        "increment": 0.01,
    }
    runs = [sample(analyse(config, units).model, warmup=10, draws=5, device="cpu") for units in ({}, other_units)]
    torch.testing.assert_close(runs[0].draws.reported, runs[1].draws.reported, rtol=1e-4, atol=1e-7)
