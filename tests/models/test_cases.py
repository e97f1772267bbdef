"""Real data with answers from other software."""

import importlib.util

import pytest

from bayes_epi.toolkit import sample, summarise
from tests.support.proofs import analyse

CASES = ["nmmaps_lag_curve", "chicago_lag_curve", "mcaps_pooled", "ozone_by_region", "centres", "houston_linear"]
CASES += ["elpaso", "chicago_temperature", "chicago_case_crossover", "london_deprivation"]
TOO_LONG_FOR_CI = ["heat_pooled", "sources_and_deaths", "england_wales_temperature", "thinned_joint", "no_effect"]
TOO_LONG_FOR_CI += ["nmmaps_fixed_spread", "nmmaps_single_lag", "ozone_levels", "houston_logistic"]
TOO_LONG_FOR_CI += ["chicago_two_pollutants", "london_heat", "london_spatial"]


@pytest.mark.slow
@pytest.mark.parametrize("case", [*(pytest.param(case, marks=pytest.mark.in_ci) for case in CASES), *TOO_LONG_FOR_CI])
def test_a_case_gives_its_known_answer(shared, case):
    spec = importlib.util.spec_from_file_location("check", shared / "cases/check.py")
    judge = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(judge)
    analysis = analyse(shared / f"cases/{case}.yaml", {"sampler.device": "cpu"})
    rows = summarise(sample(analysis.model, seed=1, device="cpu")).to_dict("index")
    for row in analysis.tables["first_stage"].to_dict("records") if "first_stage" in analysis.tables else ():
        labels = ", ".join(row[column] for column in ("site", "exposure", "at") if row.get(column))
        rows[f"first_stage[{labels}]"] = {"mean": row["cumulative"], "sd": row["cumulative_se"]}
    expected = [row for row in judge.read(shared / "cases/expected.csv") if row["case"] == case]
    faults = {row["name"]: judge.fault(row, rows.get(row["name"])) for row in expected}
    assert faults
    assert not any(faults.values()), faults
