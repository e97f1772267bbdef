"""A run on several workers. The first keeps the draws, and its checkpoints are those of one process."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from bayes_epi.config.sampler import SamplerSettings
from bayes_epi.diagnostics.summary import convergence
from bayes_epi.engine.block import State, under, within
from bayes_epi.engine.chains import Chains
from bayes_epi.engine.distributed.divisions import RECORD, Arrays, ByChain, BySite, Division
from bayes_epi.engine.distributed.workers import Workers
from bayes_epi.engine.draws import CONDITIONAL, Draws
from bayes_epi.engine.run import Run
from bayes_epi.engine.sites import Streams, site_stream
from bayes_epi.engine.target import Target, Wrapper
from bayes_epi.engine.warmup import WarmupPhase

_BY_WORKER = ("state", "failures", "warmup_failures")


def start_run(target: Target, settings: SamplerSettings, device: torch.device, workers: Workers) -> Run:
    """The workers share the sites where the target was built so, and otherwise the chains."""
    return Run(target, settings, device) if workers.size == 1 else SharedRun(target, settings, device, workers)


class SharedRun(Run):
    def __init__(self, target: Target, settings: SamplerSettings, device: torch.device, workers: Workers) -> None:
        self.workers, self._shares_chains = workers, target.site_share.is_whole
        self._division: Division = ByChain(settings.chains, workers) if self._shares_chains else BySite(target)
        self.sharing = f"{self._division.name} on {workers.size} workers"
        super().__init__(target, settings, device)
        self.target = self._whole = _AsOne(target, self)
        if not workers.is_first:
            self.draws = _Tally(target.quantities)

    def snapshot(self) -> dict[str, Any]:
        """Whole on the first worker only."""
        own = super().snapshot()
        streams = self.workers.collect(site_stream(self.generator).get_state())
        return own | {name: self.collect(own[name]) for name in _BY_WORKER} | {"own_streams": streams}

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot | {name: self._own_part(snapshot[name]) for name in _BY_WORKER})
        if snapshot.get("sharing") == self.sharing and snapshot["device_type"] == self.generator.device.type:
            site_stream(self.generator).set_state(snapshot["own_streams"][self.workers.rank])
        else:
            site_stream(self.generator).manual_seed(self._own_seed(self.iteration))
        if not self.workers.is_first:
            self.draws.count = max(self.iteration - self.settings.warmup, 0) // self.settings.thin

    def reunite(self) -> None:
        if self._shares_chains:
            self.chains.state, self.chains.failures, self.warmup_failures = map(
                self.collect, (self.chains.state, self.chains.failures, self.warmup_failures)
            )

    def collect(self, values: State) -> State:
        """The first worker gets the whole of what each holds a part of. The others get nothing."""
        parts = self.workers.collect(_arrays(values))[: self._division.holders]
        return self._tensors(self._division.whole(parts)) if parts else {}

    def _new_generator(self, device: torch.device) -> Generator:
        return Streams.seeded(device, self.settings.seed, self._own_seed(0))

    def _own_seed(self, iteration: int) -> int:
        """Of a stream that no worker has used, however often the run was shared out anew."""
        entropy = [self.settings.seed, iteration, self.workers.size, self.workers.rank]
        return int(np.random.SeedSequence(entropy).generate_state(1)[0])

    def _new_chains(self) -> Chains:
        if not self._shares_chains:
            return super()._new_chains()
        # All the chains' starting values, since a model may spread them out by their number.
        state = self.target.initial_state(self.settings.chains, self.generator)
        return Chains.start(self.target.blocks, self._own_part(state))

    def _sweep(self, phase: WarmupPhase | None) -> dict[str, Tensor]:
        generator = site_stream(self.generator) if self._shares_chains else self.generator
        rates = self.chains.sweep(generator, phase, self.iteration)
        # As a checkpoint gives it back. The order of a sum, and so its last bit, depends on the strides.
        self.chains.state = {name: values.contiguous() for name, values in self.chains.state.items()}
        record = under(RECORD, self._whole.inner.record(self.chains.state))
        parts = self.workers.collect((_arrays(record), _arrays(rates)))[: self._division.holders]
        if not parts:
            return {}
        records, all_rates = zip(*parts, strict=True)
        self._whole.latest = within(RECORD, self._tensors(self._division.whole(records)))
        return self._tensors(self._division.whole_rates(all_rates))

    def _diagnose(self) -> dict[str, Tensor]:
        """Each worker judges a share of the quantities."""
        shares = self.draws.reported.tensor_split(self.workers.size, 1) if self.workers.is_first else ()
        draws = self._tensor(self.workers.hand_out([share.cpu().numpy() for share in shares]))
        parts = [part for part in self.workers.gather(_arrays(convergence(draws) if draws.numel() else {})) if part]
        return {name: self._tensor(np.concatenate([part[name] for part in parts], 1)) for name in parts[0]}

    def _own_part(self, state: State) -> State:
        return self._tensors(self._division.own_part(_arrays(state)))

    def _tensors(self, arrays: Arrays) -> State:
        return {name: self._tensor(values) for name, values in arrays.items()}

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self.generator.device).contiguous()


class _AsOne(Wrapper):
    """The target as the loop and its observers see it: on the first worker, its records are whole."""

    def __init__(self, part: Target, run: SharedRun) -> None:
        super().__init__(part)
        self._run = run
        self.latest: State = {}

    def record(self, state: State) -> State:
        """That of the last sweep. It sends nothing, so that one worker's observers may ask for it."""
        return self.latest

    def conditionals(self, state: State) -> dict[str, tuple[Tensor, Tensor]]:
        own = {name: torch.stack(moments, -1) for name, moments in self.inner.conditionals(state).items()}
        whole = within(CONDITIONAL, self._run.collect(under(CONDITIONAL, own))) if own else {}
        return {name: (moments[..., 0], moments[..., 1]) for name, moments in whole.items()}


class _Tally(Draws):
    """The other workers only count the draws."""

    def append(self, record: State, conditionals: Mapping[str, tuple[Tensor, Tensor]]) -> None:
        self.count += 1


def _arrays(values: State) -> Arrays:
    """NumPy's arrays pickle many times faster than tensors."""
    return {name: value.cpu().numpy() for name, value in values.items()}
