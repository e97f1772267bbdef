"""`distributed_lag` at the size of Peng et al.: 94 sites, 1,461 days, 14 lags and 50 nuisance columns."""

from functools import cache
from pathlib import Path

import numpy as np
import torch

import bayes_epi
from bayes_epi.models.distributed_lag.data.reading import read_daily_series
from bayes_epi.models.distributed_lag.data.stacking import stack_sites
from bayes_epi.parts.families import FAMILIES, Poisson, QuasiPoisson
from bayes_epi.parts.families.first_stage import SiteSeries, fit_sites
from bayes_epi.parts.families.laplace import FullLikelihood
from bayes_epi.runs import read_settings
from benchmarks.measure import Bench, TimedFit, median_seconds
from benchmarks.table import Row

SCENARIO = {"sites": 94, "days": 1461, "events": 8}
SCALE = 0.005
SETTINGS = (
    "confounders=weekday + trend(7) + ns(temp, 6) + ns(lag_mean(temp, 1, 3), 6) + ns(lag(temp, 4), 3)",
    "lags.max=13",
    "family=poisson",
    f"prior={{national_sd: {SCALE}, site_sd: {{half_normal: {SCALE}}}}}",
    "sampler.chains=32",
    "sampler.warmup=30",
    "sampler.device=cpu",
)
CURVE = r"cumulative|lag_effect.*"
DRAWS = 400


@cache
def config(bench: Bench) -> Path:
    return bayes_epi.simulate("distributed_lag", SCENARIO, out=bench.folder / "lag")


@cache
def _series(bench: Bench) -> SiteSeries:
    settings = read_settings(config(bench), SETTINGS)
    cpu = torch.device("cpu")
    return stack_sites(read_daily_series(settings, cpu).sites, keeps_calendar=False, device=cpu)


@cache
def _fit(bench: Bench, draws: int = DRAWS) -> TimedFit:
    return bench.fit(config(bench), *SETTINGS, f"sampler.draws={draws}")


@cache
def _r_times(bench: Bench) -> dict:
    """R gets its design matrices ready made, and the better of one and two BLAS threads."""
    series, path = _series(bench), bench.folder / "lag.bin"
    arrays = torch.cat([series.counts[..., None], series.columns], -1)[0, 0].mT.numpy()
    arrays.tofile(path)
    runs = [bench.r("lag_glm.R", path, *arrays.shape[::-1], threads=threads) for threads in (1, 2)]
    return {key: min(run[key] for run in runs) for key in runs[0]}


def against_the_paper(bench: Bench) -> Row:
    r, ours = _r_times(bench), _fit(bench).ess_rate(CURVE)
    peer = f"{1 / r['sweep']:.2f} sweeps/s, `glm.fit` in R {r['version']}"
    work = "Lag curve, against the paper's algorithm"
    return Row(work, f"{ours:.0f} ESS/s", peer, ours * r["sweep"], "300", _fit(bench).gigabytes)


def against_nuts(bench: Bench) -> Row:
    fits, path = fit_sites(_series(bench), Poisson), bench.folder / "lag.npz"
    arrays = {name: getattr(fits, name) for name in ("design", "counts", "coefficients", "information_root")}
    arrays["baseline"] = fits.family.baseline
    np.savez(path, scale=SCALE, **{name: values[0, 0].numpy() for name, values in arrays.items()})
    nuts, ours = bench.numpyro("lag_nuts.py", path), _fit(bench).ess_rate(CURVE)
    rate = nuts["ess"] / nuts["seconds"]
    peer = f"{rate:.2f} ESS/s, NumPyro {nuts['version']}"
    return Row("Lag curve, against NUTS", f"{ours:.0f} ESS/s", peer, ours / rate, "100", _fit(bench).gigabytes)


def against_the_limit(bench: Bench) -> Row:
    """No sampler can give more than about one independent draw for each evaluation of the likelihood."""
    settings = read_settings(config(bench), SETTINGS)
    fits, chains = fit_sites(_series(bench), FAMILIES[settings.family]), settings.sampler.chains
    likelihood = FullLikelihood(fits)
    effects = fits.estimate.expand(-1, chains, -1, -1)
    noise = effects.new_zeros(*effects.shape[:-1], likelihood.sampled.shape[-1]).normal_()
    limit = chains / median_seconds(lambda: likelihood.remainder(effects, noise), 200)
    ours, peer = _fit(bench).ess_rate(CURVE), f"{limit:,.0f} evaluations/s"
    work = "Lag curve, against its likelihood alone"
    return Row(work, f"{ours:.0f} ESS/s", peer, ours / limit, "", _fit(bench).gigabytes, "of the limit")


def site_regressions(bench: Bench) -> Row:
    r, series = _r_times(bench), _series(bench)
    ours = median_seconds(lambda: fit_sites(series, QuasiPoisson).covariance, 3)
    peer = f"{r['loop']:.2f} s, `glm` in R {r['version']}"
    return Row("94 site regressions", f"{ours:.2f} s", peer, r["loop"] / ours, "3")


def memory(bench: Bench) -> Row:
    short, long = _fit(bench).gigabytes, _fit(bench, 3 * DRAWS).gigabytes
    ours = f"{short:.2f} GB at {DRAWS:,} draws, {long:.2f} GB at {3 * DRAWS:,}"
    return Row(
        "Lag curve, memory in a longer run", ours, "", long / short, "Under 2 GB, and flat", long, "times as much"
    )


BENCHMARKS = {
    "lag_paper": against_the_paper,
    "lag_nuts": against_nuts,
    "lag_limit": against_the_limit,
    "site_regressions": site_regressions,
    "lag_memory": memory,
}
