"""One exposure that is imputed, and its part of the state."""

from dataclasses import dataclass

from torch import Generator, Tensor

from bayes_epi.engine.block import Block, State, Step, under, within
from bayes_epi.engine.warmup import WarmupPhase
from bayes_epi.models.distributed_lag.imputation.sampler.basis import EXPECTED_BASIS, ImputedBasis
from bayes_epi.models.distributed_lag.imputation.sampler.exposure import ExposureModel
from bayes_epi.models.distributed_lag.imputation.sampler.first_fit import FirstFit


@dataclass(frozen=True)
class ImputedExposure:
    first_fit: FirstFit
    index: int = 0
    """Among all the exposures."""
    is_lone: bool = True

    @property
    def prefix(self) -> str:
        """Of its keys in the state."""
        return "" if self.is_lone else f"exposure{self.index + 1}_"

    @property
    def name(self) -> str:
        return self.basis.term.exposure.name

    @property
    def model(self) -> ExposureModel:
        return self.first_fit.model

    @property
    def basis(self) -> ImputedBasis:
        return self.first_fit.basis

    def view(self, state: State) -> State:
        """The whole state, with its own keys also there without their prefix."""
        return state | within(self.prefix, state)

    def seen(self, state: State) -> list[Tensor]:
        """All of the state on which `expanded` depends."""
        return [state[key] for name in ("imputed", EXPECTED_BASIS) if (key := self.prefix + name) in state]

    def expanded(self, state: State) -> Tensor:
        """B(X) as the counts see it, `[..., site, k, day]`."""
        return self.basis.series(within(self.prefix, state))


class OfExposure(Block):
    """A block that reads the whole state, and moves one exposure's part of it."""

    def __init__(self, exposure: ImputedExposure, block: Block) -> None:
        self.exposure, self.block, self.name = exposure, block, exposure.prefix + block.name
        self.every = block.every
        self.moved_keys = {exposure.prefix + key for key in block.moved_keys or ()}

    def start(self, state: State) -> State:
        return under(self.exposure.prefix, self.block.start(self.exposure.view(state)))

    def step(self, state: State, generator: Generator) -> Step:
        prefix, step = self.exposure.prefix, self.block.step(self.exposure.view(state), generator)
        return Step(under(prefix, step.values), under(prefix, step.acceptance), step.failed)

    def adapt(self, state: State, step: Step, phase: WarmupPhase) -> State:
        prefix = self.exposure.prefix
        own = Step(within(prefix, step.values), within(prefix, step.acceptance), step.failed)
        return under(prefix, self.block.adapt(self.exposure.view(state), own, phase))
