"""As near to a GPU as a machine with none can get. With `--device cuda`, the last tests run on a real one."""

import pytest
import torch

import bayes_epi
from bayes_epi.engine.chains import Chains
from bayes_epi.engine.schema import check_state
from bayes_epi.engine.warmup import WarmupPhase
from bayes_epi.job import Job
from bayes_epi.kernels.nuts import NutsTarget
from bayes_epi.outputs.drawing import new_figure
from bayes_epi.result import Result
from bayes_epi.runs import read_settings
from bayes_epi.toolkit import sample
from tests.support.areas import area_config, in_strata, neighbours_pooling
from tests.support.devices import DEVICE, HostCopies, Operators, TwoDevices, runs_on_cuda
from tests.support.examples import (
    cohort_config,
    lag_config,
    multicentre_config,
    network_config,
    pooling_config,
    ragged_sources_config,
    sources_config,
    sparse_config,
    strata_config,
    surface_config,
    with_ozone,
)
from tests.support.nested import nested_config, nested_table
from tests.support.proofs import analyse, assert_same_posterior

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EXTRAS = {"attributable": {"above": 20, "cut": 5}, "family": "poisson", "checks.log_likelihood": True}
OVERDISPERSED = {"family": "negative_binomial"}
CURVE = {"response": {"basis": "spline", "df": 2}, "stratum_curves": "shared", "lags.max": 1}
TWO_MATCHED = {"data.exposure": ["pm", "ozone"], "matching": "month", "impute": {"method": "joint", "order": 1}}
CONFIGS = {
    "lag_full": lambda: lag_config(),
    "lag_normal_spline": lambda: lag_config({"likelihood": "normal", "lags.basis": "spline", "lags.df": 2}),
    "lag_hamiltonian": lambda: lag_config({"prior.kind": "inverse_wishart", "lags.max": 3}),
    "shared_curve": lambda: strata_config(EXTRAS | {"stratum_curves": "shared"}),
    "separate_curves": lambda: strata_config({"likelihood": "normal"}),
    "expected": lambda: sparse_config({"attributable.above": 20}),
    "joint": lambda: sparse_config(EXTRAS | {"impute": {"method": "joint", "order": 2}}),
    "expected_curve": lambda: strata_config(CURVE | {"impute": {"order": 1}}, sparse_sites=2),
    "joint_matched_curve": lambda: with_ozone(strata_config(CURVE | TWO_MATCHED, sparse_sites=2)),
    "lag_negative_binomial": lambda: strata_config(EXTRAS | OVERDISPERSED, dispersion=2),
    "joint_negative_binomial": lambda: sparse_config(OVERDISPERSED | {"impute": {"method": "joint", "order": 1}}),
    "surface": lambda: surface_config({"surface": {"kernel": "matern"}}, days=5),
    "cohort_linear": lambda: cohort_config(
        {"exposure.prior.kind": ["plug_in", "independent", "sparse", "dense", "joint"]}
    ),
    "cohort_hamiltonian": lambda: cohort_config({"exposure.prior.kind": ["independent", "sparse"]}, family="binomial"),
    "pooling": lambda: pooling_config({"covariates": "x"}, sites=8, pooled=(0, 0)),
    "pooling_tabulated": lambda: pooling_config(sites=8),
    "pooling_nested": lambda: nested_config(outcomes=2, strata=True, predict={"path": nested_table()[:2]}),
    "pooling_spatial": lambda: pooling_config(sites=8, spatial_range=100),
    "everson_morris": lambda: pooling_config({"prior.kind": "uniform", "sampler.method": "everson_morris"}, sites=8),
    "multicentre": lambda: multicentre_config({"error_multiplier": [0, 1]}),
    "sources_ragged": lambda: ragged_sources_config(),
    "sources_normal": lambda: sources_config({"contributions": "normal"}, family="gaussian"),
    "sources_negative_binomial": lambda: sources_config(OVERDISPERSED),
    "sources_network": lambda: network_config(),
}
SOLVERS = {
    "polya_gamma": lambda: cohort_config({"exposure.prior.kind": ["plug_in", "joint"]}, family="binomial"),
    "lag_profile": lambda: lag_config({"likelihood": "profile"}),
    "joint_profile": lambda: sparse_config({"impute": {"method": "joint"}, "likelihood": "profile"}),
    "areas": lambda: in_strata(area_config(EXTRAS | OVERDISPERSED)),
    "areas_shared": lambda: area_config({"site_curves": "shared", "matching": "month"}),
    "pooling_neighbours": neighbours_pooling,
    "cohort_lanczos": lambda: cohort_config({"exposure.prior": {"kind": "sparse", "solver": "lanczos"}}),
}


EVERY = CONFIGS | SOLVERS
# Those of one seeded sweep. All are the stopping checks of a solver or a rejection loop.
HOST_READS = {"polya_gamma": 5, "lag_profile": 7, "joint_profile": 26, "areas": 41, "pooling_neighbours": 24}
QUICK = ("shared_curve", "multicentre")
SHORT = {"sampler.warmup": 12, "sampler.draws": 4, "sampler.chains": 2, "checks.draws": 2}


@pytest.fixture
def no_report(monkeypatch):
    """It is made from the run folder, on the host."""
    for step in ("_derive", "_write_report"):
        monkeypatch.setattr(Result, step, lambda self: None)
    monkeypatch.setattr(Job, "_live_figure", lambda self, summary: ("none", new_figure(1, 1)))
    monkeypatch.setattr(
        "bayes_epi.models.distributed_lag.imputation.report.checks.SamplerSettings",
        lambda **_: read_settings(lag_config(SHORT), ()).sampler,
    )


@pytest.mark.parametrize("name", EVERY)
def test_no_tensor_is_made_on_the_default_device(name):
    config = EVERY[name]()
    with torch.device("meta"):
        run = sample(analyse(config).model, warmup=12, draws=4, device="cpu")
    assert run.draws.reported.isfinite().all()
    assert all(value.device.type == "cpu" and value.shape[1] == 4 for value in run.chains.state.values())


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in EVERY])
def test_a_whole_fit_keeps_to_its_device(name, no_report, tmp_path):
    """From reading to posterior.nc, no tensor is made on the default device, or meets one of the host's."""
    config = EVERY[name]()
    with torch.device("meta"), TwoDevices():
        result = bayes_epi.fit(config, SHORT, out=tmp_path, quiet=True)
    assert result.summary()["mean"].notna().all()


@pytest.mark.parametrize(
    "slip",
    [
        lambda x: x.numpy(),
        lambda x: x + torch.ones(3),
        lambda x: x + x.cpu(),
        lambda x: torch.ones(3)[x.long()],
        lambda x: torch.rand(3, generator=torch.Generator(x.device)),
    ],
)
@pytest.mark.parametrize("adopts", [False, True])
def test_the_stand_in_for_a_gpu_refuses_what_cuda_does(slip, adopts):
    earlier = torch.ones(3)
    with TwoDevices(adopts):
        values = earlier if adopts else torch.ones(3, device=DEVICE)
        assert (values[torch.arange(2)] + torch.ones(2).to(values) * torch.ones(())).cpu().numpy().tolist() == [2, 2]
        with pytest.raises((RuntimeError, TypeError), match=r"GPU|same device"):
            slip(values)


@pytest.fixture(scope="module", params=EVERY)
def named_target(request):
    return request.param, Job.prepare(read_settings(EVERY[request.param](), ()))._target()


def test_every_model_declares_its_state_and_keeps_to_it(named_target, generator):
    """A run checks only its first state."""
    _, target = named_target
    assert target.state_schema
    assert [block.name for block in target.blocks if block.moved_keys is None] == []
    chains = Chains.start(target.blocks, target.initial_state(2, generator))
    check_state(target.state_schema, chains.state)
    shapes = {key: values.shape for key, values in chains.state.items()}
    chains.sweep(generator, WarmupPhase(12, True))
    assert {key: values.shape for key, values in chains.state.items()} == shapes


def test_a_sweep_mixes_no_devices_and_has_no_new_host_reads_and_only_cudas_operators(named_target, generator):
    name, target = named_target
    chains = Chains.start(target.blocks, target.initial_state(2, generator))
    target.record(chains.state)
    with Operators() as operators, HostCopies(operators.host_reads), TwoDevices(adopts=True):
        chains.sweep(generator, WarmupPhase(12, True))
        target.record(chains.state)
        target.conditionals(chains.state)
    assert len(operators.host_reads) <= HOST_READS.get(name, 0), operators.host_reads
    assert len(operators.called) > 20
    assert not [call for call in operators.called if not runs_on_cuda(*call)]


def test_the_checks_of_operators_can_fail():
    values = torch.ones(2, 2)
    with Operators() as operators, HostCopies(operators.host_reads):
        values.tolist(), float(values.sum()), values[values > 0], values.long() @ values.long(), values.histogram(2)
    assert operators.host_reads == ["tolist", "_local_scalar_dense", "index.Tensor"]
    assert {call[0] for call in operators.called if not runs_on_cuda(*call)} == {"mm", "histogram.bin_ct"}


def test_a_checkpoint_from_a_gpu_resumes_on_the_cpu(no_report, tmp_path, monkeypatch):
    """Its tensors are marked as a GPU's are, and its generator's state has the size of CUDA's."""
    config = lag_config(SHORT)
    first = bayes_epi.fit(config, out=tmp_path, quiet=True).posterior
    for path in (tmp_path / "checkpoint").iterdir():
        saved = torch.load(path)
        if "run" in saved:
            saved["run"] |= {"device_type": "cuda", "generator": torch.zeros(16, dtype=torch.uint8)}
        with monkeypatch.context() as patched:
            patched.setattr(torch.serialization, "location_tag", lambda storage: "cuda:0")
            torch.save(saved, path)
    assert b"cuda:0" in (tmp_path / "checkpoint/draws-000000.pt").read_bytes()
    with TwoDevices():
        after = bayes_epi.resume(tmp_path, {"data.path": config["data"]["path"], "sampler.draws": 8}, quiet=True)
    assert after.posterior.isel(draw=slice(4)).equals(first)
    assert after.posterior["cumulative"][:, 4:].std() > 0


@pytest.mark.parametrize("name", ["lag_hamiltonian", "pooling", "surface", "sources_ragged", "sources_normal"])
def test_pyros_nuts_can_start_under_flat_and_proper_priors(name):
    model = analyse(CONFIGS[name]()).model
    run = sample(
        NutsTarget(model.joint, model.joint_start, model.quantities), chains=1, warmup=0, draws=4, device="cpu"
    )
    assert run.draws.reported.isfinite().all()
    assert run.draws.names[0] == model.quantities[0].element_names[0]


@pytest.mark.parametrize("name", EVERY)
def test_the_device_gives_the_cpus_posterior(name, device):
    config, runs = EVERY[name](), []
    for seed, place in enumerate(("cpu", device)):
        model = analyse(config, {"sampler.device": place}).model
        runs.append(sample(model, chains=8, draws=300, seed=seed, device=place).draws.reported[0].cpu())
    varies = runs[0].flatten(1).std(1) > 0
    assert_same_posterior(runs[0][varies], runs[1][varies])


@pytest.mark.parametrize("name", ["joint", "multicentre"])
def test_a_run_passes_from_the_device_to_the_cpu_and_back(name, device, tmp_path):
    config = EVERY[name]()
    last = bayes_epi.fit(config, SHORT | {"sampler.device": device}, out=tmp_path, quiet=True).posterior
    for place, draws in (("cpu", 8), (device, 12)):
        keys = {"data.path": config["data"]["path"], "sampler.device": place, "sampler.draws": draws}
        before, last = last, bayes_epi.resume(tmp_path, keys, quiet=True).posterior
        assert last.isel(draw=slice(draws - 4)).equals(before)
        assert last.sizes["draw"] == draws
