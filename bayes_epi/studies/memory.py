"""How much memory a replicate takes, measured on one."""

import torch

from bayes_epi.config.settings import ModelSettings
from bayes_epi.engine.memory import DRAW_COPIES, bytes_held, sweep_peak
from bayes_epi.engine.target import Target
from bayes_epi.models import find_model
from bayes_epi.models.base import Model

# Setting a model up holds a few copies of what it keeps, and the allocator does not reuse all that a sweep frees.
SET_UP_COPIES, SWEEP_COPIES = 2.5, 1.5


def bytes_to_fit(target: Target, scored: int, settings: ModelSettings, device: torch.device) -> float:
    sampler, batching = settings.sampler, find_model(settings.model).batching
    draws = 8 * scored * sampler.chains * (sampler.draws or sampler.max_draws)
    sized = target.for_sizing() if isinstance(target, Model) else target
    sweep = sweep_peak(sized, max(sampler.chains, batching.set_up_chains if batching else 0), device)
    return SET_UP_COPIES * bytes_held(target) + SWEEP_COPIES * sweep + DRAW_COPIES * draws
