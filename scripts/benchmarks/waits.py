"""The wait for a converged answer on real data: against plain R, against release 1, and on a busy machine."""

import subprocess
import sys
import time
from functools import partial

from benchmarks.measure import Bench
from benchmarks.table import Row

LAG_CURVE = "cases/nmmaps_lag_curve.yaml"


def _two_stage_seconds(bench: Bench) -> float:
    """The whole command, as ours is."""
    command = ["Rscript", bench.shared("cases/two_stage.R"), bench.shared("data/nmmaps40.csv.gz")]
    bench.require_r("splines")
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        seconds.append(time.perf_counter() - start)
    return sorted(seconds)[1]


def against_two_stage(case: str, work: str, goal: str, bench: Bench) -> Row:
    theirs, ours = _two_stage_seconds(bench), bench.fit(bench.shared(case)).converged()
    peer, ratio = f"{theirs:.1f} s, two stages in plain R", ours.seconds / theirs
    return Row(work, f"{ours.seconds:.0f} s", peer, ratio, goal, ours.gigabytes, "times as long")


def against_release(case: str, work: str, bench: Bench) -> Row:
    theirs, ours = (fit(bench.shared(case)).converged() for fit in (bench.fit_with_release, bench.fit))
    peer, ratio = f"{theirs.seconds:.1f} s, release 1", ours.seconds / theirs.seconds
    return Row(work, f"{ours.seconds:.1f} s", peer, ratio, "At most 0.5", ours.gigabytes, "times as long")


def beside_a_busy_process(bench: Bench) -> Row:
    alone = bench.on_workers(1, "fit", bench.shared(LAG_CURVE))
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            beside = bench.fit(bench.shared(LAG_CURVE))
        finally:
            busy.kill()
    work, peer = "11 cities' lag curves, beside a busy process", f"{alone.seconds:.0f} s on one thread, alone"
    ratio = beside.seconds / alone.seconds
    return Row(work, f"{beside.seconds:.0f} s", peer, ratio, "At most 1.3", beside.gigabytes, "times as long")


BENCHMARKS = {
    "wait_lag": partial(against_two_stage, LAG_CURVE, "11 cities' lag curves, until converged", "At most 7"),
    "wait_imputed": partial(
        against_two_stage, "cases/nmmaps_imputed.yaml", "40 cities with `expected`, until converged", "At most 80"
    ),
    "wait_chicago": partial(against_release, "cases/chicago_lag_curve.yaml", "One city's lag curve, until converged"),
    "wait_pooling": partial(against_release, "cases/mcaps_pooled.yaml", "Pooling 202 counties, until converged"),
    "wait_busy": beside_a_busy_process,
}
