"""The verb `study`, and the verbs that take a folder of any kind."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bayes_epi import api
from bayes_epi.api import Config, Location
from bayes_epi.config.load import Overrides, override, parse_overrides, read_config, validate
from bayes_epi.engine.workers import join_workers
from bayes_epi.errors import InputError
from bayes_epi.models.base import Example
from bayes_epi.outputs.run_folder import PROVENANCE_KEY, RunFolder
from bayes_epi.outputs.terminal import new_console
from bayes_epi.result import Result
from bayes_epi.studies import sensitivity, simulation
from bayes_epi.studies.conduct import conclude
from bayes_epi.studies.folder import SENSITIVITY_KEY, SIMULATION_KEY, kind_of_study
from bayes_epi.studies.result import Study
from bayes_epi.studies.settings import StudySettings, paths_from

__all__ = ["Example", "Study", "load", "report", "resume", "study"]

_KINDS = {SIMULATION_KEY: simulation, SENSITIVITY_KEY: sensitivity}


def study(config: Config, overrides: Overrides = (), *, out: Location | None = None, quiet: bool = False) -> Study:
    """Run a simulation study, or a sensitivity analysis, into the folder `out`, by default a new one under logs/.

    From Python, `simulator` and the values of `metrics` may be functions. Under torchrun, every worker makes this call.
    """
    if isinstance(config, Mapping):
        values, origin, folder, name = dict(config), "The study", Path(), "study"
    else:
        values, origin, folder, name = read_config(Path(config)), str(config), Path(config).parent, Path(config).stem
    changes = parse_overrides(overrides)
    values.pop(PROVENANCE_KEY, None)  # so that a study's config.yaml can be run again
    workers, path = join_workers(), None if out is None else Path(out)
    if path is not None:
        workers.first_does(RunFolder(path).require_unused)
    console = new_console(quiet or not workers.is_first)
    if any(key.partition(".")[0] == SENSITIVITY_KEY for key in (*values, *changes)):
        values = _with_changes(paths_from(folder, values), paths_from(Path(), changes))
        return conclude(sensitivity.start(values, origin, path, name, console, workers), console, workers)
    if "model" in values | changes:
        raise InputError(f"{origin} is the config of one fit. Run it with `fit`, or add `sensitivity` to vary it.")
    settings = validate(StudySettings, override(values, changes), origin, folder)
    return conclude(simulation.start(settings, path, name, console, workers), console, workers)


def resume(folder: Location, overrides: Overrides = (), *, quiet: bool = False) -> Result | Study:
    """Go on after an interruption. Or draw more with `{"sampler.draws": n}`, or add to a study's `replicates`."""
    if not (kind := kind_of_study(Path(folder))):
        return api.resume(folder, overrides, quiet=quiet)
    workers, changes = join_workers(), paths_from(Path(), parse_overrides(overrides))
    console = new_console(quiet or not workers.is_first)
    return conclude(_KINDS[kind].resume(Path(folder), changes, console, workers), console, workers)


def load(folder: Location) -> Result | Study:
    """Open a finished run or study."""
    kind = kind_of_study(Path(folder))
    return _KINDS[kind].load(Path(folder)) if kind else api.load(folder)


def report(folder: Location) -> Path:
    """Rebuild the derived tables and report.html of a finished run or study, and return the report's path."""
    if not (kind := kind_of_study(Path(folder))):
        return api.report(folder)
    with RunFolder(Path(folder)).locked():
        _KINDS[kind].load(Path(folder))._write()
    return RunFolder(Path(folder)).report


def _with_changes(values: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The grid's keys are dotted paths themselves, so `sensitivity.lags.max` sets one key of it."""
    prefix = f"{SENSITIVITY_KEY}."
    axes = {key.removeprefix(prefix): value for key, value in changes.items() if key.startswith(prefix)}
    values = override(values, {key: value for key, value in changes.items() if not key.startswith(prefix)})
    grid = values.get(SENSITIVITY_KEY) or {}
    return values | {SENSITIVITY_KEY: dict(grid) | axes if isinstance(grid, Mapping) else grid}
