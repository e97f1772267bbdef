"""TensorBoard events, written while the run goes. Each chain is a run of its own, so that traces overlay."""

import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from bayes_epi.engine.run import Observer, Run
from bayes_epi.outputs.drawing import as_png
from bayes_epi.outputs.event_log import EventLog
from bayes_epi.outputs.run_folder import RunFolder
from bayes_epi.outputs.safe_text import file_stems, tags
from bayes_epi.outputs.summary import summarise, worst_diagnostics

TRACE_EVERY = 5
MOST_CHAINS = 8
MOST_TRACES = 40
FLUSH_SECONDS = 2
FIRST_FIGURE_SECONDS, FIGURE_SECONDS = 10, 30
FIGURE_DPI = 100


class TensorBoard(Observer):
    """Only headline quantities get charts. All others count in `r_hat/worst` and `ess/least`."""

    def __init__(
        self,
        folder: Path,
        run: Run,
        config: str = "",
        figure: Callable[[pd.DataFrame], tuple[str, Figure]] | None = None,
    ) -> None:
        def writer(path: Path) -> EventLog:
            return EventLog(path, run.iteration + 1)  # which hides what a killed run wrote after its last checkpoint

        self._main = writer(folder)
        self._chains = [writer(folder / f"chain_{chain}") for chain in range(min(run.settings.chains, MOST_CHAINS))]
        self._figure = figure
        self._columns = _charted_columns(run)
        self._acceptance: list[dict[str, Tensor]] = []
        self._flushed_at, self._draw_at = time.monotonic(), time.monotonic() + FIRST_FIGURE_SECONDS
        if config:
            self._main.add_config(config, run.iteration + 1)

    def after_sweep(self, run: Run) -> None:
        self._acceptance.append(run.last_acceptance)
        if run.iteration % TRACE_EVERY == 0:
            self._write_traces(run)
        if time.monotonic() - self._flushed_at > FLUSH_SECONDS:
            self._flushed_at = time.monotonic()
            for writer in (self._main, *self._chains):
                writer.flush()

    def after_check(self, run: Run) -> None:
        r_hat, ess = worst_diagnostics(run)
        scalars = {"r_hat/worst": r_hat, "ess/least": ess}
        for prefix, column in {"r_hat": "r_hat", "ess": "ess_bulk"}.items():
            scalars |= self._tagged(prefix, run.diagnostics[column][0].tolist())
        self._main.add_scalars(scalars, run.iteration)
        if run.finished or time.monotonic() > self._draw_at:
            self._write_distributions(run)
            self._draw_at = time.monotonic() + FIGURE_SECONDS

    def close(self) -> None:
        for writer in (self._main, *self._chains):
            writer.close()

    def _tagged(self, prefix: str, values: list[float]) -> dict[str, float]:
        return {f"{prefix}/{tag}": values[column] for tag, column in self._columns.items()}

    def _write_traces(self, run: Run) -> None:
        values = run.draws.flatten(run.target.record(run.chains.state))[0].tolist()
        recent, self._acceptance = self._acceptance, []
        rates = {name: torch.cat([sweep[name] for sweep in recent]).mean(0).tolist() for name in recent[0]}
        for chain, writer in enumerate(self._chains):
            acceptance = {f"acceptance/{name}": by_chain[chain] for name, by_chain in rates.items()}
            writer.add_scalars(self._tagged("trace", values[chain]) | acceptance, run.iteration)

    def _write_distributions(self, run: Run) -> None:
        for tag, column in self._columns.items():
            self._main.add_histogram(f"posterior/{tag}", run.draws.reported[0, column], run.iteration)
        if self._figure and not run.finished:  # at the end, the report draws it
            name, figure = self._figure(summarise(run))
            self._main.add_image(tags([name])[name], as_png(figure, FIGURE_DPI), run.iteration)


def add_figure(folder: RunFolder, name: str | None, iteration: int) -> None:
    """One that the report has drawn. It must be the first, whose file name no other has changed."""
    if name is not None:
        png = (folder.figures / f"{file_stems([name])[name]}.png").read_bytes()
        with closing(EventLog(folder.tensorboard)) as log:
            log.add_image(tags([name])[name], png, iteration)


def _charted_columns(run: Run) -> dict[str, int]:
    """Each tag's column in the draws. The first elements of every headline quantity come before the later ones."""
    headline = [quantity for quantity in run.draws.quantities if quantity.role == "headline"]
    ranked = sorted((rank, name) for quantity in headline for rank, name in enumerate(quantity.element_names))
    return {tag: run.draws.names.index(name) for name, tag in tags(name for _, name in ranked[:MOST_TRACES]).items()}
