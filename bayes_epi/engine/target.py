"""What the loop needs from a model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Literal

import numpy as np
from torch import Generator, Tensor

from bayes_epi.engine.block import Block, State
from bayes_epi.engine.distributed.site_share import WHOLE, SiteShare
from bayes_epi.engine.schema import Variable

LOG_LIKELIHOOD = "log_likelihood"
"""The stored quantity that goes to ArviZ's group of that name."""


@dataclass(frozen=True)
class Quantity:
    """Something recorded at each draw.

    Args:
        name: Its key in what `Target.record` returns.
        coords: The labels of each axis after `[replicate, chain]`, by the axis's name.
        role: `reported` quantities are in the summary and must converge. `headline` ones also get their own traces.
            `stored` ones go to posterior.nc only, by way of the disk, so that they do not fill the memory.
    """

    name: str
    coords: Mapping[str, Sequence[str] | Sequence[int]] = field(default_factory=dict)
    role: Literal["headline", "reported", "stored"] = "headline"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.coords.values())

    @property
    def element_names(self) -> list[str]:
        if not self.coords:
            return [self.name]
        return [f"{self.name}[{', '.join(map(str, labels))}]" for labels in product(*self.coords.values())]


class Target(ABC):
    """A posterior distribution with a sampler for it.

    Attributes:
        quantities: What is recorded at each draw.
        blocks: The updates of one sweep, in order.
    """

    quantities: Sequence[Quantity]
    blocks: Sequence[Block]
    state_schema: Sequence[Variable] = ()
    """All that the state may hold. A target that declares nothing is not checked, and cannot share out its sites."""
    site_share: SiteShare = WHOLE
    """Where workers share out the sites: a quantity's `site` labels name them all, and its record holds its own."""

    @abstractmethod
    def initial_state(self, chains: int, generator: Generator) -> State:
        """Starting values, which should be spread wider than the posterior.

        Args:
            chains: The number of chains.
            generator: The source of every random draw. The values belong on its device.

        Returns:
            Each parameter, as `[replicate, chain, ...]`.
        """

    @abstractmethod
    def record(self, state: State) -> State:
        """What to keep of a draw.

        Args:
            state: The state after a sweep.

        Returns:
            The value of each quantity `[replicate, chain, ...]`, by name.
        """

    def conditionals(self, state: State) -> dict[str, tuple[Tensor, Tensor]]:
        """The quantities whose conditional is a known normal, for Rao-Blackwellised estimates.

        Args:
            state: The state after a sweep.

        Returns:
            The mean and SD of each, by name, and shaped like its record. By default, none.
        """
        return {}

    def site_lengths(self) -> dict[str, np.ndarray | None]:
        """The axes along which sites lie one after another, with how much of each a site takes, if not one place."""
        return {"site": None}

    def after_upgrade(self, state: State) -> State:
        """New values for any that a checkpoint of an earlier format caches in another form."""
        return {}


class Wrapper(Target):
    """The sampler of another target. A subclass changes what is recorded."""

    def __init__(self, inner: Target) -> None:
        self.inner, self.blocks, self.quantities = inner, inner.blocks, inner.quantities
        self.state_schema, self.site_share = inner.state_schema, inner.site_share

    def initial_state(self, chains: int, generator: Generator) -> State:
        return self.inner.initial_state(chains, generator)

    def site_lengths(self) -> dict[str, np.ndarray | None]:
        return self.inner.site_lengths()

    def after_upgrade(self, state: State) -> State:
        return self.inner.after_upgrade(state)
