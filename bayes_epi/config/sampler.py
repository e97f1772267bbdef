"""The `sampler` section."""

import re
from typing import Literal

from pydantic import Field, field_validator

from bayes_epi.config.section import Positive, Section, Whole
from bayes_epi.diagnostics.convergence import LEAST_DRAWS

# Where proposals are all but independent once tuned, and where they are so with no tuning.
SHORT_WARMUP, UNTUNED_WARMUP = 60, 5
# Where a sweep of this many costs little more than one of four. R-hat is then steady sooner.
MANY_CHAINS = 16


class SamplerSettings(Section):
    method: Literal["gibbs", "nuts"] = "gibbs"
    """`gibbs` is the model's own blocks. `nuts` is Pyro's NUTS on the model's joint density, and far slower."""
    chains: Whole = Field(4, ge=1)
    """Chains, all run in one batch. Left out along with `draws`, the smallest lag and pooling models take 16."""
    warmup: Whole = Field(200, ge=0)
    """Iterations that tune the steps and are not kept. Left out, small lag and pooling models take 5 to 60."""
    draws: Whole | None = Field(None, ge=LEAST_DRAWS)
    """Draws kept from each chain. Left out, the run goes on until it has converged."""
    max_draws: Whole = Field(20_000, ge=LEAST_DRAWS)
    """Where a run with no `draws` gives up."""
    thin: Whole = Field(1, ge=1)
    """Iterations for each kept draw."""
    seed: Whole = Field(0, ge=0, lt=2**32)
    """The same seed, data, versions, device and numbers of threads and workers give the same draws."""
    device: str = "auto"
    """`auto`, `cpu`, `cuda` or `cuda:n`."""
    checkpoint_every: Whole = Field(250, ge=1)
    """Iterations between checkpoints."""
    max_memory: Positive | None = None
    """In GB, for each process. A run that is predicted to need more is refused. Left out, all that the device has."""
    share: Literal["auto", "chains", "sites"] = "auto"
    """What the workers that torchrun starts share out. `auto` is the sites where the model can, or else the chains."""

    @field_validator("device")
    @classmethod
    def _known_device(cls, device: str) -> str:
        if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", device):
            raise ValueError(f"'{device}' is not a device. Use auto, cpu, cuda or cuda:n")
        return device
