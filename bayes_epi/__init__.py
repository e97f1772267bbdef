"""Bayesian air-pollution epidemiology on a batched PyTorch engine."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayes_epi.threads import let_idle_threads_sleep

let_idle_threads_sleep()

__version__ = "0.1.0"
__all__ = [
    "Aggregation",
    "Description",
    "Example",
    "InputError",
    "Result",
    "Study",
    "aggregate",
    "check",
    "fit",
    "load",
    "pyro_model",
    "report",
    "resume",
    "simulate",
    "study",
]

if TYPE_CHECKING:
    from bayes_epi.api import (
        Aggregation,
        Description,
        Example,
        InputError,
        Result,
        Study,
        aggregate,
        check,
        fit,
        load,
        pyro_model,
        report,
        resume,
        simulate,
        study,
    )


def __getattr__(name: str) -> Any:
    """Import torch only when a verb is used, so that `--help` answers at once."""
    if name in __all__:
        return getattr(import_module("bayes_epi.api"), name)
    raise AttributeError(f"module 'bayes_epi' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
