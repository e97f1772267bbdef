"""The designs that `small_area` takes, against R, and what it says of them."""

import numpy as np
import pandas as pd
import pytest
import torch

import bayes_epi
from bayes_epi import InputError
from bayes_epi.config.load import override
from bayes_epi.models.small_area.model import SmallAreaModel
from bayes_epi.models.small_area.report import observations
from bayes_epi.ops.sparse import conjugate_gradients
from bayes_epi.toolkit import sample
from tests.support.areas import area_config, in_strata, neighbours_pooling
from tests.support.proofs import analyse
from tests.support.r import run_r

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHARED = {"site_curves": "shared", "neighbours": None}
SHORT = {"sampler": {"warmup": 4, "draws": 6, "chains": 2, "device": "cpu"}, "checks.draws": 2}


@pytest.fixture(autouse=True)
def no_burn_in(monkeypatch):
    monkeypatch.setattr(SmallAreaModel, "burn_in", 0)


def shared_fit(config):
    return bayes_epi.check(config).tables["shared_fit"][["cumulative", "cumulative_se"]].to_numpy().ravel()


def people_config():
    """Each person has a row for their own day, and for the same weekday in the other weeks of its month."""
    rng, days = np.random.default_rng(0), pd.date_range("2001-01-01", periods=120)
    tables = []
    for person in range(150):
        day = days[rng.integers(120)]
        referents = days[(days.month == day.month) & (days.day_of_week == day.day_of_week)]
        pm, temp = rng.exponential(10, len(referents)).round(1), rng.normal(size=len(referents)).round(1)
        case = rng.multinomial(1, np.exp(0.03 * pm) / np.exp(0.03 * pm).sum())
        tables.append(
            pd.DataFrame({"id": f"p{person}", "date": referents.astype(str), "case": case, "pm": pm, "temp": temp})
        )
    data = {"path": pd.concat(tables), "site": "id", "date": "date", "outcome": "case", "exposure": "pm", "step": "day"}
    return {"model": "small_area", "data": data, "confounders": "temp", "lags": {"max": 0}, "family": "poisson"}


LAGGED = """
back <- function(x, k) x[match(paste(data$area, as.Date(data$date) - k), paste(data$area, data$date))]
data$pm1 <- back(data$pm, 1); data$temp2 <- back(data$temp, 2); day <- as.POSIXlt(data$date)
data$set <- factor(paste(data$area, day$mon)); data$weekday <- factor(day$wday)
data$season <- predict(ns(unique(day$yday), 3), day$yday)
data <- na.omit(data); data <- data[ave(data$deaths, data$set, FUN = sum) > 0, ]
fit <- gnm(deaths ~ pm + pm1 + temp2 + weekday + season + season:size, eliminate = set, family = quasipoisson,
           data = data, tolerance = 1e-9)
out <- data.frame(value = 10 * c(sum(coef(fit)[1:2]), sqrt(sum(vcov(fit)[1:2, 1:2]))))
"""
CLOGIT = """
fit <- clogit(case ~ pm + temp + strata(id), data)
out <- data.frame(value = c(coef(fit)[[1]], sqrt(vcov(fit)[1, 1])))
"""
SEASON = "ns(day_of_year(date), 3)"
MATCHED = SHARED | {"matching": "month", "confounders": f"lag(temp, 2) + weekday + {SEASON} + {SEASON}:size"}
# Each is a config, R's script for it, and the estimate and standard error that R gave.
JUDGED = {
    "gnm": (lambda: area_config(MATCHED), LAGGED, (0.14007967, 0.033371358)),
    "clogit": (people_config, CLOGIT, (0.019587815, 0.0080770824)),
}


@pytest.mark.parametrize("judge", JUDGED)
def test_the_shared_fit_is_rs(judge):
    config, _, answer = JUDGED[judge]
    np.testing.assert_allclose(shared_fit(config()), answer, atol=1e-4 * answer[1])


@pytest.mark.slow
@pytest.mark.parametrize(("judge", "package"), [("gnm", "gnm"), ("clogit", "survival")])
def test_the_kept_answers_are_rs(judge, package):
    config, script, answer = JUDGED[judge]
    found = run_r(script, package, data=config()["data"]["path"])["value"]
    np.testing.assert_allclose(found, answer, rtol=1e-6)


def test_counts_as_published_give_the_same_fit_and_keep_the_area_with_no_event():
    whole = area_config(events=0.5)
    table = whole["data"]["path"]
    published = table.query("deaths > 0")
    parts = pd.to_datetime(published["date"]).dt
    young = published["deaths"] // 2
    deaths = pd.DataFrame({"code": published["area"], "Y": parts.year, "M": parts.month, "D": parts.day})
    data = {
        "path": deaths.assign(young=young, old=published["deaths"] - young),
        "site": "code",
        "date": ["Y", "M", "D"],
    }
    data |= {"outcome": ["young", "old"], "exposure": "pm", "absent_days": "zero"}
    data["join"] = {"air": {"path": table.drop(columns="deaths"), "site": "area", "date": "date"}}
    formula = {"confounders": "temp + day_of_year(date)"}
    np.testing.assert_allclose(shared_fit(whole | formula | {"data": data}), shared_fit(whole | formula), rtol=1e-9)
    checked = bayes_epi.check(whole | {"data": data})
    assert checked.tables["data_used"].set_index("site").loc["a2", ["events", "neighbours"]].tolist() == [0, 2]
    assert "1 area has no event that can be used. They are kept" in repr(checked)


def test_each_stratum_has_its_own_confounders():
    config = in_strata(area_config(SHARED | {"family": "poisson"}))
    table = config["data"]["path"]
    as_areas = {"data.stratum": None, "data.path": table.assign(area=table["area"] + table["age"])}
    crossed = override(config, as_areas | {"confounders": "age * (temp + weekday)"})
    np.testing.assert_allclose(shared_fit(config), shared_fit(crossed), rtol=1e-5)


def test_a_confounder_that_fits_its_zeros_exactly_goes_with_those_days():
    config = area_config(SHARED | {"family": "poisson"})
    table = config["data"]["path"]
    is_holiday = table["date"] == "2001-02-14"
    config["data"]["path"] = table = table.assign(holiday=is_holiday * 1, deaths=table["deaths"] * ~is_holiday)
    with_holiday = config | {"confounders": "temp + holiday"}
    without = override(
        config, {"confounders": "temp", "data.path": table.assign(deaths=table["deaths"].mask(is_holiday))}
    )
    np.testing.assert_allclose(shared_fit(with_holiday), shared_fit(without), rtol=1e-5)
    said = repr(bayes_epi.check(with_holiday))
    assert "8 whose zero counts the confounders fit exactly" in said
    assert "Dropped holiday" in said


def test_covariates_match_codes_that_have_lost_their_zeros():
    config = area_config(SHARED | {"covariates": "size"})
    table = config["data"]["path"].assign(area=lambda rows: "0" + rows["area"].str[1:])
    facts = {"path": table[["area", "size"]].drop_duplicates().astype(int), "site": "area"}
    joined = override(config, {"data.path": table.drop(columns="size"), "site_data": facts})
    np.testing.assert_allclose(shared_fit(joined), shared_fit(config))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"neighbours": None}, "needs `neighbours`"),
        ({"data.site": None}, "must name the column of areas"),
        ({"data.select": {"area": "a1"}}, "has one area"),
        (SHARED | {"data.select": {"area": "a2"}}, "no day can be used, of 60 days.*59 in sets with no event"),
        ({"confounders": "pm"}, "the curve of 'pm' cannot be estimated"),
        ({"covariates": "I(area == 'a2')"}, "areas with events are too few or too alike"),
        ({"matching": "month", "family": "negative_binomial"}, "does not take its rate out"),
        ({"prior.kind": "uniform", "lags.max": 5}, "too few sites for prior.kind uniform"),
        ({"response": {"basis": "spline", "knots": [999]}}, "is not inside the readings"),
        ({"checks.log_likelihood": True}, "counts are not independent"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(change, words):
    with pytest.raises(InputError, match=words):
        bayes_epi.check(area_config(change))


def test_a_solve_that_does_not_converge_is_counted_and_moves_nothing(generator, monkeypatch):
    run = sample(analyse(area_config()).model, warmup=0, draws=4, device="cpu")
    before = run.chains.state["site_effects"]
    monkeypatch.setattr(conjugate_gradients, "MOST_STEPS", 1)
    run.chains.sweep(generator)
    assert run.chains.failures["effects"].tolist() == [[1] * 4]
    assert torch.equal(run.chains.state["site_effects"], before)


def test_a_run_gives_each_areas_effect_its_events_and_their_maps(tmp_path, monkeypatch):
    monkeypatch.setattr(observations, "MOST_CHECKED", 500)
    places = pd.DataFrame(
        {"area": [f"a{at}" for at in range(1, 10)], "x": np.arange(9) % 3 + 1, "y": np.arange(9) // 3}
    )
    keys = {"neighbours": {"path": places, "x": "x", "y": "y"}, "attributable.above": 20, "stratum_curves": "separate"}
    config = in_strata(area_config(SHORT | keys | {"lags.max": 0}))
    result = bayes_epi.fit(config, out=tmp_path, quiet=True)
    draws, row = result.posterior, result.tables["site_effects"].set_index(["site", "stratum"]).loc["a3", "old"]
    own = draws["site_cumulative"].sel(site="a3, old")
    assert row["prob_above_overall"] == float((own > draws["cumulative"].sel(stratum="old")).mean())
    days = config["data"]["path"].query("area == 'a3' and age == 'old'")
    spared = (
        -np.expm1(-own.to_numpy()[..., None] / 10 * (days["pm"] - 20).clip(0).to_numpy()) @ days["deaths"].to_numpy()
    )
    np.testing.assert_allclose(draws["site_attributable_number"].sel(site="a3, old")[..., 0], spared)
    assert not draws["site_attributable_fraction"].sel(site="a2, mid").any()
    assert {"map.png", "areas.png", "attributable_map_above_20.png"} <= {
        file.name for file in (tmp_path / "figures").iterdir()
    }
    assert set(result.tables["site_fit_checks"]["site"]) == {"a1", "a3", "a5", "a7", "a9"}
    assert "of one area in 2" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_curves_of_two_exposures_in_negative_binomial_counts_run_to_their_report(tmp_path):
    curve = {"response": {"basis": "spline", "df": 2, "reference": "minimum", "at": ["p90"]}}
    keys = {"data.exposure": ["pm", "ozone"], "exposures": {"pm": curve}, "family": "negative_binomial"}
    result = bayes_epi.fit(
        in_strata(area_config(SHORT | keys | {"checks.log_likelihood": True})), out=tmp_path, quiet=True
    )
    assert result.tables["site_effects"].columns[:3].tolist() == ["site", "exposure", "at"]
    assert result.tables["site_curve"]["site"].nunique() == result.posterior["site_minimum"].sizes["site"] == 9
    assert {"overdispersion[old]", "cumulative[ozone]", "spatial_share"} <= set(result.summary().index)


def test_pooling_with_neighbours_maps_its_sites(tmp_path):
    config = neighbours_pooling(SHORT, pooled=(0, 0))
    places = config["data"]["path"][["site"]].assign(x=np.arange(9) % 3 + 1, y=np.arange(9) // 3)
    result = bayes_epi.fit(config | {"neighbours": {"path": places, "x": "x", "y": "y"}}, out=tmp_path, quiet=True)
    above = (result.posterior["site_effect"] > result.posterior["pooled"]).mean(["chain", "draw"])
    np.testing.assert_allclose(result.tables["site_effects"]["prob_above_overall"], above.to_numpy().ravel())
    assert len(list((tmp_path / "figures").glob("map*.png"))) == 2
    assert "that neighbours have in common" in repr(result)
    with pytest.raises(InputError, match="cannot go with `levels`"):
        bayes_epi.check(config | {"levels": "region"})
