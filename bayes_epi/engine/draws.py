"""The draws that a run has kept."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

from bayes_epi.engine.block import State
from bayes_epi.engine.target import Quantity

CONDITIONAL = "conditional/"


class Draws:
    """Reported quantities stay in memory, side by side. Stored ones and conditionals stay until `take_unsaved`."""

    def __init__(self, quantities: Sequence[Quantity]) -> None:
        self.quantities = [quantity for quantity in quantities if quantity.role != "stored"]
        self.stored = [quantity for quantity in quantities if quantity.role == "stored"]
        self.names = [name for quantity in self.quantities for name in quantity.element_names]
        self.count = 0
        self._reported = _Growing()
        self._unsaved: dict[str, _Growing] = defaultdict(_Growing)
        self._saved_count = 0

    def flatten(self, record: State) -> Tensor:
        """One record's reported values, as `[replicate, chain, name]`."""
        return torch.cat([record[quantity.name][..., None].flatten(2) for quantity in self.quantities], -1)

    def append(self, record: State, conditionals: Mapping[str, tuple[Tensor, Tensor]]) -> None:
        self._reported.extend(self.flatten(record)[None])
        for quantity in self.stored:
            self._unsaved[quantity.name].extend(record[quantity.name][None])
        for name, moments in conditionals.items():
            self._unsaved[CONDITIONAL + name].extend(torch.stack(moments, -1)[None])
        self.count += 1

    @property
    def reported(self) -> Tensor:
        """All draws so far, as `[replicate, name, chain, draw]`."""
        return self._reported.rows.permute(1, 3, 2, 0)

    def __getitem__(self, name: str) -> Tensor:
        """One quantity's draws that are in memory, as `[replicate, ..., chain, draw]`."""
        if name in self._unsaved:
            return self._unsaved[name].rows.movedim((2, 0), (-2, -1))
        quantity = {quantity.name: quantity for quantity in self.quantities}[name]
        start = self.names.index(quantity.element_names[0])
        block = self.reported[:, start : start + len(quantity.element_names)]
        return block.reshape(len(block), *quantity.shape, *block.shape[-2:])

    def conditional(self, name: str) -> tuple[Tensor, Tensor]:
        """The conditional means and SDs that are in memory, each shaped like the quantity's draws."""
        mean, sd = self[CONDITIONAL + name].unbind(-3)
        return mean, sd

    def take_unsaved(self) -> State:
        """The draws since the last call, each `[draw, replicate, chain, ...]`. Empty if there are none."""
        if self._saved_count == self.count:
            return {}
        segment = {name: rows.take() for name, rows in self._unsaved.items()}
        segment["reported"] = self._reported.rows[self._saved_count :].clone()
        self._saved_count = self.count
        return segment

    def restore(self, segment: State, device: torch.device) -> None:
        self._reported.extend(segment["reported"].to(device))
        self._saved_count = self.count = self.count + len(segment["reported"])

    def recall(self, segments: Iterable[State], device: torch.device) -> None:
        """For a finished run that has saved all its draws: bring the stored ones back into memory."""
        for segment in segments:
            for name in segment.keys() - {"reported"}:
                self._unsaved[name].extend(segment[name].to(device))


class _Growing:
    """Rows in one buffer. A list of small tensors between a sweep's large temporaries would fragment the heap."""

    def __init__(self) -> None:
        self._buffer: Tensor | None = None
        self._length = 0

    @property
    def rows(self) -> Tensor:
        assert self._buffer is not None
        return self._buffer[: self._length]

    def extend(self, rows: Tensor) -> None:
        end = self._length + len(rows)
        if self._buffer is None or end > len(self._buffer):
            larger = rows.new_empty(end * 3 // 2 + 16, *rows.shape[1:])
            if self._length:
                larger[: self._length] = self.rows
            self._buffer = larger
        self._buffer[self._length : end] = rows
        self._length = end

    def take(self) -> Tensor:
        rows, self._length = self.rows.clone(), 0
        return rows
