"""The keys of a study file."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    field_validator,
)

from bayes_epi.config.sampler import SamplerSettings
from bayes_epi.config.section import Columns, Positive, Section, Whole
from bayes_epi.config.settings import FRAME_PLACEHOLDER

FUNCTION_PLACEHOLDER = "<function>"
# These may change when a study is resumed. No other key leaves the finished replicates as they were.
RESUMABLE_KEYS = ("replicates", "max_memory", "chunk", "device")


def merged(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Sections merge key by key, a key may be a dotted path, and `null` removes one."""
    result = dict(values)
    for path, change in changes.items():
        key, _, rest = str(path).partition(".")
        value = {rest: change} if rest else change
        if isinstance(value, Mapping):
            result[key] = merged(result[key] if isinstance(result.get(key), Mapping) else {}, value)
        elif value is None:
            result.pop(key, None)
        else:
            result[key] = value
    return result


def with_paths(values: Any, change: Callable[[Any], Any]) -> Any:
    """The same settings, with `change` applied to every `path`."""
    if not isinstance(values, Mapping):
        return values
    return {
        key: change(value) if str(key).rpartition(".")[2] == "path" else with_paths(value, change)
        for key, value in values.items()
    }


def paths_from(folder: Path, values: dict[str, Any]) -> dict[str, Any]:
    """The same settings, with relative paths taken to start at `folder`."""
    return with_paths(values, partial(_absolute, folder))


def _absolute(folder: Path, path: object) -> object:
    if isinstance(path, list):  # a grid of files
        return [_absolute(folder, each) for each in path]
    is_file = isinstance(path, str | Path) and path != FRAME_PLACEHOLDER
    return str((folder / Path(path).expanduser()).resolve()) if is_file else path  # type: ignore[arg-type]


def grid_points(grid: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


def shown(value: Any) -> str:
    """A setting on one line, as a config would have it."""
    return value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False).replace('"', "")


def label(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={shown(value)}" for key, value in point.items())


def _as_function(value: object, info: ValidationInfo) -> object:
    if value == FUNCTION_PLACEHOLDER and not (info.context or {}).get("without_data"):
        raise ValueError(
            "this was a Python function, which a folder does not copy. Pass it again from Python, under this key in "
            "`overrides`"
        )
    if not callable(value) and value != FUNCTION_PLACEHOLDER:
        raise ValueError("give a function, from Python. A config cannot hold code")
    return value


def _as_simulator(value: object, info: ValidationInfo) -> object:
    if callable(value) or value == FUNCTION_PLACEHOLDER:
        return _as_function(value, info)
    if not isinstance(value, str):
        raise ValueError("give the name of a model, or from Python a function")
    return value


def _named(items: object) -> object:
    """A list becomes a mapping, by each item's `name` or else by its settings."""
    if isinstance(items, list) and all(isinstance(item, dict) for item in items):
        rest = [{key: value for key, value in item.items() if key != "name"} for item in items]
        names = [str(item.get("name", label(own) or "default")) for item, own in zip(items, rest, strict=True)]
        if len(set(names)) < len(names):
            raise ValueError("two have the same name. Give each its own `name`")
        return dict(zip(names, rest, strict=True))
    return {name: {} if own is None else own for name, own in items.items()} if isinstance(items, dict) else items


def _with_files_found(values: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
    """A path with no suffix names a simulated table. Any other is a file, relative to the study's own."""

    def found(path: object) -> object:
        if not isinstance(path, str | Path) or path == FRAME_PLACEHOLDER:
            raise ValueError("a `path` here names a file or a simulated table. Let the simulator return any DataFrame")
        is_table = not Path(path).suffix and len(Path(path).parts) == 1
        return str(
            path if is_table else (Path((info.context or {}).get("folder", "")) / Path(path).expanduser()).resolve()
        )

    return with_paths(values, found)


_AS_TEXT = PlainSerializer(lambda value: FUNCTION_PLACEHOLDER if callable(value) else value)
Function = Annotated[Any, PlainValidator(_as_function), _AS_TEXT]
Changes = Annotated[dict[str, Any], AfterValidator(_with_files_found)]
Named = Annotated[dict[str, Changes], BeforeValidator(_named), Field(min_length=1)]
Grid = dict[str, Annotated[list[Any], Field(min_length=1)]]


class StudySettings(Section):
    simulator: Annotated[Any, PlainValidator(_as_simulator), _AS_TEXT] | None = None
    """A model's name, `<model>.prior`, or from Python a function."""
    simulation: dict[str, Any] = Field(default_factory=dict)
    """The simulator's settings that all scenarios share."""
    scenarios: Named = Field(default_factory=lambda: {"default": dict[str, Any]()})
    """Each one's own settings of the simulator. It may also have its own `simulator` and `fit`."""
    grid: Grid = Field(default_factory=dict)
    """Lists of values for the simulator's settings. Each scenario is run at every combination."""
    fit: Changes = Field(default_factory=dict)
    """Changes to the simulator's config that all methods share."""
    methods: Named = Field(default_factory=lambda: {"default": dict[str, Any]()})
    """Each one's own changes to that config."""
    quantities: Columns | None = None
    """Rows of the summary, or whole quantities. Left out, the main ones that have a true value."""
    metrics: dict[str, Function] = Field(default_factory=dict)
    """From Python: functions from rows of replicates.csv to a number for each, whose means join the table."""
    ranks: bool = False
    """Plot and test the ranks of the true values, which are uniform if those are drawn from the prior."""
    replicates: Whole = Field(ge=1)
    """Data sets in each scenario."""
    seed: Whole = Field(0, ge=0, lt=2**32)
    """A replicate's data depend on this and its index alone."""
    max_memory: Positive = 2
    """The gigabytes that each worker's chunk may take."""
    chunk: Whole = Field(200, ge=1)
    """The most replicates in a chunk, whatever the memory allows."""
    device: str = "auto"
    """As `sampler.device`."""

    @field_validator("device")
    @classmethod
    def _known_device(cls, device: str) -> str:
        return SamplerSettings._known_device(device)
