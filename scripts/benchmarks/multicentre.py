"""`multicentre` at the size of Crooks et al.: 52,805 people, 57 centres, 4 subgroups and 25 other terms."""

from functools import cache
from pathlib import Path

import bayes_epi
from benchmarks.measure import Bench, Row, TimedFit, times

SCENARIO = {"sites": 57, "people": 52_805, "effect": (-0.002, 0, -0.005, 0.002), "site_sd": 0.001, "confounders": 21}
SETTINGS = ("prior.coefficient_precision={shape: 0.01, rate: 1e-6}", "sampler.device=cpu")


@cache
def _config(bench: Bench) -> Path:
    return bayes_epi.simulate("multicentre", SCENARIO, out=bench.folder / "multicentre")


@cache
def _fit(bench: Bench) -> TimedFit:
    return bench.fit(_config(bench), *SETTINGS, "sampler.draws=1000")


def against_jags(bench: Bench) -> Row:
    jags = bench.r("multicentre_jags.R", _config(bench).parent / "people.csv", needs="rjags")
    ours, rate = _fit(bench).ess_rate(r"effect\[.*"), jags["ess"] / jags["seconds"]
    peer = f"{rate:.2f} ESS/s, JAGS {jags['version']}"
    return Row("Multi-centre model, against JAGS", f"{ours:.0f} ESS/s", peer, times(ours / rate), "10")


def memory(bench: Bench) -> Row:
    return Row("Multi-centre model, peak memory with 4 chains", f"{_fit(bench).gigabytes:.2f} GB", "", "", "Under 2 GB")


BENCHMARKS = {"multicentre_jags": against_jags, "multicentre_memory": memory}
