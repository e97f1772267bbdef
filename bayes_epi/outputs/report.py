"""report.html: one file that needs no network."""

import base64
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from bayes_epi import __version__
from bayes_epi.config.yaml_text import format_yaml
from bayes_epi.outputs.chain_checks import chain_plots
from bayes_epi.outputs.drawing import as_png
from bayes_epi.outputs.findings import Findings, Plot

MOST_TABLE_ROWS = 300
CHAIN_TABLES = ("gelman_rubin", "heidelberger_welch", "rao_blackwell")
_FORMATS = dict.fromkeys(["r_hat", "prob_positive"], "{:.3f}") | dict.fromkeys(["ess_bulk", "ess_tail"], "{:,.0f}")


def render_report(findings: Findings, facts: dict[str, Any], answer: list[str], plots: dict[str, Plot]) -> str:
    environment = Environment(loader=PackageLoader("bayes_epi.outputs"), autoescape=True, undefined=StrictUndefined)
    summary = findings.summary.reset_index()
    acceptance = [[name, np.mean(rates), min(rates), max(rates)] for name, rates in facts["acceptance"].items()]
    tables = {name: _cells(table, MOST_TABLE_ROWS) for name, table in findings.tables.items()}
    return environment.get_template("report.html").render(
        model=findings.settings.model,
        facts=facts,
        answer=answer,
        figures=_embedded(plots),
        diagnostic_figures=_embedded(chain_plots(findings)),
        headline=_cells(summary[summary["name"].isin(facts["headline"])]),
        summary=_cells(summary),
        acceptance=_cells(pd.DataFrame(acceptance, columns=["move", "acceptance", "lowest chain", "highest chain"])),
        tables={name: cells for name, cells in tables.items() if name not in CHAIN_TABLES},
        chain_tables={name: cells for name, cells in tables.items() if name in CHAIN_TABLES},
        config=format_yaml(findings.settings.model_dump(mode="json")),
        version=__version__,
    )


def _embedded(plots: dict[str, Plot]) -> list[dict[str, str]]:
    return [{"png": base64.b64encode(as_png(p.figure())).decode(), "caption": p.caption} for p in plots.values()]


def _cells(table: pd.DataFrame, most: int | None = None) -> dict[str, Any]:
    def cell(column: str, value: object) -> str:
        if pd.isna(value):
            return ""
        return _FORMATS.get(column, "{:.4g}").format(value) if isinstance(value, float) else str(value)

    shown = table[:most].itertuples(index=False)
    rows = [[cell(*pair) for pair in zip(table.columns, row, strict=True)] for row in shown]
    return {"columns": list(table.columns), "rows": rows, "more": len(table) - len(rows)}
