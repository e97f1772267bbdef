"""Ctrl-C and SIGTERM finish the sweep and save before they stop the run."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from bayes_epi.engine.checkpoint import Checkpoint
from bayes_epi.engine.run import Observer, Run
from bayes_epi.errors import Interrupted


class SaveOnSignal(Observer):
    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint
        self._received: int | None = None

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Only the main thread may set handlers. Elsewhere, the regular checkpoints must do."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
        previous = {number: signal.signal(number, self._note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def after_sweep(self, run: Run) -> None:
        if run.workers.any(self._received is not None):
            self._checkpoint.save(run)
            raise Interrupted(max(run.workers.gather(self._received or 0)), self._checkpoint.folder.parent)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self._received == number == signal.SIGINT:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        self._received = number
