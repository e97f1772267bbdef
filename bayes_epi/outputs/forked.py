"""Independent pieces of work on several cores. Matplotlib holds Python's lock, so that takes processes."""

import io
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import torch

T = TypeVar("T")
MOST_PROCESSES = 4
_inherited: list[Callable[[], Any]] = []


def results_of(tasks: Sequence[Callable[[], T]]) -> list[T]:
    """In order. It uses no more cores than torch may, and only this process where a fork is not safe."""
    processes = min(len(tasks), torch.get_num_threads(), MOST_PROCESSES)
    if processes < 2 or not _can_fork():
        return [task() for task in tasks]
    context = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(processes, context, _inherit, (tasks,)) as pool, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is multi-threaded", DeprecationWarning)  # those are OpenMP's, and idle
        return list(pool.map(_run, range(len(tasks))))


def opened_for_forks(path: Path) -> BinaryIO:
    """To read. Forked processes share an ordinary file's position, and so would read at each other's places."""
    file = path.open("rb")
    return io.BufferedReader(_OwnPosition(file)) if sys.platform == "linux" else file


class _OwnPosition(io.RawIOBase):
    def __init__(self, file: BinaryIO) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        self._file.close()
        super().close()

    def readinto(self, buffer: Any) -> int:
        count = os.preadv(self._file.fileno(), [buffer], self._position)
        self._position += count
        return count

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        starts = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: os.fstat(self._file.fileno()).st_size}
        self._position = starts[whence] + offset
        return self._position

    def tell(self) -> int:
        return self._position


def _can_fork() -> bool:
    """Another thread, as in a notebook, might hold a lock that the copy then waits on for ever."""
    return sys.platform == "linux" and threading.active_count() == 1 and not multiprocessing.current_process().daemon


def _inherit(tasks: Sequence[Callable[[], Any]]) -> None:
    """A fork copies the tasks, so they need no pickling. It does not copy OpenMP's threads."""
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent reports that, and cancels what has not begun
    _inherited[:] = tasks


def _run(index: int) -> Any:
    return _inherited[index]()
