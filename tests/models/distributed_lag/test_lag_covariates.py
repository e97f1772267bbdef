"""Site-level covariates in `distributed_lag`."""

import numpy as np
import pandas as pd
import pytest
import torch

import bayes_epi
from bayes_epi import InputError
from bayes_epi.toolkit import sample
from tests.support.examples import lag_config
from tests.support.proofs import analyse, assert_same_posterior


def with_heights(overrides):
    config = lag_config({"covariates": "height"} | overrides, sites=12)
    table = config["data"]["path"]
    table["height"] = table["site"].str[1:].astype(float) ** 2
    return config


@pytest.mark.slow
def test_coefficients_are_those_of_pooling_the_first_stage():
    analysis = analyse(with_heights({"lags.max": 0, "likelihood": "normal", "prior.kind": "uniform"}))
    own = analysis.tables["first_stage"].assign(height=np.arange(1, 13) ** 2)
    data = {"path": own, "estimate": "cumulative", "se": "cumulative_se"}
    pooling = analyse({"model": "pooling", "data": data, "covariates": "height", "prior": {"kind": "uniform"}})
    runs = [sample(a.model, draws=1000, seed=seed, device="cpu") for seed, a in enumerate([analysis, pooling])]
    assert {"cumulative_coefficient[intercept]", "cumulative_coefficient[height]"} < set(runs[0].draws.names)
    assert_same_posterior(runs[0].draws["cumulative_coefficient"][0], runs[1].draws["coefficient"][0])
    assert_same_posterior(runs[0].draws["cumulative"], runs[1].draws["pooled"])


def test_a_covariates_units_and_table_do_not_matter():
    config = with_heights({})
    facts = pd.DataFrame({"city": [f"s{n:02d}" for n in range(14, 0, -1)], "feet": 3 * np.arange(14, 0, -1) ** 2 + 7})
    elsewhere = {"covariates": "feet", "site_data": {"path": facts, "site": "city"}}
    runs = [sample(analyse(config, change).model, warmup=10, draws=10, device="cpu") for change in ({}, elsewhere)]
    torch.testing.assert_close(runs[0].draws["lag_effect"], runs[1].draws["lag_effect"])
    torch.testing.assert_close(
        runs[0].draws["cumulative_coefficient"][:, 1], 3 * runs[1].draws["cumulative_coefficient"][:, 1]
    )


def test_faulty_covariates_are_named():
    config = with_heights({})
    table = config["data"]["path"]
    table.loc[table["site"] == "s03", "height"] = np.nan
    assert "site 's03': the covariate 'height' has no value" in bayes_epi.check(config).warnings[0]
    assert "Dropped I(2 * height):" in bayes_epi.check(config, {"covariates": "height + I(2 * height)"}).warnings[1]
    with pytest.raises(InputError, match="column 'temp', row 1: site 's01' has more than one value"):
        bayes_epi.check(config, {"covariates": "temp"})
    with pytest.raises(InputError, match="none of its labels is a site"):
        bayes_epi.check(config, {"site_data": {"path": pd.DataFrame({"city": ["x"], "height": [1]}), "site": "city"}})
