"""The four proofs for `multicentre`. The case that JAGS judges is in test_cases.py."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from bayes_epi.config.section import Gamma
from bayes_epi.data.sites import SiteDesign
from bayes_epi.diagnostics.rao_blackwell import rao_blackwell
from bayes_epi.engine.chains import Chains
from bayes_epi.engine.stopping import has_converged
from bayes_epi.models.multicentre.data.chunks import Chunks
from bayes_epi.models.multicentre.data.people import Participants
from bayes_epi.models.multicentre.model import MulticentreModel
from bayes_epi.models.multicentre.sampler import coefficient_block, exposure_block
from bayes_epi.models.multicentre.sampler.coefficient_block import (
    CoefficientPrior,
    after_change,
    integrate_sites,
    site_conditional,
)
from bayes_epi.models.multicentre.settings import MulticentreSettings
from bayes_epi.ops import random
from bayes_epi.ops.linalg import matmul, matvec
from bayes_epi.toolkit import sample, summarise
from tests.support.examples import example, multicentre_config
from tests.support.proofs import (
    FAMILY_ERROR,
    analyse,
    assert_agrees_with_nuts,
    assert_same_posterior,
    calibration_p_value,
    joint_log_density,
    log_jacobian,
    normal_log_density,
)

VARIANTS = {
    "default": {},
    "notes": {"prior": {"coefficient_precision": {"shape": 0.01, "rate": 1e-6}, "effect_sd": 0.002}},
    "covariates": {"covariates": "height", "error_multiplier": 2},
}


@pytest.fixture(params=VARIANTS)
def swept(request, generator):
    """A model where one centre lacks a subgroup and another has one person, and two of its states."""
    config = multicentre_config(VARIANTS[request.param], sites=6, people=90)
    table = config["data"]["path"].query("centre != 'c1' or group == 'A'")
    table = table[(table["centre"] != "c2") | ~table["centre"].duplicated()]
    model = analyse(config, {"data.path": table.assign(height=table["centre"].str[1].astype(int) ** 2)}).model
    chains, states = Chains.start(model.blocks, model.initial_state(1, generator)), []
    for _ in range(2):
        for _ in range(5):
            chains.sweep(generator)
        states.append(chains.state)
    return model, *states


def assert_moves_with_the_joint(model, state, other, keys, log_density, joint=joint_log_density):
    moved = state | {key: other[key] for key in keys}
    change = joint(model, moved) - joint(model, state)
    assert abs(change) > 1e-4
    assert float(log_density(moved) - log_density(state)) == pytest.approx(change, abs=1e-8)


def sites_given_the_rest(model, state):
    mean = matmul(model.coefficients.design, state["national"])
    return site_conditional(*model.coefficients.weighted_products(state), mean, state["log_spread"].exp())


def joint_without_sites(model, state):
    """On the scale of log τ."""
    jacobian = state["log_spread"].sum() * (-2 if model.prior.precision else 1)
    return joint_log_density(model, state) + float(
        jacobian - normal_log_density(sites_given_the_rest(model, state), state["site_raw"])
    )


def centre_evidence(model, state):
    return integrate_sites(*model.coefficients.weighted_products(state), state["log_spread"].exp())


# 1. Each block against the joint


def test_the_sites_coefficients(swept):
    model, state, _ = swept
    conditional = sites_given_the_rest(model, state)
    assert_moves_with_the_joint(*swept, ["site_raw"], lambda s: normal_log_density(conditional, s["site_raw"]))


def test_the_shared_coefficients(swept):
    model, state, _ = swept
    conditional = model.coefficients.national_conditional(*centre_evidence(model, state))
    assert_moves_with_the_joint(
        *swept, ["national"], lambda s: normal_log_density(conditional, s["national"].flatten(-2)), joint_without_sites
    )


def test_the_spreads_one_after_another(swept):
    model, state, other = swept
    information, shift = centre_evidence(model, state)
    score, total = shift - matvec(information, matmul(model.coefficients.design, state["national"])), 0
    for term, points in enumerate(torch.stack([state["log_spread"], other["log_spread"]], -1).unbind(-2)):
        density = model.coefficients.spread_density(term, points[..., 0], information[..., 0, 0], score[..., 0], points)
        total += density.diff().sum()
        information, score = after_change(information, score, (2 * points).exp().diff()[..., 0])
    assert_moves_with_the_joint(*swept, ["log_spread"], lambda s: 0 if s is state else total, joint_without_sites)


def test_the_precisions_and_their_prior(swept):
    model, state, _ = swept
    block = model.precisions
    squares = block.residual_squares(state)

    def conditional(s):
        return (
            torch.distributions.Gamma(*block.conditional(s["precision_position"], squares))
            .log_prob(s["precision"])
            .sum()
        )

    def joint_without_precisions(model, s):
        log_shape, log_variance = s["precision_position"][0, 0]
        return joint_log_density(model, s) + float(2 * log_shape + log_variance - conditional(s))

    def marginal(s):
        return block.log_density(*s["precision_position"].split(1, -1), squares)

    assert_moves_with_the_joint(*swept, ["precision"], conditional)
    assert_moves_with_the_joint(*swept, ["precision_position"], marginal, joint_without_precisions)


def test_the_exposures(swept):
    model, state, _ = swept

    def target(s):
        noise, block = s["exposure_noise"], model.exposures
        return (exposure_block.log_likelihood(*block.standardised(state), block.exposure(noise)) - noise**2 / 2).sum()

    assert_moves_with_the_joint(*swept, ["exposure_noise"], target)


@pytest.mark.parametrize("move", ["all_rescaled", "sites_rescaled"])
def test_rescaling_slopes_with_exposures(swept, move, generator):
    """The ratio is the joint's change and the Jacobian, and the opposite δ leads back."""
    model, state, _ = swept
    variance = random.uniform(state["exposure_noise"].shape, generator)
    block, state = model.rescaling, state | {"exposure.variance": variance}
    sites = (model.chunks.sites,) if move == "sites_rescaled" else ()
    change = 0.2 * random.normal((1, 1, *sites, model.chunks.subgroups), generator)
    keys = ["national", "log_spread", "site_raw", "exposure_noise"]

    def moved(start, change):
        means = matmul(block.design, start["national"])
        start = start | {"site_coefficients": means + start["log_spread"].exp()[..., None, :] * start["site_raw"]}
        there, log_ratio = getattr(block, move)(block.point(start), change)
        return start | there, float(log_ratio.detach().sum())

    def joint(s):
        return joint_log_density(model, s) + float(s["log_spread"].sum()) * (-2 if model.prior.precision else 1)

    there, log_ratio = moved(state, change)
    jacobian = log_jacobian(lambda s: {key: moved(s, change)[0][key] for key in keys}, state, keys)
    assert log_ratio == pytest.approx(joint(there) - joint(state) + jacobian, abs=1e-8)
    assert (there["exposure_noise"] - state["exposure_noise"]).abs().max() > 0.01
    torch.testing.assert_close(moved(there, 0 * change)[0]["site_coefficients"], there["site_coefficients"])
    torch.testing.assert_close({key: moved(there, -change)[0][key] for key in keys}, {key: state[key] for key in keys})


@pytest.mark.parametrize(("relative_error", "is_used"), [(0.05, False), (0.5, True)])
def test_rescaling_is_used_where_the_error_is_much_of_the_outcomes_variance(relative_error, is_used):
    model = analyse(multicentre_config(people=1000, effect=-0.05, relative_error=relative_error)).model
    assert (model.rescaling in model.blocks) == is_used


# 2. The whole sweep against the prior

REPLICATES, SIZES = 2000, (1, 4, 7, 12)


def calibration_study(gamma_prior, replicates=slice(None)):
    """The confounders' flat priors are on locations, so any fixed true value serves for them."""
    rng, site = np.random.default_rng(0), np.repeat(np.arange(len(SIZES)), SIZES)
    group, kriged = np.arange(len(site)) % 2, rng.lognormal(0, 0.5, len(site))
    confounders = np.column_stack([np.ones(len(site)), rng.normal(size=len(site))])
    shape, rate = rng.gamma(6, 1 / 2, (2, REPLICATES))
    precision = rng.gamma(shape[:, None], 1 / rate[:, None], (REPLICATES, len(SIZES)))
    spread = rng.gamma(3, 1, (REPLICATES, 4)) ** -0.5 if gamma_prior else np.abs(rng.normal(0, 0.5, (REPLICATES, 4)))
    national = rng.normal(size=(REPLICATES, 4)) * [0, 0, 1, 1]
    sites = national[:, None] + spread[:, None] * rng.normal(size=(REPLICATES, len(SIZES), 4))
    exposure = kriged * rng.lognormal(0, 0.5, (REPLICATES, len(site)))
    mean = (sites[:, site, :2] * confounders).sum(-1) + sites[:, site, 2 + group] * exposure
    outcome = rng.normal(mean, precision[:, site] ** -0.5)[replicates]
    people = Participants(site, group, outcome.T, kriged, 0.5 * kriged, confounders, [], site)
    chunks = Chunks.of(people, torch.device("cpu"), range(len(SIZES)))
    chunks = replace(chunks, outcome=chunks.outcome[0].movedim(-1, 0).contiguous())
    data = {"path": pd.DataFrame(), "site": "", "outcome": "", "exposure": "", "exposure_sd": "s", "subgroup": "g"}
    settings = MulticentreSettings(
        model="multicentre", data=data, prior={"precision_parameters": {"shape": 6, "rate": 2}}
    )
    scale, national_precision, centres = (torch.tensor(x).double() for x in ([0.5] * 4, [0, 0, 1, 1], [0, 0]))
    prior = CoefficientPrior(scale, Gamma(shape=3, rate=1) if gamma_prior else None, national_precision)
    labels = {"site": list("abcd"), "subgroup": ["A", "B"], "term": ["intercept", "z"]}
    model = MulticentreModel(settings, chunks, labels, SiteDesign.constant(4, torch.device("cpu")), prior, 1, centres)
    truth = {"effect": national[:, 2:], "coefficient": national[:, :2], "site_effect": sites[..., 2:]}
    truth |= {"site_sd": spread[:, 2:], "coefficient_site_sd": spread[:, :2], "residual_sd": precision**-0.5}
    return model, {name: torch.tensor(v[replicates]) for name, v in (truth | {"precision_shape": shape}).items()}


def calibrate(gamma_prior):
    model, truth = calibration_study(gamma_prior)
    assert model.rescaling in model.blocks
    return calibration_p_value(sample(model, chains=1, warmup=60, draws=7, thin=12, device="cpu"), truth)


@pytest.mark.slow
@pytest.mark.parametrize("gamma_prior", [pytest.param(False, marks=pytest.mark.in_ci), True])
def test_the_sweep_is_calibrated(gamma_prior):
    assert calibrate(gamma_prior) > FAMILY_ERROR


@pytest.mark.slow
@pytest.mark.in_ci
def test_calibration_fails_when_the_outcome_does_not_inform_the_exposure(monkeypatch):
    monkeypatch.setattr(exposure_block, "log_likelihood", lambda residuals, slopes, exposure: 0 * exposure)
    assert calibrate(False) < FAMILY_ERROR


# 3. Against something that we did not write


@pytest.mark.slow
def test_it_agrees_with_nuts():
    overrides = {"confounders": "1", "prior.precision_parameters": {"shape": 4, "rate": 1}}
    assert_agrees_with_nuts(
        analyse(multicentre_config(overrides, sites=4, people=40, effect=(-0.05,))).model, draws=300
    )


# 4. Fast paths against dense ones, and batches against single fits


def test_kept_cross_products_equal_those_of_the_whole_design(swept):
    model, state, _ = swept
    chunks, exposure = model.chunks, model.exposures.exposure(state["exposure_noise"])[0, 0]
    slopes = exposure[..., None] * torch.eye(2).double()[chunks.subgroup, None]
    rows = torch.cat([chunks.confounders[0, 0], slopes, chunks.outcome[0, 0, ..., None]], -1)
    dense = torch.stack([torch.einsum("pli,plj->ij", *[rows[chunks.site == site]] * 2) for site in range(chunks.sites)])
    kept = chunks.cross_products(state["exposure_products"])
    for ours, expected in zip(kept, (dense[:, :-1, :-1], dense[:, :-1, -1], dense[:, -1, -1]), strict=True):
        torch.testing.assert_close(ours[0, 0], expected)


def test_a_batch_equals_its_members_one_at_a_time(generator, monkeypatch):
    batch, _ = calibration_study(False, slice(4))
    state = Chains.start(batch.blocks, batch.initial_state(3, generator)).state
    monkeypatch.setattr(coefficient_block.random, "normal", lambda shape, _: torch.full(tuple(shape), 0.3).double())
    monkeypatch.setattr(coefficient_block.random, "uniform", lambda shape, _: torch.full(tuple(shape), 0.4).double())
    monkeypatch.setattr(coefficient_block.random, "gamma", lambda shape, _: shape)
    together = Chains(batch.blocks, state)
    together.sweep(generator)
    for replicate, chain in [(0, 0), (3, 2)]:
        model, _ = calibration_study(False, slice(replicate, replicate + 1))
        alone = Chains(model.blocks, {key: value[replicate, chain][None, None] for key, value in state.items()})
        alone.sweep(generator)
        for key, value in alone.state.items():
            torch.testing.assert_close(value[0, 0], together.state[key][replicate, chain])


@pytest.mark.slow
def test_a_list_of_multipliers_equals_separate_runs():
    config = multicentre_config(sites=6, people=300)
    together = sample(analyse(config, {"error_multiplier": [0, 2]}).model, draws=800, device="cpu")
    assert together.draws.names[:3] == ["effect[A, M=0]", "effect[A, M=2]", "effect[B, M=0]"]
    for index, multiplier in enumerate([0, 2]):
        alone = sample(analyse(config, {"error_multiplier": multiplier}).model, draws=800, seed=1, device="cpu")
        assert_same_posterior(alone.draws.reported[0], together.draws.reported[0, index::2])


# What users rely on besides


def test_a_multiplier_of_zero_is_no_error_exactly():
    model = analyse(multicentre_config({"error_multiplier": [0, 1]})).model
    exposure = model.exposures.exposure(sample(model, warmup=0, draws=4, device="cpu").chains.state["exposure_noise"])
    assert (exposure[0] == model.chunks.exposure[0]).all()
    assert (exposure[1] != model.chunks.exposure[0]).any()


@pytest.mark.parametrize("effect", [pytest.param(-0.05, marks=pytest.mark.slow), -0.5])
def test_far_starts_are_forgotten_in_the_default_warm_up(effect, generator):
    config, truth = example("multicentre", effect=(effect,), people=1500, relative_error=0.2)
    model = analyse(config).model
    start = model.exposures.exposure(model.initial_state(4, generator)["exposure_noise"])
    np.testing.assert_allclose(start.sum((0, 2, 3)) / model.chunks.exposure.sum(), [1, 0.2, 5, 25])
    draws = sample(model, draws=500, device="cpu").draws["effect"][0]
    limit = (
        stats.norm.isf(FAMILY_ERROR / 16) * draws.std(1).mean()
    )  # within chains, so that a stuck one cannot widen it
    assert ((draws[:, :50].mean(1) - draws.mean()).abs() < limit).all()
    assert abs(draws.mean() - truth["effect"]) < limit


@pytest.mark.slow
def test_rao_blackwell_agrees_with_the_draws_and_lowers_their_error():
    run = sample(analyse(multicentre_config(sites=8, people=600)).model, device="cpu")
    assert has_converged(run.diagnostics).all()
    for name in ("effect", "effect_difference", "coefficient", "site_effect"):
        plain = summarise(run).filter(regex=rf"^{name}\[", axis=0)
        averaged = {key: value.flatten().numpy() for key, value in rao_blackwell(*run.draws.conditional(name)).items()}
        assert (np.abs(averaged["mean"] - plain["mean"]) < stats.norm.isf(FAMILY_ERROR / 50) * plain["mcse_mean"]).all()
        np.testing.assert_allclose(averaged["sd"], plain["sd"], rtol=4 / np.sqrt(plain["ess_bulk"].min()))
        assert (averaged["mcse_mean"] / plain["mcse_mean"]).mean() < 1


def test_the_default_prior_does_not_depend_on_units():
    config = multicentre_config()
    table = config["data"]["path"].eval(
        "log_rr = 1000 * log_rr + 5\npm = pm / 1000\npm_sd = pm_sd / 1000\nz1 = 1.8 * z1 + 32"
    )
    runs = [
        sample(analyse(config, units).model, warmup=10, draws=10, device="cpu")
        for units in ({}, {"data.path": table, "increment": 0.01})
    ]
    for name in ("effect", "site_sd", "site_effect", "residual_sd"):
        torch.testing.assert_close(1000 * runs[0].draws[name], runs[1].draws[name], rtol=1e-5, atol=1e-5)
