"""The runs that serve a main one are logged, and resume."""

import signal

import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import bayes_epi
from bayes_epi.config.sampler import SamplerSettings
from bayes_epi.engine.run import Run
from bayes_epi.job import Job
from bayes_epi.models.sources.sampler import marginal_likelihood
from bayes_epi.result import Result

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHORT = {"sampler.warmup": 2, "sampler.draws": 4, "checks.draws": 0}
STAGE = {"warmup": 6, "max_draws": 6}
CASES = {
    "surface": ("cohort", {"people": 40, "monitors": 8}, {"exposure.surface": {"kernel": "exponential"}}, "surface"),
    "daily_only": ("distributed_lag", {"sites": 3, "sparse_sites": 1, "days": 100}, {"confounders": "1"}, "daily_only"),
    "candidate_1_source": (
        "sources",
        {"sources": 2, "species": 5, "days": 30},
        {"sources": {"min": 1, "max": 2}, "candidate_draws": 100},
        "candidates",
    ),
}


@pytest.fixture(autouse=True)
def short_stages(monkeypatch):
    for module in (
        "surface.exposure",
        "distributed_lag.imputation.report.checks",
        "sources.sampler.marginal_likelihood",
    ):
        monkeypatch.setattr(f"bayes_epi.models.{module}.SamplerSettings", lambda **own: SamplerSettings(**own | STAGE))
    monkeypatch.setattr(marginal_likelihood, "BRIDGE_DRAWS", 4)
    monkeypatch.setattr(Result, "_write_report", lambda self: None)


@pytest.mark.parametrize(
    "stage", ["surface", *(pytest.param(name, marks=pytest.mark.slow) for name in list(CASES)[1:])]
)
def test_a_stage_is_logged_and_goes_on_from_where_it_was_stopped(stage, tmp_path, monkeypatch):
    model, scenario, overrides, table = CASES[stage]
    config = bayes_epi.simulate(model, scenario, out=tmp_path / "data")
    unbroken = bayes_epi.fit(config, SHORT | overrides, out=tmp_path / "unbroken", quiet=True)
    board = unbroken.folder / "tensorboard" / stage
    assert {"r_hat/worst", "ess/least"} < set(EventAccumulator(str(board)).Reload().Tags()["scalars"])
    tags = EventAccumulator(str(board / "chain_0")).Reload().Tags()["scalars"]
    assert {tag.partition("/")[0] for tag in tags} == {"trace", "acceptance"}

    advance, sweeps = Run._advance, []

    def stop_in_the_stage(run):
        advance(run)
        if run.settings.warmup == STAGE["warmup"]:
            sweeps.append(run.iteration)
            if len(sweeps) == 9:
                signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Run, "_advance", stop_in_the_stage)
    with pytest.raises(KeyboardInterrupt, match="resume"):
        bayes_epi.fit(config, SHORT | overrides, out=tmp_path / "run", quiet=True)
    resumed = bayes_epi.resume(tmp_path / "run", quiet=True)
    assert sweeps[:12] == list(range(1, 13))
    pd.testing.assert_frame_equal(resumed.tables[table], unbroken.tables[table])
    pd.testing.assert_frame_equal(resumed.summary(), bayes_epi.load(unbroken.folder).summary())

    sweeps.clear()
    bayes_epi.resume(tmp_path / "run", {"sampler.draws": 5}, quiet=True)
    assert not sweeps


@pytest.mark.parametrize("existed", [False, True])
def test_bad_input_after_a_stage_leaves_the_folder_free(existed, tmp_path, monkeypatch):
    model, scenario, overrides, _ = CASES["surface"]
    config, out = bayes_epi.simulate(model, scenario, out=tmp_path / "data"), tmp_path / "run"
    if existed:
        out.mkdir()

    def refuse(job):
        assert (out / "checkpoint/stages").exists()
        raise bayes_epi.InputError("No room.")

    with monkeypatch.context() as patch, pytest.raises(bayes_epi.InputError, match="No room"):
        patch.setattr(Job, "require_memory", refuse)
        bayes_epi.fit(config, SHORT | overrides, out=out, quiet=True)
    assert out.exists() == existed
    assert bayes_epi.fit(config, SHORT | overrides, out=out, quiet=True).folder == out
