"""report.html: one file that needs no network."""

import base64
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from bayes_epi import __version__
from bayes_epi.config.yaml_text import format_yaml
from bayes_epi.outputs.drawing import as_png, new_figure
from bayes_epi.outputs.findings import Findings, Plot

TRACED = 3
_FORMATS = {"r_hat": "{:.3f}", "ess_bulk": "{:,.0f}", "ess_tail": "{:,.0f}", "prob_positive": "{:.3f}"}


def diagnostic_plots(findings: Findings) -> dict[str, Plot]:
    caption = "Traces after warm-up, one colour a chain: the first quantity, and those with the least effective sizes."
    return {"traces": Plot(partial(_traces, findings), caption)}


def render_report(findings: Findings, facts: dict[str, Any], answer: list[str], plots: dict[str, Plot]) -> str:
    environment = Environment(loader=PackageLoader("bayes_epi.outputs"), autoescape=True, undefined=StrictUndefined)
    summary = findings.summary.reset_index()
    acceptance = [[name, np.mean(rates), min(rates), max(rates)] for name, rates in facts["acceptance"].items()]
    return environment.get_template("report.html").render(
        model=findings.settings.model,
        facts=facts,
        answer=answer,
        figures=_embedded(plots),
        diagnostic_figures=_embedded(diagnostic_plots(findings)),
        headline=_cells(summary[summary["name"].isin(facts["headline"])]),
        summary=_cells(summary),
        acceptance=_cells(pd.DataFrame(acceptance, columns=["move", "acceptance", "lowest chain", "highest chain"])),
        tables={name: _cells(table) for name, table in findings.tables.items()},
        config=format_yaml(findings.settings.model_dump(mode="json")),
        version=__version__,
    )


def chains_of(findings: Findings, name: str) -> np.ndarray:
    """The draws `[chain, draw]` behind one row of the summary."""
    quantity = name.partition("[")[0]
    variable = findings.posterior["posterior"].to_dataset()[quantity]
    place = np.unravel_index(findings.rows(quantity).index.get_loc(name), variable.shape[2:])
    return variable[(slice(None), slice(None), *place)].to_numpy()


def _embedded(plots: dict[str, Plot]) -> list[dict[str, str]]:
    return [{"png": base64.b64encode(as_png(p.figure())).decode(), "caption": p.caption} for p in plots.values()]


def _cells(table: pd.DataFrame) -> dict[str, list]:
    def cell(column: str, value: object) -> str:
        if pd.isna(value):
            return ""
        return _FORMATS.get(column, "{:.4g}").format(value) if isinstance(value, float) else str(value)

    rows = [[cell(*pair) for pair in zip(table.columns, row, strict=True)] for row in table.itertuples(index=False)]
    return {"columns": list(table.columns), "rows": rows}


def _traces(findings: Findings) -> Figure:
    summary = findings.summary
    names = [summary.index[0], *summary["ess_bulk"][1:].sort_values(na_position="first").index[: TRACED - 1]]
    figure = new_figure(8, 1.5 * len(names) + 0.8, margins=(0.9, 0.3, 0.5))
    panels = figure.subplots(len(names), sharex=True, squeeze=False, gridspec_kw={"hspace": 0.35})[:, 0]
    for axes, name in zip(panels, names, strict=True):
        chains = chains_of(findings, name)[:8]
        shown = np.arange(0, chains.shape[1], chains.shape[1] // 500 + 1)
        axes.plot(shown, chains[:, shown].T, linewidth=0.4, alpha=0.7)
        axes.set_title(name, loc="left", fontsize=9, y=1)
    panels[-1].set_xlabel("Draw")
    return figure
