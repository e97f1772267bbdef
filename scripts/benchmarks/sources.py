"""`sources` on the El Paso data that bayesMRM ships, and choosing among simulated candidates."""

import bayes_epi
from benchmarks.measure import Bench, Row, times

EL_PASO = """
model: sources
data: {path: elpaso.csv}
sources: {nitrate: {marker: NV_NO3}, dust: {marker: Si}, sulfate: {marker: SO4}, combustion: {marker: EC}}
sampler: {chains: 256, draws: 700, warmup: 40, device: cpu}
"""


def against_bayesmrm(bench: Bench) -> Row:
    peer, config = bench.r("sources_bayesmrm.R", bench.folder, needs="bayesMRM"), bench.folder / "elpaso.yaml"
    config.write_text(EL_PASO)
    ours, rate = bench.fit(config).ess_rate(r"profile\[.*"), peer["ess"] / peer["seconds"]
    text = f"{rate:.2g} ESS/s, bayesMRM {peer['version']}"
    return Row("Sources, El Paso", f"{ours:,.0f} ESS/s", text, times(ours / rate), "20")


def choice(bench: Bench) -> Row:
    config = bayes_epi.simulate("sources", {"sources": 4, "species": 20, "days": 1000}, out=bench.folder / "choice")
    fit = bench.fit(config, "sources={min: 2, max: 6}")
    result = bayes_epi.load(fit.folder)
    assert result.converged
    ours = f"{fit.seconds:.0f} s, {fit.gigabytes:.1f} GB"
    chosen = f"Chose {len(result.tables['sources'])}, and the truth is 4"
    return Row("Choosing among 2 to 6 sources, and fitting the best", ours, "", chosen, "3 minutes")


BENCHMARKS = {"sources_elpaso": against_bayesmrm, "sources_choice": choice}
