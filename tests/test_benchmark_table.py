"""The benchmark's table. Nothing is timed here."""

import importlib
from pathlib import Path

import pytest


@pytest.fixture
def table(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    return importlib.import_module("benchmarks.table")


def test_a_row_shows_the_median_run_with_the_range_and_the_highest_peak(table):
    runs = [table.Row("Work", f"run {result}", "peer", result, "2", 10 / result) for result in (40, 2.5, 20)]
    assert table.markdown("a", runs) == "| `a` | Work | run 20 | peer | 20 times | 2.50 to 40, 3 runs | 4.00 GB | 2 |"


def test_writing_a_row_keeps_the_others_and_the_text(table, tmp_path, monkeypatch):
    monkeypatch.setattr(table, "PAGE", tmp_path / "page.md")
    table.PAGE.write_text(f"Before\n\n{table.HEADER}| `a` | old |\n| `c` | kept |\n\nAfter\n")
    for name in "ba":
        table.write_row(name, [table.Row("W", "o", "p", 0.085, "1")], "abc")
    new = "| W | o | p | 0.085 times | 1 run |  | 1 |\n"
    assert table.PAGE.read_text() == f"Before\n\n{table.HEADER}| `a` {new}| `b` {new}| `c` | kept |\n\nAfter\n"
