"""The limit on predicted memory, and running out of it."""

import pytest
import torch

import bayes_epi
from bayes_epi import InputError
from bayes_epi.config.sampler import SamplerSettings
from bayes_epi.engine.block import Block, Step
from bayes_epi.engine.chains import Chains
from bayes_epi.engine.memory import sampling_needs, sweep_peak
from bayes_epi.engine.target import Quantity, Target
from tests.support.examples import lag_config, multicentre_config, sparse_config
from tests.support.proofs import analyse

CPU = torch.device("cpu")


class Wasteful(Target, Block):
    """It holds 8 MB, and a sweep makes 0.8 MB for each chain, twice in turn."""

    name, quantities = "x", (Quantity("x"), Quantity("y", {"n": range(100)}, "stored"))

    def __init__(self):
        self.blocks, self.data = [self], torch.zeros(1_000_000, dtype=torch.float64)

    def initial_state(self, chains, generator):
        return {"x": self.data.new_zeros(1, chains)}

    def step(self, state, generator):
        return Step({"x": sum((state["x"][..., None] + self.data[:100_000]).sum(-1) for _ in range(2))})

    def record(self, state):
        return state


def test_the_prediction_counts_what_is_held_at_once(monkeypatch):
    monkeypatch.setattr(Wasteful, "__module__", "bayes_epi.wasteful")
    needs = sampling_needs(Wasteful(), SamplerSettings(chains=50, draws=1000, thin=5), CPU, 50)
    assert list(needs.values()) == pytest.approx([8e6, 50 * 0.8e6, 3 * 8 * 50 * (1000 + 100 * 250 / 5)], rel=1e-3)


@pytest.mark.parametrize("config", [lag_config, sparse_config, multicentre_config])
def test_two_chains_predict_forty(config):
    model = analyse(config()).model
    predicted = sampling_needs(model, SamplerSettings(), CPU, 40)["a sweep of 40 chains"]
    assert predicted == pytest.approx(sweep_peak(model, 40, CPU), rel=0.35)


@pytest.mark.parametrize(
    ("overrides", "reason"),
    [
        ({"sampler.chains": 10**9}, r"GB for a sweep of 1,000,000,000 chains.*cpu has.*Lower sampler\.chains"),
        ({"sampler.draws": 10**12}, r"GB for the draws"),
        ({"sampler.max_memory": 1e-4}, r"for 3 sites of 200 days and 11 columns.*0\.1 MB \(sampler\.max_memory\)"),
    ],
)
def test_a_run_that_cannot_fit_is_refused_before_it_writes(overrides, reason, tmp_path):
    with pytest.raises(InputError, match=reason):
        bayes_epi.fit(lag_config(overrides), out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def out_of_gpu_memory():
    raise torch.OutOfMemoryError("CUDA out of memory.")


@pytest.mark.parametrize("fail", [lambda: torch.empty(2**58), lambda: bytearray(2**60), out_of_gpu_memory])
def test_running_out_gives_advice_on_chains(fail, tmp_path, monkeypatch):
    sweep = Chains.sweep
    monkeypatch.setattr(
        Chains, "sweep", lambda self, generator, phase=None, _=0: fail() if phase else sweep(self, generator)
    )
    with pytest.raises(InputError, match=r"Memory ran out.*sampler\.chains"):
        bayes_epi.fit(lag_config(), out=tmp_path, quiet=True)
