"""The four proofs for `pooling`. The cases that tlnise judges are in test_cases.py."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats

from bayes_epi import InputError
from bayes_epi.data.sites import SiteDesign
from bayes_epi.diagnostics.convergence import mcse_mean
from bayes_epi.diagnostics.rao_blackwell import mixture_density, rao_blackwell
from bayes_epi.engine.chains import Chains
from bayes_epi.engine.stopping import has_converged
from bayes_epi.models.pooling.model import PoolingModel
from bayes_epi.models.pooling.settings import PoolingSettings
from bayes_epi.ops.space import distances
from bayes_epi.parts.priors.covariance import HalfNormalCovariance
from bayes_epi.parts.two_level.tabulated import TabulatedGibbs
from bayes_epi.toolkit import sample, summarise
from tests.support.examples import pooling_config
from tests.support.proofs import (
    FAMILY_ERROR,
    analyse,
    assert_agrees_with_nuts,
    assert_same_posterior,
    calibration_p_value,
    joint_in_coordinates,
    rebuilt,
)
from tests.support.r import run_r

PRIORS = ["half_normal", "uniform", "jeffreys", "uniform_shrinkage"]
SPATIAL = {"data.x": "x", "data.y": "y"}
EVERSON_MORRIS = {"sampler.method": "everson_morris"}


# 1. Each block's target against the joint


@pytest.mark.parametrize("extra", [{}, {"covariates": "x"}, SPATIAL | {"covariates": "y"}])
@pytest.mark.parametrize("outcomes", [1, 3])
@pytest.mark.parametrize("prior", PRIORS)
def test_the_blocks_target_is_the_joint(prior, outcomes, extra, generator):
    model = analyse(pooling_config({"prior.kind": prior} | extra, sites=12, pooled=(0.005,) * outcomes)).model
    noises, gaps, targets = ["national_noise", "site_noise", "new_site_noise"], [], []
    chains = Chains.start(model.blocks, model.initial_state(1, generator))
    for _ in range(4):
        chains.sweep(generator)
        state = rebuilt(model, chains.state | {"site_prior": model.initial_state(1, generator)["site_prior"]})
        targets.append(float(state["log_density"] - sum(state[key].square().sum() for key in noises) / 2))
        gaps.append(
            joint_in_coordinates(model, state, ["site_prior", *noises], lambda s: rebuilt(model, s)) - targets[-1]
        )
    assert np.ptp(gaps) < 1e-8 < np.ptp(targets)


@pytest.mark.parametrize("prior", PRIORS[1:])
def test_with_equal_sites_the_constrained_wishart_is_the_posterior(prior, generator):
    """Everson and Morris's Theorem 1. It checks both densities in the weights, and the proposal's match."""
    config = pooling_config({"prior.kind": prior} | EVERSON_MORRIS, sites=20, pooled=(0, 0), site_sd=0.02)
    config["data"]["path"][config["data"]["covariance"]] = [4e-6, 1e-6, 9e-6]
    model = analyse(config).model
    proposal = model.blocks[0].proposal
    factors = proposal.try_factors(20, generator)
    target = model.hierarchy.at_site_prior({"national_prior": factors[..., 0, :0]}, factors.flatten(-2))["log_density"]
    assert (target - proposal.log_density(factors)).std() < 1e-4 < target.std()  # REML is found to about 1e-5


# 2. The whole sweep against the prior

REPLICATES, SITES = 2000, 6


def calibration_study(outcomes, spatial=False, replicates=slice(None)):
    """Under a flat prior on a location, the rank of any fixed true value is uniform too."""
    rng = np.random.default_rng(0)
    sd = np.abs(rng.normal(0, 1, (REPLICATES, outcomes)))
    correlation = rng.uniform(-1, 1, REPLICATES)
    factor = sd[..., None] * np.linalg.cholesky(np.eye(outcomes) + correlation[:, None, None] * (1 - np.eye(outcomes)))
    places, truth = torch.tensor(rng.uniform(size=(SITES, 2))), {"site_sd": sd, "pooled": 0 * sd}
    apart, raw = distances(places, places, False), rng.normal(size=(REPLICATES, SITES, outcomes))
    if spatial:
        nearest = np.median(np.sort(apart.numpy())[:, 1])
        bounds = np.log([min(nearest, apart.max() / 4), apart.max()])
        reach, share = np.exp(rng.uniform(*bounds, REPLICATES)), rng.uniform(size=REPLICATES)
        smooth = share[:, None, None] * (np.exp(-apart.numpy() / reach[:, None, None]) - np.eye(SITES))
        raw = np.linalg.cholesky(smooth + np.eye(SITES)) @ raw
        truth |= {"spatial_range": reach, "spatial_share": share}
    effects = raw @ factor.mT
    root = np.tril(rng.uniform(0.2, 0.8, (SITES, outcomes, outcomes)))
    estimates = effects + np.einsum("sij,rsj->rsi", root, rng.normal(size=effects.shape))
    truth |= {"site_effect": effects, "new_site_effect": np.einsum("rij,rj->ri", factor, rng.normal(size=sd.shape))}
    truth |= {"site_correlation": correlation} if outcomes > 1 else {}
    settings = PoolingSettings(model="pooling", data={"path": pd.DataFrame()}, prior={"scale": 1})
    labels = {"site": list("abcdef"), "outcome": list("xy"[:outcomes])}
    tensors = torch.tensor(estimates[replicates])[:, None], torch.tensor(root @ root.mT)[None, None]
    design = SiteDesign.constant(SITES, torch.device("cpu"))
    model = PoolingModel(settings, *tensors, labels, design, distances=apart if spatial else None)
    shapes = {quantity.name: quantity.shape for quantity in model.quantities}
    return model, {name: torch.tensor(value).reshape(-1, *shapes[name])[replicates] for name, value in truth.items()}


def calibrate(outcomes, spatial=False):
    model, truth = calibration_study(outcomes, spatial)
    return calibration_p_value(sample(model, chains=2, warmup=120, draws=4, thin=15, device="cpu"), truth)


@pytest.mark.parametrize(("outcomes", "spatial"), [(1, False), (2, False), (1, True)])
def test_the_sweep_is_calibrated(outcomes, spatial):
    assert calibrate(outcomes, spatial) > FAMILY_ERROR


@pytest.mark.slow
@pytest.mark.in_ci
def test_calibration_fails_when_a_jacobian_is_left_out(monkeypatch):
    monkeypatch.setattr(
        HalfNormalCovariance, "_correlation_jacobian", lambda self, position: -(position[..., 2] ** 2) / 8
    )
    assert calibrate(2) < FAMILY_ERROR


@pytest.mark.slow
def test_calibration_fails_when_the_tables_own_density_is_left_out(monkeypatch):
    monkeypatch.setattr(TabulatedGibbs, "log_weight", lambda self, point: point["log_density"])
    assert calibrate(1) < FAMILY_ERROR


# 3. Against something that we did not write


@pytest.mark.slow
def test_two_outcomes_over_space_agree_with_nuts():
    config = pooling_config(SPATIAL | {"data.region": None}, sites=8, pooled=(1, 2), site_sd=1, se=1, spatial_range=300)
    assert_agrees_with_nuts(analyse(config).model)


@pytest.mark.parametrize(("outcomes", "site_sd"), [(1, 0.004), (1, 0), (3, 0.004)])
def test_reml_equals_metafors(outcomes, site_sd):
    config = pooling_config({"covariates": "x"}, sites=30, pooled=(0.005,) * outcomes, site_sd=site_sd)
    analysis = analyse(config)
    table = config["data"]["path"]
    if outcomes == 1:
        code = """fit <- rma(1000 * estimate, sei = 1000 * se, mods = ~x, data = d, control = list(threshold = 1e-10))
        out <- data.frame(value = c(c(coef(fit), sqrt(fit$tau2), fit$se) / 1000, fit$I2 / 100))"""
    else:
        code = """blocks <- lapply(1:30, function(i) {
          m <- matrix(0, 3, 3); m[lower.tri(m, TRUE)] <- unlist(d[i, paste0("covariance", 1:6)])
          m + t(m) - diag(diag(m))})
        long <- data.frame(y = c(t(d[paste0("estimate", 1:3)])), o = factor(1:3), s = rep(1:30, each = 3))
        long$x <- d$x[long$s]
        within <- 1e6 * bldiag(blocks)
        fit <- rma.mv(1000 * y, within, mods = ~ 0 + o + o:x, random = ~ o | s, struct = "UN", data = long)
        out <- data.frame(value = c(coef(fit), sqrt(fit$tau2), fit$se) / 1000)"""
    reml = analysis.tables["reml"].set_index("name")
    coefficients, spreads = reml.filter(like="coefficient", axis=0), reml.filter(like="site_sd", axis=0)
    ours = [*coefficients["estimate"], *spreads["estimate"], *coefficients["se"]]
    ours += [reml["estimate"]["i_squared"]] if outcomes == 1 else []
    units = [*coefficients["se"], *[0.003] * outcomes, *coefficients["se"], 1][: len(ours)]
    np.testing.assert_allclose((ours - run_r(code, "metafor", d=table)["value"]) / units, 0, atol=1e-3)


# 4. Fast paths against dense ones, and batches against single fits


@pytest.mark.parametrize(("sites", "site_sd"), [(3, 0.003), (40, 0), (1500, 0.05)])
def test_quadrature_equals_adaptive_integration(sites, site_sd):
    config = pooling_config({"prior.scale": 0.05}, sites=sites, site_sd=site_sd)
    y, v = config["data"]["path"]["estimate"].to_numpy(), config["data"]["path"]["se"].to_numpy() ** 2

    def at(sd):
        weights = 1 / (v + sd**2)
        mean, variance = weights @ y / weights.sum(), 1 / weights.sum()
        log_density = (np.log(weights).sum() + np.log(variance) - weights @ (y - mean) ** 2 - (sd / 0.05) ** 2) / 2
        shrink = v[0] * weights[0]
        site, site_variance = y[0] + shrink * (mean - y[0]), v[0] * (1 - shrink) + shrink**2 * variance
        return log_density, np.array([1, mean, variance + mean**2, site, site_variance + site**2])

    grid = np.geomspace(1e-5, 0.5, 60)
    peak = max(at(sd)[0] for sd in grid)
    sums = integrate.quad_vec(lambda sd: np.exp(at(sd)[0] - peak) * at(sd)[1], 0, 1, epsrel=1e-10, points=grid)[0]
    means, sds = sums[[1, 3]] / sums[0], np.sqrt(sums[[2, 4]] / sums[0] - (sums[[1, 3]] / sums[0]) ** 2)
    table = analyse(config).tables["quadrature"][:2]
    np.testing.assert_allclose((table["mean"] - means) / sds, 0, atol=1e-4)
    np.testing.assert_allclose(table["sd"], sds, rtol=1e-4)


@pytest.mark.parametrize("method", ["gibbs", "everson_morris"])
@pytest.mark.parametrize("site_sd", [0, 0.003])
def test_draws_agree_with_quadrature(method, site_sd):
    analysis = analyse(pooling_config({"prior.kind": "uniform", "sampler.method": method}, sites=15, site_sd=site_sd))
    run, exact = sample(analysis.model, draws=1500, device="cpu"), analysis.tables["quadrature"]
    draws = run.draws.reported[0, [run.draws.names.index(name) for name in exact["name"]]]
    limit = stats.norm.isf(FAMILY_ERROR / (8 * len(exact)))
    for level, column in [(0.025, "q2.5"), (0.5, "q50"), (0.975, "q97.5")]:
        below = (draws < torch.tensor(exact[column].to_numpy())[:, None, None]).double()
        assert ((below.mean((1, 2)) - level).abs() < limit * mcse_mean(below)).all()


@pytest.mark.parametrize("prior", PRIORS[1:])
@pytest.mark.slow
def test_both_methods_agree_on_three_outcomes(prior):
    config = pooling_config({"prior.kind": prior, "covariates": "x"}, sites=20, pooled=(0, 0, 0), site_sd=0.005)
    runs = [sample(analyse(config, method).model, draws=1000, device="cpu") for method in ({}, EVERSON_MORRIS)]
    assert_same_posterior(runs[0].draws.reported[0], runs[1].draws.reported[0])
    (note,) = runs[1].target.review(runs[1])
    assert note.text.startswith("Importance ESS")
    assert not note.warning


@pytest.mark.parametrize("spatial", [False, True])
def test_a_batch_equals_its_members_one_at_a_time(spatial, generator):
    batch, _ = calibration_study(2, spatial, slice(4))
    state = batch.initial_state(3, generator)
    for replicate, chain in [(0, 0), (3, 2)]:
        alone, _ = calibration_study(2, spatial, slice(replicate, replicate + 1))
        member = {key: value[replicate, chain][None, None] for key, value in state.items()}
        for key in ("log_density", "national", "site_effects"):
            torch.testing.assert_close(rebuilt(alone, member)[key], member[key])


def test_conditionals_are_the_moments_of_the_noise_map(generator):
    model = analyse(pooling_config({"covariates": "x", "increment": 10}, sites=5, pooled=(0, 0))).model
    state = model.initial_state(1, generator)

    def record(national_noise, site_noise):
        values = model.record(rebuilt(model, state | {"national_noise": national_noise, "site_noise": site_noise}))
        return tuple(values[name] for name in ("pooled", "coefficient", "site_effect"))

    zeros = 0 * state["national_noise"], 0 * state["site_noise"]
    jacobians = torch.autograd.functional.jacobian(record, zeros)
    for (mean, sd), centre, (shared, own) in zip(
        model.conditionals(state).values(), record(*zeros), jacobians, strict=True
    ):
        torch.testing.assert_close(mean, centre)
        torch.testing.assert_close(sd.square(), shared.square().sum((-3, -2, -1)) + own.square().sum((-4, -3, -2, -1)))


# What users rely on besides


def test_rao_blackwell_lowers_the_monte_carlo_error():
    """Each of 200 chains is a run of its own, and quadrature gives the truth."""
    analysis = analyse(pooling_config(sites=20, pooled=(0.001,)))
    exact = analysis.tables["quadrature"].iloc[0]
    run = sample(analysis.model, chains=200, draws=50, device="cpu")
    draws, (mean, sd) = run.draws["pooled"][0], (part[0, :, None] for part in run.draws.conditional("pooled"))
    averaged = rao_blackwell(mean, sd)
    for plain, name in [(draws.mean(1), "mean"), ((draws > 0).double().mean(1), "prob_positive")]:
        assert (averaged[name] - exact[name]).square().mean() < (plain - exact[name]).square().mean() / 10
    points = torch.linspace(exact["q2.5"], exact["q97.5"], 41, dtype=torch.float64)
    densities, kernels = mixture_density(mean, sd, points), [stats.gaussian_kde(chain)(points) for chain in draws]
    assert densities.var(0).sum() < np.var(kernels, 0).sum() / 10
    assert torch.trapezoid(densities.mean(0), points) == pytest.approx(0.95, abs=0.003)


@pytest.mark.parametrize(
    ("outcomes", "site_sd", "prior"),
    [(1, 0, "half_normal"), (10, 0, "half_normal"), (10, 0.003, "half_normal"), (10, 0, "uniform")],
)
@pytest.mark.slow
def test_the_default_method_holds_with_no_spread_and_with_ten_outcomes(outcomes, site_sd, prior):
    config = pooling_config({"prior.kind": prior}, sites=40, pooled=(0.005,) * outcomes, site_sd=site_sd)
    run = sample(analyse(config).model, max_draws=3000, device="cpu")
    pooled = summarise(run).filter(regex="^pooled", axis=0)
    assert has_converged(run.diagnostics).all()
    assert not any(count.any() for count in run.chains.failures.values())
    assert (np.abs(pooled["mean"] - 0.005) < stats.norm.isf(FAMILY_ERROR / 20) * pooled["sd"]).all()


def test_everson_morris_says_when_it_is_poor_or_hopeless():
    settings = {"prior.kind": "uniform"} | EVERSON_MORRIS
    with pytest.raises(InputError, match=r"Use sampler\.method gibbs"):
        analyse(pooling_config(settings, sites=200, pooled=(0,) * 10, site_sd=0))
    run = sample(analyse(pooling_config(settings, sites=40, pooled=(0,) * 6)).model, warmup=0, draws=10, device="cpu")
    (note,) = run.target.review(run)
    assert note.warning
    assert "poor" in note.text


@pytest.mark.parametrize("prior", PRIORS)
def test_no_default_depends_on_units(prior):
    config = pooling_config({"prior.kind": prior, "covariates": "x"} | SPATIAL, sites=12)
    rescaled = config["data"]["path"].eval("estimate = estimate * 1000\nse = se * 1000\nx = x + 500")
    runs = [
        sample(analyse(config, units).model, warmup=20, draws=20, device="cpu")
        for units in ({}, {"data.path": rescaled, "increment": 0.001})
    ]
    for name in ("pooled", "site_sd", "i_squared", "site_effect", "spatial_range"):
        torch.testing.assert_close(runs[0].draws[name], runs[1].draws[name], rtol=1e-5, atol=1e-8)
