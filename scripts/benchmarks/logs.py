"""The share of a fit's time that goes to TensorBoard and checkpoints."""

import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import bayes_epi
from bayes_epi.engine.checkpoint import Checkpoint
from bayes_epi.outputs.tensorboard import TensorBoard
from benchmarks import lag, pooling
from benchmarks.measure import Bench
from benchmarks.table import Row

WRITERS = [(Checkpoint, "save"), *((TensorBoard, name) for name in ("__init__", "after_sweep", "after_check", "close"))]


def _share(bench: Bench, work: str, config: Path, overrides: Sequence[str]) -> Row:
    spent = []

    def timed(method: Callable[..., None]) -> Callable[..., None]:
        def call(*arguments: Any) -> None:
            start = time.perf_counter()
            method(*arguments)
            spent.append(time.perf_counter() - start)

        return call

    with ExitStack() as stack:
        for owner, name in WRITERS:
            stack.enter_context(patch.object(owner, name, timed(getattr(owner, name))))
        start = time.perf_counter()
        bayes_epi.fit(config, overrides, out=tempfile.mkdtemp(dir=bench.folder), quiet=True)
    whole = time.perf_counter() - start
    ours = f"{sum(spent):.2f} s of {whole:.1f} s"
    return Row(f"TensorBoard and checkpoints, {work}", ours, "", 100 * sum(spent) / whole, "Under 5", unit="percent")


def of_lag(bench: Bench) -> Row:
    return _share(bench, "lag curve", lag.config(bench), (*lag.SETTINGS, f"sampler.draws={lag.DRAWS}"))


def of_pooling(bench: Bench) -> Row:
    """Its sweeps are among the cheapest."""
    config = bayes_epi.simulate("pooling", {"sites": pooling.SITES}, out=bench.folder / "logged")
    return _share(bench, "pooling", config, ("sampler.draws=1000", "sampler.device=cpu"))


BENCHMARKS = {"logs_lag": of_lag, "logs_pooling": of_pooling}
