"""A finished run, read from its folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from rich.console import Console

from bayes_epi.engine.files import write_atomically
from bayes_epi.errors import InputError, suggest, visible
from bayes_epi.models import find_model
from bayes_epi.outputs.chain_checks import chain_plots, chain_tables
from bayes_epi.outputs.findings import Findings, Plot
from bayes_epi.outputs.fit_plots import fit_plots
from bayes_epi.outputs.methods import sampling_methods
from bayes_epi.outputs.provenance import fitted_settings
from bayes_epi.outputs.report import Report
from bayes_epi.outputs.run_folder import RunFolder
from bayes_epi.outputs.summary import ratio_tables
from bayes_epi.outputs.terminal import format_summary

MOST_PRINTED_ROWS = 40


class Result:
    """What `fit`, `resume` and `load` return. It needs the run folder only, and never the data."""

    def __init__(self, folder: RunFolder, summary: pd.DataFrame) -> None:
        self._folder, self._summary, self._facts = folder, summary, folder.read_facts()
        values, self._provenance = folder.read_config()
        self._kind = find_model(values.get("model"))
        self._settings = fitted_settings(folder, self._kind.settings)
        self._open_posterior: xr.DataTree | None = None

    @property
    def folder(self) -> Path:
        """The run's folder."""
        return self._folder.path

    @property
    def converged(self) -> bool:
        """Whether every row of the summary has R-hat ≤ 1.01, and bulk and tail ESS ≥ 400."""
        return self._facts["converged"]

    @property
    def warnings(self) -> list[str]:
        """Every doubt that should change how the result is read. The first, if it applies, is that of convergence."""
        return self._doubts if self.converged else [self._facts["verdict"], *self._doubts]

    def summary(self) -> pd.DataFrame:
        """The posterior summary.

        Returns:
            A copy of summary.csv, indexed by name.
        """
        return self._summary.copy()

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The folder's other tables, such as `data_used`, `first_stage` and `gelman_rubin`."""
        return self._own_tables | {name: self._folder.read_table(name) for name in self._facts["derived_tables"]}

    @cached_property
    def posterior(self) -> xr.Dataset:
        """Every draw, as `[chain, draw, ...]`."""
        return self._folder.read_group("posterior")

    def plot(self, name: str | None = None) -> Figure:
        """Draw one of the report's figures.

        Args:
            name: The figure's name. By default, the first.

        Returns:
            A new Matplotlib figure.

        Raises:
            InputError: There is no figure of that name.
        """
        with self._opened_posterior() as posterior:
            plots = self._plots(self._findings(posterior))
            if name is not None and name not in plots:
                raise InputError(f"There is no figure '{name}'. {suggest(name, plots)}")
            return plots[name or next(iter(plots))].figure()

    def __repr__(self) -> str:
        with self._opened_posterior() as posterior:
            answer = self._kind.answer(self._findings(posterior))
        rows = self._summary.loc[self._facts["headline"][:MOST_PRINTED_ROWS]]
        warnings = [f"Warning: {text}" for text in self._doubts]
        return visible("\n".join([self._facts["verdict"], *warnings, "", *answer, "", format_summary(rows)]))

    def _repr_html_(self) -> str:
        with self._opened_posterior() as posterior:
            return self._report(self._findings(posterior)).excerpt(self._folder.report)

    @property
    def _doubts(self) -> list[str]:
        """The warnings but for the verdict, which has a place of its own."""
        noted = [note["text"] for note in self._facts["notes"] if note["warning"]]
        return noted + self._kind.doubts(Findings(self._settings, self._summary, self._own_tables))

    @cached_property
    def _own_tables(self) -> dict[str, pd.DataFrame]:
        """Those that the run itself wrote, and which cannot be made again from the draws."""
        return {name: self._folder.read_table(name) for name in self._facts["tables"]}

    @contextmanager
    def _opened_posterior(self) -> Iterator[xr.DataTree]:
        """Opening is slow, so a use within another shares its file."""
        if self._open_posterior is not None:
            yield self._open_posterior
            return
        try:
            with self._folder.opened_posterior() as self._open_posterior:
                yield self._open_posterior
        finally:
            self._open_posterior = None

    def _announce(self, console: Console) -> None:
        if not console.quiet:
            console.print(f"\n{self!r}")

    def _derive(self) -> None:
        """Write the tables that are made from the draws. The answer is then known."""
        with self._opened_posterior() as posterior:
            findings = Findings(self._settings, self._summary, self._own_tables, posterior)
            derived = self._kind.derive(findings) | chain_tables(findings, self._facts["headline"])
            derived = ratio_tables(findings, self._kind.log_ratios(findings)) | derived
        self._folder.write_tables(derived)
        self._facts["derived_tables"] = list(derived)
        self._folder.write_facts(self._facts)
        self.tables = self._own_tables | derived

    def _write_report(self) -> str | None:
        """With its figures. Returns the name of the model's first."""
        with self._opened_posterior() as posterior:
            findings = self._findings(posterior)
            report = self._report(findings)
            write_atomically(self._folder.report, report.page(self._methods(findings), self._folder.figures))
        return next(iter(report.plots), None)

    def _report(self, findings: Findings) -> Report:
        return Report(findings, self._facts, self._doubts, self._kind.answer(findings), self._kind.plots(findings))

    def _methods(self, findings: Findings) -> list[str]:
        version = self._provenance["versions"]["bayes_epi"]
        noted = [note["text"] for note in self._facts["notes"] if note["topic"] == "method" and not note["warning"]]
        return self._kind.methods(findings) + noted + sampling_methods(self._settings.sampler, self._facts, version)

    def _findings(self, posterior: xr.DataTree) -> Findings:
        return Findings(self._settings, self._summary, self.tables, posterior)

    def _plots(self, findings: Findings) -> dict[str, Plot]:
        return self._kind.plots(findings) | fit_plots(findings) | chain_plots(findings)
