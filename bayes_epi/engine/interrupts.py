"""Ctrl-C, SIGTERM, SIGHUP and SIGUSR1 finish the sweep and save before they stop the run."""

import os
import select
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import FrameType

from bayes_epi.engine.checkpoint import Checkpoint
from bayes_epi.engine.run import Observer, Run
from bayes_epi.errors import Interrupted

# A closed terminal sends the first, and a scheduler the second to warn of its time limit. Windows has neither.
_HANG_UP, _WARNING = getattr(signal, "SIGHUP", None), getattr(signal, "SIGUSR1", None)
_STDOUT, _STDERR = 1, 2


class SaveOnSignal(Observer):
    def __init__(self, checkpoint: Checkpoint, run_folder: Path | None = None) -> None:
        self._checkpoint, self._run_folder = checkpoint, run_folder or checkpoint.folder.parent
        self._received: int | None = None

    def listening(self) -> AbstractContextManager[None]:
        return on_stop_signal(self._note)

    def after_sweep(self, run: Run) -> None:
        if run.workers.any(self._received is not None):
            self._checkpoint.save(run)
            raise Interrupted(max(run.workers.gather(self._received or 0)), self._run_folder)

    def _note(self, number: int) -> None:
        if self._received == number == signal.SIGINT:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        self._received = number


@contextmanager
def on_stop_signal(action: Callable[[int], None]) -> Iterator[None]:
    """Call `action` with the number of each signal that asks the process to stop."""
    with ExitStack() as stack:
        for number in _stop_signals():
            previous = signal.signal(number, _Handler(action, stack))
            stack.callback(signal.signal, number, previous)
        yield


@dataclass(frozen=True)
class _Handler:
    action: Callable[[int], None]
    stack: ExitStack

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if number == _HANG_UP:  # a line of progress to a closed terminal would end the run before it had saved
            self.stack.enter_context(_muted(_STDOUT))
            self.stack.enter_context(_muted(_STDERR))
        self.action(number)


def _stop_signals() -> list[int]:
    """Only the main thread may set handlers. Elsewhere, the regular checkpoints must do."""
    if threading.current_thread() is not threading.main_thread():
        return []
    return [signal.SIGINT, signal.SIGTERM, *(number for number in (_HANG_UP, _WARNING) if number and _is_free(number))]


def _is_free(number: int) -> bool:
    """Not if it is ignored, as under nohup, or if the program that calls us has its own use for it."""
    handler = signal.getsignal(number)
    return handler == signal.SIG_DFL or isinstance(handler, _Handler)


@contextmanager
def _muted(descriptor: int) -> Iterator[None]:
    """Discard what is written. Afterwards the output comes back, unless its reader has gone."""
    with Path(os.devnull).open("wb") as nowhere:
        original = os.dup(descriptor)
        os.dup2(nowhere.fileno(), descriptor)
    try:
        yield
    finally:
        if not _has_hung_up(original):
            os.dup2(original, descriptor)
        os.close(original)


def _has_hung_up(descriptor: int) -> bool:
    poller = select.poll()
    poller.register(descriptor, select.POLLOUT)
    return any(events & (select.POLLHUP | select.POLLERR) for _, events in poller.poll(0))
