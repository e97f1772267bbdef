"""Corrections to how data are read, which a run that began before them must not get.

Its chains and draws are of the data as it first read them, so it resumes on those, and is told what is wrong.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from bayes_epi.data.detected import warn
from bayes_epi.errors import InputError

_first_format: ContextVar[int | None] = ContextVar("first_format", default=None)


@contextmanager
def as_first_read(format_version: int) -> Iterator[None]:
    """Inside, data are read as they were for a run that began in that stored format."""
    token = _first_format.set(format_version)
    try:
        yield
    finally:
        _first_format.reset(token)


def began_in_first_format() -> bool:
    return _first_format.get() == 1


def corrects(misreading: str) -> bool:
    """Whether to mend a `misreading` of format 1, such as "'dow' enters as a straight line"."""
    if not began_in_first_format():
        return True
    warn(f"This run keeps the reading that it began with, in which {misreading}. A new run with `fit` corrects that.")
    return False


def refuse(fault: str) -> None:
    """Stop at what format 1 let pass, unless the run began then."""
    if not began_in_first_format():
        raise InputError(fault)
    warn(f"This run goes on as it began, but a new one would be refused: {fault}")
