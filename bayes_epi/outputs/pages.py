"""What the pages of runs and studies share: templates that escape all text, tables, and figures."""

import base64
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from bayes_epi import __version__
from bayes_epi.engine.files import write_atomically
from bayes_epi.outputs.drawing import as_pdf, as_png
from bayes_epi.outputs.findings import Plot
from bayes_epi.outputs.forked import results_of
from bayes_epi.outputs.safe_text import file_stems
from bayes_epi.outputs.words import rounded

MOST_TABLE_ROWS = 300
SCREEN_DPI = 105
_FORMATS = dict.fromkeys(["r_hat", "prob_positive"], "{:.3f}") | dict.fromkeys(["ess_bulk", "ess_tail"], "{:,.0f}")
_FORMATS |= dict.fromkeys(["ratio", "ratio_q2.5", "ratio_q97.5"], "{:.5g}")


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(version=__version__, **values)


def cells(table: pd.DataFrame, most: int | None = MOST_TABLE_ROWS) -> dict[str, Any]:
    shown = table[:most].itertuples(index=False)
    rows = [[_cell(*pair) for pair in zip(table.columns, row, strict=True)] for row in shown]
    is_text = [not pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]
    return {"columns": list(table.columns), "is_text": is_text, "rows": rows, "more": len(table) - len(rows)}


def pictures(plots: Mapping[str, Plot], folder: Path | None = None) -> dict[str, dict[str, Any]]:
    """Draw each figure once, for a page to embed. In a `folder`, also save it as PNG and PDF."""
    if folder:
        folder.mkdir(exist_ok=True)
    stems = file_stems(plots)
    tasks = [partial(_picture, plots[name], folder, stem) for name, stem in stems.items()]
    return dict(zip(stems, results_of(tasks), strict=True))


def _picture(plot: Plot, folder: Path | None, stem: str) -> dict[str, Any]:
    figure = plot.figure()
    png = as_png(figure)
    if folder:
        write_atomically(folder / f"{stem}.png", png)
        write_atomically(folder / f"{stem}.pdf", as_pdf(figure))
    return {
        "png": base64.b64encode(png).decode(),
        "width": round(figure.get_figwidth() * SCREEN_DPI),
        "caption": plot.caption,
        "file": folder and f"{folder.name}/{stem}",
    }


@cache
def _environment() -> Environment:
    loader = PackageLoader("bayes_epi.outputs")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)


def _cell(column: str, value: object) -> str:
    if pd.isna(value):
        return ""
    if not isinstance(value, float):
        return str(value)
    return _FORMATS[column].format(value) if column in _FORMATS else rounded(value, digits=4)
