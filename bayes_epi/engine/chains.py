"""A batch of chains, and one sweep of its blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Generator, Tensor

from bayes_epi.engine.block import Block, State, Step
from bayes_epi.engine.sites import ALL_SITES, SiteSums
from bayes_epi.engine.warmup import WarmupPhase
from bayes_epi.ops.linalg import where_batch


@dataclass
class Chains:
    blocks: Sequence[Block]
    state: State
    failures: dict[str, Tensor] = field(default_factory=dict)
    """For each block, how often each chain `[replicate, chain]` has failed in it."""
    over_sites: SiteSums = ALL_SITES

    @classmethod
    def start(cls, blocks: Sequence[Block], state: State, over_sites: SiteSums = ALL_SITES) -> "Chains":
        for block in blocks:
            state = state | block.start(state)
        return cls(blocks, state, over_sites=over_sites)

    def sweep(self, generator: Generator, phase: WarmupPhase | None = None, iteration: int = 0) -> dict[str, Tensor]:
        """Run each block that is due. Returns each move's mean acceptance `[replicate, chain]`."""
        acceptance: dict[str, Tensor] = {}
        for block in self.blocks:
            if phase is None and iteration % block.every:
                continue
            step = block.step(self.state, generator)
            self._apply(block, step)
            if phase is not None:
                self.state = self.state | block.adapt(self.state, step, phase)
            acceptance |= {name: _mean(rate) for name, rate in step.acceptance.items()}
        return acceptance

    def _apply(self, block: Block, step: Step) -> None:
        """A chain whose new values are not all finite keeps its old ones, and is counted."""
        if block.moved_keys is not None and (others := step.values.keys() - block.moved_keys):
            raise TypeError(f"The block '{block.name}' moved {sorted(others)}, which it does not declare.")
        sound = torch.stack([_total(value) for value in step.values.values()]).isfinite().all(0)
        sound = self.over_sites.all(sound)
        kept = {name: where_batch(sound, value, self.state[name]) for name, value in step.values.items()}
        self.state = self.state | kept
        failed = ~sound if step.failed is None else ~sound | self.over_sites.any(step.failed)
        self.failures[block.name] = self.failures.get(block.name, 0) + failed


def _total(value: Tensor) -> Tensor:
    """For each chain."""
    return value if value.ndim == 2 else value.sum(tuple(range(2, value.ndim)))


def _mean(value: Tensor) -> Tensor:
    return value if value.ndim == 2 else value.mean(tuple(range(2, value.ndim)))
