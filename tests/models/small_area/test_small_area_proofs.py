"""The four proofs for `small_area`, and for `pooling` with neighbours, which has the same sampler."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from bayes_epi.engine.chains import Chains
from bayes_epi.models.batching import Replicate
from bayes_epi.models.small_area.data.assemble import fit_replicates
from bayes_epi.models.small_area.model import SmallAreaModel
from bayes_epi.models.small_area.sampler import blocks
from bayes_epi.models.small_area.sampler.likelihood import StratumCounts
from bayes_epi.models.small_area.study import calibration, replicates
from bayes_epi.ops import in_parts, random
from bayes_epi.parts.areas import departures, marginal
from bayes_epi.parts.areas.overall import POSITION
from bayes_epi.parts.families import FAMILIES, negative_binomial
from bayes_epi.runs import read_settings
from bayes_epi.toolkit import sample
from tests.support.areas import area_config, in_strata, neighbours_pooling
from tests.support.examples import example
from tests.support.proofs import (
    FAMILY_ERROR,
    analyse,
    assert_agrees_with_nuts,
    calibration_p_value,
    joint_log_density,
    log_jacobian,
)

CPU = torch.device("cpu")
CURVE = {"response": {"basis": "spline", "df": 2}}
MATCHED = {"matching": ["month", "weekday"], "confounders": "temp + I(2 * temp) + day_of_year(date)"}
OVERDISPERSED = {"family": "negative_binomial"}
MODELS = {
    "spatial": lambda: area_config({"covariates": "size"}),
    "independent_curve": lambda: area_config(CURVE | {"site_curves": "independent"}),
    "shared_matched": lambda: area_config(MATCHED | {"site_curves": "shared", "family": "poisson"}),
    "separate_strata": lambda: in_strata(area_config({"stratum_curves": "separate", "prior.kind": "inverse_wishart"})),
    "overdispersed_strata": lambda: in_strata(area_config(OVERDISPERSED, dispersion=2)),
    "two_exposures": lambda: area_config({"data.exposure": ["pm", "ozone"], "confounders": "1"}),
}
POOLING = {
    "one_outcome": neighbours_pooling,
    "two_outcomes": lambda: neighbours_pooling({"covariates": "x"}, pooled=(0, 0)),
}


def in_ci(test):
    return pytest.mark.slow(pytest.mark.in_ci(test))


@pytest.fixture
def exact(monkeypatch):
    monkeypatch.setattr(StratumCounts, "day_precision", torch.float64)
    monkeypatch.setattr(marginal, "TOLERANCE", 1e-7)
    monkeypatch.setattr(SmallAreaModel, "burn_in", 0)


def effects_of(model):
    return model.effects if isinstance(model, SmallAreaModel) else model.areas


def dense_covariance(effects, position):
    """S, and a basis of what is orthogonal to the flat columns, from the model's equations."""
    covariance, design = effects.covariance(position), effects.evidence.design[0, 0]
    root, areas = effects.evidence.root.entries.to_dense(), effects.covariates.shape[-2]
    spatial = effects.field.colour(torch.eye(areas).double()) if effects.field else torch.eye(areas).double()
    share, factor, proper = covariance.share[0, 0], covariance.site_factor[0, 0], effects.prior.proper[0, 0]
    between = torch.kron((1 - share) * torch.eye(areas).double() + share * spatial @ spatial.T, factor @ factor.T)
    overall = design @ covariance.spread[0, 0]
    whole = torch.eye(len(design)) + root @ between @ root.T + overall * proper @ overall.T
    return whole, torch.linalg.qr(design[:, proper == 0], "complete").Q[:, int((proper == 0).sum()) :]


def dense_marginal(effects, position):
    """The log density of the evidence with every effect integrated out."""
    if not isinstance(effects, departures.AreaEffects):
        return effects.density(position)["log_density"][0, 0]
    covariance, basis = dense_covariance(effects, position)
    normal = stats.multivariate_normal(cov=basis.T @ covariance @ basis)
    return normal.logpdf(effects.evidence.value[0, 0] @ basis) + effects.log_prior(position)[0, 0]


# 1. Each target against the joint

RAW = ("national_raw", "nuisance", "site_raw", "grounded_field")


def hyperparameters_jacobian(model, state):
    def values(new):
        factor = {"site_factor": effects.covariance(new[POSITION]).site_factor} if "site_factor" in state else {}
        return {name: value for name, value in model.joint_values(new | factor).items() if name not in RAW}

    effects = effects_of(model)
    return log_jacobian(values, state, [POSITION])


@pytest.mark.parametrize("name", MODELS | POOLING)
def test_the_target_of_a_sweep_is_the_joint(name, exact, generator):
    """That is the hyperparameters' marginal density, times the normal that the noise gives, times exp(remainder)."""
    model = analyse((MODELS | POOLING)[name]()).model
    effects, first, gaps, joints = effects_of(model), model.initial_state(1, generator), [], []
    size = first["noise"].shape[-1]
    for _ in range(3):
        position, noise = 0.7 * random.normal(first[POSITION].shape, generator), random.normal((1, 1, size), generator)
        state = first | {POSITION: position, "noise": noise}
        state |= model.blocks[0].at(state) if name in MODELS else effects.place(position, noise)
        probes = torch.cat([0 * noise, torch.eye(size).double()[None], noise], 1)
        placed = effects.place(position.expand(1, size + 2, -1), probes)
        raw = torch.cat([placed[key][0].flatten(1) for key in RAW if key in placed], 1)
        normal = stats.multivariate_normal(raw[0], (raw[1:-1] - raw[0]).T @ (raw[1:-1] - raw[0]))
        target = dense_marginal(effects, position) + normal.logpdf(raw[-1])
        target += float(blocks._remainder(state)) if name in MODELS else 0
        joints.append(joint_log_density(model, state) + hyperparameters_jacobian(model, state))
        gaps.append(joints[-1] - float(target))
    # The solves stop at 1e-7, and their errors add up over some hundred effects.
    assert np.ptp(gaps) < 1e-5 < 1 < np.ptp(joints)


@pytest.mark.parametrize("name", ["spatial", "independent_curve", "two_outcomes"])
def test_with_its_auxiliary_vector_the_hyperparameters_target_is_their_marginal(name, exact, generator):
    effects = effects_of(analyse((MODELS | POOLING)[name]()).model)
    state = effects.start(1, generator)
    size, gaps = state["noise"].shape[-1], []
    wide = effects.covariance(state[POSITION].expand(1, size, -1))
    draws = wide.solve(effects._simulated(wide, torch.eye(size).double()[None]))[0]
    covariance, basis = dense_covariance(effects, state[POSITION])
    torch.testing.assert_close(
        draws.T @ draws, basis @ (basis.T @ covariance @ basis).inverse() @ basis.T, atol=1e-6, rtol=0
    )
    auxiliary = random.normal((1, 1, size), generator) @ draws
    density = effects.density_given(auxiliary, state["solved"])
    for _ in range(3):
        position = random.normal(state[POSITION].shape, generator)
        precision = basis.T @ dense_covariance(effects, position)[0] @ basis
        given = stats.multivariate_normal(cov=precision.inverse()).logpdf(auxiliary[0, 0] @ basis)
        gaps.append(float(density(position)["log_density"] - dense_marginal(effects, position) - given))
    assert np.ptp(gaps) < 1e-8
    with torch.enable_grad():
        assert torch.autograd.gradcheck(
            lambda at: density(at)["log_density"], position.requires_grad_(), eps=1e-4, atol=1e-4
        )


def test_the_rates_and_the_overdispersions_targets_are_the_joint(exact, generator):
    model = analyse(MODELS["overdispersed_strata"]()).model
    rates, state, key = model.sampled_rates, model.initial_state(1, generator), negative_binomial.POSITION
    of_rates, of_overdispersion = [], []
    for _ in range(3):
        new = state | {"log_rate": 0.1 * random.normal(state["log_rate"].shape, generator)}
        of_rates.append(joint_log_density(model, new) - float(rates.rates_log_density(new).sum()))
        new = state | rates.overdispersion.at(random.normal(state[key].shape, generator))[0]
        jacobian = log_jacobian(
            lambda at: rates.overdispersion.joint_values(rates.overdispersion.at(at[key])[0]), new, [key]
        )
        target = rates.overdispersion.log_density(new[key], new, rates.by_stratum).sum()
        of_overdispersion.append(joint_log_density(model, new) + jacobian - float(target))
    assert max(np.ptp(of_rates), np.ptp(of_overdispersion)) < 1e-8


@pytest.mark.parametrize("name", ["spatial", "overdispersed_strata"])
def test_what_the_state_caches_follows_its_moves(name, exact, generator):
    model = analyse(MODELS[name]()).model
    chains = Chains.start(model.blocks, model.initial_state(3, generator))
    for _ in range(4):
        chains.sweep(generator)
    for key, values in model.blocks[0].at(chains.state).items():
        torch.testing.assert_close(chains.state[key], values)


# 2. The whole sweep against the prior


@cache
def calibration_study(family, count=1500):
    """Few events and wide priors, so that the likelihood is far from quadratic. One data set gives the layout."""
    scenario, rng = calibration.Scenario(areas=6, days=10, events=6), np.random.default_rng(0)
    config, _ = example("small_area.prior", {"family": family}, **scenario.model_dump())
    template, examples = analyse(config).model, [calibration.simulate(scenario, rng) for _ in range(count)]
    exposure, counts = (
        np.array([each.tables["daily"][name] for each in examples], float).reshape(count, 6, 10)
        for name in ("pm", "deaths")
    )
    truths = pd.DataFrame([each.truth for each in examples])
    truth = {name: torch.tensor(truths.filter(regex=rf"^{name}\b").to_numpy()) for name in ("cumulative", "site_sd")}
    truth["spatial_share"] = torch.tensor(truths[["spatial_share"]].to_numpy())
    truth = {name: values[:, 0] for name, values in truth.items()}
    truth["site_cumulative"] = torch.tensor(truths.filter(like="site_cumulative").to_numpy())
    if family == "negative_binomial":
        overdispersion = rng.normal(size=(count, 1, 1)) ** 2
        risk = np.exp(truth["site_cumulative"].numpy()[..., None] * exposure)
        risk *= rng.gamma(1 / overdispersion, overdispersion, risk.shape)
        counts = rng.multinomial(scenario.events, risk / risk.sum(-1, keepdims=True)).astype(float)
        truth["overdispersion"] = torch.tensor(overdispersion[:, 0, 0])
    counts = torch.tensor(counts)[..., None]
    stratum = StratumCounts.at_zero(
        FAMILIES[family],
        counts,
        torch.ones_like(counts),
        sites=torch.arange(6),
        columns=torch.tensor(exposure).float()[:, :, None],
        date=torch.zeros_like(counts).long(),
        date_columns=counts.new_zeros(count, 1, 0),
    )
    fit = fit_replicates([[stratum]], template.areas, template.settings, "")
    return SmallAreaModel(template.settings, fit, template.areas, template.terms), truth


def calibrated(family, thin=10, draws=7):
    model, truth = calibration_study(family)
    return calibration_p_value(sample(model, chains=1, warmup=60, draws=draws, thin=thin, device="cpu"), truth)


@in_ci
def test_the_sweep_is_calibrated():
    assert calibrated("poisson") > FAMILY_ERROR


@pytest.mark.slow
def test_so_is_that_of_negative_binomial_counts():
    assert calibrated("negative_binomial", thin=25) > FAMILY_ERROR


@in_ci
def test_calibration_fails_without_the_determinant(monkeypatch):
    given = departures.AreaEffects.density_given
    monkeypatch.setattr(departures.AreaEffects, "density_given", lambda self, a, solved: given(self, 0 * a, solved))
    assert calibrated("poisson", thin=2) < FAMILY_ERROR**2


@pytest.mark.slow
def test_calibration_fails_when_the_exact_likelihood_counts_twice(monkeypatch):
    monkeypatch.setattr(
        blocks, "_remainder", lambda state: 2 * state["log_likelihood"] - state["approximate_log_likelihood"]
    )
    assert calibrated("poisson") < FAMILY_ERROR


# 3. Against NUTS. test_small_area_designs.py has gnm and clogit, and tests/known_answers has JAGS.


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spatial", "overdispersed_strata", "two_outcomes"])
def test_the_posterior_agrees_with_nuts(name):
    assert_agrees_with_nuts(analyse((MODELS | POOLING)[name]()).model, draws=300)


# 4. Fast paths against plain ones, and a batch against its members


@pytest.mark.parametrize("name", ["shared_matched", "overdispersed_strata"])
def test_float32_and_small_parts_give_the_same_likelihood(name, generator, monkeypatch):
    monkeypatch.setattr(SmallAreaModel, "burn_in", 0)
    fast = analyse(MODELS[name]()).model
    state = fast.initial_state(3, generator)
    monkeypatch.setattr(StratumCounts, "day_precision", torch.float64)
    monkeypatch.setattr(in_parts, "PART_VALUES", 1)
    plain = analyse(MODELS[name]()).model
    torch.testing.assert_close(plain.fit.national, fast.fit.national, rtol=1e-4, atol=1e-7)
    torch.testing.assert_close(plain.blocks[0]._exact_log_likelihood(state), state["log_likelihood"], rtol=0, atol=1e-3)


def test_the_approximation_is_the_likelihoods_own_expansion(exact, generator):
    model = analyse(MODELS["separate_strata"]()).model
    counts, state = model.approximation.counts, model.initial_state(1, generator)

    def remainder(size):
        new = state | {"nuisance": size * state["nuisance"]}
        new["site_effects"] = counts.effects + size * (state["site_effects"] - counts.effects)
        return float(model.blocks[0]._exact_log_likelihood(new) - model.effects.log_likelihood(new))

    near, nearer = (remainder(size) - remainder(0) for size in (0.02, 0.01))
    assert near / nearer == pytest.approx(8, rel=0.05)  # so the first term that it lacks is the cubic


@pytest.mark.parametrize("keys", [MATCHED | CURVE, OVERDISPERSED])
def test_a_batch_equals_its_members_one_at_a_time(keys, exact, generator):
    configs = [area_config(keys, seed, events=events) for seed, events in ((0, 0.4), (1, 5))]
    members = [replicates.read(Replicate(read_settings(config, ())), CPU) for config in configs]
    assert members[0].layout == members[1].layout
    batch = replicates.stack([member.content for member in members], CPU)
    position = random.normal((2, 1, batch.effects.size), generator)
    state = batch.initial_state(1, generator) | {POSITION: position}
    state["noise"] = 0 * state["noise"]  # since the rows of the evidence may be turned otherwise
    together = state | batch.blocks[0].at(state)
    for index, config in enumerate(configs):
        alone, own = analyse(config).model, {k: v[index, None] for k, v in state.items()}
        record = alone.record(own | alone.blocks[0].at(own))
        for name, values in batch.record(together).items():
            torch.testing.assert_close(record[name][0], values[index], rtol=1e-4, atol=1e-6)
