"""The second layer: what a statistician needs to build a new sampler from blocks and run it in memory."""

from typing import Any

from bayes_epi.config.load import validate
from bayes_epi.config.sampler import SamplerSettings
from bayes_epi.diagnostics.convergence import ess_bulk, ess_tail, mcse_mean, r_hat
from bayes_epi.engine.block import Block, State, Step
from bayes_epi.engine.device import choose_device
from bayes_epi.engine.run import Run
from bayes_epi.engine.target import Quantity, Target
from bayes_epi.engine.warmup import WarmupPhase, tune_step
from bayes_epi.outputs.summary import summarise

__all__ = [
    "Block",
    "Quantity",
    "State",
    "Step",
    "Target",
    "WarmupPhase",
    "ess_bulk",
    "ess_tail",
    "mcse_mean",
    "r_hat",
    "sample",
    "summarise",
    "tune_step",
]


def sample(target: Target, **sampler: Any) -> Run:
    """Run a target, with the keys of `sampler`. `run.draws[name]` is `[replicate, ..., chain, draw]`."""
    settings = validate(SamplerSettings, sampler, "sample")
    return Run(target, settings, choose_device(settings.device)).complete()
