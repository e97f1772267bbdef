"""Checkpoints: a small state file, and the draws in segments that are written once.

So a checkpoint costs the same however long the run is. Files hold tensors and plain values only. The state before
the last is kept too, in case the last is damaged.
"""

import io
import pickle
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch

from bayes_epi.engine.block import State
from bayes_epi.engine.files import FORMAT_VERSION, write_atomically
from bayes_epi.engine.run import Observer, Run
from bayes_epi.engine.schema import renamed
from bayes_epi.errors import InputError

# What the readers of zip files and pickles raise at stray bytes.
_DAMAGE: tuple[type[Exception], ...] = (OSError, EOFError, LookupError, RuntimeError, TypeError, ValueError)
_DAMAGE += (zipfile.BadZipFile, zlib.error, pickle.UnpicklingError)


class Checkpoint(Observer):
    def __init__(self, folder: Path, fingerprint: str) -> None:
        """`fingerprint` stands for the model and data, so that a state is never restored into another posterior."""
        self.folder, self._fingerprint = folder, fingerprint
        self._state_file, self._previous_file = folder / "state.pt", folder / "previous.pt"
        self._segments, self._saved_at = 0, -1

    def after_sweep(self, run: Run) -> None:
        if run.iteration % run.settings.checkpoint_every == 0:
            self.save(run)

    def save(self, run: Run) -> None:
        if run.iteration != self._saved_at:
            snapshot = run.snapshot()
            run.workers.first_does(lambda: self._write(run, snapshot))
            self._saved_at = run.iteration

    def restore(self, run: Run) -> None:
        """A run that died before its first checkpoint is left at its start."""
        path = run.workers.first_does(self._latest)
        if path is None:
            return
        with run.workers.failing_together():
            saved = self._read(path)
        if saved["fingerprint"] != self._fingerprint:
            raise InputError(
                f"The checkpoint in {self.folder} was made with other settings than config.yaml now holds. "
                "Undo the edit, or start a new run with `fit`."
            )
        self._segments = saved["segments"]
        first = run.chains.state
        run.restore(saved["run"] | {"state": renamed(run.target.state_schema, saved["run"]["state"])})
        run.chains.state = first | run.chains.state  # tuning that an earlier release lacked takes its first value
        if saved["format_version"] < FORMAT_VERSION:
            run.chains.state |= run.target.after_upgrade(run.chains.state)
        self._saved_at = run.iteration
        run.workers.first_does(lambda: self._restore_draws(run))

    def segments(self) -> Iterator[State]:
        return (self._read(self._segment_file(index))["draws"] for index in range(self._segments))

    def remembered(self, choose: Callable[[], Any]) -> Any:
        """The plain values that `choose` gave when these settings first ran."""
        path = self.folder / "choice.pt"
        if path.exists() and (saved := self._read(path))["fingerprint"] == self._fingerprint:
            return saved["choice"]
        choice = choose()
        self.folder.mkdir(parents=True, exist_ok=True)
        _save({"choice": choice, "fingerprint": self._fingerprint}, path)
        return choice

    def _write(self, run: Run, snapshot: dict[str, Any]) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        if segment := run.draws.take_unsaved():
            _save({"draws": segment}, self._segment_file(self._segments))
            self._segments += 1
        if self._state_file.exists():  # which also frees the room that the new state needs
            self._state_file.replace(self._previous_file)
        _save({"run": snapshot, "segments": self._segments, "fingerprint": self._fingerprint}, self._state_file)

    def _latest(self) -> Path | None:
        return next((path for path in (self._state_file, self._previous_file) if path.exists()), None)

    def _restore_draws(self, run: Run) -> None:
        for segment in self.segments():
            run.draws.restore(segment, run.generator.device)

    def _segment_file(self, index: int) -> Path:
        return self.folder / f"draws-{index:06d}.pt"

    def _read(self, path: Path) -> dict[str, Any]:
        if content := _load(path):
            return content
        remedy = f"delete the folder {self.folder} and resume to run again from the start"
        previous = _load(self._previous_file)
        if previous and all(_load(self._segment_file(index)) for index in range(previous["segments"])):
            remedy = f"delete {self._state_file} and resume to go on from iteration {previous['run']['iteration']:,}"
        raise InputError(f"{path} is missing, damaged or not a checkpoint. Restore it from a copy, or {remedy}.")


def stored_fingerprint(folder: Path) -> str | None:
    """That of the settings and data with which a checkpoint was made. None if it is gone or damaged."""
    saved = _load(folder / "state.pt") or _load(folder / "previous.pt")
    return saved["fingerprint"] if saved else None


def _save(content: dict[str, Any], path: Path) -> None:
    buffer = io.BytesIO()  # torch's own file writer turns a full disk into an obscure RuntimeError
    torch.save({"format_version": FORMAT_VERSION} | content, buffer)
    write_atomically(path, buffer.getbuffer())


def _load(path: Path) -> dict[str, Any] | None:
    """None if the file is missing or damaged."""
    try:
        with zipfile.ZipFile(path) as archive:  # torch does not verify the checksums that it writes
            if archive.testzip() is not None:
                return None
        content = torch.load(path, map_location="cpu", weights_only=True)
        version = content["format_version"]
    except _DAMAGE:
        return None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, which is newer than this bayes_epi. Upgrade it.")
    return content
