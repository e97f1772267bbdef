"""The checkpoints, events and progress of the runs that serve a main one."""

import hashlib
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass

from rich.console import Console

from bayes_epi.config.settings import ModelSettings
from bayes_epi.engine.checkpoint import Checkpoint
from bayes_epi.engine.distributed.workers import Workers
from bayes_epi.engine.interrupts import SaveOnSignal
from bayes_epi.engine.run import Observer, Run
from bayes_epi.errors import visible
from bayes_epi.outputs.provenance import fingerprint
from bayes_epi.outputs.run_folder import RunFolder
from bayes_epi.outputs.safe_text import file_stems
from bayes_epi.outputs.tensorboard import TensorBoard
from bayes_epi.outputs.terminal import showing_progress


@dataclass(frozen=True)
class StageKeeper:
    folder: Callable[[], RunFolder]
    """Which a new run makes only when it is first needed."""
    settings: ModelSettings
    workers: Workers
    console: Console

    def __call__(self, name: str, run: Run, digest: str) -> None:
        """Complete the run, from its last checkpoint if it has one."""
        folder, stem = self.folder(), file_stems([name])[name]
        if run.workers.size == 1 and not self.workers.is_first:  # it repeats the first worker's run, to the last bit
            run.complete()
            return
        own = hashlib.sha256(f"{name} {digest}".encode()).hexdigest()[:8]
        checkpoint = Checkpoint(folder.checkpoint / "stages" / f"{stem}-{own}", fingerprint(self.settings, {}))
        checkpoint.restore(run)
        run.check_if_due()
        if not run.finished:
            saver, displays = SaveOnSignal(checkpoint, folder.path), list[Observer]()
            with ExitStack() as stack:
                if self.workers.is_first:
                    self.console.print(f"Sampling the stage '{visible(name)}' into {folder.path}.")
                    displays.append(stack.enter_context(closing(TensorBoard(folder.tensorboard / stem, run))))
                    displays.append(stack.enter_context(showing_progress(self.console)))
                with saver.listening():
                    run.complete([*displays, checkpoint, saver])
                    checkpoint.save(run)
        if self.workers.is_first:
            run.draws.recall(checkpoint.segments(), run.generator.device)
