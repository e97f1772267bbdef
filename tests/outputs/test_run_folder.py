"""Outputs, checkpoints and resuming, through the public verbs."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import bayes_epi
from bayes_epi import InputError
from bayes_epi.engine.checkpoint import _load
from bayes_epi.engine.files import FORMAT_VERSION
from bayes_epi.outputs.run_folder import RunFolder
from tests.support.examples import lag_config

pytestmark = pytest.mark.filterwarnings("ignore:NOT CONVERGED")
SHORT = {"sampler.warmup": 30, "sampler.draws": 120, "sampler.checkpoint_every": 20, "sampler.device": "cpu"}
COMMAND = [sys.executable, "-m", "bayes_epi"]


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    scenario = {"sites": 3, "days": 200, "curve": [0.02, 0.01]}
    return bayes_epi.simulate("distributed_lag", scenario, out=tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="module")
def unbroken(config, tmp_path_factory):
    return bayes_epi.fit(config, SHORT, out=tmp_path_factory.mktemp("unbroken"), quiet=True)


@pytest.fixture
def copy(unbroken, tmp_path):
    return shutil.copytree(unbroken.folder, tmp_path / "copy")


def summary_bytes(folder):
    return (folder / "summary.csv").read_bytes()


def events(folder):
    return EventAccumulator(str(folder / "tensorboard")).Reload()


def start_fit(config, folder, until):
    overrides = [f"{key}={value}" for key, value in SHORT.items()]
    process = subprocess.Popen(
        [*COMMAND, "fit", config, *overrides, "--out", folder],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    while not (folder / until).exists():
        assert process.poll() is None, process.communicate()
        time.sleep(0.002)
    return process


def test_the_summary_is_what_arviz_makes_of_the_posterior(unbroken):
    header = b"name,mean,sd,q2.5,q50,q97.5,prob_positive,mcse_mean,ess_bulk,ess_tail,r_hat\n"
    assert summary_bytes(unbroken.folder).startswith(header)
    data = arviz.from_netcdf(unbroken.folder / "posterior.nc")
    columns = ["mean", "sd", "mcse_mean", "ess_bulk", "ess_tail", "r_hat"]
    theirs = arviz.summary(data, round_to="none").loc[unbroken.summary().index, columns]
    np.testing.assert_allclose(unbroken.summary()[columns], theirs, rtol=1e-9)
    curves = data.posterior["site_lag_effect"]
    assert curves.dims == ("chain", "draw", "site", "lag")
    assert list(curves["site"]) == ["s1", "s2", "s3"]
    np.testing.assert_allclose(curves.sum("lag"), data.posterior["site_cumulative"])
    pd.testing.assert_frame_equal(bayes_epi.load(unbroken.folder).summary(), unbroken.summary(), check_exact=True)


def test_a_short_run_says_first_that_it_has_not_converged(unbroken):
    assert not unbroken.converged
    assert repr(unbroken).startswith("NOT CONVERGED")
    page = (unbroken.folder / "report.html").read_text(encoding="utf-8")
    assert re.search(r"<body[^>]*>\s*<p[^>]*>NOT CONVERGED", page)
    assert page.count('src="data:image/png') == page.count("src=") >= 4
    assert "href=" not in page


def test_tensorboard_has_its_tags(unbroken):
    main, chain = (
        events(unbroken.folder).Tags(),
        EventAccumulator(str(unbroken.folder / "tensorboard/chain_3")).Reload(),
    )
    assert {"r_hat/cumulative", "r_hat/worst", "ess/lag_effect[0]", "ess/least"} <= set(main["scalars"])
    assert "posterior/cumulative" in main["histograms"]
    assert main["images"] == ["lag_curve"]
    assert main["tensors"] == ["config/text_summary"]
    assert {"acceptance/national", "acceptance/sites", "trace/cumulative"} <= set(chain.Tags()["scalars"])
    assert not any("site_cumulative" in tag for tag in chain.Tags()["scalars"] + main["scalars"])
    last = chain.Scalars("trace/cumulative")[-1]
    assert last.step == 150
    assert last.value == pytest.approx(float(unbroken.posterior["cumulative"][3, -1]))


@pytest.mark.parametrize("moment", ["config.yaml", "checkpoint/draws-000001.pt", "posterior.nc"])
def test_resuming_after_sigkill_changes_no_byte(config, unbroken, tmp_path, moment):
    process = start_fit(config, tmp_path, until=moment)
    process.kill()
    process.communicate()
    assert not (tmp_path / "summary.csv").exists()
    resumed = bayes_epi.resume(tmp_path, quiet=True)
    assert summary_bytes(tmp_path) == summary_bytes(unbroken.folder)
    assert resumed.posterior.equals(unbroken.posterior)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_first(config, unbroken, tmp_path, number):
    process = start_fit(config, tmp_path, until="checkpoint/state.pt")
    process.send_signal(number)
    _, errors = process.communicate()
    assert process.returncode == 128 + number
    assert errors.startswith("Stopped and saved")
    stopped_at = torch.load(tmp_path / "checkpoint/state.pt")["run"]["iteration"]
    traced = EventAccumulator(str(tmp_path / "tensorboard/chain_0")).Reload().Scalars("trace/cumulative")
    assert stopped_at - 5 < traced[-1].step <= stopped_at
    bayes_epi.resume(tmp_path, quiet=True)
    assert summary_bytes(tmp_path) == summary_bytes(unbroken.folder)


@pytest.mark.slow
def test_a_run_survives_a_crash_at_every_write(config, unbroken, tmp_path, monkeypatch):
    """Each attempt dies at the first write that no attempt has died at, so the run creeps through them all."""
    crashed, replace = set(), Path.replace

    def crash_once(source, path):
        write = (path.name, len(list(tmp_path.glob("checkpoint/draws-*"))) * (path.name == "state.pt"))
        if write not in crashed:
            crashed.add(write)
            raise OSError(28, "No space left on device")
        return replace(source, path)

    monkeypatch.setattr(Path, "replace", crash_once)
    while not (tmp_path / "summary.csv").exists():
        try:
            if (tmp_path / "config.yaml").exists():
                bayes_epi.resume(tmp_path, quiet=True)
            else:
                bayes_epi.fit(config, SHORT | {"sampler.checkpoint_every": 60}, out=tmp_path, quiet=True)
        except OSError:
            continue
    assert len(crashed) >= 13
    assert summary_bytes(tmp_path) == summary_bytes(unbroken.folder)


def test_drawing_more_equals_a_longer_run_and_loses_nothing(config, unbroken, copy, tmp_path):
    bayes_epi.resume(copy, ["sampler.draws=150"], quiet=True)
    longer = bayes_epi.fit(config, SHORT | {"sampler.draws": 150}, out=tmp_path / "longer", quiet=True)
    assert summary_bytes(copy) == summary_bytes(longer.folder)
    assert (copy / "summary_120_draws.csv").read_bytes() == summary_bytes(unbroken.folder)


def test_a_resumed_run_stops_where_an_unbroken_one_does(config, tmp_path):
    settings = {"likelihood": "normal", "sampler.warmup": 100, "sampler.device": "cpu"}
    whole = bayes_epi.fit(config, settings, out=tmp_path / "whole", quiet=True)
    bayes_epi.fit(config, settings | {"sampler.max_draws": 130}, out=tmp_path / "parts", quiet=True)
    assert bayes_epi.resume(tmp_path / "parts", {"sampler.max_draws": 20_000}, quiet=True).converged
    assert summary_bytes(tmp_path / "parts") == summary_bytes(whole.folder)


def test_nothing_overwrites_a_finished_run(config, copy):
    before = {path: path.read_bytes() for path in copy.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match="already holds a run"):
        bayes_epi.fit(config, out=copy)
    with pytest.raises(InputError, match="not an empty folder"):
        bayes_epi.fit(config, out=config.parent)
    with pytest.raises(InputError, match="already has 120 draws"):
        bayes_epi.resume(copy, ["sampler.draws=50"])
    with pytest.raises(InputError, match=r"sampler\.seed cannot change"):
        bayes_epi.resume(copy, ["sampler.seed=5"])
    bayes_epi.resume(copy, quiet=True)
    assert {path: path.read_bytes() for path in copy.rglob("*") if path.is_file()} == before


def test_changed_data_are_refused_and_moved_data_are_not(config, copy, tmp_path):
    moved = Path(shutil.copy(config.parent / "daily.csv", tmp_path))
    bayes_epi.resume(copy, {"data.path": moved, "sampler.draws": 125}, quiet=True)
    moved.write_text(moved.read_text().replace("s3,2001-01-05,", "s3,2001-01-05,1"))
    with pytest.raises(InputError, match="have changed since"):
        bayes_epi.resume(copy, ["sampler.draws=200"])


def test_an_edited_config_is_refused(copy):
    path = copy / "config.yaml"
    path.write_text(path.read_text().replace("increment: 10", "increment: 20"))
    with pytest.raises(InputError, match="other settings"):
        bayes_epi.resume(copy, ["sampler.draws=200"])


def test_a_folder_that_is_being_written_is_refused(copy):
    with RunFolder(copy).locked():
        done = subprocess.run([*COMMAND, "resume", copy], capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.startswith("Error: Another process is writing")


def test_a_checkpoint_runs_no_code(copy, tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    torch.save({"format_version": 1, "run": MakesFolder()}, copy / "checkpoint/state.pt")
    with pytest.raises(InputError, match="not a checkpoint"):
        bayes_epi.resume(copy)
    assert not (tmp_path / "made").exists()


def test_one_flipped_bit_in_the_draws_is_noticed(copy):
    path = copy / "checkpoint/draws-000002.pt"
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"draws-000002\.pt is missing, damaged"):
        bayes_epi.resume(copy)


@pytest.mark.parametrize("name", ["state.pt", "draws-000006.pt"])
def test_a_damaged_last_checkpoint_leaves_the_one_before(unbroken, copy, name):
    path = copy / "checkpoint" / name
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match=rf"{name} is missing, damaged.*delete .*state\.pt .* from iteration 140"):
        bayes_epi.resume(copy)
    (copy / "checkpoint/state.pt").unlink()
    assert bayes_epi.resume(copy, quiet=True).posterior.equals(unbroken.posterior)
    assert summary_bytes(copy) == summary_bytes(unbroken.folder)


def test_any_damage_to_the_state_is_noticed_or_harmless(copy):
    path, rng = copy / "checkpoint/state.pt", np.random.default_rng(0)
    content, state, noticed = path.read_bytes(), _load(path)["run"]["state"], 0
    for place in [*rng.integers(len(content), size=100), *range(len(content) - 100, len(content))]:
        path.write_bytes(content[:place] + bytes([content[place] ^ rng.integers(1, 256)]) + content[place + 1 :])
        if loaded := _load(path):
            torch.testing.assert_close(loaded["run"]["state"], state, rtol=0, atol=0)
        noticed += not loaded
    assert noticed > 50


def test_writes_that_run_out_of_room_end_in_an_error_and_lose_nothing(config, unbroken, tmp_path):
    """The system's limit on the size of a file stops a write part of the way, as a full disk does."""
    resource, failed = pytest.importorskip("resource"), []
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    verb = partial(bayes_epi.fit, config, SHORT | {"sampler.checkpoint_every": 500}, out=tmp_path)  # events come first
    whole = (unbroken.folder / "posterior.nc").stat().st_size
    for room in (2_000, 15_000, whole // 2, whole - 1_000):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            with pytest.raises(OSError, match="too large") as error:
                verb(quiet=True)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        failed.append(Path(error.value.filename or "events").name)
        verb = partial(bayes_epi.resume, tmp_path, {"sampler.checkpoint_every": 20})
    assert {"events", "state.pt", "posterior.nc"} <= set(failed)
    assert not list(tmp_path.rglob("*.partial"))
    assert verb(quiet=True).posterior.equals(unbroken.posterior)


def test_a_newer_format_is_refused(copy):
    path = copy / "config.yaml"
    path.write_text(path.read_text().replace(f"format_version: {FORMAT_VERSION}", "format_version: 99"))
    with pytest.raises(InputError, match="Upgrade"):
        bayes_epi.load(copy)


def test_a_frame_is_not_copied_and_must_be_passed_again(tmp_path):
    config = lag_config(SHORT | {"sampler.draws": 10})
    frame = config["data"]["path"]
    frame["site"] = frame["site"].replace({"s1": "<script>", "s2": "$x_{$", "s3": "06037"})
    bayes_epi.fit(config, out=tmp_path, quiet=True)
    with pytest.raises(InputError, match="came from a DataFrame"):
        bayes_epi.resume(tmp_path)
    result = bayes_epi.resume(tmp_path, {"data.path": frame, "sampler.draws": 20}, quiet=True)
    assert list(result.tables["first_stage"]["site"]) == ["$x_{$", "06037", "<script>"]
    assert "<script>" not in bayes_epi.report(tmp_path).read_text(encoding="utf-8")
    assert result.plot("forest").get_supxlabel().startswith("% change in deaths per 10 µg/m³ of pm")
