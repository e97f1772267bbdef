"""What `cohort` reads, refuses and reports."""

import shutil

import numpy as np
import pandas as pd
import pytest
import torch

import bayes_epi
from bayes_epi import InputError
from bayes_epi.parts.people import reach_notes
from tests.support.examples import cohort_config
from tests.support.proofs import analyse
from tests.support.r import run_r

KRIGED = {"exposure.surface": {"range": 1, "sd": 1, "noise_sd": 0.1}}
DRAWS = np.random.default_rng(0).normal(np.arange(60)[:, None] / 20, 1, (60, 30))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_frequentist_fit_equals_rs_glm(family):
    config = cohort_config({"exposure": {"draws": {"path": pd.DataFrame(DRAWS)}}, "increment": "iqr"}, family=family)
    people = config["data"]["path"].assign(m=DRAWS.mean(1))
    code = f"""d$m <- d$m / IQR(d$m)
    out <- data.frame(coef(summary(glm(outcome ~ m + z, {family}, d, epsilon = 1e-14)))[c(2, 1, 3), 1:2])"""
    np.testing.assert_allclose(
        bayes_epi.check(config).tables["plug_in"][["estimate", "se"]], run_r(code, d=people), rtol=1e-5
    )


def test_draws_and_their_moments_give_one_prior_in_any_row_order():
    config = cohort_config({"data.id": "name"})
    names = config["data"]["path"]["name"] = [f"{index:03d}" for index in range(60)]
    draws = pd.DataFrame(DRAWS).assign(name=names)[::-1]
    moments = pd.DataFrame(np.cov(DRAWS[::-1])).assign(mean=DRAWS.mean(1)[::-1], name=names[::-1])
    for key, table in [("draws", draws), ("moments", moments)]:
        prior = analyse(
            config, {"exposure": {key: {"path": table, "id": "name"}, "prior": {"kind": "dense"}}}
        ).model.priors["dense"]
        np.testing.assert_allclose(prior.mean[0, 0], DRAWS.mean(1))
        np.testing.assert_allclose((prior.factor @ prior.factor.mT)[0, 0], np.cov(DRAWS), atol=1e-10)


@pytest.mark.filterwarnings("ignore:.*(from every monitor|natural logarithm)")
@pytest.mark.slow
def test_a_surface_run_serves_on_another_machine(tmp_path):
    config = cohort_config({"exposure.prior.kind": ["plug_in", "sparse"], "increment": "doubling"}, days=10, window=4)
    first = {"model": "surface", "data": config["exposure"]["monitors"], "surface": config["exposure"]["surface"]}
    bayes_epi.fit(first, out=tmp_path / "here", quiet=True)
    shutil.copytree(tmp_path / "here", tmp_path / "there", ignore=shutil.ignore_patterns("checkpoint", "tensorboard"))
    moved = {"exposure": {"run": {"path": tmp_path / "there"}, "prior": config["exposure"]["prior"]}}
    one, other = (analyse(config, change).model.priors["sparse"] for change in ({}, moved))
    torch.testing.assert_close([one.mean, one.vecchia.weights], [other.mean, other.vecchia.weights])
    result = bayes_epi.fit(config, moved, out=tmp_path / "cohort", quiet=True)
    assert result.tables["comparison"]["analysis"].tolist() == ["frequentist plug-in", "plug_in", "sparse"]
    assert result.converged
    assert "a doubling of exposure" in repr(result)
    assert "effect[sparse]" in result.summary().index
    with pytest.raises(InputError, match="not a finished surface run"):
        bayes_epi.check(config, {"exposure": {"run": {"path": result.folder}}})


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        (
            "start",
            "2010-12-31",
            "column 'start', row 4: 2010-12-31 lies outside the monitored dates, 2011-01-01 to 2011-01-10",
        ),
        ("end", "2011-01-11", "column 'end', row 4: 2011-01-11 lies outside"),
        ("end", "2010-12-30", "row 4: the window ends on 2010-12-30, before it starts"),
        ("outcome", 2, "row 4: 2 is neither 0 nor 1"),
    ],
)
def test_a_bad_cell_is_named(column, value, message):
    config = cohort_config(KRIGED, days=10, window=4, family="binomial")
    config["data"]["path"].loc[4, column] = value
    with pytest.raises(InputError, match=message):
        bayes_epi.check(config)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"exposure": {"draws": {"path": pd.DataFrame(DRAWS[1:])}}}, "has 59 rows, and The DataFrame has 60 people"),
        (
            {"exposure": {"draws": {"path": pd.DataFrame(DRAWS).assign(n=range(1, 61)), "id": "n"}}, "data.id": "n"},
            "no row for 0",
        ),
        ({"exposure": {"moments": {"path": pd.DataFrame(-np.eye(60)).assign(mean=1)}}}, "not symmetric and positive"),
        ({"exposure": {"draws": {"path": pd.DataFrame(DRAWS).assign(n=range(60))}}}, "'n' is far from all the others"),
        ({"exposure.draws": {"path": pd.DataFrame(DRAWS)}}, "exactly one of"),
        (KRIGED | {"exposure.prior.kind": "joint"}, "joint needs a process_convolution"),
        (KRIGED | {"data.x": None, "data.y": None, "data.lon": "x", "data.lat": "y"}, "the people need those too"),
        (KRIGED | {"confounders": "z + telling"}, "perfectly separated by .*telling"),
        ({"increment": "irq"}, "Did you mean 'iqr'"),
    ],
)
def test_a_bad_setting_is_explained(overrides, message):
    config = cohort_config(family="binomial")
    people = config["data"]["path"]
    people["n"], people["telling"] = people.index, 2 * people["outcome"] + people["z"]
    with pytest.raises(InputError, match=message):
        bayes_epi.check(config, overrides)


def test_people_spread_evenly_about_clustered_monitors_are_not_taken_for_swapped():
    monitors = torch.tensor([[0.0, 1.0], [2.0, 1.0]])
    places = torch.tensor([[0.5, 0.5]] * 9 + [[1.2, 2.5]] * 2 + [[9.0, 9.0]] * 9)  # 55% are far, and 45% if swapped
    (note,) = reach_notes(places, monitors, False, None, "people")
    assert note.text.startswith("11 people live over 1 from every monitor")


def test_swapped_coordinates_are_refused_and_far_people_are_counted():
    config = cohort_config(KRIGED, monitors=30)
    for table in (config["data"]["path"], config["exposure"]["monitors"]["path"]):
        table["x"] += 40
    with pytest.raises(InputError, match="coordinates swapped"):
        bayes_epi.check(config, {"data.x": "y", "data.y": "x"})
    config["data"]["path"].loc[:2, "y"] += 9
    assert "3 people live over" in bayes_epi.check(config).warnings[0]


def test_a_covariate_that_becomes_constant_is_dropped_and_named():
    config = cohort_config(KRIGED | {"confounders": "z + smokes"}, monitors=30)
    people = config["data"]["path"]
    people["smokes"] = (people.index < 2).astype(int)
    people.loc[0, "outcome"] = people.loc[1, "x"] = people.loc[2, "z"] = np.nan
    found = bayes_epi.check(config)
    assert found.tables["data_used"].iloc[0].tolist() == [60, 57, 1, 1, 1, 0]
    assert "Dropped smokes: constant" in found.warnings[0]


def smooth_cohort(**prior):
    surface = {"exposure.surface.sd": 1, "exposure.surface.noise_sd": 0.1}
    return cohort_config(surface | {"exposure.prior": {"kind": "sparse"} | prior}, people=2000, monitors=20)


def test_a_sparse_prior_that_distorts_distant_covariances_gets_a_warning_whose_remedies_work():
    (warning,) = bayes_epi.check(smooth_cohort(neighbours=5, order="coordinate")).warnings
    assert "times its exact variance" in warning
    assert "order to maximin" in warning
    (warning,) = bayes_epi.check(smooth_cohort(neighbours=5, order="maximin")).warnings
    assert "Raise exposure.prior.neighbours" in warning
    assert not bayes_epi.check(smooth_cohort(neighbours=10, order="maximin")).warnings


def test_the_default_order_is_the_coordinates_only_where_that_keeps_distant_covariances():
    def said(config):
        found = bayes_epi.check(config)
        assert not found.warnings
        return next(note for note in found.notes if note.startswith("The sparse prior has"))

    smooth = said(smooth_cohort())
    assert "in maximin order" in smooth
    assert "coordinate order would have distorted" in smooth
    assert "would have" not in said(smooth_cohort(order="maximin"))
    everyone_a_neighbour = {"exposure.prior": {"kind": "sparse", "neighbours": 59}}
    assert "in coordinate order" in said(cohort_config(KRIGED | everyone_a_neighbour, monitors=30))


def test_a_nugget_that_leaves_the_table_to_rounding_is_refused():
    with pytest.raises(InputError, match=r"too near singular.*Raise exposure\.prior\.nugget"):
        bayes_epi.check(smooth_cohort(neighbours=5, nugget=1e-11, order="coordinate"))


@pytest.mark.parametrize("kind", ["dense", "joint"])
def test_a_fixed_noise_that_is_lost_to_rounding_is_refused(kind, tmp_path):
    config = cohort_config({"exposure.prior.kind": kind, "exposure.surface.noise_sd": 1e-9, "exposure.surface.sd": 1})
    with pytest.raises(InputError, match="noise_sd: 1e-09 is lost to rounding"):
        bayes_epi.fit(config, out=tmp_path, quiet=True)
