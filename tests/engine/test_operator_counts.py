"""A small sweep's time is that of launching its operators, on a GPU most of all. So their number must not creep up."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from bayes_epi.toolkit import sample
from tests.support.areas import area_config
from tests.support.examples import (
    cohort_config,
    lag_config,
    multicentre_config,
    pooling_config,
    sources_config,
    sparse_config,
    surface_config,
)
from tests.support.proofs import analyse

# Every block runs a whole number of times in this many.
SWEEPS = 4
IMPUTED = {"lags": {"max": 6, "basis": "bins", "starts": [0, 1, 3]}, "prior.kind": "inverse_wishart"}
MOST = {
    "lag": (lambda: lag_config({"lags.max": 13}), 520),
    "expected": (lambda: sparse_config(IMPUTED | {"impute": {"order": 4}}, days=1096), 9300),
    "joint": (lambda: sparse_config(IMPUTED | {"impute": {"method": "joint", "order": 4}}, days=1096), 3900),
    "small_area": (area_config, 5200),
    "pooling": (pooling_config, 195),
    "multicentre": (multicentre_config, 830),
    "surface": (lambda: surface_config(days=5), 420),
    "cohort": (cohort_config, 440),
    "sources": (sources_config, 850),
}


class Counter(TorchDispatchMode):
    """Views launch nothing, and are left out."""

    count = 0

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not function.is_view
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("name", MOST)
def test_a_sweep_launches_no_more_operators_than_it_did(name):
    config, most = MOST[name]
    run = sample(analyse(config()).model, warmup=0, draws=4, device="cpu")
    with torch.no_grad(), Counter() as counter:
        for iteration in range(SWEEPS):
            run.chains.sweep(run.generator, iteration=iteration)
    assert 0.8 * most < counter.count / SWEEPS <= most
