"""The models, each in its own folder, which exports a `ModelKind` as `KIND`."""

from importlib import import_module
from typing import TYPE_CHECKING

from bayes_epi.errors import InputError, suggest

if TYPE_CHECKING:
    from bayes_epi.models.base import ModelKind

MODELS = ("distributed_lag", "pooling", "multicentre", "surface", "cohort", "sources")


def find_model(name: object) -> "ModelKind":
    if name not in MODELS:
        given = "no model is named" if name is None else f"'{name}' is not a model"
        raise InputError(f"model: {given}. {suggest(str(name), MODELS)}")
    return import_module(f"bayes_epi.models.{name}").KIND
