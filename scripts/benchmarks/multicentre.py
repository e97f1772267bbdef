"""`multicentre` at the size of Crooks et al.: 52,805 people, 57 centres, 4 subgroups and 25 other terms."""

import bayes_epi
from benchmarks.measure import Bench
from benchmarks.table import Row

SCENARIO = {"sites": 57, "people": 52_805, "effect": (-0.002, 0, -0.005, 0.002), "site_sd": 0.001, "confounders": 21}
SETTINGS = ("prior.coefficient_precision={shape: 0.01, rate: 1e-6}", "sampler.device=cpu")


def against_jags(bench: Bench) -> Row:
    config = bayes_epi.simulate("multicentre", SCENARIO, out=bench.folder / "multicentre")
    jags = bench.r("multicentre_jags.R", config.parent / "people.csv", needs="rjags")
    fit = bench.fit(config, *SETTINGS, "sampler.draws=1000")
    ours, rate = fit.ess_rate(r"effect\[.*"), jags["ess"] / jags["seconds"]
    peer = f"{rate:.2f} ESS/s, JAGS {jags['version']}"
    work = "Multi-centre model, against JAGS"
    return Row(work, f"{ours:.0f} ESS/s", peer, ours / rate, "10, in under 2 GB", fit.gigabytes)


BENCHMARKS = {"multicentre_jags": against_jags}
