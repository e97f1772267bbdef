"""Runs that serve a main one, such as a cohort's surface. A model names each, and does not know who keeps them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from bayes_epi.engine.run import Run

Keeper = Callable[[str, Run, str], None]
_keeper: ContextVar[Keeper | None] = ContextVar("keeper", default=None)


def complete_stage(name: str, run: Run, digest: str = "") -> Run:
    """Within a fit it is logged and checkpointed. Give the `digest` of its data, unless the main run has begun."""
    if keeper := _keeper.get():
        keeper(name, run, digest)
        return run
    return run.complete()


@contextmanager
def stages_kept_by(keeper: Keeper) -> Iterator[None]:
    token = _keeper.set(keeper)
    try:
        yield
    finally:
        _keeper.reset(token)
