#!/usr/bin/env python3
"""Time whole runs beside their peers, and write the table in docs/performance.md.

Run it with nothing else running. A peer that is not installed is named and passed over.
"""

import argparse
import re
import sys
import tempfile
from pathlib import Path

from benchmarks import cohort, imputation, lag, multicentre, pooling, sources, study
from benchmarks.measure import Bench, MissingPeer, Row

BENCHMARKS = lag.BENCHMARKS | imputation.BENCHMARKS | pooling.BENCHMARKS | multicentre.BENCHMARKS | cohort.BENCHMARKS
BENCHMARKS |= sources.BENCHMARKS | study.BENCHMARKS
PAGE = Path(__file__).resolve().parents[1] / "docs" / "performance.md"
HEADER = "| Name | Work | Ours | Peer | Result | Goal |\n|---|---|---|---|---|---|\n"


def write_table(rows: dict[str, Row]) -> None:
    """Rows that were not run again keep their figures."""
    page = PAGE.read_text(encoding="utf-8")
    table = re.search(re.escape(HEADER) + r"((?:\|.*\n)*)", page)
    assert table is not None, f"{PAGE} has lost its table"
    lines = {line.split("`")[1]: line for line in table[1].splitlines()}
    lines |= {name: row.markdown(name) for name, row in rows.items()}
    body = "".join(f"{lines[name]}\n" for name in BENCHMARKS if name in lines)
    PAGE.write_text(page[: table.start(1)] + body + page[table.end(1) :], encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(BENCHMARKS)}; all by default")
    parser.add_argument("--numpyro-python", default=sys.executable, help="a Python that has NumPyro")
    parser.add_argument("--device", default="cpu", help="where whole commands run, such as cuda")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"unknown benchmarks: {', '.join(unknown)}")
    if options.write and options.device != "cpu":
        parser.error("the table in docs/performance.md is of the CPU, so --write cannot go with another --device")
    print(HEADER, end="")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options.numpyro_python, options.device)
        for name in options.names or BENCHMARKS:
            try:
                row = BENCHMARKS[name](bench)
            except MissingPeer as error:
                print(f"{name} was not run: {error}", file=sys.stderr)
                continue
            print(row.markdown(name), flush=True)
            if options.write:
                write_table({name: row})


if __name__ == "__main__":
    main()
