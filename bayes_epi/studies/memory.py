"""How much memory a replicate takes, measured on one."""

import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from bayes_epi.config.sampler import SamplerSettings
from bayes_epi.engine.chains import Chains
from bayes_epi.engine.target import Target

# Setting a model up holds a few copies of what it keeps, and the allocator does not reuse all that a sweep frees.
SET_UP_COPIES, SWEEP_COPIES, DRAW_COPIES = 2.5, 1.5, 3


def bytes_held(*things: object) -> int:
    """By all the arrays that can be reached from them."""
    return sum(dict(pair for thing in things for pair in _buffers(thing, set())).values())


def bytes_to_fit(target: Target, scored: int, sampler: SamplerSettings, device: torch.device) -> float:
    generator = torch.Generator(device).manual_seed(0)
    with _PeakMemory() as traced:
        Chains.start(target.blocks, target.initial_state(sampler.chains, generator)).sweep(generator)
    draws = 8 * scored * sampler.chains * (sampler.draws or sampler.max_draws)
    return SET_UP_COPIES * bytes_held(target) + SWEEP_COPIES * traced.peak + DRAW_COPIES * draws


class _PeakMemory(TorchDispatchMode):
    """Of the tensors that are made while it is on."""

    def __init__(self) -> None:
        super().__init__()
        self.peak, self._live = 0, dict[int, int]()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Nothing is compiled here, and guarding against it would import the compiler, which takes seconds."""
        return False

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        for tensor in result if isinstance(result, tuple | list) else [result]:
            if isinstance(tensor, Tensor) and tensor.layout == torch.strided and not function.is_view:
                storage = tensor.untyped_storage()
                if storage.data_ptr() not in self._live:
                    self._live[storage.data_ptr()] = storage.nbytes()
                    weakref.finalize(storage, self._live.pop, storage.data_ptr(), None)
        self.peak = max(self.peak, sum(self._live.values()))
        return result


def _buffers(thing: object, seen: set[int]) -> Iterator[tuple[int, int]]:
    if id(thing) in seen:
        return
    seen.add(id(thing))
    if isinstance(thing, Tensor) and thing.layout == torch.strided:
        yield thing.untyped_storage().data_ptr(), thing.untyped_storage().nbytes()
    elif isinstance(thing, Tensor):
        yield id(thing), 2 * thing.values().nbytes  # with their indices
    elif isinstance(thing, np.ndarray):
        yield id(thing), thing.nbytes
    elif isinstance(thing, pd.DataFrame):
        yield id(thing), int(thing.memory_usage(deep=True).sum())
    elif isinstance(thing, dict | list | tuple):
        for part in thing.values() if isinstance(thing, dict) else thing:
            yield from _buffers(part, seen)
    elif type(thing).__module__.startswith("bayes_epi."):
        yield from _buffers(getattr(thing, "__dict__", None), seen)
