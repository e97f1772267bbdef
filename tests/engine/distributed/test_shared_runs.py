"""Runs on three workers against runs in one process, in memory."""

import math
from itertools import count
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch

from bayes_epi import InputError
from bayes_epi.engine.distributed.divisions import BySite
from bayes_epi.engine.distributed.shared_run import start_run
from bayes_epi.engine.distributed.site_share import SiteShare
from bayes_epi.engine.distributed.workers import ALONE, Workers
from bayes_epi.engine.run import Observer, Run
from bayes_epi.engine.sites import Streams
from bayes_epi.job import Job
from bayes_epi.models.distributed_lag.imputation.report import checks
from bayes_epi.models.distributed_lag.imputation.sampler.scores import TRIES
from bayes_epi.models.distributed_lag.imputation.sampler.vecchia import Patterns
from bayes_epi.models.small_area.model import SmallAreaModel
from bayes_epi.models.small_area.sampler.likelihood import StratumCounts
from bayes_epi.ops import random
from bayes_epi.parts.families.laplace import FullLikelihood
from bayes_epi.runs import read_settings
from tests.support.areas import area_config, in_strata
from tests.support.examples import (
    in_regions,
    lag_config,
    multicentre_config,
    pooling_config,
    sparse_config,
    strata_config,
    with_ozone,
)
from tests.support.proofs import assert_same_posterior
from tests.support.workers import on_workers


def unlike_sites(overrides):
    """Five sites that differ in length and in their numbers of columns. The third has no events."""
    config = sparse_config({"confounders": "weekday + trend(9)"} | overrides, sites=5, sparse_sites=3, days=150)
    table = config["data"]["path"]
    table.loc[table["site"] == "s3", "deaths"] = 0
    config["data"]["path"] = table[(table["site"] != "s4") | (table["date"] < "2001-04-15")]
    return config


def two_imputed(overrides):
    return with_ozone(strata_config(TWO_IMPUTED | overrides, sites=4, sparse_sites=2))


def one_worker_loses_its_site():
    config = lag_config({"likelihood": "normal"})
    table = config["data"]["path"]
    table.loc[table["site"] == "s1", "deaths"] = 0
    return config


CURVE = {"response": {"basis": "spline", "df": 2}}
ONE_LAG = {"lags.max": 0}
WISHART = {"prior.kind": "inverse_wishart"}
CHECKED = {"attributable": {"above": 20, "cut": 5}, "family": "poisson", "checks.log_likelihood": True}
JOINT = {"impute": {"method": "joint", "order": 2}}
TWO_IMPUTED = {
    "data.exposure": ["pm", "ozone"],
    "exposures.ozone": {"lags": {"max": 0}, "response": {"basis": "spline", "df": 2}},
    "impute": {"order": 1},
    "attributable": {"above": 20},
}
IN_STEP = {
    "lag": lambda: lag_config(sites=5),
    "lag_gradients": lambda: lag_config(WISHART | {"lags.max": 3, "likelihood": "profile"}, sites=4),
    "lag_one_site": lambda: lag_config(sites=1),
    "lag_dealt_again": one_worker_loses_its_site,
    "strata_shared": lambda: strata_config(CHECKED | {"stratum_curves": "shared"}, sites=4),
    "strata_spare_worker": lambda: strata_config(CHECKED | {"stratum_curves": "shared"}, sites=2),
    "strata_negative_binomial": lambda: strata_config(CHECKED | {"family": "negative_binomial"}, sites=4, dispersion=2),
    "strata_separate": lambda: strata_config(CHECKED),
    "levels": lambda: in_regions(lag_config(sites=6)),
    "levels_of_curves_and_strata": lambda: in_regions(strata_config(CURVE | {"stratum_curves": "shared"}, sites=6)),
    "expected": lambda: unlike_sites({}),
    "expected_from_daily": lambda: sparse_config({"impute": {"learn_from": "daily", "order": 2}}),
    "expected_shared_strata": lambda: two_imputed({"stratum_curves": "shared"}),
    "expected_separate_strata": lambda: two_imputed({"matching": "month"}),
    "areas": lambda: area_config(ONE_LAG | {"attributable.above": 20}),
    "areas_separate_strata": lambda: in_strata(
        area_config(
            ONE_LAG | CHECKED | {"family": "negative_binomial", "stratum_curves": "separate", "site_curves": "shared"}
        )
    ),
    "multicentre": lambda: multicentre_config({"error_multiplier": [0, 1]}),
    "multicentre_rescaled": lambda: multicentre_config(relative_error=0.6, effect=-0.1),
    "multicentre_spare_worker": lambda: multicentre_config({"checks.log_likelihood": True}, sites=2),
}
MANY = {"sampler.chains": 50, "sampler.warmup": 60, "sampler.draws": 60}
POSTERIORS = {
    "lag": lambda: lag_config(MANY | {"likelihood": "normal"}, sites=5),
    "lag_spare_worker": lambda: lag_config(MANY, sites=2),
    "joint": lambda: unlike_sites(MANY | JOINT | {"sampler.chains": 16}),
    "multicentre": lambda: multicentre_config(MANY),
    "chains": lambda: pooling_config(MANY, sites=8, pooled=(0, 0)),
    "chains_spare_worker": lambda: lag_config({"sampler": {"chains": 2, "draws": 300, "share": "chains"}}),
}


def begin(config, workers):
    job = Job.prepare(read_settings(config, ()), workers)
    return job.analysis, start_run(job.analysis.model, job.settings.sampler, job.device, workers)


class Clock(Observer):
    sweeps = 0

    def after_sweep(self, run):
        self.sweeps = run.iteration


@patch.object(FullLikelihood, "day_precision", torch.float64)
@patch.object(Patterns, "precision", torch.float64)
@patch.object(StratumCounts, "day_precision", torch.float64)
@patch.object(SmallAreaModel, "burn_in", 1)
def sample_in_step(workers, name):
    """With a site's noise the same wherever the site is held, any sharing must give the very same chains."""
    real, clock = {name: getattr(random, name) for name in ("normal", "uniform", "gamma")}, Clock()

    proposals = count()

    def wave(shape):
        by_chain = (clock.sweeps + 1.7 * torch.arange(shape[1]).double()).sin()
        return by_chain.reshape(-1, *[1] * (len(shape) - 2)).expand(*shape).clone()

    def normal(shape, generator):
        if isinstance(generator, Streams):
            return real["normal"](shape, generator)
        if layouts and shape[4:] == (TRIES,):  # scores alike at every site would collapse their spread into rounding
            sites = model.data.sites
            whole = torch.Generator().manual_seed(next(proposals))
            return sites.share.cut(real["normal"]((*shape[:2], len(sites.names), *shape[3:]), whole))
        # The missing days' noise has no site axis, and its meaning depends on which sites lie side by side.
        return wave(shape) * (shape[2:] not in missing_days)

    def uniform(shape, generator):
        return real["uniform"](shape, generator) if isinstance(generator, Streams) else 0.5 + 0.4 * wave(shape)

    def gamma(shape, generator):
        return real["gamma"](shape, generator) if isinstance(generator, Streams) else shape + wave(shape.shape)

    def two_streams(run, device):
        return Streams.seeded(device, run.settings.seed, 0)

    config = IN_STEP[name]()
    config["sampler"] |= {"chains": 3, "warmup": 4, "draws": 6}
    job = Job.prepare(read_settings(config, ()), workers)
    analysis, model = job.analysis, job.analysis.model
    layouts = [each.model.layout for each in model.imputed] if "expected" in name else []
    missing_days = [layout.missing.shape for layout in layouts if layout.is_real.any()]
    with (
        patch.multiple(random, normal=normal, uniform=uniform, gamma=gamma),
        patch.object(Run, "_new_generator", two_streams),
    ):
        run = start_run(job._target(), job.settings.sampler, job.device, workers).complete([clock])
        # Only the simulated data sets come from another source of noise.
        of_fit = job._check_fit(run).tables
    with patch.object(checks, "SamplerSettings", lambda **_: job.settings.sampler):
        tables = analysis.tables | analysis.model.final_tables(run)
    tables |= {name: table.filter(regex="^(?!simulated|p_value)") for name, table in of_fit.items()}
    found = {"state": run.snapshot()["state"], "tables": tables, "notes": analysis.notes}
    return found | {"draws": workers.is_first and run.draws.take_unsaved(), "held": run.chains.state}


def posterior(workers, name):
    run = begin(POSTERIORS[name](), workers)[1].complete()
    return run.draws.reported[0] if workers.is_first else None


def fail_at_one_site(workers):
    """The last worker meets a NaN in one chain."""
    analysis, run = begin(lag_config({"likelihood": "normal", "sampler.warmup": 0, "sampler.draws": 5}), workers)
    block, before = analysis.model.blocks[0], run.chains.state["national"]
    step = block.step

    def broken(state, generator):
        moved = step(state, generator)
        moved.values["site_effects"][:, 1] += math.nan if workers.rank == 2 else 0
        return moved

    with patch.object(block, "step", broken):
        run.complete()
    stayed = (run.chains.state["national"] == before).flatten(2).all(-1)[0].tolist()
    return stayed, run.chains.failures["effects"][0].tolist()


def refuse_together(workers):
    config, messages = lag_config({"confounders": "log(temp + 100)"}), []
    config["data"]["path"].loc[250, "temp"] = -200
    for faulty in (config, lag_config({"sampler.seed": workers.rank}), lag_config(events=20 + workers.rank)):
        with pytest.raises(InputError) as error:
            begin(faulty, workers)
        messages.append(str(error.value))
    return messages


def take_over(workers, snapshot):
    """The snapshot of a run that has restored one, or else has run."""
    _, run = begin(unlike_sites(JOINT | {"sampler.warmup": 2, "sampler.draws": 4}), workers)
    run.restore(snapshot) if snapshot else run.complete()
    return run.snapshot()


def everything(workers, snapshot):
    return {
        "in_step": {name: sample_in_step(workers, name) for name in IN_STEP},
        "chains": posterior(workers, "chains"),
        "failure": fail_at_one_site(workers),
        "refusals": refuse_together(workers),
        "taken_over": take_over(workers, snapshot),
    }


@pytest.fixture(scope="module")
def three():
    """Starting workers is slow, so they do it all at once."""
    return on_workers(3, everything, take_over(ALONE, None))


@pytest.mark.parametrize("name", IN_STEP)
def test_with_the_same_noise_shared_sites_give_the_same_chains_and_tables(three, name):
    shared, alone = three[0]["in_step"][name], sample_in_step(ALONE, name)
    for part in ("draws", "state"):
        assert shared[part].keys() == alone[part].keys()
        for key, values in alone[part].items():
            size = float(values.abs().max()) if values.numel() else 0
            torch.testing.assert_close(shared[part][key], values, rtol=0, atol=1e-7 * size, msg=lambda m: f"{key}: {m}")  # noqa: B023
    assert shared["notes"] == alone["notes"]
    assert shared["tables"].keys() == alone["tables"].keys()
    for key in alone["tables"].keys() - {"daily_only"}:  # which is a run of its own
        pd.testing.assert_frame_equal(shared["tables"][key], alone["tables"][key], rtol=1e-7)


def test_each_worker_holds_only_its_own_sites(three):
    assert [own["in_step"]["lag"]["held"]["nuisance_noise"].shape[2] for own in three] == [2, 2, 1]
    assert sum(own["in_step"]["multicentre"]["held"]["precision"].shape[2] for own in three) == 5


def test_uneven_shares_of_the_chains_give_the_posterior_of_one_process(three):
    assert_as_one_process(three[0]["chains"], "chains")


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in POSTERIORS if name != "chains"])
def test_the_posterior_is_that_of_one_process(name):
    assert_as_one_process(on_workers(3, posterior, name)[0], name)


def assert_as_one_process(shared, name):
    alone = posterior(ALONE, name)
    assert shared.shape == alone.shape
    assert len(shared[0, :, -1].unique()) == shared.shape[1]
    assert_same_posterior(shared, alone)


def test_a_failure_at_one_worker_holds_that_chain_back_in_all(three):
    assert [own["failure"] for own in three] == [([False, True, False, False], [0, 5, 0, 0])] * 3


def test_bad_input_at_one_worker_stops_all_with_its_message(three):
    for formula, settings, data in (own["refusals"] for own in three):
        assert "at site 's2'" in formula
        assert "different settings" in settings
        assert "different data" in data


def test_the_missing_days_keep_their_values_when_the_sites_are_shared_anew(three):
    shared, first = three[0]["taken_over"], take_over(ALONE, None)
    for snapshot in (shared, take_over(ALONE, shared)):
        torch.testing.assert_close(snapshot["state"], first["state"], rtol=0, atol=0)


def test_the_deal_balances_the_work():
    work = np.random.default_rng(0).lognormal(7, 1, 57)
    hands = SiteShare.deal(Workers(0, 4), work).hands
    assert sorted(np.concatenate(hands)) == list(range(57))
    least = min(work[hand].sum() for hand in hands)
    assert all(work[hand].sum() - work[hand].min() <= least for hand in hands)  # no site would be better off moved


def test_workers_that_drift_apart_are_noticed():
    model = begin(lag_config(), ALONE)[0].model
    model.site_share = SiteShare.deal(Workers(0, 2), [1, 1, 1])
    parts = [{"national": np.array([1.0, 0.0])}, {"national": np.array([1.0, 1e-15])}]
    assert BySite(model).whole(parts)["national"].tolist() == [1, 0]
    with pytest.raises(InputError, match="no longer agree on 'national'"):
        BySite(model).whole([*parts, {"national": np.array([1.0, 1e-5])}])


@pytest.mark.parametrize("config", [pooling_config, lambda keys: lag_config(keys | {"sampler.method": "nuts"})])
def test_only_some_samplers_can_share_out_sites(config):
    with pytest.raises(InputError, match="cannot share out sites"):
        begin(config({"sampler.share": "sites"}), ALONE)
