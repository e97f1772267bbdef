"""A study's batch must be the very posteriors that `fit` would sample, side by side."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from bayes_epi.config.sampler import SamplerSettings
from bayes_epi.engine.batch_stopping import sample_batch
from bayes_epi.engine.block import Block, Step
from bayes_epi.engine.chains import Chains
from bayes_epi.engine.target import Quantity, Target
from bayes_epi.models import find_model
from bayes_epi.models.batching import Replicate
from bayes_epi.models.sources.study.plug_in import PluggedIn
from bayes_epi.models.sources.study.replicates import weigh_together
from bayes_epi.models.surface import exposure
from bayes_epi.ops import random
from bayes_epi.parts.families import binomial
from bayes_epi.studies.batches import Batches
from bayes_epi.studies.scenarios import scenarios_of
from bayes_epi.studies.settings import StudySettings
from bayes_epi.toolkit import sample
from tests.support.proofs import FAMILY_ERROR, assert_same_posterior

CPU = torch.device("cpu")
SERIES = {"sites": 3, "days": 90, "curve": [0.02, 0.01]}
COMPONENTS = {"sites": 3, "days": 90, "sparse_sites": 2, "threshold": 2}
CENTRES = {"sites": 6, "people": 150, "confounders": 1}
PEOPLE = {"people": 50, "monitors": 8}
SPECIES = {"sources": 2, "species": 5, "days": 25}
KNOWN_SDS = {"exposure.surface": {"sd": 1, "noise_sd": 0.1}}
KRIGED = {"exposure.surface": {"kind": None, "spacing": None, "extent": None, "range": 1, "sd": 1, "noise_sd": 0.1}}
CASES = {
    "lag": ("distributed_lag", SERIES, {}),
    "lag_profile": ("distributed_lag", SERIES, {"likelihood": "profile", "prior.kind": "inverse_wishart"}),
    "curve": ("distributed_lag.temperature", {"sites": 3, "days": 365}, {"response.reference": "minimum"}),
    "pollutants": ("distributed_lag.pollutants", {"sites": 3, "days": 90}, {"increment": "iqr"}),
    "matched": ("distributed_lag.case_crossover", {"sites": 3, "days": 90, "events": 0.5}, {}),
    "weekly": ("distributed_lag", SERIES | {"step": "week"}, {}),
    "expected": ("distributed_lag", SERIES | {"sparse_sites": 2}, {"impute": {"order": 1, "predictors": "temp"}}),
    "joint_days": ("distributed_lag", SERIES | {"sparse_sites": 2}, {"impute": {"order": 1, "method": "joint"}}),
    "components": ("distributed_lag.components", COMPONENTS, {"impute": {"order": 1}}),
    "components_joint": (
        "distributed_lag.components",
        COMPONENTS,
        {"impute": {"order": 1, "method": "joint"}, "matching": "month", "confounders": "1"},
    ),
    "lag_negative_binomial": ("distributed_lag", SERIES | {"dispersion": 2}, {"family": "negative_binomial"}),
    "joint_days_negative_binomial": (
        "distributed_lag",
        SERIES | {"sparse_sites": 2, "dispersion": 2},
        {"family": "negative_binomial", "impute": {"order": 1, "method": "joint"}},
    ),
    "lag_levels": ("distributed_lag.regions", {"sites": 6, "regions": 3, "days": 90}, {}),
    "pooling": ("pooling", {"sites": 12, "pooled": [0.1, 0.2]}, {"covariates": "region"}),
    "nested": ("pooling", {"sites": 12, "levels": {"country": 5}, "strata": 2}, {}),
    "spatial": ("pooling", {"sites": 12, "spatial_range": 300}, {}),
    "areas": ("small_area", {"areas": 6, "days": 60, "events": 3, "curve": [0.02]}, {"confounders": "temp"}),
    "centres": ("multicentre", CENTRES, {"error_multiplier": 2}),
    "convolution": ("surface", {"monitors": 8, "days": 4, "missing": 0.3}, {"surface.covariates": "x"}),
    "own_grid": ("surface", {"monitors": 8}, {"surface.spacing": None}),
    "process": ("surface", {"monitors": 8}, {"surface": {"kind": None, "spacing": None, "extent": None}}),
    "dense": ("cohort", PEOPLE, KNOWN_SDS | {"increment": "iqr"}),
    "sparse": (
        "cohort",
        PEOPLE,
        KNOWN_SDS | {"exposure.prior": {"kind": "sparse", "neighbours": 3, "order": "maximin"}},
    ),
    "windows": ("cohort", PEOPLE | {"days": 6, "window": 3}, KRIGED | {"exposure.prior.kind": "independent"}),
    "joint": ("cohort", PEOPLE, {"exposure.surface.noise_sd": 0.1, "exposure.prior.kind": "joint"}),
    "logistic": ("cohort", PEOPLE | {"people": 150, "family": "binomial"}, KNOWN_SDS),
    "sources": ("sources", SPECIES, {}),
    "sources_negative_binomial": ("sources", SPECIES, {"family": "negative_binomial"}),
}


def replicates_of(simulator, simulation, fit, count=3, change=lambda example, index: example):
    study = StudySettings(simulator=simulator, simulation=simulation, fit=fit, replicates=count)
    (scenario,) = scenarios_of(study)
    examples = [change(scenario.simulate(index), index) for index in range(count)]
    return [Replicate(scenario.settings(example, "default", 0)) for example in examples]


def alone(replicate):
    return find_model(replicate.settings.model).prepare(replicate.settings, CPU).model


def least_squares(outcome, columns):
    design = np.column_stack([columns, np.ones(len(outcome))])
    coefficients, (squares,), *_ = np.linalg.lstsq(design, outcome)
    return coefficients, np.sqrt(
        squares / (len(design) - design.shape[1]) * np.linalg.inv(design.T @ design).diagonal()
    )


def swept(target, state, generator):
    chains = Chains(target.blocks, state)
    chains.sweep(generator)
    return target.record(chains.state) | {name: x for name, x in chains.state.items() if name.endswith("log_density")}


@pytest.mark.parametrize("case", CASES)
def test_a_sweep_of_the_batch_is_a_sweep_of_each_fit(case, generator, monkeypatch):
    data = replicates_of(*CASES[case], count=5 if case == "own_grid" else 3)
    batches, taken = Batches(data, CPU), []
    while found := batches.take():
        taken.append(found)
    batch, target = max(taken, key=lambda found: len(found[0].members))
    assert len(batch.members) == len(data) or (case == "own_grid" and len(batch.members) > 1)
    single = alone(data[max(batch.members)])
    if case in ("dense", "sparse", "windows", "joint"):  # the coordinates only condition the sampler
        ours, theirs = target.samplers[""], single.samplers[""]
        theirs.centre, theirs.scale = ours.centre[-1:], ours.scale[-1:]
    if case == "joint":  # these priors are scaled by a first stage that was sampled
        theirs.regression = replace(theirs.regression, effect_sd=ours.regression.effect_sd[-1:])
    state = Chains.start(target.blocks, target.initial_state(3, generator)).state
    monkeypatch.setattr(random, "normal", lambda shape, _: torch.full(tuple(shape), 0.3).double())
    monkeypatch.setattr(random, "uniform", lambda shape, _: torch.full(tuple(shape), 0.2).double())
    monkeypatch.setattr(random, "gamma", lambda shape, _: shape)
    monkeypatch.setattr(binomial, "polya_gamma", lambda tilt, _: 1 / (4 + tilt.abs()))
    together = swept(target, state, generator)
    own, other = (swept(single, {name: x[[at]] for name, x in state.items()}, generator) for at in (-1, 0))
    torch.testing.assert_close({name: together[name][-1:] for name in own}, own, rtol=1e-4, atol=1e-7)
    first = target.quantities[0].name
    assert not torch.allclose(together[first][:1], other[first], rtol=1e-4, atol=1e-7)


def test_surfaces_fitted_together_give_the_cohort_that_fit_gives(monkeypatch):
    data, calls, fit_fields = replicates_of("cohort", PEOPLE, {}), [], exposure.fit_fields
    monkeypatch.setattr(exposure, "fit_fields", lambda *given: calls.append(len(given[0])) or fit_fields(*given))
    _, target = Batches(data, CPU).take()
    Batches(data, CPU)
    assert calls == [3]
    ours, theirs = target.priors["dense"], alone(data[2]).priors["dense"]
    sds = [prior.factor[-1, 0].square().sum(-1).sqrt() for prior in (ours, theirs)]
    # Each stands on 400 effective draws or more, which give a mean to 0.05 SD.
    tolerance, apart = 4 * 0.05 * 2**0.5, ((ours.mean - theirs.mean).abs() / sds[1]).flatten(1).amax(1)
    assert apart[2] < tolerance < apart[:2].min()
    assert (sds[0] / sds[1]).log().abs().max() < tolerance


def test_a_known_exposure_gives_least_squares():
    data = replicates_of("cohort", {"people": 300}, {"known_exposure": "true_exposure"}, count=2)
    draws = sample(Batches(data, CPU).take()[1], warmup=100, draws=300, device="cpu").draws["effect"]
    people = data[1].settings.data.path
    (slope, *_), (se, *_) = least_squares(people["outcome"], people[["true_exposure", "z"]])
    assert_same_posterior(draws[1:], torch.tensor(slope + se * np.random.default_rng(0).standard_t(297, (1, 4, 5000))))


def test_plugged_in_contributions_give_least_squares():
    simulation = SPECIES | {"days": 300, "family": "gaussian"}
    data = replicates_of("sources", simulation, {"increment": 10}, count=2)
    columns = [replicate.settings.data.path for replicate in data]
    known = torch.tensor(np.array([table[["s1", "s2"]].T for table in columns]))[:, None]
    draws = sample(PluggedIn(Batches(data, CPU).take()[1], known), warmup=10, draws=300, device="cpu").draws["effect"]
    mean, se = least_squares(columns[1]["outcome"], columns[1][["s1", "s2", "temp"]])
    exact = 10 * (mean[:2, None, None] + se[:2, None, None] * np.random.default_rng(0).standard_t(296, (2, 4, 5000)))
    assert_same_posterior(draws[1], torch.tensor(exact))


@pytest.mark.slow
def test_candidates_with_different_zeros_weigh_together_as_they_do_alone():
    def marked(example, index):
        return replace(
            example, config=example.config | {"sources": {"a": {"marker": "s1"}, "b": {"marker": second[index]}}}
        )

    second = ["s2", "s3"]
    models = [alone(each) for each in replicates_of("sources", SPECIES, {"candidate_draws": 300}, 2, marked)]
    together, own = weigh_together(models), weigh_together(models[1:])
    tolerance = stats.norm.isf(FAMILY_ERROR / 2) * together.error[1].hypot(own.error[0])
    with_the_first_zeros = weigh_together([alone(replicates_of("sources", SPECIES, {"candidate_draws": 300}, 2)[1])])
    gaps = (together.log_marginal[1] - torch.cat([own.log_marginal, with_the_first_zeros.log_marginal])).abs()
    assert gaps[0] < tolerance < gaps[1]


def test_a_replicate_that_loses_a_site_is_fitted_alone_and_a_hopeless_one_is_named():
    def spoil(example, index):
        table = example.tables["daily"]
        table.loc[(table["site"] == "s1") & (index == 1) | (index == 3), "deaths"] = 0
        return example

    batches, sites = Batches(replicates_of("distributed_lag", SERIES, {}, 4, spoil), CPU), {}
    while found := batches.take():
        sites[tuple(found[0].members)] = list(found[1].sites)
    assert sites == {(0, 2): ["s1", "s2", "s3"], (1,): ["s2", "s3"]}
    assert list(batches.faults) == [3]
    assert "has no events" in batches.faults[3]


class Autoregressions(Target, Block):
    name, quantities = "x", (Quantity("x"),)

    def __init__(self, memories):
        self.blocks, self.memory = [self], torch.tensor(memories).double()[:, None]

    def initial_state(self, chains, generator):
        return {"x": random.normal((len(self.memory), chains), generator)}

    def step(self, state, generator):
        return Step({"x": self.memory * state["x"] + random.normal(state["x"].shape, generator)})

    def record(self, state):
        return state


def test_each_replicate_stops_by_its_own_diagnostics_and_stragglers_are_handed_back():
    ended = {}

    def take(run, positions):
        ended.update(dict.fromkeys(positions, run.draws.count))

    assert sample_batch(Autoregressions([0, 0.8, 1]), SamplerSettings(warmup=0, max_draws=3000), CPU, take) == []
    assert ended[0] < ended[1] < ended[2] == 3000
    assert sample_batch(Autoregressions([0] * 9 + [1]), SamplerSettings(warmup=0), CPU, take) == [9]
    assert sample_batch(Autoregressions([0] * 9 + [1]), SamplerSettings(warmup=0, draws=450), CPU, take) == []
    assert set(ended.values()) == {450}
