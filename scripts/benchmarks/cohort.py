"""`cohort` on the Houston example of Lee et al., and at the size of their birth cohort."""

from functools import cache
from pathlib import Path

import bayes_epi
from benchmarks.measure import Bench, TimedFit
from benchmarks.table import Row, growth_row

EXAMPLE = """
model: cohort
data: {path: people.csv, outcome: Y, lon: lon, lat: lat}
confounders: Z
exposure:
  monitors: {path: monitors.csv, value: lnNO2, lon: lon, lat: lat}
  surface: {range: 8, sd: 1, mean: 0, noise_sd: 0}
  prior: {kind: sparse, neighbours: 10}
"""
BIRTHS = {"people": 38_809, "monitors": 21, "days": 731, "window": 280}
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
    fit = bench.fit(config, *overrides)
    ours, rate = fit.ess_rate("effect"), peer["ess"] / peer["seconds"]
    text = f"{rate:.1f} ESS/s, bspme {peer['version']}"
    return Row(f"Cohort, Houston, {family}", f"{ours:,.0f} ESS/s", text, ours / rate, goal, fit.gigabytes)


@cache
def _births(bench: Bench, people: int) -> TimedFit:
    config: Path = bayes_epi.simulate("cohort", BIRTHS | {"people": people}, out=bench.folder / f"births_{people}")
    fit = bench.fit(config)
    assert bayes_epi.load(fit.folder).converged
    return fit


def births(bench: Bench) -> Row:
    fit = _births(bench, BIRTHS["people"])
    work = "38,809 people with windows, both stages, until converged"
    return Row(work, "", "", fit.seconds, "600 s and 4 GB", fit.gigabytes, "s")


def growth(bench: Bench) -> Row:
    return growth_row("The same, from 10,000 to 100,000 people", _births(bench, 10_000), _births(bench, 100_000))


BENCHMARKS = {
    "cohort_linear": lambda bench: against_bspme(bench, "linear"),
    "cohort_logistic": lambda bench: against_bspme(bench, "logistic"),
    "cohort_births": births,
    "cohort_growth": growth,
}
