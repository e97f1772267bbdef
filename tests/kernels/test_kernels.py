import pytest
import torch
from scipy import stats

from bayes_epi.kernels.hamiltonian import HamiltonianKernel
from bayes_epi.kernels.metropolis import StudentKernel
from bayes_epi.kernels.multiple_try import multiple_try
from bayes_epi.ops import random
from bayes_epi.toolkit import Block, Quantity, Target, sample
from tests.support.proofs import FAMILY_ERROR


class ThreeTries(StudentKernel):
    def move(self, state, density, generator):
        return multiple_try([self], 3, state, lambda positions: density(positions["x"]), generator)


KERNELS = [StudentKernel("x"), ThreeTries("x"), HamiltonianKernel("x", 4)]
SHAPES = torch.tensor([0.5, 3.0, 400.0], dtype=torch.float64)


def log_gammas(position):
    """Skewed, of very different widths, and far from where the chains start."""
    return {"x": position, "log_density": (SHAPES * position - position.exp()).sum(-1)}


class Move(Block):
    name = "move"

    def __init__(self, kernel):
        self.kernel = kernel

    def start(self, state):
        return self.kernel.start(state)

    def step(self, state, generator):
        return self.kernel.move(state, log_gammas, generator)

    def adapt(self, state, step, phase):
        return self.kernel.adapt(state, step, phase)


class LogGammas(Target):
    def __init__(self, kernel, replicates):
        self.blocks, self.quantities, self.replicates = [Move(kernel)], [Quantity("x", {"i": range(3)})], replicates

    def initial_state(self, chains, generator):
        return log_gammas(3 + random.normal((self.replicates, chains, 3), generator))

    def record(self, state):
        return state


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_tuned_kernel_draws_from_its_target(kernel):
    last = sample(LogGammas(kernel, 1000), warmup=300, draws=4, thin=25, device="cpu").draws["x"][..., -1]
    for column, shape in zip(last.movedim(1, 0), SHAPES, strict=True):
        assert stats.kstest(column.flatten(), stats.loggamma(float(shape)).cdf).pvalue > FAMILY_ERROR / 3


@pytest.mark.parametrize("kernel", KERNELS)
def test_tuning_stops_with_the_warm_up(kernel):
    short, long = (sample(LogGammas(kernel, 1), warmup=50, draws=n, device="cpu").chains.state for n in (4, 40))
    for key in ("x.step", "x.root", "x.centre"):
        assert torch.equal(short[key], long[key])
    assert not torch.equal(short["x"], long["x"])


@pytest.mark.parametrize("step", [0.3, 1])
def test_tries_are_reversible_about_a_poor_reference(step, generator):
    """From the target, a reversible move gives a pair whose order cannot be told, so x′ - x is symmetric."""
    before = log_gammas(random.gamma(SHAPES.expand(1, 200_000, 3), generator).log())
    kernel = ThreeTries("x")
    state = before | kernel.start(before)
    state["x.step"], state["x.root"] = step * state["x.step"], state["x.root"] * SHAPES.rsqrt()
    change = (kernel.move(state, log_gammas, generator).values["x"] - before["x"])[0]
    change = change[change[:, 0] != 0]
    assert len(change) > 50_000
    for column in change.T:
        assert stats.ks_2samp(column[column > 0], -column[column < 0]).pvalue > FAMILY_ERROR / 12
        assert stats.binomtest(int((column > 0).sum()), len(column)).pvalue > FAMILY_ERROR / 12


def test_a_try_with_no_density_is_passed_over_and_counted(generator):
    def positive_only(position):
        return {"x": position, "log_density": position.log().sum(-1) - position.sum(-1)}

    kernel, state = ThreeTries("x"), positive_only(torch.ones(1, 500, 1, dtype=torch.float64))
    step = kernel.move(state | kernel.start(state), positive_only, generator)
    assert (step.values["x"] > 0).all()
    assert (step.failed & (step.values["x"][..., 0] != 1)).any()
