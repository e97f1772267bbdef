"""The four proofs for `distributed_lag`. The real-data cases are in test_cases.py."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from bayes_epi.data.sites import SiteDesign
from bayes_epi.engine.chains import Chains
from bayes_epi.models.distributed_lag.model import LagModel
from bayes_epi.models.distributed_lag.settings import LagModelSettings
from bayes_epi.parts.families import Poisson
from bayes_epi.parts.families.first_stage import SiteSeries, fit_sites
from bayes_epi.parts.families.laplace import FullLikelihood
from bayes_epi.parts.priors.tapered import TaperedFactor, tapered_factor
from bayes_epi.parts.two_level.hierarchy import TwoLevelNormal
from bayes_epi.toolkit import ess_bulk, sample, summarise
from tests.support.examples import lag_config
from tests.support.proofs import (
    FAMILY_ERROR,
    analyse,
    assert_agrees_with_nuts,
    calibration_p_value,
    joint_in_coordinates,
    rebuilt,
)

BOTH_ESTIMATED = {"national_sd": {"half_normal": 0.004}, "site_sd": {"half_normal": 0.002}}
SIZES = pd.DataFrame({"site": [f"s{n}" for n in range(1, 7)], "size": [3, 1, 4, 1, 5, 9]})
VARIANTS = {
    "tapered": {},
    "both_estimated": {"prior": BOTH_ESTIMATED | {"site_taper": 0.3}, "family": "poisson"},
    "spline": {"lags": {"max": 4, "basis": "spline", "df": 3}},
    "uniform_bins": {"prior.kind": "uniform", "lags": {"max": 2, "basis": "bins", "starts": [0, 1]}},
    "inverse_wishart": {"prior": {"kind": "inverse_wishart", "national_sd": 0.01}},
    "one_site": {"data.select": {"site": "s1"}},
    "covariates": {"covariates": "size", "site_data": {"path": SIZES, "site": "site"}},
    "aliased": {"confounders": "temp + I(2 * temp)"},
    "strata_shared": {"stratum_curves": "shared"},
    "strata_separate": {"covariates": "size", "site_data": {"path": SIZES, "site": "site"}},
}


def dense_omega(taper, smoothing, lags):
    lag = np.arange(lags)
    m, v = np.exp(-smoothing[..., None] * lag), np.exp(-taper[..., None] * lag / 2)
    r = np.sqrt(m**2 + (1 - m) ** 2)
    u = v * (1 - m) / r
    return np.eye(lags) * ((v * m / r) ** 2)[..., None] + u[..., None] * u[..., None, :]


# 1. Each block's target against the joint


@pytest.mark.parametrize("likelihood", ["full", "profile", "normal"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_the_blocks_target_is_the_joint(variant, likelihood, generator, monkeypatch):
    """The blocks sample p̃(h) N(z) exp(remainder). Every value that they cache comes from real sweeps."""
    monkeypatch.setattr(FullLikelihood, "day_precision", torch.float64)
    overrides = {"confounders": "temp", "likelihood": likelihood} | VARIANTS[variant]
    model = analyse(lag_config(overrides, sites=6, days=60, events=3, strata=1 + ("strata" in variant))).model
    noises = ["national_noise", "site_noise"] + ["nuisance_noise"] * (likelihood == "full")
    chains, gaps, targets = Chains.start(model.blocks, model.initial_state(1, generator)), [], []
    for _ in range(4):
        chains.sweep(generator)
        state = chains.state
        target = state["log_density"] - sum(state[key].square().sum() for key in noises) / 2
        targets.append(float(target + state.get("remainder", torch.zeros(1)).sum()))
        keys = [key for key in ("site_prior", "national_prior", *noises) if state[key].numel()]
        gaps.append(joint_in_coordinates(model, state, keys, lambda values: rebuilt(model, values)) - targets[-1])
    assert np.ptp(gaps) < 1e-8 < np.ptp(targets)


# 2. The whole sweep against the prior

REPLICATES, SITES, DAYS, LAGS = 2000, 3, 24, 2


def draw_tapered(rng):
    rates = {"national": rng.uniform(0.05, 0.75, (2, REPLICATES)), "site": rng.uniform(0.2, 0.8, (2, REPLICATES))}
    sds = {"national": np.abs(rng.normal(0, 0.4, REPLICATES)), "site": np.abs(rng.normal(0, 0.3, REPLICATES))}
    covariances = [sds[level][:, None, None] ** 2 * dense_omega(*rates[level], LAGS) for level in sds]
    truth = {f"{level}_sd": sds[level] for level in sds}
    truth |= {f"{level}_{name}": rates[level][i] for level in sds for i, name in enumerate(["taper", "smoothing"])}
    return {"national_sd": {"half_normal": 0.4}, "site_sd": {"half_normal": 0.3}}, *covariances, truth


def draw_inverse_wishart(rng):
    site = stats.invwishart(6, 0.2 * np.eye(LAGS)).rvs(REPLICATES, rng)
    truth = {"lag_site_sd": np.sqrt(site.diagonal(0, 1, 2)), "cumulative_site_sd": np.sqrt(site.sum((1, 2)))}
    return (
        {"kind": "inverse_wishart", "df": 6, "scale_matrix": 0.2, "national_sd": 0.3},
        0.09 * np.eye(LAGS),
        site,
        truth,
    )


def calibration_study(draw_prior, likelihood, replicates=slice(None)):
    """A flat prior on each stratum's log rate is the same as conditioning on its total, and so is profiling it.

    So multinomial counts with fixed totals calibrate both, although a flat prior cannot be drawn from.
    """
    rng = np.random.default_rng(0)
    prior, national_covariance, site_covariance, truth = draw_prior(rng)
    national = rng.normal(size=(REPLICATES, 1, LAGS)) @ np.linalg.cholesky(national_covariance).mT
    curves = national + rng.normal(size=(REPLICATES, SITES, LAGS)) @ np.linalg.cholesky(site_covariance).mT
    exposure = 2 * rng.exponential(size=(SITES, DAYS, LAGS))
    risk = np.exp(np.einsum("stl,rsl->rst", exposure, curves)).reshape(REPLICATES, SITES, 2, -1)
    counts = torch.tensor(rng.multinomial(3, risk / risk.sum(-1, keepdims=True)).reshape(-1, 1, SITES, DAYS)).double()
    strata = np.broadcast_to(np.eye(2).repeat(DAYS // 2, 0), (SITES, DAYS, 2))
    columns = torch.tensor(np.concatenate([strata, exposure], -1))[None, None]
    fits = fit_sites(SiteSeries(columns, counts[replicates], torch.ones_like(counts[:1]), LAGS), Poisson)
    data = {"path": pd.DataFrame(), "date": "", "outcome": "", "exposure": ""}
    settings = {"lags": {"max": LAGS - 1}, "prior": prior, "family": "poisson", "likelihood": likelihood}
    design = SiteDesign.constant(SITES, torch.device("cpu"))
    model = LagModel(LagModelSettings(model="distributed_lag", data=data, **settings), fits, list("abc"), design)
    truth |= {"lag_effect": national[:, 0], "cumulative": national.sum((1, 2)), "site_lag_effect": curves}
    # Selecting on the data leaves calibration intact. The product leaves such sites out too.
    sound = (fits.kept.all(-1) & fits.converged).all(-1)[:, 0].numpy()
    if not sound.all():
        return calibration_study(draw_prior, likelihood, np.arange(REPLICATES)[replicates][sound])
    return model, {name: torch.tensor(value[replicates]) for name, value in truth.items()}


def skewness_statistic(fits, curves):
    """The likelihood's cubic term. The parameters' own ranks hardly notice whether it is respected."""
    mean = fits.fitted.mean
    change = torch.einsum(
        "rstl,rslcd->rstcd", fits.design[:, 0, ..., -LAGS:], curves - fits.estimate[:, 0, ..., None, None]
    )
    return (mean[:, 0, ..., None, None] * change**3).sum((1, 2))


def calibrate(draw_prior, likelihood):
    model, truth = calibration_study(draw_prior, likelihood)
    assert len(truth["cumulative"]) > 0.9 * REPLICATES
    run = sample(model, chains=2, warmup=120, draws=4, thin=20, device="cpu")
    curves = run.draws["site_lag_effect"]
    truth["fit"] = skewness_statistic(model.fits, truth["site_lag_effect"][..., None, None])[..., 0, 0]
    return calibration_p_value(run, truth, fit=skewness_statistic(model.fits, curves))


@pytest.mark.parametrize(
    ("draw_prior", "likelihood"),
    [
        (draw_tapered, "full"),
        (draw_inverse_wishart, "full"),
        pytest.param(draw_tapered, "profile", marks=pytest.mark.slow),
    ],
)
def test_the_sweep_is_calibrated(draw_prior, likelihood):
    assert calibrate(draw_prior, likelihood) > FAMILY_ERROR


@pytest.mark.slow
@pytest.mark.in_ci
def test_the_sweep_with_many_tries_is_calibrated(monkeypatch):
    """A batch this large would not take them by itself."""
    monkeypatch.setattr(TwoLevelNormal, "tries", lambda self, chains: 4)
    assert calibrate(draw_tapered, "full") > FAMILY_ERROR


@pytest.mark.slow
@pytest.mark.in_ci
def test_calibration_fails_when_the_likelihood_is_left_uncorrected(monkeypatch):
    monkeypatch.setattr(FullLikelihood, "remainder", lambda self, effects, noise: 0 * effects.sum(-1))
    assert calibrate(draw_tapered, "full") < FAMILY_ERROR


@pytest.mark.slow
def test_calibration_fails_when_a_prior_is_wrong(monkeypatch):
    right = TaperedFactor.log_density
    monkeypatch.setattr(TaperedFactor, "log_density", lambda self, position: 1.5 * right(self, position))
    assert calibrate(draw_tapered, "full") < FAMILY_ERROR


# 3. Against something that we did not write


@pytest.mark.slow
def test_rare_events_agree_with_nuts():
    overrides = {"confounders": "temp", "lags.max": 1, "prior": {"national_sd": 0.02, "site_sd": {"half_normal": 0.01}}}
    assert_agrees_with_nuts(analyse(lag_config(overrides, sites=2, days=100, events=0.3)).model)


# 4. Fast paths against dense ones, and batches against single fits


@pytest.mark.parametrize(("taper", "smoothing"), [(0.2, 0.3), (0.8, 0.8), (0.05, 0.05), (0.0, 0.0)])
def test_the_closed_form_factor_gives_omega(taper, smoothing):
    factor = tapered_factor(*torch.tensor([taper, smoothing], dtype=torch.float64), 40)
    np.testing.assert_allclose(factor @ factor.T, dense_omega(np.array(taper), np.array(smoothing), 40), rtol=1e-10)
    if taper == 0.2:
        known = [0.8187308, 0.6703200, 0.1553616, 0.3177591]
        np.testing.assert_allclose((factor @ factor.T)[[1, 2, 1, 2], [1, 2, 2, 3]], known, atol=1e-7)


@pytest.mark.parametrize("likelihood", ["full", "profile"])
def test_a_batch_equals_its_members_one_at_a_time(likelihood, generator, monkeypatch):
    monkeypatch.setattr(FullLikelihood, "day_precision", torch.float64)
    batch, _ = calibration_study(draw_tapered, likelihood, slice(4))
    state = Chains.start(batch.blocks, batch.initial_state(3, generator)).state
    for replicate, chain in [(0, 0), (3, 2)]:
        alone, _ = calibration_study(draw_tapered, likelihood, slice(replicate, replicate + 1))
        member = {key: value[replicate, chain][None, None] for key, value in state.items()}
        again = Chains.start(alone.blocks, rebuilt(alone, member)).state
        for key in ("log_density", "national", "site_effects", "remainder"):
            torch.testing.assert_close(again[key], member[key])


@pytest.mark.parametrize("events", [0.3, 8, 5000])
def test_float32_is_enough_for_the_days(events, generator, monkeypatch):
    config = lag_config({"confounders": "weekday + trend(7) + ns(temp, 6)", "lags.max": 13}, days=5000, events=events)
    model = analyse(config).model
    state = Chains.start(model.blocks, model.initial_state(20, generator)).state
    monkeypatch.setattr(FullLikelihood, "day_precision", torch.float64)
    exact = analyse(config).model.likelihood.remainder(state["site_effects"], state["nuisance_noise"])
    # Each day's term rounds in proportion to the root of its mean, and their sum is about half the columns.
    rounding = torch.finfo(torch.float32).eps * (model.fits.counts.sum(-1).sqrt() + model.fits.design.shape[-1])
    assert 0 < ((state["remainder"] - exact).abs() / rounding).max() < 1


def test_a_tapered_spline_is_the_papers_penalised_spline():
    """Section 2.5: the curve is U D Uᵀ (U D Uᵀ + Σ)⁻¹ θ̂, with D from equation 8."""
    prior = {"national_sd": 0.002, "national_taper": 0.3, "national_smoothing": 0.4}
    config = lag_config({"lags": {"max": 7}, "prior": prior, "likelihood": "normal", "family": "poisson"}, sites=1)
    free = analyse(config).model.fits
    model = analyse(config, {"lags.basis": "spline", "lags.df": 4}).model
    basis, estimate, covariance = model.terms.terms[0].basis.numpy(), free.estimate[0, 0, 0], free.covariance[0, 0, 0]
    projected = basis @ np.linalg.pinv(basis)
    penalty = projected @ (0.002**2 * dense_omega(np.array(0.3), np.array(0.4), 8)) @ projected
    expected = 10 * penalty @ np.linalg.solve(penalty + covariance.numpy(), estimate.numpy())
    summary = summarise(sample(model, warmup=0, draws=500, device="cpu")).filter(like="lag_effect", axis=0)
    assert (np.abs(summary["mean"] - expected) < stats.norm.isf(FAMILY_ERROR / 16) * summary["mcse_mean"]).all()


# What users rely on besides


@pytest.mark.parametrize("prior", ["tapered", "uniform", "inverse_wishart"])
def test_no_default_depends_on_units(prior):
    config = lag_config({"prior.kind": prior}, sites=10)
    in_milligrams = {"data.path": config["data"]["path"].eval("pm = pm / 1000"), "increment": 0.01}
    runs = [sample(analyse(config, units).model, warmup=20, draws=20, device="cpu") for units in ({}, in_milligrams)]
    torch.testing.assert_close(runs[0].draws.reported, runs[1].draws.reported, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    ("lags", "order"), [({"basis": "bins", "starts": [1, 2, 4]}, 1), ({"basis": "polynomial", "degree": 2}, 3)]
)
def test_lag_effects_are_for_one_day_whatever_the_basis(lags, order):
    run = sample(analyse(lag_config({"lags": {"min": 1, "max": 7} | lags})).model, warmup=5, draws=5, device="cpu")
    assert run.draws.names[1:8] == [f"lag_effect[{lag}]" for lag in range(1, 8)]
    curve = run.draws["lag_effect"][0]
    torch.testing.assert_close(curve.sum(0), run.draws["cumulative"][0])
    assert curve[3:].diff(order, 0).abs().max() < 1e-12 < curve.diff(1, 0).abs().max()


@pytest.mark.slow
def test_it_mixes_at_three_events_in_ten_days():
    config = lag_config(
        {"confounders": "weekday + trend(7) + ns(temp, 6)", "lags.max": 13}, sites=10, days=1461, events=0.3
    )
    run = sample(analyse(config).model, draws=500, device="cpu")
    assert ess_bulk(run.draws["lag_effect"]).min() > 400
    assert ess_bulk(run.draws["site_cumulative"]).min() > 200
