"""The four proofs for `cohort`. The cases that a dense posterior and bspme judge are in test_cases.py."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special
from torch.utils._python_dispatch import TorchDispatchMode

from bayes_epi import InputError
from bayes_epi.data.corrections import as_first_read
from bayes_epi.engine.chains import Chains
from bayes_epi.models.cohort.data import priors
from bayes_epi.models.cohort.model import CohortModel
from bayes_epi.models.cohort.sampler import linear
from bayes_epi.models.cohort.sampler.latent import Factored, Sparse
from bayes_epi.models.surface.sampler.field import Field
from bayes_epi.models.surface.sampler.knots import KnotModel
from bayes_epi.ops import random
from bayes_epi.ops.linalg import gram, matvec
from bayes_epi.ops.sparse import lanczos
from bayes_epi.ops.two_level import Normal
from bayes_epi.parts.families import FAMILIES, binomial
from bayes_epi.toolkit import sample
from tests.support.devices import Operators
from tests.support.examples import cohort_config
from tests.support.proofs import (
    FAMILY_ERROR,
    analyse,
    assert_agrees_with_nuts,
    assert_same_posterior,
    calibration_p_value,
    joint_log_density,
    log_jacobian,
    normal_log_density,
)

KINDS = ["plug_in", "independent", "sparse", "dense", "joint"]
KRIGED = {"exposure.surface": {"range": 1, "sd": 1, "noise_sd": 0.1}}


def prepared(kind, overrides=None, **scenario):
    model = analyse(
        cohort_config({"exposure.prior": {"kind": kind, "neighbours": 4}} | (overrides or {}), **scenario)
    ).model
    return model, model.samplers[""], model.priors[kind]


def dense_root(latent):
    return latent.colour(torch.eye(latent.size, dtype=torch.float64)[None])[0].T


# 1. Each block against the joint


@pytest.mark.parametrize("kind", KINDS[:4])
def test_the_tabulated_linear_target_is_the_joint(kind, generator):
    """The joint has the exposures, so their conditional, found densely, is taken off it."""
    (model, block, latent), gaps = prepared(kind, KRIGED if kind == "sparse" else None), []
    root, regression = dense_root(latent), model.regression
    for _ in range(4):
        state = block.initial_state(1, generator)
        effect, sd = float(state["effect"]), float(state["residual_sd"])
        residual = (regression.outcome - effect * latent.mean - matvec(regression.basis, state["confounders"]))[0, 0]
        noise = Normal.from_precision(
            torch.eye(latent.size) + gram(root) * (effect / sd) ** 2, root.T @ residual * effect / sd**2
        )
        joint = joint_log_density(model, state) + np.log(sd) - float(normal_log_density(noise, 0 * noise.scaled_mean))
        own = normal_log_density(
            Normal(state["root"], state["scaled_mean"]), state["confounders"] - block.confounders_offset(state)
        )
        gaps.append((joint - float(state["log_density"] + own), joint))
    assert np.ptp(gaps, 0)[0] < 1e-8 < np.ptp(gaps, 0)[1]


@pytest.mark.parametrize(
    ("family", "kind"), [("gaussian", "joint"), ("binomial", "plug_in"), ("binomial", "dense"), ("binomial", "joint")]
)
def test_the_low_rank_target_is_the_joint(family, kind, generator):
    """The weights' own conditional, cosh(η / 2) exp(-ω η² / 2) times a density free of η, joins the logistic joint."""
    (model, block, _), gaps = prepared(kind, family=family), []
    weights = (
        random.uniform((1, 1, block.columns.shape[-2]), generator) if family == "binomial" else torch.ones(1, 1, 1)
    )
    for zero in (False, False, True):
        position = block.initial_state(1, generator)["position"]
        if zero:
            block.centre[..., 0] = position[..., 0] = 0
        state = block.density(gram(block.columns * weights.sqrt()[..., None]), position)
        state |= block._draw_the_rest(state, generator)
        joint, effect = joint_log_density(model, state), state["effect"][..., None]
        if family == "binomial":
            predictor = matvec(block.columns, torch.cat([effect * state["latent"], state["confounders"], effect], -1))
            joint += float(((predictor / 2).cosh().log() - weights * predictor.square() / 2).sum())

        def constrained(new):
            values = model.joint_values(state | block.density(gram(block.columns), new["position"]))  # noqa: B023
            return {name: value for name, value in values.items() if value.ndim == 2}

        both = torch.cat([state["latent"], state["confounders"] - block.confounders_offset(state)], -1)
        own = state["log_density"] + normal_log_density(Normal(state["root"], state["scaled_mean"]), both)
        gaps.append((joint + log_jacobian(constrained, state, ["position"]) - float(own), joint))
    assert state["effect"] == 0
    assert np.ptp(gaps, 0)[0] < 1e-8 < np.ptp(gaps, 0)[1]


@pytest.mark.parametrize("kind", ["independent", "sparse"])
def test_the_hamiltonian_target_and_gradient_are_the_joints(kind, generator):
    model, block, _ = prepared(kind, KRIGED, family="binomial")
    first, second = (block.initial_state(1, generator) for _ in range(2))
    change = joint_log_density(model, second) - joint_log_density(model, first)
    assert float(second["log_density"] - first["log_density"]) == pytest.approx(change, abs=1e-8)
    up, down = (
        block.at(*(first[key] + step * second[key] for key in ("position", "latent"))) for step in (1e-6, -1e-6)
    )
    first |= block.exact.gradients(first["position"], first["latent"])
    slope = (first["position_gradient"] * second["position"]).sum() + (
        (first["latent_gradient"] - first["latent"]) * second["latent"]
    ).sum()
    assert float(up["log_density"] - down["log_density"]) / 2e-6 == pytest.approx(float(slope), rel=1e-6)


# 2. The whole sweep against the prior

REPLICATES = 2000


def calibration_study(family, kind, replicates=slice(None)):
    """The confounders' flat priors are on locations in a linear model. A logistic one is calibrated without any."""
    rng, (template, _, prior) = (
        np.random.default_rng(0),
        prepared(kind, None if kind in ("dense", "joint") else KRIGED, people=25),
    )
    truth, regression = {"effect": rng.normal(size=REPLICATES)}, template.regression
    if isinstance(prior, KnotModel):
        form = prior.field.monitors.form.model_copy(update={"mean": 0})
        prior = KnotModel(Field(replace(prior.field.monitors, form=form), prior.field.scale), prior.targets)
        sd, noise = np.abs(rng.normal(size=(2, REPLICATES, 1)))
        heights = sd * rng.normal(size=(REPLICATES, len(prior.field.knots)))
        readings = torch.tensor(rng.normal(heights @ prior.at_monitors.numpy().T, noise))[replicates, None, None]
        field = Field(replace(prior.field.monitors, readings=readings), torch.ones(len(readings), 1).double())
        exposure, prior = heights @ prior.at_people.numpy().T, KnotModel(field, prior.targets)
        typical = Normal.from_precision(*prior.given(dict.fromkeys(["sd", "noise_sd"], field.scale))[:2])
        predicted = matvec(prior.at_people, typical.mean)
    else:
        prior = replace(prior, mean=prior.mean - prior.mean.mean())
        predicted = prior.mean
        exposure = prior.mean[0].numpy() + rng.normal(size=(REPLICATES, prior.size)) @ dense_root(prior).numpy().T
    predictor = truth["effect"][:, None] * exposure
    if family == "gaussian":
        truth |= {"residual_sd": np.abs(rng.normal(size=REPLICATES)), "coefficient": np.zeros((REPLICATES, 2))}
        outcome = rng.normal(predictor, truth["residual_sd"][:, None])
    else:
        outcome = rng.binomial(1, special.expit(predictor)).astype(float)
        regression = replace(regression, basis=regression.basis[..., :0], unscaling=regression.unscaling[:0, :0])
    one = torch.ones(1, 1).double()
    changes = {"outcome": torch.tensor(outcome)[replicates, None], "effect_sd": one, "residual_scale": one}
    regression = replace(regression, family=FAMILIES[family], predicted=predicted, **changes)
    model = CohortModel(regression, {kind: prior}, ["intercept", "z"][: regression.basis.shape[-1]], 1)
    return model, {name: torch.tensor(value[replicates]) for name, value in truth.items()}


def calibrate(family, kind):
    model, truth = calibration_study(family, kind)
    if family == "binomial":
        model.quantities, model.conditionals = model.quantities[:1], lambda state: {}
    return calibration_p_value(sample(model, chains=1, warmup=100, draws=5, thin=12, device="cpu"), truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "kind"),
    [
        ("gaussian", "independent"),
        pytest.param("gaussian", "dense", marks=pytest.mark.in_ci),
        ("gaussian", "joint"),
        pytest.param("binomial", "sparse", marks=pytest.mark.in_ci),
        ("binomial", "joint"),
    ],
)
def test_the_sweep_is_calibrated(family, kind):
    assert calibrate(family, kind) > FAMILY_ERROR


@pytest.mark.slow
@pytest.mark.in_ci
def test_calibration_fails_when_the_weights_are_wrong(monkeypatch):
    right = binomial.polya_gamma
    monkeypatch.setattr(binomial, "polya_gamma", lambda tilt, generator: 2 * right(tilt, generator))
    assert calibrate("binomial", "dense") < FAMILY_ERROR


# 3. Against something that we did not write


@pytest.mark.parametrize(("family", "kind"), [("gaussian", "independent"), ("binomial", "independent")])
@pytest.mark.slow
def test_it_agrees_with_nuts(family, kind):
    assert_agrees_with_nuts(prepared(kind, {"confounders": "1", "prior.effect_sd": 1}, family=family, monitors=20)[0])


# 4. Fast paths against dense ones, and batches against single fits


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_sparse_with_every_neighbour_is_dense(family):
    """For a logistic model, that sets the Hamiltonian sampler against the Pólya-Gamma one."""
    prior = {"kind": ["sparse", "dense"], "neighbours": 59, "nugget": 1e-9, "order": "maximin"}
    model = analyse(cohort_config(KRIGED | {"exposure.prior": prior, "prior.effect_sd": 1}, family=family)).model
    torch.testing.assert_close(*(gram(dense_root(latent).T) for latent in model.priors.values()))
    draws = sample(model, draws=1000, device="cpu").draws.reported[0]
    assert_same_posterior(draws[::2], draws[1::2])


def test_the_low_rank_factor_gives_the_dense_covariance():
    model = analyse(
        cohort_config({"exposure.prior": {"kind": ["sparse", "dense"], "neighbours": 59, "nugget": 1e-4}})
    ).model
    sparse, dense = model.priors.values()
    covariance = gram(dense_root(dense).T)
    assert isinstance(dense, Factored)
    assert isinstance(sparse, Sparse)
    assert dense.size == 26
    torch.testing.assert_close(
        gram(dense_root(sparse).T), covariance + 1e-4 * covariance.diagonal().mean() * torch.eye(60)
    )


@pytest.mark.parametrize(("family", "kind"), [("gaussian", "sparse"), ("gaussian", "joint"), ("binomial", "sparse")])
def test_a_batch_equals_its_members_one_at_a_time(family, kind, generator):
    batch, alone = (calibration_study(family, kind, rows)[0].samplers[""] for rows in (slice(4), slice(3, 4)))
    state = batch.initial_state(3, generator)
    position = state["position"][3:, 2:]
    if family == "binomial":
        again = alone.at(position, state["latent"][3:, 2:])
    else:
        again = (
            alone.density(gram(alone.columns), position)
            if kind == "joint"
            else alone.density((state_point(state)[3:, 2:] - alone.centre) / alone.scale)
        )
    for key in ("log_density", "effect"):
        torch.testing.assert_close(again[key], state[key][3:, 2:], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("nugget", "dtype"), [(1e-3, torch.float32), (1e-13, torch.float64)])
def test_trajectories_are_float32_only_where_that_is_accurate(nugget, dtype, generator):
    """The surface has a low rank, so the nugget sets the condition of the sparse solves."""
    prior = {"kind": "sparse", "nugget": nugget, "order": "coordinate"}
    config = cohort_config({"exposure.prior": prior}, family="binomial", people=2000)
    block = analyse(config).model.samplers[""]
    state = block.initial_state(4, generator)
    assert block.rough.dtype == dtype
    assert state["log_density"].dtype == torch.float64
    for name, right in block.exact.gradients(state["position"], state["latent"]).items():
        assert (state[name] - right).norm() < 1e-3 * right.norm()


def both_solvers(**scenario):
    configs = [{"exposure.prior": {"kind": "sparse", "solver": solver}} for solver in ("factorisation", "lanczos")]
    return [analyse(cohort_config(KRIGED | config, **scenario)) for config in configs]


def posterior_of_effect(block, points):
    """Its mean and SD, on a grid of β_x and log σ_Y."""
    weights = block.density((points - block.centre) / block.scale)["log_density"].softmax(-1)
    mean = (weights * points[..., 0]).sum()
    return mean, (weights * (points[..., 0] - mean).square()).sum().sqrt()


def test_lanczos_gives_the_factorised_posterior_within_the_error_that_it_states():
    """Three monitors predict little, so the effect shows mostly in the covariance, where the determinant matters."""
    factorised, probed = both_solvers(people=400, monitors=3, effect=3)
    exact, rough = factorised.model.samplers[""], probed.model.samplers[""]
    steps = torch.linspace(-12, 12, 241).double()
    points = exact.centre + exact.scale * torch.cartesian_prod(steps, steps[60:-60])
    (mean, sd), (rough_mean, rough_sd) = (posterior_of_effect(block, points) for block in (exact, rough))
    x = torch.linspace(0, min(exact.table.end, rough.table.end), 30).double()[None]
    torch.testing.assert_close(rough._look_up(x)[0], exact._look_up(x)[0], rtol=1e-6, atol=1e-5)
    assert rough.probing.probes > linear.LEAST_PROBES
    assert 0 < abs(rough_mean - mean) / sd < 3.3 * rough.probing.error <= 3.3 * linear.MOST_PROBING_ERROR
    assert rough_sd / sd == pytest.approx(1, abs=3.3 * rough.probing.error)
    assert [note for note in probed.notes if f"from {rough.probing.probes} random probes" in note.text]


def test_lanczos_says_what_it_could_not_do(monkeypatch):
    monkeypatch.setattr(linear, "MOST_PROBES", 32)
    assert any(
        note.warning and "probes" in note.text for note in both_solvers(people=400, monitors=3, effect=3)[1].notes
    )
    monkeypatch.setattr(lanczos, "MOST_STEPS", 8)
    with pytest.raises(InputError, match="had not converged after 8 steps"):
        both_solvers(people=400, monitors=3, effect=3)


def test_a_run_from_the_first_release_keeps_its_exact_table(monkeypatch):
    monkeypatch.setattr(priors, "MOST_FACTORISED", 10)
    config = cohort_config(KRIGED | {"exposure.prior.kind": "sparse"})
    assert analyse(config).model.samplers[""].probing
    with as_first_read(1):
        assert not analyse(config).model.samplers[""].probing


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_sparse_prior_needs_no_solver_of_mkls(family, monkeypatch):
    def refuse(*_, **__):
        raise RuntimeError("this build of torch has no MKL")

    for owner in (torch, torch.Tensor):
        monkeypatch.setattr(owner, "triangular_solve", refuse)
    config = cohort_config(KRIGED | {"exposure.prior": {"kind": "sparse", "solver": "lanczos"}}, family=family)
    with Operators() as operators:
        run = sample(analyse(config).model, warmup=0, draws=4, device="cpu")
    assert run.draws.reported.isfinite().all()
    on_sparse = {name for name, layouts, _ in operators.called if torch.sparse_csr in layouts}
    assert on_sparse == {"mm"}


def state_point(state):
    return torch.stack([state["effect"], state["residual_sd"].log()], -1)


# What users rely on besides


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and result.layout == torch.strided:
            self.size = max(self.size, result.untyped_storage().nbytes() // 8)
        return result


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_sparse_path_makes_no_array_of_people_by_people(family, generator):
    config = cohort_config(KRIGED, people=4000, days=20, window=8, family=family)
    with LargestTensor() as largest:
        model = analyse(config).model
        Chains.start(model.blocks, model.initial_state(2, generator)).sweep(generator)
    assert isinstance(model.priors["sparse"], Sparse)
    assert 4000 * 100 < largest.size < 4000 * 200


@pytest.mark.parametrize("family", ["gaussian", pytest.param("binomial", marks=pytest.mark.slow)])
@pytest.mark.parametrize("apart", [0, 1e-8])
def test_ten_people_at_one_address_fit_as_the_dense_prior_does(family, apart):
    config = cohort_config(
        KRIGED | {"exposure.prior": {"kind": ["sparse", "dense"], "neighbours": 30}, "prior.effect_sd": 1},
        family=family,
    )
    people = config["data"]["path"]
    people.loc[:9, ["x", "y"]] = people.loc[0, ["x", "y"]].to_numpy(float) + apart * np.random.default_rng(0).random(
        (10, 2)
    )
    run = sample(analyse(config).model, draws=500, device="cpu")
    assert not any(count.any() for count in run.chains.failures.values())
    assert_same_posterior(run.draws.reported[0, ::2], run.draws.reported[0, 1::2])


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_no_default_depends_on_units(family, monkeypatch):
    # Trajectories in float32 round differently in other units.
    monkeypatch.setattr("bayes_epi.models.cohort.sampler.hamiltonian._cheapest_accurate", lambda exact, _: exact)
    config = cohort_config({"exposure.prior.kind": KINDS}, family=family)
    grams = 1000 if family == "gaussian" else 1
    people, monitors = config["data"]["path"], config["exposure"]["monitors"]["path"]
    other_units = {
        "data.path": people.assign(outcome=grams * people["outcome"], z=12 * people["z"]),
        "increment": 0.001,
    }
    other_units["exposure.monitors.path"] = monitors.eval("no2 = no2 / 1000")
    runs = [sample(analyse(config, units).model, warmup=5, draws=4, device="cpu") for units in ({}, other_units)]
    kept = [0, 1, 2, 4] if family == "binomial" else range(5)  # a factor's columns may differ in sign, and so the draws
    torch.testing.assert_close(
        grams * runs[0].draws["effect"][:, kept], runs[1].draws["effect"][:, kept], rtol=1e-4, atol=0
    )


def test_the_joint_density_has_no_false_peak_where_the_noise_vanishes():
    """With fewer monitors than knots the likelihood levels off, so the density falls as the position's prior does."""
    (block,) = analyse(cohort_config({"exposure.prior.kind": "joint"})).model.samplers.values()
    position = torch.zeros(1, 60, 4, dtype=torch.float64)
    position[..., -1] = -3 - torch.arange(60) / 4
    log_density = block.density(block._products, position)["log_density"][0]
    reached = log_density[log_density > -torch.inf]
    assert not log_density.isnan().any()
    assert len(reached) > 3
    assert (reached.diff() < 0).all()
