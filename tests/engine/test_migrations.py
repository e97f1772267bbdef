"""Checkpoints of format 1 become states of the present form."""

import shutil
from pathlib import Path

import pytest
import torch

import bayes_epi
from bayes_epi.engine.files import FORMAT_VERSION
from bayes_epi.job import Job
from bayes_epi.result import Result
from tests.support.examples import lag_config

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # no run this short converges
FORMAT_1 = Path(__file__).parents[1] / "stored" / "format_1"
STATE_FILE = "checkpoint/state.pt"


def restored_state(folder, monkeypatch, overrides=None):
    """The state from which `resume` would go on."""
    states = []

    def stop(job, folder, run, *rest):
        states.append(run.chains.state)
        raise InterruptedError

    monkeypatch.setattr(Job, "complete", stop)
    with pytest.raises(InterruptedError):
        bayes_epi.resume(folder, {"sampler.draws": 12} | (overrides or {}), quiet=True)
    return states[0]


@pytest.mark.parametrize("name", ["impute_expected", "impute_joint"])
def test_the_laplace_approximations_tuning_takes_its_present_keys(name, tmp_path, monkeypatch):
    folder = shutil.copytree(FORMAT_1 / name, tmp_path / name) / "run"
    stored = torch.load(folder / STATE_FILE)["run"]["state"]
    assert {"autoregression_stand_in_centre", "autoregression_stand_in_root"} < stored.keys()
    expected = {key.replace("stand_in_", "laplace_"): values for key, values in stored.items()}
    state = restored_state(folder, monkeypatch)
    assert state.keys() - expected.keys() == {"autoregression_order.step"}
    assert {"autoregression_laplace_centre", "autoregression_site_effects", "variance", "imputed"} < state.keys()
    for key in state.keys() & expected.keys():
        torch.testing.assert_close(state[key], expected[key], rtol=0, atol=0)


@pytest.mark.parametrize(("version", "offset_left"), [(1, 0), (FORMAT_VERSION, 500)])
def test_a_profiles_remainder_is_computed_anew_after_format_1_only(version, offset_left, tmp_path, monkeypatch):
    """Format 1 measured it from another constant. Left so, it could have every proposal rejected."""
    config = lag_config({"likelihood": "profile", "sampler.warmup": 2, "sampler.draws": 4, "checks.draws": 0})
    for step in ("_derive", "_write_report"):
        monkeypatch.setattr(Result, step, lambda self: None)
    bayes_epi.fit(config, out=tmp_path, quiet=True)
    saved = torch.load(tmp_path / STATE_FILE)
    right = saved["run"]["state"]["remainder"].clone()
    saved["run"]["state"]["remainder"] += 500
    torch.save(saved | {"format_version": version}, tmp_path / STATE_FILE)
    state = restored_state(tmp_path, monkeypatch, {"data.path": config["data"]["path"]})
    torch.testing.assert_close(state["remainder"], right + offset_left, rtol=0, atol=1e-8)
