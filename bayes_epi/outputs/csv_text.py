"""CSV in which no name can become a spreadsheet's formula, and from which every name comes back as it was."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from bayes_epi.text import guard_formula, unguard_formula


def format_csv(table: pd.DataFrame) -> str:
    return _with_text_changed(table, guard_formula).to_csv(index=False, lineterminator="\n")


def read_csv_cells(path: Path) -> pd.DataFrame:
    """Every cell as text, with NaN where it is empty."""
    return _with_text_changed(pd.read_csv(path, dtype=str, keep_default_na=False, na_values=[""]), unguard_formula)


def _with_text_changed(table: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    changed = table.rename(columns=lambda name: change(name) if isinstance(name, str) else name)
    for at, (_, column) in enumerate(table.items()):
        texts = [cell for cell in column.unique() if isinstance(cell, str)] if column.dtype.kind == "O" else []
        if changes := {text: change(text) for text in texts if change(text) != text}:
            changed.isetitem(at, column.astype(object).map(lambda cell, changes=changes: changes.get(cell, cell)))
    return changed
