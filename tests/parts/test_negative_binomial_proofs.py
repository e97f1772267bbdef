"""The four proofs for `family: negative_binomial`.

The other blocks of imputation and of `sources` meet it as a variant in their own proofs, as does Geweke's test of
`sources`. tests/studies/test_batches.py compares its batches with single fits, and test_families.py its fast paths.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, special, stats

from bayes_epi.data.sites import SiteDesign
from bayes_epi.diagnostics.convergence import mcse_mean
from bayes_epi.engine.chains import Chains
from bayes_epi.models.distributed_lag.model import LagModel
from bayes_epi.models.distributed_lag.settings import LagModelSettings
from bayes_epi.parts.families import NegativeBinomial, negative_binomial
from bayes_epi.parts.families.first_stage import SiteSeries, fit_sites
from bayes_epi.parts.families.laplace import FullLikelihood
from bayes_epi.parts.families.negative_binomial import POSITION, Overdispersion
from bayes_epi.toolkit import sample
from tests.models.distributed_lag import test_imputation_proofs as imputation
from tests.models.sources import test_sources_proofs as sources
from tests.support.examples import lag_config, ragged_sources_config, sources_config, sparse_config, strata_config
from tests.support.proofs import (
    FAMILY_ERROR,
    analyse,
    assert_agrees_with_nuts,
    assert_same_posterior,
    calibration_p_value,
    joint_in_coordinates,
    joint_log_density,
    log_jacobian,
    rebuilt,
    with_gamma_multipliers,
)
from tests.support.r import run_r

FAMILY = {"family": "negative_binomial"}
SIMPLE = FAMILY | {"confounders": "temp"}
PROFILE = {"likelihood": "profile"}
JOINT = {"impute": {"method": "joint", "order": 1}}
SMALL = {"days": 60, "events": 5, "dispersion": 3}
LAG_MODELS = {
    "full": lambda: lag_config(SIMPLE, **SMALL),
    "profile": lambda: lag_config(SIMPLE | PROFILE, **SMALL),
    "poisson_counts": lambda: lag_config(SIMPLE, days=60),
    "shared_strata": lambda: strata_config(SIMPLE, **SMALL),
    "shared_strata_profile": lambda: strata_config(SIMPLE | PROFILE, **SMALL),
}
MODELS = LAG_MODELS | {
    "joint": lambda: sparse_config(SIMPLE | JOINT, **SMALL),
    "joint_profile": lambda: sparse_config(SIMPLE | JOINT | PROFILE, **SMALL),
    "sources": lambda: sources_config(FAMILY),
    "sources_ragged": lambda: ragged_sources_config(FAMILY | {"contributions": "normal"}, events=3),
}


def in_ci(test):
    return pytest.mark.slow(pytest.mark.in_ci(test))


@pytest.fixture
def float64(monkeypatch):
    monkeypatch.setattr(FullLikelihood, "day_precision", torch.float64)


# 1. Each block's target against the joint


def last_move(model, generator, monkeypatch):
    """After some sweeps, the state in which α last moved, and the target that its block gave it."""
    if hasattr(model, "receptor"):  # which spares the search for a mode
        state = model.for_sizing().initial_state(1, generator)
    else:
        state = model.initial_state(1, generator)
    calls, move = [], Overdispersion.move
    monkeypatch.setattr(Overdispersion, "move", lambda *given: calls.append(given) or move(*given))
    chains = Chains.start(model.blocks, state)
    for _ in range(3):
        chains.sweep(generator)
    parameters, state, log_likelihood, _ = calls[-1]
    return chains.state, state, parameters, lambda at: float(parameters.log_density(at, state, log_likelihood).sum())


@pytest.mark.parametrize("name", MODELS)
def test_the_overdispersions_target_is_the_joint(name, float64, generator, monkeypatch):
    model = analyse(MODELS[name]()).model
    after, during, parameters, target = last_move(model, generator, monkeypatch)
    state = after if name.startswith("joint") else during  # in imputation, α moves last

    def prior_values(state):
        return parameters.joint_values(parameters.at(state[POSITION])[0])

    gaps, targets = [], []
    for _ in range(3):
        new = state | parameters.at(torch.randn(state[POSITION].shape, generator=generator).double())[0]
        targets.append(target(new[POSITION]))
        gaps.append(joint_log_density(model, new) + log_jacobian(prior_values, new, [POSITION]) - targets[-1])
    assert np.ptp(gaps) < 1e-8 < np.ptp(targets)


def test_given_expected_exposures_the_overdispersions_target_is_the_counts_density(float64, generator, monkeypatch):
    """That method has no joint, so SciPy states the outcome's model."""
    model = analyse(sparse_config(SIMPLE | {"impute": {"order": 1}}, **SMALL)).model
    state, _, parameters, target = last_move(model, generator, monkeypatch)
    fitted, gaps = model.fitted(state, None), []
    for _ in range(3):
        position = torch.randn(state[POSITION].shape, generator=generator).double()
        alpha = parameters.at(position)[0]["overdispersion"][..., None]
        counts = stats.nbinom.logpmf(fitted.outcome, 1 / alpha, 1 / (1 + alpha * fitted.mean)).sum()
        jacobian = log_jacobian(
            lambda new: parameters.joint_values(parameters.at(new[POSITION])[0]), {POSITION: position}, [POSITION]
        )
        gaps.append(counts + stats.halfnorm.logpdf(alpha.sqrt()).sum() + jacobian - target(position))
    assert np.ptp(gaps) < 1e-8


@pytest.mark.parametrize("name", LAG_MODELS)
def test_the_curves_target_is_the_joint_at_each_overdispersion(name, float64, generator):
    """The remainder is the one that real sweeps cached, so it must have followed α's moves."""
    model = analyse(MODELS[name]()).model
    noises = ["national_noise", "site_noise"] + (["nuisance_noise"] if "profile" not in name else [])
    chains, gaps, targets = Chains.start(model.blocks, model.initial_state(1, generator)), [], []
    for _ in range(4):
        chains.sweep(generator)
        state = chains.state
        at_baseline = model.parameters.log_density(state[POSITION], state, lambda _: 0)
        squares = sum(state[key].square().sum() for key in noises)
        targets.append(float(state["log_density"] - squares / 2 + state["remainder"].sum() + at_baseline.sum()))
        keys = [key for key in ("site_prior", "national_prior", POSITION, *noises) if state[key].numel()]
        joint = joint_in_coordinates(
            model, state, keys, lambda new: rebuilt(model, new) | model.parameters.at(new[POSITION])[0]
        )
        gaps.append(joint - targets[-1])
    assert np.ptp(gaps) < 1e-8 < np.ptp(targets)


# 2. The whole sweep against the prior

REPLICATES, SITES, DAYS, LAGS, EVENTS = 1500, 2, 20, 2, 60


@cache
def calibration_data():
    rng = np.random.default_rng(0)
    national = rng.normal(0, 0.3, (REPLICATES, 1, LAGS))
    covariance = stats.invwishart(6, 0.2 * np.eye(LAGS)).rvs(REPLICATES, rng)
    curves = national + rng.normal(size=(REPLICATES, SITES, LAGS)) @ np.linalg.cholesky(covariance).mT
    exposure = rng.exponential(size=(SITES, DAYS, LAGS))
    risk, overdispersion = with_gamma_multipliers(np.exp(np.einsum("stl,rsl->rst", exposure, curves)), rng)
    counts = torch.tensor(rng.multinomial(EVENTS, risk / risk.sum(-1, keepdims=True))).double()[:, None]
    columns = torch.tensor(np.insert(exposure, 0, 1, -1))[None, None]
    fits = fit_sites(SiteSeries(columns, counts, torch.ones_like(counts[:1]), LAGS), NegativeBinomial)
    # Selecting on the data leaves calibration intact. The product leaves such sites out too.
    sound = (fits.kept.all(-1) & fits.converged).all(-1)[:, 0]
    truth = {"lag_effect": national[:, 0], "site_lag_effect": curves, "overdispersion": overdispersion}
    fits = fits.map(lambda values: values[sound] if len(values) > 1 else values)
    return fits, {name: torch.tensor(values)[sound] for name, values in truth.items()}


def calibrate_lag_model():
    fits, truth = calibration_data()
    assert len(fits.counts) > 0.97 * REPLICATES
    settings = LagModelSettings(
        model="distributed_lag",
        data={"path": pd.DataFrame(), "date": "", "outcome": "", "exposure": ""},
        lags={"max": LAGS - 1},
        prior={"kind": "inverse_wishart", "df": 6, "scale_matrix": 0.2, "national_sd": 0.3},
        **FAMILY,
    )
    model = LagModel(settings, fits, list("ab"), SiteDesign.constant(SITES, torch.device("cpu")))
    return calibration_p_value(sample(model, chains=2, warmup=100, draws=4, thin=20, device="cpu"), truth)


@in_ci
def test_the_lag_models_sweep_is_calibrated():
    assert calibrate_lag_model() > FAMILY_ERROR


@pytest.mark.slow
def test_the_sweep_of_joint_imputation_is_calibrated():
    assert imputation.calibrate(method="joint", **FAMILY) > FAMILY_ERROR


def blind_to_the_coefficients(monkeypatch):
    """α is then judged at the first fit's means."""
    right = Overdispersion.log_density
    monkeypatch.setattr(Overdispersion, "log_density", lambda self, at, state, _: right(self, at, state, lambda _: 0))


def under_a_wider_prior(monkeypatch):
    monkeypatch.setattr(negative_binomial, "PRIOR_SCALE", 1.5)


@in_ci
@pytest.mark.parametrize("fault", [blind_to_the_coefficients, under_a_wider_prior])
def test_calibration_fails_when_the_overdispersions_conditional_is_wrong(fault, monkeypatch):
    fault(monkeypatch)
    assert calibrate_lag_model() < FAMILY_ERROR


@pytest.mark.slow
def test_so_does_that_of_joint_imputation(monkeypatch):
    blind_to_the_coefficients(monkeypatch)
    assert imputation.calibrate(method="joint", **FAMILY) < FAMILY_ERROR


@in_ci
def test_so_does_gewekes_test_of_sources(monkeypatch):
    """Ten days say little of α. So this fault takes more replicates, and only the first proof shows the other."""
    under_a_wider_prior(monkeypatch)
    monkeypatch.setattr(sources, "REPLICATES", 3 * sources.REPLICATES)
    assert sources.geweke_p_value("negative_binomial") < FAMILY_ERROR


# 3. Against something that we did not write

GLM_NB = """out <- do.call(rbind, lapply(split(d, d$site), function(s) {
    s$before <- c(NA, head(s$pm, -1)); lags <- c("pm", "before")
    m <- glm.nb(deaths ~ temp + pm + before, s, control = glm.control(1e-12, 100))
    data.frame(cumulative = 10 * sum(coef(m)[lags]), cumulative_se = 10 * sqrt(sum(vcov(m)[lags, lags])),
        overdispersion = 1 / m$theta, overdispersion_se = m$SE.theta / m$theta^2,
        pearson_dispersion = sum(residuals(m, "pearson")^2) / m$df.residual) }))"""
SERIES = {
    "rare": {"sites": 2, "days": 300, "events": 0.7, "dispersion": 2},
    "common": {"sites": 2, "days": 300, "events": 400, "dispersion": 2},
    "long": {"sites": 1, "days": 5000, "events": 10, "dispersion": 4},
}
COLUMNS = ["cumulative", "cumulative_se", "overdispersion", "overdispersion_se", "pearson_dispersion"]
FROM_R = {
    "rare": [
        [0.130098256, 0.121628094, 0.740341747, 0.151003852, 1.10496571],
        [-0.0314265319, 0.121226727, 1.64798355, 0.317151026, 1.09454454],
    ],
    "common": [
        [0.0508310083, 0.0074081017, 0.00363595677, 0.000481445786, 1.01570225],
        [0.0246242014, 0.00649963006, 0.00496171192, 0.000755682972, 1.00919231],
    ],
    "long": [[0.0290639633, 0.0097865893, 0.444842182, 0.0117217041, 1.16415107]],
}


def series_config(name):
    return lag_config(SIMPLE | {"lags.max": 1, "prior.kind": "inverse_wishart"}, **SERIES[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", SERIES)
def test_the_kept_answers_are_rs(name):
    theirs = run_r(GLM_NB, "MASS", d=series_config(name)["data"]["path"])
    np.testing.assert_allclose(theirs[COLUMNS], FROM_R[name], rtol=1e-7)


@pytest.mark.parametrize("name", SERIES)
def test_the_first_stage_is_glm_nbs(name):
    """Both searches end within about 1e-5 standard errors of the maximum."""
    ours, theirs = analyse(series_config(name)).tables["first_stage"], pd.DataFrame(FROM_R[name], columns=COLUMNS)
    for column in ("cumulative", "overdispersion"):
        assert ((ours[column] - theirs[column]).abs() < 1e-4 * theirs[f"{column}_se"]).all()
    for column in ("cumulative_se", "pearson_dispersion"):
        np.testing.assert_allclose(ours[column], theirs[column], rtol=1e-5)


@in_ci
def test_on_a_long_series_the_posterior_is_glm_nbs_normal():
    """But for terms of the order of the parameters' number over the root of the days, in standard errors."""
    theirs, names = dict(zip(COLUMNS, FROM_R["long"][0], strict=True)), ("cumulative", "overdispersion")
    model = analyse(series_config("long"), {"prior.kind": "uniform"}).model
    draws = sample(model, warmup=100, draws=1000, device="cpu").draws
    scores = torch.stack([(draws[name].reshape(4, -1) - theirs[name]) / theirs[f"{name}_se"] for name in names])
    for values, normals in ((scores, 0), (scores.abs(), np.sqrt(2 / np.pi))):
        tolerance = stats.norm.isf(FAMILY_ERROR / 8) * mcse_mean(values) + 5 / np.sqrt(SERIES["long"]["days"])
        assert ((values.mean((1, 2)) - normals).abs() < tolerance).all()


JAGS = """model {
    for (l in 1:2) { national[l] ~ dnorm(0, 1 / 0.02^2) }
    precision ~ dwish(scale, 6)
    for (c in 1:3) {
        curve[c, 1:2] ~ dmnorm(national, precision)
        for (j in 1:2) { beta[c, j] ~ dnorm(0, 1e-6) }
        sd[c] ~ dnorm(0, 1) T(0,)
        cumulative[c] <- 10 * sum(curve[c, ])
    }
    for (t in 1:length(y)) {
        log(mean[t]) <- beta[site[t], 1] + beta[site[t], 2] * x[t, 1] + inprod(curve[site[t], ], x[t, 2:3])
        y[t] ~ dnegbin(1 / (1 + sd[site[t]]^2 * mean[t]), 1 / sd[site[t]]^2)
    }
    kept <- c(10 * national, cumulative, sd^2)
}"""


@pytest.mark.slow
def test_three_short_series_agree_with_jags():
    prior = {"kind": "inverse_wishart", "df": 6, "scale_matrix": 4e-4, "national_sd": 0.02}
    config = lag_config(SIMPLE | {"lags.max": 1, "prior": prior}, days=40, events=2, dispersion=2)
    code = f"""
    d <- na.omit(transform(d, before = ave(pm, site, FUN = function(x) c(NA, head(x, -1)))))
    x <- sapply(d[c("temp", "pm", "before")], function(x) x - ave(x, d$site))
    data <- list(y = d$deaths, x = x, site = as.integer(factor(d$site)), scale = diag(4e-4, 2))
    starts <- lapply(1:2, function(seed) list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = seed))
    fit <- jags.model(textConnection("{JAGS}"), data, starts, 2, n.adapt = 3000)
    out <- as.data.frame(as.matrix(coda.samples(fit, "kept", 30000, thin = 5)))"""
    theirs = run_r(code, "rjags", d=config["data"]["path"])
    draws = sample(analyse(config).model, chains=16, draws=1000, seed=1, device="cpu").draws
    ours = torch.cat([draws[name][0] for name in ("lag_effect", "site_cumulative", "overdispersion")])
    assert_same_posterior(ours, torch.tensor(theirs.to_numpy().T).unflatten(1, (2, -1)))


@in_ci
def test_a_profile_agrees_with_quadrature():
    """No calibration can judge it, since profiling an intercept is here not the same as integrating over it."""
    keys = FAMILY | PROFILE | {"confounders": "1", "lags.max": 0, "prior.kind": "uniform"}
    config = lag_config(keys, sites=1, days=30, events=5, dispersion=3, curve=0.02)
    counts, exposure = config["data"]["path"][["deaths", "pm"]].to_numpy().T
    effect, sd = np.meshgrid(np.linspace(-1, 1, 161), np.arange(0.005, 2, 0.01))
    risk, alpha = np.exp(effect[..., None] * (exposure - exposure.mean()) / 10), sd[..., None] ** 2

    def score(log_rate):
        mean = np.exp(log_rate).reshape(alpha.shape) * risk
        return ((counts - mean) / (1 + alpha * mean)).sum(-1).ravel()

    best = np.exp(optimize.newton(score, np.log(counts.sum() / risk.sum(-1)).ravel())).reshape(alpha.shape) * risk
    log_density = stats.nbinom.logpmf(counts, 1 / alpha, 1 / (1 + alpha * best)).sum(-1) + stats.halfnorm.logpdf(sd)
    cells = np.random.default_rng(0).choice(sd.size, (4, 10_000), p=special.softmax(log_density).ravel())
    draws = sample(analyse(config).model, chains=64, warmup=100, draws=250, device="cpu").draws
    ours = torch.stack([draws[name].reshape(64, -1) for name in ("cumulative", "overdispersion")])
    assert_same_posterior(ours, torch.tensor(np.array([effect.ravel()[cells], sd.ravel()[cells] ** 2])))


@pytest.mark.slow
def test_joint_imputation_agrees_with_nuts():
    rates = {f"{level}_{rate}": 0.3 for level in ("national", "site") for rate in ("taper", "smoothing")}
    keys = (
        FAMILY | JOINT | {"confounders": "1", "lags.max": 1, "prior": rates | {"national_sd": 0.02, "site_sd": 0.005}}
    )
    config = sparse_config(keys, sites=2, sparse_sites=1, days=45, curve=(0.1, 0.05), dispersion=3)
    assert_agrees_with_nuts(analyse(config).model, draws=250)


# 4. Fast paths against dense ones


@pytest.mark.parametrize(("events", "dispersion"), [(0.3, 2), (8, 1), (5000, 1), (5000, 500)])
def test_float32_is_enough_for_the_days(events, dispersion, generator, monkeypatch):
    """Both targets are the remainder, plus terms in float64. The bound is that of Poisson counts."""
    config = lag_config(FAMILY, sites=2, days=5000, events=events, dispersion=dispersion)
    model = analyse(config).model
    state = Chains.start(model.blocks, model.initial_state(20, generator)).state
    monkeypatch.setattr(FullLikelihood, "day_precision", torch.float64)
    exact = Chains.start(analyse(config).model.blocks, state).state["remainder"]
    rounding = torch.finfo(torch.float32).eps * (model.fits.counts.sum(-1).sqrt() + model.fits.design.shape[-1])
    assert 0 < ((state["remainder"] - exact).abs() / rounding).max() < 1
