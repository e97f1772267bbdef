#!/usr/bin/env python3
"""Time whole runs beside their peers, and write the table in docs/performance.md.

Run it with nothing else running. A peer that is not installed is named and passed over.
"""

import argparse
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from benchmarks import (
    areas,
    cohort,
    designs,
    growth,
    imputation,
    lag,
    logs,
    multicentre,
    pooling,
    sources,
    study,
    waits,
)
from benchmarks.measure import Bench, MissingPeer
from benchmarks.table import HEADER, Row, markdown, write_row

MODULES = (waits, lag, designs, areas, imputation, pooling, multicentre, cohort, sources, study, logs, growth)
BENCHMARKS = {name: run for module in MODULES for name, run in module.BENCHMARKS.items()}


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(BENCHMARKS)}; all by default")
    parser.add_argument("--repeats", type=int, default=3, help="how often to time each, ours and its peer alike")
    parser.add_argument("--numpyro-python", default=sys.executable, help="a Python that has NumPyro")
    parser.add_argument("--device", default="cpu", help="where whole commands run, such as cuda")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"unknown benchmarks: {', '.join(unknown)}")
    if options.repeats < 1:
        parser.error("--repeats must be 1 or more")
    if options.write and options.device != "cpu":
        parser.error("the table in docs/performance.md is of the CPU, so --write cannot go with another --device")
    return options


def main() -> None:
    options, runs = read_options(), defaultdict[str, list[Row]](list)
    for _ in range(options.repeats):
        # Benchmarks share their timings through the bench, so each repeat has its own.
        with tempfile.TemporaryDirectory() as folder:
            bench = Bench(Path(folder), options.numpyro_python, options.device)
            for name in options.names or BENCHMARKS:
                try:
                    runs[name].append(BENCHMARKS[name](bench))
                except MissingPeer as error:
                    print(f"{name} was not run: {error}", file=sys.stderr)
                    continue
                print(markdown(name, runs[name][-1:]), file=sys.stderr)
                if options.write:
                    write_row(name, runs[name], BENCHMARKS)
    print(HEADER + "\n".join(markdown(name, rows) for name, rows in runs.items() if rows))


if __name__ == "__main__":
    main()
