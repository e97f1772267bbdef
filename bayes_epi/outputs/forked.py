"""Independent pieces of work on several cores. Matplotlib holds Python's lock, so that takes processes."""

import multiprocessing
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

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
