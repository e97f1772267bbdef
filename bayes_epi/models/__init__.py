"""The models, each in its own folder, which exports a `ModelKind` as `KIND`."""

from importlib import import_module
from importlib.metadata import entry_points
from typing import TYPE_CHECKING

from bayes_epi.errors import InputError, suggest

if TYPE_CHECKING:
    from bayes_epi.models.base import ModelKind, Simulator

MODELS = ("distributed_lag", "small_area", "pooling", "multicentre", "surface", "cohort", "sources")
ENTRY_POINTS = "bayes_epi.models"
_registered: dict[str, "ModelKind"] = {}


def register(name: str, kind: "ModelKind") -> None:
    """Let configs in this process name a model from outside the package.

    Args:
        name: What a config gives as `model`. It replaces any model that was registered under it before.
        kind: The model.

    Raises:
        InputError: The name is that of one of the package's own models.
    """
    if name in MODELS:
        raise InputError(f"'{name}' is one of the package's own models. Choose another name.")
    _registered[name] = kind


def find_model(name: object) -> "ModelKind":
    """A config can only name a model. Its code is the package's, or what the user has registered or installed."""
    if name in MODELS:
        return import_module(f"bayes_epi.models.{name}").KIND
    if str(name) in _registered:
        return _registered[str(name)]
    installed = entry_points(group=ENTRY_POINTS)
    if str(name) in installed.names:
        return installed[str(name)].load()
    given = "no model is named" if name is None else f"'{name}' is not a model"
    raise InputError(f"model: {given}. {suggest(str(name), [*MODELS, *_registered, *installed.names])}")


def find_simulator(name: str) -> "Simulator":
    """A model's own, or a further one of its, as in `distributed_lag.temperature`."""
    from bayes_epi.models.base import Simulator  # it needs torch, and `--help` must not wait for that

    model, _, variant = name.partition(".")
    kind = find_model(model)
    if variant and variant not in kind.simulators:
        choices = [model, *(f"{model}.{other}" for other in kind.simulators)]
        raise InputError(f"model: '{name}' is not one. {suggest(name, choices)}")
    return kind.simulators[variant] if variant else Simulator(kind.scenario, kind.simulate)
