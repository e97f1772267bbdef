"""Slips in daily data, in the lag model and in the outcome of sources."""

import numpy as np
import pandas as pd
import pytest

import bayes_epi
from bayes_epi import InputError
from bayes_epi.config.load import override
from tests.support.examples import lag_config, sources_config, sparse_config, strata_config

SHORT = {"sampler": {"chains": 2, "warmup": 10, "draws": 8, "device": "cpu"}, "checks.draws": 4}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # no run this short converges


def warned(config, changes=None):
    return " ".join(bayes_epi.check(config, changes or {}).warnings)


def estimates(config, changes=None):
    return bayes_epi.check(config, changes or {}).tables["first_stage"][["days", "cumulative", "cumulative_se"]]


def tallied(config, keys=("site", "date")):
    """The same data, with the counts in a table of their own that has no row for a zero."""
    table = config["data"]["path"]
    counts = table.loc[table["deaths"] > 0, [*keys, "deaths"]]
    weather = table.drop_duplicates(["site", "date"])[["site", "date", "pm", "temp"]]
    return override(
        config, {"data.path": counts, "data.join.weather": {"path": weather, "site": "site", "date": "date"}}
    )


def test_a_sound_analysis_has_no_warning():
    assert not warned(lag_config(events=1, days=400))
    assert not warned(lag_config(events=40))


def test_absent_days_are_named_and_can_be_zeros():
    whole = lag_config(events=1, days=400)
    assert "`data.absent_days: zero`" in warned(tallied(whole))
    assert "varies much less" in warned(tallied(whole))
    pd.testing.assert_frame_equal(estimates(tallied(whole), {"data.absent_days": "zero"}), estimates(whole))
    assert not warned(tallied(whole), {"data.absent_days": "zero"})


def test_absent_days_are_zeros_in_each_stratum():
    whole = lag_config(events=1, days=300, strata=2)
    filled = estimates(tallied(whole, ("site", "date", "age")), {"data.absent_days": "zero"})
    pd.testing.assert_frame_equal(filled, estimates(whole))


def test_a_site_with_a_shorter_period_gets_no_zeros_outside_it():
    whole = lag_config(events=2, days=400)
    config, table = tallied(whole), whole["data"]["path"]
    counts = config["data"]["path"]
    config["data"]["path"] = counts[(counts["site"] != "s1") | (counts["date"] >= "2001-07-01")]
    first = config["data"]["path"].query("site == 's1'")["date"].min()
    days = estimates(config, {"data.absent_days": "zero"})["days"][0]
    assert days == ((table["site"] == "s1") & (table["date"] >= first)).sum()


def test_zeros_that_have_no_exposure_are_named():
    config = lag_config(events=1, days=400)
    config["data"]["path"] = config["data"]["path"].query("deaths > 0")
    assert "have no 'pm', 'temp'" in warned(config, {"data.absent_days": "zero"})


def test_a_gap_in_the_records_is_named():
    config = tallied(lag_config(events=2, days=400))
    config["data"]["path"] = config["data"]["path"].query("not '2001-05-01' <= date <= '2001-06-30'")
    assert "gap" in warned(config, {"data.absent_days": "zero"})


@pytest.mark.parametrize(
    ("cell", "words"), [("Suppressed", "'Suppressed' in"), ("<10", "'<10' in"), ("", "none just below")]
)
def test_suppressed_counts_are_named(cell, words):
    config = lag_config(events=11, days=400)
    table = config["data"]["path"]
    table["deaths"] = table["deaths"].astype(object).mask(table["deaths"] < 10, cell)
    assert words in warned(config, {"data.missing": [cell]})


def test_the_advice_on_a_suppressed_count_says_what_leaving_it_out_does():
    config = lag_config()
    config["data"]["path"] = config["data"]["path"].astype({"deaths": object}).replace({"deaths": {20: "Suppressed"}})
    with pytest.raises(InputError, match="pulls an effect toward zero"):
        bayes_epi.check(config)


@pytest.mark.parametrize(
    "change",
    [{"confounders": "temp + deaths"}, {"confounders": "ns(copy, 3)"}, {"confounders": "lag_mean(deaths, 0, 3)"},
     {"data.exposure": "Deaths"}, {"data.population": "deaths"}],
)  # fmt: skip
def test_the_outcome_cannot_explain_itself(change):
    config = lag_config()
    config["data"]["path"]["copy"] = config["data"]["path"]["deaths"]
    with pytest.raises(InputError, match="the outcome"):
        bayes_epi.check(config, change)


def test_earlier_counts_and_other_lags_may_be_confounders():
    assert not warned(lag_config(), {"confounders": "lag(deaths, 1) + lag(pm, 5)"})
    assert "holds the exposure 'pm'" in warned(lag_config(), {"confounders": "log(pm)"})


def test_no_confounders_must_be_meant():
    config = lag_config()
    assert not warned(config, {"confounders": 1})
    del config["confounders"]
    assert "`confounders: 1`" in warned(config)


def test_a_resumed_run_still_warns_of_no_confounders(tmp_path):
    config = lag_config(SHORT)
    del config["confounders"]
    bayes_epi.fit(config, out=tmp_path, quiet=True)
    resumed = bayes_epi.resume(tmp_path, {"sampler.draws": 10, "data.path": config["data"]["path"]}, quiet=True)
    assert any("no `confounders` key" in text for text in resumed.warnings)


def test_an_increment_in_another_unit_is_named():
    config = lag_config()
    config["data"]["path"]["pm"] /= 1000
    assert "`increment` of 10" in warned(config)


def test_zeros_that_stand_for_no_reading_are_named():
    config = lag_config(days=400)
    config["data"]["path"].loc[::7, "pm"] = 0
    assert "has 0 in 172 rows" in warned(config)


def test_units_that_disagree_are_named():
    config = lag_config()
    table = config["data"]["path"]
    table["unit"] = "ppb"
    assert "is in ppb, but units.exposure says µg/m³" in warned(config)
    table.loc[:2, "unit"] = "ppm"
    assert "mixes ppb, ppm" in warned(config)


def test_a_mistyped_year_within_another_sites_dates_is_named():
    config = lag_config(days=900)
    table = config["data"]["path"].query("site != 's1' or date < '2001-07-01'").copy()
    table.loc[20, "date"] = "2003-01-21"
    assert "2003-01-21 in row 20" in warned(config, {"data.path": table})


def test_a_joined_table_takes_the_zone_of_the_main_one():
    whole = lag_config(events=100, site_sd=0)
    config = tallied(whole)
    weather = config["data"]["join"]["weather"]["path"]
    weather["date"] = pd.DatetimeIndex(weather["date"]).tz_localize("Europe/Rome").tz_convert("UTC")
    assert "`timezone`" in warned(config)
    pd.testing.assert_frame_equal(estimates(config, {"data.timezone": "Europe/Rome"}), estimates(whole))


def test_a_joined_table_of_hours_is_averaged():
    whole = lag_config(events=100, site_sd=0)
    config = tallied(whole)
    daily = config["data"]["join"]["weather"]["path"]
    hours = [
        daily.assign(date=daily["date"] + f" {hour:02d}:00", pm=daily["pm"] + (hour - 11.5) / 10) for hour in range(24)
    ]
    pd.testing.assert_frame_equal(estimates(config, {"data.join.weather.path": pd.concat(hours)}), estimates(whole))


def test_tied_knots_at_one_site_cost_only_their_columns():
    config = lag_config()
    table = config["data"]["path"]
    rain = np.random.default_rng(0).gamma(2, size=len(table))
    table["rain"] = np.where((table["site"] == "s1") & (rain < np.quantile(rain, 0.8)), 0, rain)
    tied = estimates(config, {"confounders": "ns(rain, 4)"})
    pd.testing.assert_frame_equal(tied[:1], estimates(config, {"confounders": "rain"})[:1])


def numbered(config):
    table = config["data"]["path"]
    dates = pd.to_datetime(table["date"])
    return override(config, {"data.path": table.assign(date=(dates - dates.min()).dt.days + 1)})


@pytest.mark.parametrize("make", [sparse_config, strata_config, pytest.param(sources_config, marks=pytest.mark.slow)])
def test_numbered_days_give_the_same_fit_and_show_no_date(make, tmp_path):
    config = make(SHORT | {"confounders": "1"})
    dated = bayes_epi.fit(config, out=tmp_path / "dated", quiet=True)
    result = bayes_epi.fit(numbered(config), out=tmp_path / "numbered", quiet=True)
    pd.testing.assert_frame_equal(
        result.summary().filter(["mean"]), dated.summary().filter(["mean"]), rtol=1e-4, atol=1e-6
    )
    for table in result.tables.values():
        assert "date" not in table or table["date"].between(1, 200).all()
    assert "1000-" not in (result.folder / "report.html").read_text(encoding="utf-8")


def sources_with_tally(**scenario):
    config = sources_config(days=200, **scenario)
    table = config["data"]["path"]
    outcome = config["data"]["outcome"]
    table[outcome] = np.random.default_rng(0).poisson(1, len(table))
    table.loc[[0, len(table) - 1], outcome] = 1
    counts = {"path": table.loc[table[outcome] > 0, ["date", outcome]], "date": "date"}
    return config, override(config, {"data.path": table.drop(columns=outcome), "data.join.counts": counts})


def test_absent_days_are_zeros_for_sources_too():
    _, config = sources_with_tally()
    assert "`data.absent_days: zero`" in warned(config)
    found = bayes_epi.check(config, {"data.absent_days": "zero"})
    assert not found.warnings
    assert "200 samples meet an outcome at lag 0." in found.notes


def test_a_category_with_no_event_does_not_stop_sources():
    config, _ = sources_with_tally()
    table = config["data"]["path"]
    table["kind"] = "usual"
    table.loc[table.index[table[config["data"]["outcome"]] == 0][:3], "kind"] = "rare"
    assert "outcomes of 3 samples were left out" in warned(config, {"confounders": "kind"})


def test_an_outcome_is_no_species():
    config = sources_config()
    with pytest.raises(InputError, match=r"data\.species.*the outcome"):
        bayes_epi.check(config, {"data.species": [*config["data"]["species"], config["data"]["outcome"]]})


def hourly_weather():
    config = tallied(lag_config(events=100, site_sd=0))
    daily = config["data"]["join"]["weather"]["path"]
    hours = [daily.assign(date=daily["date"] + f" {hour:02d}:00", pm=daily["pm"] + hour / 7) for hour in range(24)]
    return config, pd.concat(hours, ignore_index=True)


def test_joined_hours_of_several_sites_are_not_blended():
    config, hours = hourly_weather()
    config["data"]["join"]["weather"] = {"path": hours, "date": "date"}
    with pytest.raises(InputError, match=r"two rows for 2001-01-01 00:00.*set data\.join\.weather\.site"):
        bayes_epi.check(config)


def test_joined_hours_of_several_pollutants_are_not_blended():
    config, hours = hourly_weather()
    both = pd.concat([hours.assign(gas="no2"), hours.assign(gas="o3", pm=1.0)])
    with pytest.raises(InputError, match=r"site 's1' has two rows.*`select`"):
        bayes_epi.check(config, {"data.join.weather.path": both})
    chosen = estimates(config, {"data.join.weather.path": both, "data.join.weather.select": {"gas": "no2"}})
    pd.testing.assert_frame_equal(chosen, estimates(config, {"data.join.weather.path": hours}))


def test_zeros_among_joined_hours_are_named():
    config, hours = hourly_weather()
    hours.loc[::11, "pm"] = 0
    assert "has 0 in" in warned(config, {"data.join.weather.path": hours})


@pytest.mark.parametrize("verb", [bayes_epi.load, bayes_epi.resume, bayes_epi.report])
def test_a_data_frame_is_no_folder(verb):
    with pytest.raises(InputError, match="folder, not a DataFrame"):
        verb(pd.DataFrame({"deaths": [1]}))
