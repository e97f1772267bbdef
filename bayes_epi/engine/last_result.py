"""A dear result that serves several sweeps, and is too large for the state and its checkpoints."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from torch import Tensor

T = TypeVar("T")


class LastResult(Generic[T]):
    """Of a pure function. No block changes a tensor in place, so the same tensors give the same result."""

    def __init__(self) -> None:
        self._last: tuple[Sequence[Tensor], T] | None = None

    def of(self, inputs: Sequence[Tensor], compute: Callable[[], T]) -> T:
        if self._last is None or any(new is not old for new, old in zip(inputs, self._last[0], strict=True)):
            self._last = None  # frees its memory first
            self._last = inputs, compute()
        return self._last[1]
