"""Each file in configs/ runs, after the command in its own comment."""

import re
import shutil
from pathlib import Path

import pytest

import bayes_epi

pytestmark = pytest.mark.renders_figures

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.yaml"))
LONG = ("impute", "components", "sources", "cohort", "temperature", "age_groups", "lag_levels", "pollutants")
LONG += ("small_area",)
EXAMPLES = [pytest.param(path, marks=[pytest.mark.slow] * path.stem.startswith(LONG)) for path in CONFIGS]


@pytest.mark.filterwarnings("ignore:NOT CONVERGED", "ignore:Candidates that did NOT CONVERGE")
@pytest.mark.parametrize("config", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_runs_and_resumes_to_the_same_bytes(config, tmp_path, request):
    model, overrides, out = re.search(r"bayes-epi simulate (\S+) (.*)--out (\S+)", config.read_text()).groups()
    bayes_epi.simulate(model, overrides.split(), out=tmp_path / out)
    copy = shutil.copytree(config.parent, tmp_path / "configs") / config.name
    short = {"sampler.warmup": 12, "sampler.chains": 2, "sampler.device": "cpu"}
    whole = bayes_epi.fit(copy, short | {"sampler.draws": 8}, out=tmp_path / "whole", quiet=True)
    request.getfixturevalue("blank_figures")
    bayes_epi.fit(copy, short | {"sampler.draws": 4}, out=tmp_path / "parts", quiet=True)
    parts = bayes_epi.resume(tmp_path / "parts", {"sampler.draws": 8}, quiet=True)
    assert whole.summary()["mean"].notna().all()
    page = (whole.folder / "report.html").read_text(encoding="utf-8")
    assert len(re.findall(r'<p class="aside">[^<]*\(\d{4}\)', page)) > 1, "the model cites no work of its own"
    for table in whole.folder.glob("*.csv"):
        assert table.read_bytes() == (parts.folder / table.name).read_bytes(), table.name
