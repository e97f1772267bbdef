"""Sorting replicates into the batches that their model can stack."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from bayes_epi.engine.target import Target
from bayes_epi.errors import InputError
from bayes_epi.models import find_model
from bayes_epi.models.batching import Batching, Member, Misfits, Replicate, grouped

# What one bad data set can raise. Anything else is a fault in the code, and stops the study.
DATA_FAULTS = (InputError, torch.linalg.LinAlgError)


@dataclass(frozen=True)
class Batch:
    members: dict[int, Member]
    """By their positions among the replicates."""
    stack: Callable[[Sequence[Any], torch.device], Target]

    @property
    def decided(self) -> list[str]:
        return list(next(iter(self.members.values())).decisions)

    def only(self, positions: Iterable[int]) -> "Batch":
        return replace(self, members={position: self.members[position] for position in positions})


class Batches:
    """A queue. Each replicate ends up in one target, or among the `faults`."""

    def __init__(self, replicates: Sequence[Replicate], device: torch.device) -> None:
        self._replicates, self._device = replicates, device
        self._kind = find_model(replicates[0].settings.model)
        self.waiting: list[Batch] = []
        self.faults: dict[int, str] = {}
        if self._kind.batching:
            self._read(self._kind.batching)
        else:
            self.waiting += map(self._alone, range(len(replicates)))

    def take(self) -> tuple[Batch, Target] | None:
        while self.waiting:
            batch = self.waiting.pop()
            try:
                if batch.members:
                    return batch, batch.stack([member.content for member in batch.members.values()], self._device)
            except Misfits as misfits:
                positions = [list(batch.members)[at] for at in misfits.positions]
                self.waiting += [*map(self._alone, positions), batch.only(sorted(batch.members.keys() - positions))]
            except DATA_FAULTS as fault:
                self.split(batch, fault)
        return None

    def split(self, batch: Batch, fault: Exception) -> None:
        """Halve a batch that has failed, until the fault lies with one replicate."""
        positions = list(batch.members)
        if len(positions) == 1:
            self.faults[positions[0]] = str(fault)
        else:
            self.waiting += [batch.only(positions[: len(positions) // 2]), batch.only(positions[len(positions) // 2 :])]

    def _read(self, batching: Batching) -> None:
        batching.first_stage(self._replicates, self._device)
        members: dict[int, Member] = {}
        for position, replicate in enumerate(self._replicates):
            try:
                member = batching.read(replicate, self._device)
            except DATA_FAULTS as fault:
                self.faults[position] = str(fault)
                continue
            if member is None:
                self.waiting.append(self._alone(position))
            else:
                # A simulator may give each data set settings of its own, and a batch has one set.
                members[position] = replace(member, layout=(member.layout, replicate.settings.model_dump_json()))
        self.waiting += [Batch(group, batching.stack) for group in grouped(members, lambda member: member.layout)]

    def _alone(self, position: int) -> Batch:
        member = Member(None, self._replicates[position].settings)
        return Batch({position: member}, lambda settings, device: self._kind.prepare(settings[0], device).model)
