"""What both kinds of study do with their folder, alone or among workers."""

import signal
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rich.console import Console

from bayes_epi.engine.memory import advising_on_memory
from bayes_epi.engine.workers import Workers
from bayes_epi.errors import Interrupted
from bayes_epi.outputs.run_folder import RunFolder
from bayes_epi.studies.result import Study


def new_folder(out: Path | None, name: str, workers: Workers) -> Path:
    return workers.first_does(lambda: RunFolder.made(out) if out else RunFolder.under_logs(name)).path


@contextmanager
def writing(folder: RunFolder, workers: Workers) -> Iterator[None]:
    """Holds the lock. All that is finished is on the disk already, so Ctrl-C has nothing to save."""
    with (
        ExitStack() as stack,
        advising_on_memory("Resume with a smaller `chunk` or `max_memory`, or use fewer chains."),
    ):
        workers.first_does(lambda: stack.enter_context(folder.locked()))
        try:
            yield
        except KeyboardInterrupt as stop:
            raise Interrupted(getattr(stop, "signal_number", signal.SIGINT), folder.path) from None


def conclude(study: Study, console: Console, workers: Workers) -> Study:
    console.print(f"\n{study!r}\n\nReport: {RunFolder(study.folder).report}")
    for text in study.warnings * (console.quiet and workers.is_first):
        warnings.warn(text, stacklevel=4)
    return study
