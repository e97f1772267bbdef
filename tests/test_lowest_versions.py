"""The product runs on the oldest release that setup.cfg allows of each dependency. This downloads them all."""

import configparser
import json
import os
import shutil
import subprocess
import venv
from pathlib import Path

import pandas as pd
import pytest
from packaging.requirements import Requirement
from packaging.version import Version

import bayes_epi
from bayes_epi.models import MODELS

ROOT = Path(__file__).parents[1]
SHORT = "sampler={warmup: 20, draws: 20, chains: 2, device: cpu}"
SMALL = {
    "small_area": ["areas=9", "days=90"],
    "distributed_lag": ["sites=3", "days=365"],
    "sources": ["days=150"],
    "cohort": ["people=100"],
}
# The first test also waits for the downloads.
pytestmark = [pytest.mark.slow, pytest.mark.timeout(3600)]


def lowest_versions():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    floors = {}
    for requirement in map(Requirement, setup["options"]["install_requires"].strip().splitlines()):
        (floors[requirement.name],) = (bound.version for bound in requirement.specifier if bound.operator == ">=")
    return floors


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    """Runs a program of a new environment, which holds the package and those releases, and gives what it prints."""
    folder = tmp_path_factory.mktemp("lowest")
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(program, *arguments):
        command = [folder / "venv" / ("Scripts" if os.name == "nt" else "bin") / program, *map(str, arguments)]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    # pip builds in the folder that it is given, so give it a copy.
    shutil.copytree(ROOT / "bayes_epi", folder / "source/bayes_epi", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder / "source")
    venv.create(folder / "venv", with_pip=True)
    pins = [f"{name}=={floor}" for name, floor in lowest_versions().items()]
    try:
        run("python", "-m", "pip", "install", "--no-compile", *pins, folder / "source")
        yield run
    finally:
        shutil.rmtree(folder / "venv")  # a gigabyte or more, which pytest would keep


def test_the_lowest_versions_are_the_ones_installed(old):
    floors = lowest_versions()
    code = "import importlib.metadata as m, json, sys; print(json.dumps([m.version(name) for name in sys.argv[1:]]))"
    installed = json.loads(old("python", "-c", code, *floors))
    assert [Version(Version(text).public) for text in installed] == [Version(text) for text in floors.values()]


@pytest.mark.parametrize("model", MODELS)
def test_the_main_job(old, model, tmp_path):
    config, folder = tmp_path / "config.yaml", tmp_path / "run"
    old("bayes-epi", "simulate", model, *SMALL.get(model, []), "--out", tmp_path)
    assert old("bayes-epi", "check", config).strip() == repr(bayes_epi.check(config)).strip()
    old("bayes-epi", "fit", config, SHORT, "--out", folder)
    code = "import bayes_epi, sys; print(bayes_epi.load(sys.argv[1]).posterior.sizes['draw'])"
    assert old("python", "-c", code, folder) == "20\n"
    (folder / "report.html").unlink()
    old("bayes-epi", "report", folder)
    assert (folder / "report.html").exists()

    # What the old releases wrote, the current ones read.
    result = bayes_epi.load(folder)
    name, row = next(result.summary().iterrows())
    draws = result.posterior[name.partition("[")[0]].to_numpy().reshape(2 * 20, -1)
    assert draws[:, 0].mean() == pytest.approx(row["mean"])


def test_help_and_a_refusal(old):
    assert "--out" in old("bayes-epi", "fit", "--help")
    with pytest.raises(AssertionError, match="Error: model: 'poling' is not a model"):
        old("bayes-epi", "simulate", "poling", "--out", "nowhere")


@pytest.mark.parametrize("suffix", ["parquet", "dta", "xlsx"])
def test_a_typed_file_gives_its_values(old, suffix, tmp_path):
    dates = pd.to_datetime(["2001-01-31", "2001-02-01"])
    table, path = pd.DataFrame({"site": ["a", "b"], "date": dates, "pm": [1.5, 20.25]}), tmp_path / f"daily.{suffix}"
    if suffix == "parquet":
        table.to_parquet(path)
    elif suffix == "dta":
        table.to_stata(path, write_index=False, convert_dates={"date": "td"})
    else:
        table.to_excel(path, index=False)
    code = """
import json, sys
from bayes_epi.toolkit import TableSettings, load_table
table = load_table(TableSettings(path=sys.argv[1]))
days = [str(date)[:10] for date in table.dates("date")]
print(json.dumps([list(table.labels("site")), days, table.numbers("pm").tolist()]))
"""
    assert json.loads(old("python", "-c", code, path)) == [["a", "b"], ["2001-01-31", "2001-02-01"], [1.5, 20.25]]


def test_a_damaged_file_gets_a_message(old, tmp_path):
    config, path = bayes_epi.simulate("pooling", out=tmp_path), tmp_path / "estimates.dta"
    pd.read_csv(tmp_path / "estimates.csv").to_stata(path, version=118)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(AssertionError, match=r"^Error: .*estimates\.dta"):
        old("bayes-epi", "check", config, f"data.path={path}")
