"""The loop: warm up, keep draws, and stop."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from bayes_epi.config.sampler import SamplerSettings
from bayes_epi.diagnostics.summary import convergence
from bayes_epi.engine.chains import Chains
from bayes_epi.engine.distributed.workers import ALONE
from bayes_epi.engine.draws import Draws
from bayes_epi.engine.schema import check_state
from bayes_epi.engine.stopping import has_converged, is_check_due, is_worth_showing
from bayes_epi.engine.target import Target
from bayes_epi.engine.warmup import WarmupPhase


class Observer:
    """Watches a run. It never draws from the run's generator, so it cannot change the result."""

    def after_sweep(self, run: "Run") -> None:
        """Called after each iteration."""

    def after_check(self, run: "Run") -> None:
        """Called when `run.diagnostics` is new."""


class Run:
    workers = ALONE
    sharing: str | None = None
    """What the workers share out, and how many they are."""

    @torch.no_grad()
    def __init__(self, target: Target, settings: SamplerSettings, device: torch.device) -> None:
        self.target, self.settings = target, settings
        self.generator = self._new_generator(device)
        self.chains = self._new_chains()
        check_state(target.state_schema, self.chains.state)
        self.draws = Draws(target.quantities)
        self.iteration = 0
        self.last_acceptance: dict[str, Tensor] = {}
        """Of each move, when it was last made."""
        self.warmup_failures: dict[str, Tensor] = {}
        self.diagnostics: dict[str, Tensor] = {}
        """R-hat and ESS `[replicate, name]` at the last check."""
        self._acceptance_sums: dict[str, Tensor] = {}
        self._checked_at = 0

    @property
    def warming_up(self) -> bool:
        return self.iteration < self.settings.warmup

    @property
    def most_draws(self) -> int:
        return self.settings.draws or self.settings.max_draws

    @property
    def acceptance(self) -> dict[str, Tensor]:
        """Each move's mean acceptance `[replicate, chain]` since warm-up."""
        return {name: total / (self.iteration - self.settings.warmup) for name, total in self._acceptance_sums.items()}

    @property
    def finished(self) -> bool:
        if self.draws.count >= self.most_draws:
            return True
        just_checked = self._checked_at == self.draws.count > 0
        return self.settings.draws is None and just_checked and bool(has_converged(self.diagnostics).all())

    @torch.no_grad()
    def complete(self, observers: Sequence[Observer] = ()) -> "Run":
        self.check_if_due(observers)
        while not self.finished:
            self._advance()
            self.check_if_due(observers)
            for observer in observers:
                observer.after_sweep(self)
        return self

    def check_if_due(self, observers: Sequence[Observer] = ()) -> None:
        count, total = self.draws.count, self.settings.draws
        is_due = is_worth_showing(count, self.settings.chains, total) if total else is_check_due(count)
        if count != self._checked_at and (count >= self.most_draws or is_due):
            self.diagnostics, self._checked_at = self._diagnose(), count
            for observer in observers:
                observer.after_check(self)

    def snapshot(self) -> dict[str, Any]:
        """All that `restore` needs but the draws, as tensors and plain values."""
        return {
            "iteration": self.iteration,
            "state": self.chains.state,
            "failures": self.chains.failures,
            "warmup_failures": self.warmup_failures,
            "acceptance_sums": self._acceptance_sums,
            "last_acceptance": self.last_acceptance,
            "generator": self.generator.get_state(),
            "device_type": self.generator.device.type,
            "sharing": self.sharing,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        def on_device(name: str) -> dict[str, Tensor]:
            return {key: value.to(self.generator.device) for key, value in snapshot.get(name, {}).items()}

        self.iteration = snapshot["iteration"]
        self.chains.state, self.chains.failures = on_device("state"), on_device("failures")
        self.warmup_failures, self._acceptance_sums = on_device("warmup_failures"), on_device("acceptance_sums")
        self.last_acceptance = on_device("last_acceptance")
        if snapshot["device_type"] == self.generator.device.type:
            self.generator.set_state(snapshot["generator"])
        else:  # the two devices' generators share no state, so start a stream that this run has not used
            self.generator.manual_seed(self.settings.seed + self.iteration)

    def reunite(self) -> None:
        """At the end, workers that shared out the chains give them all to the first."""

    def _new_generator(self, device: torch.device) -> Generator:
        return Generator(device).manual_seed(self.settings.seed)

    def _new_chains(self) -> Chains:
        state = self.target.initial_state(self.settings.chains, self.generator)
        return Chains.start(self.target.blocks, state, self.target.site_share)

    def _sweep(self, phase: WarmupPhase | None) -> dict[str, Tensor]:
        return self.chains.sweep(self.generator, phase, self.iteration)

    def _diagnose(self) -> dict[str, Tensor]:
        return convergence(self.draws.reported)

    def _advance(self) -> None:
        warmup = self.settings.warmup
        phase = WarmupPhase.at(self.iteration, warmup) if self.warming_up else None
        self.last_acceptance = self.last_acceptance | self._sweep(phase)
        self.iteration += 1
        if self.iteration == warmup:
            self.warmup_failures, self.chains.failures = self.chains.failures, {}
        if self.iteration > warmup:
            for name, rate in self.last_acceptance.items():
                self._acceptance_sums[name] = self._acceptance_sums.get(name, 0) + rate
            if (self.iteration - warmup) % self.settings.thin == 0:
                state = self.chains.state
                self.draws.append(self.target.record(state), self.target.conditionals(state))
