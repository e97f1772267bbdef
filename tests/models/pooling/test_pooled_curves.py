"""Pooling a lag run that is not linear, or has strata or several exposures. mixmeta/answers.R judges it."""

from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import bayes_epi
from bayes_epi import InputError
from bayes_epi.config.load import override
from bayes_epi.models.pooling.sampler.reml import fixed_state
from bayes_epi.result import Result
from bayes_epi.toolkit import sample
from tests.support.nested import daily_table
from tests.support.proofs import analyse

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ANSWERS = pd.read_csv(Path(__file__).parent / "mixmeta" / "answers.csv")
SHORT = {"warmup": 2, "draws": 4, "chains": 2, "device": "cpu"}
CURVE = {
    "response": {"basis": "spline", "knots": "p50", "reference": "p50", "at": ["p5", "p95"]},
    "lags": {"max": 3, "basis": "spline", "knots": [1]},
}
RUNS = {
    "curve": {"data.select": {"age": "old"}, "exposures.temp": CURVE},
    "strata": {"data.stratum": "age", "exposures.temp": CURVE},
    "lines": {"data.select": {"age": "old"}},
    "minimum": {"data.select": {"age": "old"}, "exposures.temp": override(CURVE, {"response.reference": "minimum"})},
}
KEYS = {"strata": {"covariates": "C(stratum)"}, "lines": {"data.exposure": None}}
REGIONS = pd.DataFrame({"site": [f"s{at}" for at in range(10)], "region": list("abcdeabcde"), "x": range(10)})


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """Gives the config that pools one of `RUNS`, each of which is fitted once."""

    @cache
    def folder(run):
        data = {"path": daily_table(), "site": "site", "date": "date", "outcome": "deaths", "exposure": ["pm", "temp"]}
        keys = {"data": data, "lags": {"max": 1}, "increment": "iqr", "likelihood": "normal", "checks": {"draws": 0}}
        keys = override({"model": "distributed_lag", "sampler": SHORT} | keys, RUNS[run])
        with patch.object(Result, "_write_report", lambda _: None):
            return bayes_epi.fit(keys, out=tmp_path_factory.mktemp(run), quiet=True).folder

    def pooling(run, overrides=None):
        keys = {"model": "pooling", "data": {"path": folder(run), "exposure": "temp"}, "sampler": SHORT}
        return override(keys, KEYS.get(run, {}) | (overrides or {}))

    return pooling


def theirs(case):
    return ANSWERS[ANSWERS["case"] == case].set_index("name")


@pytest.mark.parametrize("run", ["curve", "strata", "lines"])
def test_reml_equals_crossreduce_with_mixmeta(run, config):
    ours = bayes_epi.check(config(run)).tables["reml"].set_index("name").loc[theirs(run).index]
    np.testing.assert_allclose(ours[["estimate", "se"]], theirs(run)[["estimate", "se"]], rtol=1e-4)


def test_a_sites_curve_has_its_own_knots_before_and_after_pooling(config):
    analysis = analyse(config("curve"))
    own = analysis.tables["data_used"].set_index("site").loc["s3"]
    ours = [[own[f"{column}[{level}]"] for column in ("estimate", "se")] for level in ("p5", "p95")]
    np.testing.assert_allclose(ours, theirs("own_fit")[["estimate", "se"]], rtol=1e-4)
    model = analysis.model
    hierarchy = model.hierarchy_at(model.reml[0])
    mean, _ = model.moments(model.expansions(fixed_state(hierarchy), hierarchy))["site_effect"]
    np.testing.assert_allclose(mean[0, 0, 3], theirs("shrunk")["estimate"], rtol=1e-4)


@pytest.mark.parametrize(
    ("run", "overrides", "message"),
    [
        ("curve", {"data.exposure": None}, "one exposure at a time. Name one of pm"),
        ("curve", {"data.exposure": "tmep"}, "Did you mean 'temp'"),
        ("curve", {"data.estimate": "curve"}, "'temp' is not linear"),
        ("curve", {"increment": 10}, "Leave out `increment`"),
        ("curve", {"levels": "region"}, "under `site_data`"),
        ("strata", {"data.stratum": "age"}, "brings its own sites"),
    ],
)
def test_a_bad_setting_is_explained(run, overrides, message, config):
    with pytest.raises(InputError, match=message):
        bayes_epi.check(config(run, overrides))


def test_every_table_of_curves_passes_through_its_summary(config, tmp_path):
    keys = {"site_data": {"path": REGIONS, "site": "site"}, "levels": "region", "covariates": "C(stratum) + x"}
    new = pd.DataFrame({"name": ["new"], "stratum": "old", "x": 3})
    result = bayes_epi.fit(config("strata", keys | {"predict": {"path": new, "id": "name"}}), out=tmp_path, quiet=True)
    quantities = {"stratum": "stratum_effect", "group": "group_effect", "predicted": "predicted_mean"}
    for prefix, quantity in (quantities | {"site": "site_effect"}).items():
        rows = pd.read_csv(tmp_path / f"{prefix}_curve.csv").query("percentile == 95")
        names = f"{quantity}[" + rows.iloc[:, 0] + ", p95]"
        np.testing.assert_allclose(rows["mean"], result.summary()["mean"][names], rtol=1e-4)
        assert (tmp_path / "figures" / f"{prefix}_curves.pdf").exists()


def test_against_the_minimum_no_curve_is_below_zero(config):
    draws = sample(analyse(config("minimum")).model, chains=2, warmup=2, draws=4, device="cpu").draws
    assert draws["site_effect"].min() >= -1e-9
    assert draws["pooled"].min() > 0
    assert draws["minimum"].std() > 0
