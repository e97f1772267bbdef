"""What the lag model reads, refuses and reports of `levels`."""

import numpy as np
import pandas as pd
import pytest

import bayes_epi
from bayes_epi import InputError
from bayes_epi.config.load import override
from bayes_epi.parts.priors.tapered import tapered_parts
from bayes_epi.toolkit import sample
from tests.support.examples import example, in_regions, lag_config, sparse_config
from tests.support.proofs import analyse

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHORT = {"sampler.warmup": 3, "sampler.draws": 4, "sampler.chains": 2, "checks.draws": 2}


def regions(overrides=None, **scenario):
    keys = {"confounders": "1", "lags.max": 1} | (overrides or {})
    return example("distributed_lag.regions", keys, **({"sites": 6, "regions": 3, "days": 60} | scenario))[0]


def test_a_site_in_two_groups_is_named():
    config = regions()
    config["data"]["path"].loc[70, "region"] = "r3"
    with pytest.raises(InputError, match="site 's2' is in both 'r2' and 'r3'"):
        bayes_epi.check(config)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"levels": ["regoin"]}, "Did you mean 'region'"),
        ({"data.select": {"site": ["s1", "s4"]}}, "every site that is used is in 'r1'"),
        ({"covariates": "region"}, "already fit a mean for each group of 'region'"),
        ({"levels": [], "prior.level_sd": 1}, "level_sd needs `levels`"),
    ],
)
def test_a_bad_setting_is_explained(overrides, message):
    with pytest.raises(InputError, match=message):
        bayes_epi.check(regions(overrides))


def test_a_site_with_no_group_is_left_out_and_the_rest_keep_theirs():
    config = regions()
    table = config["data"]["path"]
    table.loc[table["site"] == "s2", "region"] = None
    analysis = analyse(config)
    assert "the level 'region' has no value" in analysis.tables["data_used"]["left_out"][1]
    assert analysis.model.hierarchy.nesting.sites.group.tolist() == [0, 2, 0, 1, 2]


@pytest.mark.parametrize(
    ("prior", "is_estimated", "scale"),
    [
        ({"site_sd": {"half_normal": 0.5}}, True, 0.5),
        ({"site_sd": {"half_normal": 0.5}, "level_sd": 0.25}, False, 0.25),
        ({"site_sd": 0.5}, True, None),
        ({"kind": "inverse_wishart"}, True, None),
    ],
)
def test_a_levels_prior(prior, is_estimated, scale):
    (level,) = tapered_parts(analyse(regions({"prior": prior})).model.hierarchy.level_prior.priors[0])
    assert (level.estimates_sd, None if level.is_scaled_to_data else float(level.scale)) == (is_estimated, scale)


def test_with_no_spread_between_sites_each_has_its_groups_effect_in_its_stratum():
    config = in_regions(lag_config({"prior.site_sd": 1e-12}, sites=6, days=60, strata=2), ["country", "region"])
    run = sample(analyse(config).model, warmup=0, draws=4, device="cpu")
    draw = pd.Series(run.draws.reported[0, :, 0, 0], run.draws.names)
    for site, region in zip(range(1, 7), "cabcac", strict=True):
        for age in ("age1", "age2"):
            own = draw[f"site_cumulative[s{site}, {age}]"]
            assert own == pytest.approx(draw[f"group_cumulative[region={region}, {age}]"], abs=1e-9)
    assert draw.filter(like="group_cumulative").round(8).nunique() == 2 * (2 + 3)


@pytest.mark.slow
def test_groups_curves_are_tabled_and_drawn_for_each_exposure(tmp_path):
    keys = {"data.exposure": ["pm", "temp"], "exposures.temp.response": {"basis": "spline", "df": 2, "at": "p90"}}
    config = in_regions(lag_config(keys | SHORT | {"confounders": "1"}, sites=6, days=60), ["country", "region"])
    result = bayes_epi.fit(config, out=tmp_path, quiet=True)
    summary, curves = result.summary(), pd.read_csv(tmp_path / "group_curve.csv").query("percentile == 90")
    names = "group_cumulative[" + curves["group"] + ", temp, p90]"
    np.testing.assert_allclose(curves["mean"], summary["mean"][names], rtol=1e-4)
    assert {"groups_pm.pdf", "group_curves_temp.pdf"} <= {path.name for path in (tmp_path / "figures").iterdir()}
    assert f"{summary['q50']['level_sd[region, temp, p90]']:.3g}" in repr(result).partition("effect at p90 is")[2]
    assert "nested within region within country" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("method", ["expected", "joint"])
def test_levels_go_with_imputation(method):
    config = override(in_regions(sparse_config(sites=6)), {"impute": {"method": method, "order": 1}})
    spread = sample(analyse(config).model, chains=2, warmup=2, draws=4, device="cpu").draws["level_sd"]
    assert spread.isfinite().all()
    assert spread.std(-1).max() > 0
