"""`cohort` on the Houston example of Lee et al., and at the size of their birth cohort."""

from functools import cache
from pathlib import Path

import bayes_epi
from benchmarks.measure import Bench, Row, TimedFit, times

EXAMPLE = """
model: cohort
data: {path: people.csv, outcome: Y, lon: lon, lat: lat}
confounders: Z
exposure:
  monitors: {path: monitors.csv, value: lnNO2, lon: lon, lat: lat}
  surface: {range: 8, sd: 1, mean: 0, noise_sd: 0}
  prior: {kind: sparse, neighbours: 10}
"""
FAMILIES = {
    "linear": (("sampler.chains=64", "sampler.draws=1000"), "200"),
    "logistic": (
        ("family=binomial", "data.outcome=Ybinary", "sampler.chains=64", "sampler.draws=500", "sampler.warmup=80"),
        "15",
    ),
}


def against_bspme(bench: Bench, family: str) -> Row:
    """The peer's script also writes out the example data that bspme ships."""
    peer, config = bench.r("cohort_bspme.R", bench.folder, family, needs="bspme"), bench.folder / "houston.yaml"
    config.write_text(EXAMPLE)
    overrides, goal = FAMILIES[family]
    ours, rate = bench.fit(config, *overrides).ess_rate("effect"), peer["ess"] / peer["seconds"]
    text = f"{rate:.1f} ESS/s, bspme {peer['version']}"
    return Row(f"Cohort, Houston, {family}", f"{ours:,.0f} ESS/s", text, times(ours / rate), goal)


@cache
def _births(bench: Bench, people: int) -> TimedFit:
    scenario = {"people": people, "monitors": 21, "days": 731, "window": 280}
    config: Path = bayes_epi.simulate("cohort", scenario, out=bench.folder / f"births_{people}")
    fit = bench.fit(config)
    assert bayes_epi.load(fit.folder).converged
    return fit


def births(bench: Bench) -> Row:
    fit = _births(bench, 38_809)
    ours = f"{fit.seconds:.0f} s, {fit.gigabytes:.1f} GB"
    return Row("38,809 people with windows, both stages, until converged", ours, "", "", "10 minutes and 4 GB")


def growth(bench: Bench) -> Row:
    small, large = _births(bench, 10_000), _births(bench, 100_000)
    ours = f"{small.seconds:.0f} to {large.seconds:.0f} s, {small.gigabytes:.1f} to {large.gigabytes:.1f} GB"
    result = f"{times(large.seconds / small.seconds)} the time, {times(large.gigabytes / small.gigabytes)} the memory"
    return Row("The same, from 10,000 to 100,000 people", ours, "", result, "Memory linear")


BENCHMARKS = {
    "cohort_linear": lambda bench: against_bspme(bench, "linear"),
    "cohort_logistic": lambda bench: against_bspme(bench, "logistic"),
    "cohort_births": births,
    "cohort_growth": growth,
}
