"""With no GPU at hand: every tensor is made on the run's device, and a sweep reads none on the host."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from bayes_epi.blocks.nuts import NutsTarget
from bayes_epi.engine.chains import Chains
from bayes_epi.engine.warmup import WarmupPhase
from bayes_epi.toolkit import sample
from tests.support.examples import (
    cohort_config,
    lag_config,
    multicentre_config,
    network_config,
    pooling_config,
    ragged_sources_config,
    sources_config,
    sparse_config,
    surface_config,
)
from tests.support.proofs import analyse

CONFIGS = {
    "lag_full": lambda: lag_config(),
    "lag_normal_spline": lambda: lag_config({"likelihood": "normal", "lags.basis": "spline", "lags.df": 2}),
    "lag_hamiltonian": lambda: lag_config({"prior.kind": "inverse_wishart", "lags.max": 3}),
    "expected": lambda: sparse_config(),
    "joint": lambda: sparse_config({"impute": {"method": "joint", "order": 2}}),
    "surface": lambda: surface_config({"surface": {"kernel": "matern"}}, days=5),
    "cohort_linear": lambda: cohort_config(
        {"exposure.prior.kind": ["plug_in", "independent", "sparse", "dense", "joint"]}
    ),
    "cohort_hamiltonian": lambda: cohort_config({"exposure.prior.kind": ["independent", "sparse"]}, family="binomial"),
    "pooling": lambda: pooling_config({"covariates": "x"}, sites=8, pooled=(0, 0)),
    "pooling_spatial": lambda: pooling_config(sites=8, spatial_range=100),
    "everson_morris": lambda: pooling_config({"prior.kind": "uniform", "sampler.method": "everson_morris"}, sites=8),
    "multicentre": lambda: multicentre_config({"error_multiplier": [0, 1]}),
    "sources_ragged": lambda: ragged_sources_config(),
    "sources_normal": lambda: sources_config({"contributions": "normal"}, family="gaussian"),
    "sources_network": lambda: network_config(),
}
SOLVERS = {
    "polya_gamma": lambda: cohort_config({"exposure.prior.kind": ["plug_in", "joint"]}, family="binomial"),
    "lag_profile": lambda: lag_config({"likelihood": "profile"}),
    "joint_profile": lambda: sparse_config({"impute": {"method": "joint"}, "likelihood": "profile"}),
}


class HostReads(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if any(name in str(function) for name in ("_local_scalar_dense", "nonzero", "check_errors", "aten.equal")):
            self.seen.append(str(function))
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("name", CONFIGS | SOLVERS)
def test_no_tensor_is_made_on_the_default_device(name):
    config = (CONFIGS | SOLVERS)[name]()
    with torch.device("meta"):
        run = sample(analyse(config).model, warmup=25, draws=4, device="cpu")
    assert run.draws.reported.isfinite().all()
    assert all(value.device.type == "cpu" and value.shape[1] == 4 for value in run.chains.state.values())


@pytest.mark.parametrize("name", CONFIGS)
def test_a_sweep_reads_nothing_on_the_host(name, generator):
    model = analyse(CONFIGS[name]()).model
    chains = Chains.start(model.blocks, model.initial_state(2, generator))
    with HostReads() as reads:
        chains.sweep(generator, WarmupPhase(12, True))
        model.record(chains.state)
        model.conditionals(chains.state)
        in_sweep = list(reads.seen)
        float(torch.ones(()))
    assert not in_sweep and len(reads.seen) == 1


@pytest.mark.parametrize("name", ["lag_hamiltonian", "pooling", "surface", "sources_ragged", "sources_normal"])
def test_pyros_nuts_can_start_under_flat_and_proper_priors(name):
    model = analyse(CONFIGS[name]()).model
    run = sample(
        NutsTarget(model.joint, model.joint_start, model.quantities), chains=1, warmup=0, draws=4, device="cpu"
    )
    assert run.draws.reported.isfinite().all() and run.draws.names[0] == model.quantities[0].element_names[0]
