"""Starting, resuming and opening one run."""

import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from rich.console import Console

from bayes_epi.config.load import Overrides, override, parse_overrides, read_config, validate
from bayes_epi.config.settings import ModelSettings
from bayes_epi.data.corrections import as_first_read
from bayes_epi.engine.distributed.workers import Workers, join_workers
from bayes_epi.engine.run import Run
from bayes_epi.engine.stages import stages_kept_by
from bayes_epi.errors import InputError, listing
from bayes_epi.job import Job
from bayes_epi.models import find_model
from bayes_epi.outputs.provenance import RESUMABLE_KEYS
from bayes_epi.outputs.run_folder import PROVENANCE_KEY, RunFolder
from bayes_epi.outputs.stages import StageKeeper
from bayes_epi.outputs.terminal import format_data_used, new_console, show_notes
from bayes_epi.result import Result

Location = str | PathLike[str]
Config = Location | Mapping[str, Any]
MOST_PRINTED_SITES = 50


def fit(config: Config, overrides: Overrides = (), *, out: Location | None = None, quiet: bool = False) -> Result:
    """Run one analysis. Under torchrun, every worker makes this call, and they share the one run.

    Args:
        config: A YAML file's path, or a mapping with the same keys.
        overrides: Changes to it, as in `{"sampler.seed": 2, "data.path": frame}` or `["sampler.seed=2"]`.
        out: The run's folder, which must be new or empty. By default, a new one under logs/.
        quiet: Print nothing, and send warnings through Python's `warnings`.

    Returns:
        The finished run. One that has not converged is returned too, so look at its `converged`.

    Raises:
        InputError: The config or the data are unusable, `out` is taken, or the run would not fit in memory.
        KeyboardInterrupt: A signal stopped the run. `resume` goes on from its checkpoint.
    """
    settings, workers = read_settings(config, overrides), join_workers()
    if out is not None:
        workers.first_does(RunFolder(Path(out)).require_unused)
    name, console = settings.model if isinstance(config, Mapping) else Path(config).stem, _console(quiet, workers)
    with ExitStack() as stack:
        new = _NewFolder(settings, name, out, workers, stack)
        with new.given_up_on_bad_input(), stages_kept_by(StageKeeper(new.claim_for_stage, settings, workers, console)):
            job = Job.prepare(settings, workers)
            job.require_memory()
        folder = new.claim()
        _write_config(job, folder)
        with stages_kept_by(StageKeeper(lambda: folder, job.settings, workers, console)):
            run, checkpoint = job.start(folder)
            _introduce(job, run, folder, console)
            return _conclude(job.complete(folder, run, checkpoint, console), console, workers)


def resume(folder: Location, overrides: Overrides = (), *, quiet: bool = False) -> Result:
    """Go on after an interruption, or draw more with `{"sampler.draws": n}`."""
    run_folder, changes, workers = RunFolder(Path(folder)), parse_overrides(overrides), join_workers()
    console = _console(quiet, workers)
    with as_first_read(run_folder.first_format()), _locked(run_folder, workers):
        settings = _resumed_settings(run_folder, changes)
        with stages_kept_by(StageKeeper(lambda: run_folder, settings, workers, console)):
            job = Job.prepare(settings, workers)
            _require_same_data(job, run_folder)
            job.require_memory()
            run, checkpoint = job.start(run_folder)
            run.check_if_due()
            if run.finished and workers.first_does(run_folder.summary.exists):
                console.print(f"{run_folder.path} is already finished. To draw more, set a larger sampler.draws.")
                result = load(folder)
                result._announce(console)
                return _conclude(result, console, workers)
            workers.first_does(run_folder.reopen)
            _write_config(job, run_folder)
            _introduce(job, run, run_folder, console)
            return _conclude(job.complete(run_folder, run, checkpoint, console), console, workers)


def load(folder: Location) -> Result:
    """Open a finished run."""
    run_folder = RunFolder(Path(folder))
    run_folder.read_config()
    if not run_folder.summary.exists():
        raise InputError(f"The run in {folder} has not finished. Finish it with `resume`.")
    return Result(run_folder, run_folder.read_table("summary").set_index("name"))


def report(folder: Location) -> Path:
    """Rebuild a finished run's derived tables and report.html, and return the report's path."""
    result = load(folder)
    with RunFolder(result.folder).locked():
        result._derive()
        result._write_report()
    return RunFolder(result.folder).report


def read_settings(config: Config, overrides: Overrides) -> ModelSettings:
    require_config(config)
    changes = parse_overrides(overrides)
    if isinstance(config, Mapping):
        return _validated(config, changes, "The config", Path())
    return _validated(read_config(Path(config)), changes, str(config), Path(config).parent)


def require_config(config: object) -> None:
    if not isinstance(config, str | PathLike | Mapping):
        raise InputError(
            f"The config must be a YAML file's path or a dictionary, not a {type(config).__name__}. A DataFrame goes "
            "inside it, as in {'model': ..., 'data': {'path': frame, ...}}, "
            "or in the overrides as {'data.path': frame}."
        )


def _validated(values: Mapping[str, Any], changes: dict[str, Any], origin: str, folder: Path) -> ModelSettings:
    # A path in an override is relative to where the user stands, as the shell's completion makes it.
    paths = {k: Path(v).expanduser().resolve() for k, v in changes.items() if _is_path(k) and isinstance(v, str | Path)}
    values = override(values, changes | paths)
    values.pop(PROVENANCE_KEY, None)  # so that a run's config.yaml can be fitted again
    return validate(find_model(values.get("model")).settings, values, origin, folder)


def _is_path(key: str) -> bool:
    return key.endswith(".path")


class _NewFolder:
    """Claimed as late as it can be, so that bad input leaves nothing behind. It stays locked until `stack` closes."""

    def __init__(
        self, settings: ModelSettings, name: str, out: Location | None, workers: Workers, stack: ExitStack
    ) -> None:
        self._settings, self._name, self._out, self._workers, self._stack = settings, name, out, workers, stack
        self._folder: RunFolder | None = None
        self._existed = out is not None and Path(out).exists()

    def claim(self) -> RunFolder:
        if self._folder is None:
            folder = self._workers.first_does(self._make)
            self._stack.enter_context(_locked(folder, self._workers))
            self._workers.first_does(folder.require_unused)
            self._folder = folder
        return self._folder

    def claim_for_stage(self) -> RunFolder:
        """With a config, so that a run that stops there can be resumed."""
        folder = self.claim()
        self._workers.first_does(lambda: folder.write_config(self._settings, {}))
        return folder

    @contextmanager
    def given_up_on_bad_input(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            if self._folder and self._workers.is_first:
                self._folder.discard_stages()
                self._stack.close()
                if not self._existed:
                    shutil.rmtree(self._folder.path)
            raise

    def _make(self) -> RunFolder:
        return RunFolder.under_logs(self._name) if self._out is None else RunFolder.made(Path(self._out))


@contextmanager
def _locked(folder: RunFolder, workers: Workers) -> Iterator[None]:
    with ExitStack() as stack:
        workers.first_does(lambda: stack.enter_context(folder.locked()))
        yield


def _write_config(job: Job, folder: RunFolder) -> None:
    job.workers.first_does(lambda: folder.write_config(job.settings, job.analysis.digests))
    if job.workers.any(not folder.config.exists()):
        raise InputError(f"Not every worker can see {folder.path}. Choose an --out on a file system that they share.")


def _resumed_settings(folder: RunFolder, changes: dict[str, Any]) -> ModelSettings:
    allowed = [f"sampler.{key}" for key in RESUMABLE_KEYS]
    if fixed := [key for key in changes if key not in allowed and not _is_path(key)]:
        raise InputError(
            f"{listing(fixed)} cannot change in a resumed run. Only {listing(allowed)} and the data's path can. "
            "Start a new run with `fit`."
        )
    values, provenance = folder.read_config()
    settings = _validated(values, changes, str(folder.config), folder.path)
    settings.model_fields_set.difference_update(provenance.get("left_out", ()))
    return settings


def _require_same_data(job: Job, folder: RunFolder) -> None:
    """A run that stopped in a stage of its preparation has recorded no data yet."""
    stored = folder.read_config()[1]["sha256"]
    if stored and (changed := [key for key, digest in job.analysis.digests.items() if stored.get(key) != digest]):
        raise InputError(
            f"The data at {listing(changed)} have changed since the run in {folder.path} began. "
            f"Set {changed[0]} to the original data, or start a new run with `fit`."
        )


def _console(quiet: bool, workers: Workers) -> Console:
    return new_console(quiet or not workers.is_first)


def _introduce(job: Job, run: Run, folder: RunFolder, console: Console) -> None:
    data_used = job.analysis.tables["data_used"]
    if len(data_used) <= MOST_PRINTED_SITES:
        console.print(format_data_used(data_used))
    else:
        console.print(f"The data are accounted for in {folder.path / 'data_used.csv'}.")
    show_notes(console, job.analysis.notes)
    place = f"{job.device}, with the {run.sharing}," if run.sharing else job.device
    console.print(f"Sampling on {place} into {folder.path}. Watch with: tensorboard --logdir {folder.path.parent}")


def _conclude(result: Result, console: Console, workers: Workers) -> Result:
    if console.quiet and workers.is_first:
        for text in result.warnings:
            warnings.warn(text, stacklevel=3)
    elif not console.quiet:
        console.print(f"\nReport: {RunFolder(result.folder).report}")
    return result
