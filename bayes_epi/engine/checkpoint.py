"""Checkpoints: a small state file, and the draws in segments that are written once.

So a checkpoint costs the same however long the run is. Files hold tensors and plain values only.
"""

import io
import pickle
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from bayes_epi.engine.block import State
from bayes_epi.engine.files import FORMAT_VERSION, write_atomically
from bayes_epi.engine.run import Observer, Run
from bayes_epi.errors import InputError


class Checkpoint(Observer):
    def __init__(self, folder: Path, fingerprint: str) -> None:
        """`fingerprint` stands for the model and data, so that a state is never restored into another posterior."""
        self.folder, self._fingerprint = folder, fingerprint
        self._state_file = folder / "state.pt"
        self._segments = 0

    def after_sweep(self, run: Run) -> None:
        if run.iteration % run.settings.checkpoint_every == 0:
            self.save(run)

    def save(self, run: Run) -> None:
        snapshot = run.snapshot()
        run.workers.first_does(lambda: self._write(run, snapshot))

    def _write(self, run: Run, snapshot: dict[str, Any]) -> None:
        self.folder.mkdir(exist_ok=True)
        if segment := run.draws.take_unsaved():
            _save({"draws": segment}, self._segment_file(self._segments))
            self._segments += 1
        _save({"run": snapshot, "segments": self._segments, "fingerprint": self._fingerprint}, self._state_file)

    def restore(self, run: Run) -> None:
        """A run that died before its first checkpoint is left at its start."""
        if not self._state_file.exists():
            return
        saved = _load(self._state_file)
        if saved["fingerprint"] != self._fingerprint:
            raise InputError(
                f"The checkpoint in {self.folder} was made with other settings than config.yaml now holds. "
                "Undo the edit, or start a new run with `fit`."
            )
        self._segments = saved["segments"]
        run.restore(saved["run"])
        run.workers.first_does(lambda: self._restore_draws(run))

    def _restore_draws(self, run: Run) -> None:
        for segment in self.segments():
            run.draws.restore(segment, run.generator.device)

    def segments(self) -> Iterator[State]:
        return (_load(self._segment_file(index))["draws"] for index in range(self._segments))

    def _segment_file(self, index: int) -> Path:
        return self.folder / f"draws-{index:06d}.pt"


def _save(content: dict[str, Any], path: Path) -> None:
    buffer = io.BytesIO()  # torch's own file writer turns a full disk into an obscure RuntimeError
    torch.save({"format_version": FORMAT_VERSION} | content, buffer)
    write_atomically(path, buffer.getbuffer())


def _load(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:  # torch does not verify the checksums that it writes
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        content = torch.load(path, map_location="cpu", weights_only=True)
        version = content["format_version"]
    except (OSError, zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, EOFError, KeyError, TypeError):
        raise InputError(
            f"{path} is missing, damaged or not a checkpoint. Restore it from a copy, "
            f"or delete the folder {path.parent} and resume to run again from the start."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, which is newer than this bayes_epi. Upgrade it.")
    return content
