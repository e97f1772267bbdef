"""One analysis from its settings to its finished run folder."""

import hashlib
import json
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from rich.console import Console

from bayes_epi.config.settings import ModelSettings
from bayes_epi.engine.checkpoint import Checkpoint
from bayes_epi.engine.device import choose_device
from bayes_epi.engine.interrupts import SaveOnSignal
from bayes_epi.engine.run import Run
from bayes_epi.engine.target import Target
from bayes_epi.errors import InputError
from bayes_epi.models import find_model
from bayes_epi.models.base import Analysis
from bayes_epi.outputs.findings import Findings
from bayes_epi.outputs.posterior_file import write_posterior
from bayes_epi.outputs.run_folder import RunFolder
from bayes_epi.outputs.summary import run_facts, summarise
from bayes_epi.outputs.tensorboard import TensorBoard
from bayes_epi.outputs.terminal import showing_progress
from bayes_epi.result import Result

# These, and where the data lie, may change when a run is resumed. No other key leaves the chains as they were.
RESUMABLE_KEYS = ("draws", "max_draws", "device", "checkpoint_every")


@dataclass(frozen=True)
class Job:
    settings: ModelSettings
    analysis: Analysis
    device: torch.device

    @classmethod
    def prepare(cls, settings: ModelSettings) -> "Job":
        device = choose_device(settings.sampler.device)
        with torch.no_grad():
            return cls(settings, find_model(settings.model).prepare(settings, device), device)

    def start(self, folder: RunFolder) -> tuple[Run, Checkpoint]:
        """The run as its last checkpoint left it, or at its beginning."""
        run = Run(self._target(), self.settings.sampler, self.device)
        checkpoint = Checkpoint(folder.checkpoint, self._fingerprint())
        checkpoint.restore(run)
        if run.draws.count > run.most_draws:
            key = "draws" if run.settings.draws else "max_draws"
            raise InputError(f"{folder.path} already has {run.draws.count} draws. Set sampler.{key} to at least that.")
        return run, checkpoint

    def complete(self, folder: RunFolder, run: Run, checkpoint: Checkpoint, console: Console) -> Result:
        for name, table in self.analysis.tables.items():
            folder.write_table(name, table)
        board = TensorBoard(folder.tensorboard, run, folder.config.read_text(encoding="utf-8"), self._live_figure)
        saver = SaveOnSignal(checkpoint)
        with closing(board), showing_progress(console) as progress, saver.listening():
            run.complete([board, progress, checkpoint, saver])
            checkpoint.save(run)
        return self._write_results(folder, run, checkpoint)

    def _write_results(self, folder: RunFolder, run: Run, checkpoint: Checkpoint) -> Result:
        write_posterior(folder.posterior, run.draws, checkpoint.segments(), self.analysis.constants)
        notes = self.analysis.model.review(run) + self.analysis.notes
        tables = self.analysis.model.final_tables(run)
        for name, table in tables.items():
            folder.write_table(name, table)
        folder.write_facts(run_facts(run, notes) | {"tables": [*self.analysis.tables, *tables]})
        result = Result(folder, summarise(run))
        result._rebuild()
        folder.write_table("summary", result.summary().reset_index())  # last, since it marks the run as finished
        return result

    def _target(self) -> Target:
        model = self.analysis.model
        if self.settings.sampler.method != "nuts":
            return model
        from bayes_epi.blocks.nuts import NutsTarget  # Pyro is slow to import, and most runs need none

        return NutsTarget(model.joint, model.joint_start, model.quantities)

    def _live_figure(self, summary: pd.DataFrame) -> tuple[str, Figure]:
        plots = find_model(self.settings.model).plots(Findings(self.settings, summary, self.analysis.tables))
        name, plot = next(iter(plots.items()))
        return name, plot.figure()

    def _fingerprint(self) -> str:
        """Defaults are left out, so that a key added by a later version does not disown older checkpoints."""
        values = self.settings.model_dump(mode="json", exclude_defaults=True, exclude={"sampler": set(RESUMABLE_KEYS)})
        content = [_without_paths(values), self.analysis.digests]
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _without_paths(values: dict[str, Any]) -> dict[str, Any]:
    nested = {key: _without_paths(value) if isinstance(value, dict) else value for key, value in values.items()}
    return {key: value for key, value in nested.items() if key != "path" and value != {}}
