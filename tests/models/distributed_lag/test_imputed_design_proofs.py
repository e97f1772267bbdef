"""The proofs for `impute` with strata, several exposures, curves and matched sets.

Each block meets the joint in test_imputation_proofs.py, and batches meet single fits in tests/studies/test_batches.py.
"""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats

from bayes_epi.data.sites import SiteDesign
from bayes_epi.engine.distributed.site_share import WHOLE
from bayes_epi.models.distributed_lag.imputation.model import ImputedData, ImputedLagModel
from bayes_epi.models.distributed_lag.imputation.report.tables import ExposureSites
from bayes_epi.models.distributed_lag.imputation.sampler.basis import (
    EXPECTED_BASIS,
    ImputedCurveBasis,
    imputed_basis,
)
from bayes_epi.models.distributed_lag.imputation.sampler.first_fit import FirstFit
from bayes_epi.models.distributed_lag.imputation.sampler.imputed import ImputedExposure
from bayes_epi.models.distributed_lag.imputation.sampler.site_series import SeriesOfSites
from bayes_epi.models.distributed_lag.settings import LagModelSettings
from bayes_epi.models.distributed_lag.strata import shared_curve_model
from bayes_epi.parts.families import Poisson
from bayes_epi.parts.families.first_stage import SiteSeries, fit_sites
from bayes_epi.parts.terms.exposures import Exposures
from bayes_epi.parts.terms.response import Placement
from bayes_epi.parts.terms.series import ExposureSeries, placed
from bayes_epi.toolkit import sample
from tests.models.distributed_lag.test_imputation_proofs import CPU, DAYS, ORDER, REPLICATES, exposure_from_prior
from tests.support.examples import example, sparse_config, strata_config, with_ozone
from tests.support.proofs import FAMILY_ERROR, analyse, assert_agrees_with_nuts, calibration_p_value

CURVE = {"basis": "spline", "df": 2}


# 2. The whole sweep against the prior

PATTERNS = {
    "x": ["xxxxxxxx.xxxxxx..xxxxxxx", "x..x..x..x..x..x..x..x..", "x.x..x.x.xx.xx...x.xxx.x"],
    "z": ["x.x.x.x.x.x.x.x.x.x.x.x.", "xxxxxxxxxx.xxxxxxxxxxxxx", "x..x..x..x..x..x..x..x.."],
}
SERIES = pd.DataFrame({"site": list("aabcc"), "stratum": list("12212")})
# With far fewer events, the counts would say too little of a missing day for a wrong move of it to show.
KNOT, DAYS_A_SET, EVENTS_A_SET, EFFECTS = 1.0, 4, 200, 3


def calibration_study():
    """A threshold over two lags and a linear exposure at one, both sparse, in matched sets within ragged strata."""
    rng, site = np.random.default_rng(0), pd.factorize(SERIES["site"])[0]
    settings = LagModelSettings(
        model="distributed_lag",
        data={"path": pd.DataFrame(), "date": "", "outcome": "", "exposure": list(PATTERNS), "stratum": "age"},
        lags={"max": 0},
        exposures={"x": {"lags": {"max": 1}, "response": {"basis": "threshold", "knots": KNOT, "at": 2}}},
        prior={"kind": "inverse_wishart", "df": 7, "scale_matrix": 0.1, "national_sd": 0.3},
        family="poisson",
        matching="set",
        impute={"order": ORDER, "method": "joint"},
    )
    models, values, truths = zip(*(exposure_from_prior(rng, own) for own in PATTERNS.values()), strict=True)
    span = np.linspace(0.1, 5, 50)  # the basis does not depend on the readings
    one_site = [placed([ExposureSeries(each, span)], [span], [0])[0] for each in settings.exposure_terms]
    used = np.arange(DAYS) >= DAYS_A_SET

    def columns(excess, linear):
        stacked = np.stack([excess, np.roll(excess, 1, -1), linear], -1)
        return stacked[..., site, ORDER:-ORDER, :] * used[:, None]

    national = rng.normal(0, 0.3, (REPLICATES, 1, EFFECTS))
    factors = np.linalg.cholesky(stats.invwishart(7, 0.1 * np.eye(EFFECTS)).rvs(REPLICATES, rng))
    curves = national + rng.normal(size=(REPLICATES, 3, EFFECTS)) @ factors.mT
    log_risk = np.einsum("rstk,rsk->rst", columns(np.maximum(values[0] - KNOT, 0), values[1]), curves[:, site])
    risk = np.exp(log_risk).reshape(REPLICATES, len(site), -1, DAYS_A_SET)
    counts = rng.multinomial(EVENTS_A_SET, risk / risk.sum(-1, keepdims=True)).reshape(REPLICATES, 1, -1, DAYS) * used

    first_fits = [
        FirstFit.of(imputed_basis(term, model), torch.zeros(1, 1, 3, 2).double(), torch.arange(3))
        for term, model in zip(Exposures.of([[one_site] * 3], CPU), models, strict=True)
    ]
    design = np.insert(columns(*(fit.expanded[..., 0, :].numpy() for fit in first_fits)), 0, used, -1)
    population, sets = (
        torch.tensor(array).double().expand(1, 1, len(site), -1) for array in (used, np.arange(DAYS) // DAYS_A_SET)
    )
    fits = fit_sites(
        SiteSeries(torch.tensor(design), torch.tensor(counts).double(), population, EFFECTS, sets), Poisson
    )
    imputed = [ImputedExposure(fit, index, is_lone=False) for index, fit in enumerate(first_fits)]
    data = ImputedData(imputed, ExposureSites(list("abc"), np.zeros(3)), SeriesOfSites(site, CPU))
    terms, constant = Exposures.of([[one_site] * len(site)], CPU), SiteDesign.constant(3, CPU)
    model = shared_curve_model(settings, fits, SERIES, constant, WHOLE, terms, partial(ImputedLagModel, data))
    truth = {name: np.stack([own[name] for own in truths], -1) for name in ["site_log_exposure_sd"]}
    truth |= {name: np.concatenate([own[name] for own in truths], -1) for name in truths[0].keys() - truth.keys()}
    truth |= {"basis_coefficient": national[:, 0], "site_basis_coefficient": curves}
    return model, {name: torch.tensor(value) for name, value in truth.items()}


def calibrate():
    model, truth = calibration_study()
    for block in model.blocks:
        block.every = 1  # so that the draws are nearly independent
    return calibration_p_value(sample(model, chains=1, warmup=100, draws=4, thin=25, device="cpu"), truth)


@pytest.mark.slow
def test_the_sweep_is_calibrated():
    assert calibrate() > FAMILY_ERROR


@pytest.mark.slow
def test_calibration_fails_when_a_days_rise_is_taken_for_a_fall(monkeypatch):
    right = ImputedCurveBasis.rise
    monkeypatch.setattr(ImputedCurveBasis, "rise", lambda *arguments: -right(*arguments))
    assert calibrate() < FAMILY_ERROR


def test_a_drawn_series_that_never_reaches_the_knot_loses_no_chain(generator):
    model, _ = calibration_study()
    state = model.initial_state(1, generator)
    excess = model.health.expanded(state)[0]
    assert (excess == 0).all(-1).any()
    assert state["remainder"].isfinite().all()


def test_the_sets_rates_are_drawn_from_their_conditional(generator):
    """A set's total mean over φ is Gamma(n / φ, 1), which is the law that a pass of days is checked under."""
    config = sparse_config({"matching": "month", "impute": {"method": "joint", "order": 1}}, dispersion=3)
    model = analyse(config).model
    family, change = model.health.family, torch.zeros(1, 500, *model.fits.counts.shape[2:]).double()
    means = model.days[0].fitted(family, change, generator).baseline[..., model.health.days]
    shapes, totals = (family.by_set(values) / family.scale for values in (family.outcome, means))
    is_filled = (shapes > 0).expand_as(totals)
    assert family.scale.min() > 1.5
    ranks = stats.gamma(shapes.expand_as(totals)[is_filled]).cdf(totals[is_filled])
    assert stats.kstest(ranks, "uniform").pvalue > FAMILY_ERROR


# 3. Against something that we did not write


@pytest.mark.slow
def test_a_matched_curve_in_strata_agrees_with_nuts():
    overrides = {"impute": {"method": "joint", "order": 1}, "confounders": "1", "lags.max": 0, "family": "poisson"}
    overrides |= {"matching": "weekday", "stratum_curves": "shared", "response": CURVE | {"at": ["p10", "p90"]}}
    overrides["prior"] = {"national_sd": 0.2, "site_sd": 0.05}
    config = strata_config(overrides, sites=2, sparse_sites=1, strata=2, days=45, curve=(0.1,))
    assert_agrees_with_nuts(analyse(config).model, draws=250)


@pytest.mark.slow
def test_expected_finds_the_effect_above_a_threshold_and_that_of_a_second_component():
    """With the truth as the judge, and intervals narrow enough to tell it from zero."""
    scenario = {"sites": 12, "days": 730, "events": 3000, "threshold": 3, "carbon": (0.03,), "site_spread": 0}
    config, truth = example("distributed_lag.components", {"impute": {"order": 1}}, **scenario)
    summary = sample(analyse(config).model, warmup=60, draws=100, device="cpu").draws
    for name, value in truth.items():
        draws = summary.reported[0, list(summary.names).index(name)]
        assert abs(draws.mean() - value) < stats.norm.isf(FAMILY_ERROR / 4) * draws.std() < value


# 4. Fast paths against dense ones


@pytest.mark.parametrize(
    "response",
    [
        {"basis": "spline", "knots": ["p10", "p75"], "boundary": ["p5", "p95"]},
        {"basis": "bspline", "degree": 3, "df": 4},
        {"basis": "bins", "knots": ["p25", "p75"]},
        {"basis": "threshold", "knots": ["p25", "p75"]},
    ],
    ids=lambda response: response["basis"],
)
def test_the_expectation_of_the_basis_equals_quadrature(response, generator):
    config = sparse_config({"response": response, "impute": {"order": 2}, "lags.max": 0})
    model, table = analyse(config).model, config["data"]["path"]
    state, series, response = model.initial_state(1, generator), model.series[0], model.settings.response
    process, trend, _, variance = series.from_state(state, generator)
    law = process.given(series.model.known_deviations(trend, state["censored"])).log_law(variance, trend)
    whole, layout = series.basis.series(state)[0, 0], series.model.layout
    for site, name in enumerate(model.sites):
        block = int((layout.block_sites == site).nonzero()[0])
        readings, extremes = table["pm"][table["site"] == name].dropna(), table["pm"].agg(["min", "max"])
        place = Placement.of(response, readings.to_numpy(), extremes.to_numpy(), "pm")
        mean, sd = float(law[0][0, 0, 1, block]), float(law[1][0, 0, 1, block].sqrt())

        def basis(score, place=place, mean=mean, sd=sd):
            return response.columns(np.exp([mean + sd * score]), place.knots, place.boundary)[0]

        breaks = np.concatenate([place.knots, place.boundary])
        kinks = (np.log(breaks[breaks > 0]) - mean) / sd
        dense = integrate.quad_vec(lambda z: basis(z) * np.exp(-z * z / 2), -11, 11, epsrel=1e-9, points=kinks)[0]
        ours = whole[site, :, layout.missing[1, block] % layout.shape[1]]
        np.testing.assert_allclose(ours, dense / np.sqrt(2 * np.pi), rtol=1e-7, atol=1e-8)
        assert np.abs(ours.numpy() - basis(sd / 2)).max() > 1e-3, "the basis at the expectation"
    assert state[EXPECTED_BASIS].isfinite().all()


@pytest.mark.parametrize("matching", [{}, {"matching": "weekday"}], ids=["unmatched", "matched"])
def test_at_the_first_exposures_the_rebuilt_approximation_is_each_series_own_fit(matching):
    """The fits' columns are built in NumPy from the whole basis, and the sampler's from its pieces, site by site."""
    overrides = {"data.exposure": ["pm", "temp", "ozone"], "exposures.pm.response": CURVE, "lags.max": 1}
    overrides |= {"confounders": "trend(12)", "likelihood": "normal", "impute": {"order": 1}} | matching
    model = analyse(with_ozone(strata_config(overrides, sparse_sites=2))).model
    evidence = model.health.approximated({each.index: each.first_fit.expanded for each in model.imputed}).evidence
    whitened = evidence.root @ model.fits.covariance @ evidence.root.mT
    torch.testing.assert_close(whitened, torch.eye(model.terms.size).double().expand_as(whitened), rtol=0, atol=1e-6)
    assert evidence.residual(model.fits.estimate).abs().max() < 1e-4
