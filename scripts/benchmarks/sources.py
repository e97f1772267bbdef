"""`sources` on the El Paso data that bayesMRM ships, and choosing among simulated candidates."""

import bayes_epi
from benchmarks.measure import Bench
from benchmarks.table import Row

SCENARIO = {"sources": 4, "species": 20, "days": 1000}
EL_PASO = """
model: sources
data: {path: elpaso.csv}
sources: {nitrate: {marker: NV_NO3}, dust: {marker: Si}, sulfate: {marker: SO4}, combustion: {marker: EC}}
sampler: {chains: 256, draws: 700, warmup: 40, device: cpu}
"""


def against_bayesmrm(bench: Bench) -> Row:
    peer, config = bench.r("sources_bayesmrm.R", bench.folder, needs="bayesMRM"), bench.folder / "elpaso.yaml"
    config.write_text(EL_PASO)
    fit = bench.fit(config)
    ours, rate = fit.ess_rate(r"profile\[.*"), peer["ess"] / peer["seconds"]
    text = f"{rate:.2g} ESS/s, bayesMRM {peer['version']}"
    return Row("Sources, El Paso", f"{ours:,.0f} ESS/s", text, ours / rate, "20", fit.gigabytes)


def choice(bench: Bench) -> Row:
    config = bayes_epi.simulate("sources", SCENARIO, out=bench.folder / "choice")
    fit = bench.fit(config, "sources={min: 2, max: 6}")
    result = bayes_epi.load(fit.folder)
    assert result.converged
    chosen = f"Chose {len(result.tables['sources'])}, and the truth is 4"
    work = "Choosing among 2 to 6 sources, and fitting the best"
    return Row(work, chosen, "", fit.seconds, "180 s", fit.gigabytes, "s")


BENCHMARKS = {"sources_elpaso": against_bayesmrm, "sources_choice": choice}
