"""The protocol between the loop and a sampler's updates."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field

from torch import Generator, Tensor

from bayes_epi.engine.warmup import WarmupPhase

State = dict[str, Tensor]
"""Parameters, cached values and tuning, each shaped `[replicate, chain, ...]`."""


@dataclass(frozen=True)
class Step:
    """What a block returns: new values, and facts about how it got them.

    Args:
        values: The variables that moved. A chain whose new values are not all finite keeps its old ones.
        acceptance: Acceptance probabilities `[replicate, chain, ...]`, by the name of the move.
        failed: Chains `[replicate, chain]` that met a NaN which does not show in `values`, as in a rejected proposal.
    """

    values: State
    acceptance: dict[str, Tensor] = field(default_factory=dict)
    failed: Tensor | None = None

    def then(self, later: "Step") -> "Step":
        """Two moves as one."""
        flags = [step.failed for step in (self, later) if step.failed is not None]
        failed = flags[0] | flags[-1] if flags else None
        return Step(self.values | later.values, self.acceptance | later.acceptance, failed)


class Block(ABC):
    """One update of the state. It changes no tensor in place, keeps no state of its own and does no I/O.

    Attributes:
        name: What its failures are reported under.
        moved_keys: The variables that `step` may return, which the loop checks. None declares nothing.
        every: After warm-up, it runs in only one sweep of this many. That suits a dear update on which little depends.
    """

    name: str
    moved_keys: Collection[str] | None = None
    every: int = 1

    @abstractmethod
    def step(self, state: State, generator: Generator) -> Step:
        """Make one move that leaves the posterior invariant, in every chain at once.

        Args:
            state: The present values, each `[replicate, chain, ...]`.
            generator: The source of every random draw.

        Returns:
            New values for some of the state's variables.
        """

    def start(self, state: State) -> State:
        """Add to the state before the first sweep.

        Args:
            state: The target's starting values, with what earlier blocks have added.

        Returns:
            The block's first tuning values and caches. By default, none.
        """
        return {}

    def adapt(self, state: State, step: Step, phase: WarmupPhase) -> State:
        """Tune the block. It is called after each of its steps, in warm-up only.

        Args:
            state: The state after that step.
            step: What that step returned.
            phase: Where the warm-up stands.

        Returns:
            New tuning values. By default, none.
        """
        return {}


class Scoped(Block):
    """A block whose part of the state, and whose name, have a prefix."""

    def __init__(self, prefix: str, block: Block) -> None:
        self.prefix, self.block, self.name = prefix, block, prefix + block.name
        self.every = block.every
        if block.moved_keys is not None:
            self.moved_keys = {prefix + key for key in block.moved_keys}

    def step(self, state: State, generator: Generator) -> Step:
        step = self.block.step(within(self.prefix, state), generator)
        return Step(under(self.prefix, step.values), under(self.prefix, step.acceptance), step.failed)

    def start(self, state: State) -> State:
        return under(self.prefix, self.block.start(within(self.prefix, state)))

    def adapt(self, state: State, step: Step, phase: WarmupPhase) -> State:
        own = Step(within(self.prefix, step.values), within(self.prefix, step.acceptance), step.failed)
        return under(self.prefix, self.block.adapt(within(self.prefix, state), own, phase))


def under(prefix: str, values: State) -> State:
    """With `within`, lets two samplers of one kind keep their values in one state."""
    return {prefix + name: value for name, value in values.items()}


def within(prefix: str, values: State) -> State:
    return {name.removeprefix(prefix): value for name, value in values.items() if name.startswith(prefix)}
