"""Each model at its paper's size and at ten times that, for the same number of iterations."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import bayes_epi
from benchmarks import cohort, imputation, lag, multicentre, pooling, sources
from benchmarks.measure import Bench, TimedFit
from benchmarks.table import Row, growth_row


@dataclass(frozen=True)
class Growth:
    simulator: str
    scenario: dict[str, Any]
    growing: tuple[str, ...]
    """The keys of the scenario that are multiplied."""
    iterations: int
    """Of warm-up, and as many draws."""
    overrides: tuple[str, ...] = ()

    def fit(self, bench: Bench, name: str, factor: int) -> TimedFit:
        scenario = self.scenario | {key: factor * self.scenario[key] for key in self.growing}
        config = bayes_epi.simulate(self.simulator, scenario, out=bench.folder / f"{name}_times_{factor}")
        length = (f"sampler.{key}={self.iterations}" for key in ("warmup", "draws"))
        return bench.fit(config, *self.overrides, *length)


CASES = {
    "lag": Growth("distributed_lag", lag.SCENARIO, ("sites",), 100, lag.SETTINGS),
    "imputation": Growth("distributed_lag", imputation.SCENARIO, ("sites", "sparse_sites"), 10, imputation.SETTINGS),
    "pooling": Growth("pooling", {"sites": pooling.SITES}, ("sites",), 1000),
    "multicentre": Growth("multicentre", multicentre.SCENARIO, ("people", "sites"), 100, multicentre.SETTINGS),
    "surface": Growth("surface", {"monitors": 21, "days": 731}, ("days",), 100),
    "cohort": Growth("cohort", cohort.BIRTHS, ("people",), 100),
    "sources": Growth("sources", sources.SCENARIO, ("days",), 200),
}


def tenfold(name: str, bench: Bench) -> Row:
    case = CASES[name]
    size, what = case.scenario[case.growing[0]], case.growing[0]
    work = f"{name.capitalize()}, from {size:,} to {10 * size:,} {what}, {2 * case.iterations:,} iterations"
    return growth_row(work, case.fit(bench, name, 1), case.fit(bench, name, 10))


BENCHMARKS = {f"tenfold_{name}": partial(tenfold, name) for name in CASES}
