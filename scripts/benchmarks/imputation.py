"""Imputation at the size of Caffo et al.: 196 sites, 1,096 days, 97 sites measured one day in three, order 4."""

from functools import cache
from pathlib import Path

import numpy as np
import torch

import bayes_epi
from bayes_epi.job import Job
from bayes_epi.runs import read_settings
from benchmarks.lag import CURVE
from benchmarks.measure import Bench, TimedFit
from benchmarks.table import Row

SETTINGS = (
    "confounders=weekday + trend(7) + ns(temp, 6)",
    "lags={max: 6, basis: bins, starts: [0, 1, 3]}",
    "prior={kind: uniform}",
    "family=poisson",
    "sampler.device=cpu",
)
JOINT = (*SETTINGS, "impute={method: joint}")
WARMUP, DRAWS, SHARED_DRAWS, SPARSE = 120, 240, 120, 97
SCENARIO = {"sites": 196, "days": 1096, "events": 8, "sparse_sites": SPARSE}


@cache
def _config(bench: Bench, sparse_sites: int) -> Path:
    scenario = SCENARIO | {"sparse_sites": sparse_sites}
    return bayes_epi.simulate("distributed_lag", scenario, out=bench.folder / f"sparse_{sparse_sites}")


@cache
def _joint(bench: Bench, draws: int) -> TimedFit:
    return bench.fit(_config(bench, SPARSE), *JOINT, f"sampler.draws={draws}", f"sampler.warmup={WARMUP}")


def against_nuts(bench: Bench) -> Row:
    model, path = (
        Job.prepare(read_settings(_config(bench, SPARSE), JOINT)).analysis.model,
        bench.folder / "imputation.npz",
    )
    health, (imputed,) = model.health, model.imputed
    exposure, given = imputed.model, health.approximated({0: imputed.first_fit.expanded})
    days = slice(health.margin, -health.margin)
    arrays = {name: getattr(health, name) for name in ("confounders", "reference", "projected_response")}
    arrays |= {"counts": health.family.outcome / health.family.scale, "mean": health.family.mean / health.family.scale}
    arrays |= {name: getattr(exposure, name)[:, :, :, days] for name in ("log_readings", "fixed_trend", "trend_basis")}
    arrays |= {"overlap": given.overlap, "trend": imputed.first_fit.trend, "variance_guess": exposure.variance_guess}
    arrays["unit"] = model.hierarchy.site_prior.unit
    known = exposure.layout.known[:, days].to(torch.bool).numpy()
    np.savez(
        path,
        known=known,
        basis=imputed.basis.term.basis.numpy(),
        **{name: x[0, 0].numpy() for name, x in arrays.items()},
    )
    nuts, ours = bench.numpyro("imputation_nuts.py", path), _joint(bench, DRAWS).ess_rate(CURVE)
    rate = nuts["ess"] / nuts["seconds"]
    peer = f"{rate:.2g} ESS/s, NumPyro {nuts['version']}"
    work = "Imputation, `joint`, against NUTS"
    return Row(work, f"{ours:.1f} ESS/s", peer, ours / rate, "30", _joint(bench, DRAWS).gigabytes)


def against_release(bench: Bench) -> Row:
    length = (f"sampler.draws={DRAWS}", f"sampler.warmup={WARMUP}")
    theirs = bench.fit_with_release(_config(bench, SPARSE), *JOINT, *length).ess_rate(CURVE)
    ours, peer = _joint(bench, DRAWS).ess_rate(CURVE), f"{theirs:.2g} ESS/s, release 1"
    work = "Imputation, `joint`, against release 1"
    return Row(work, f"{ours:.1f} ESS/s", peer, ours / theirs, "4", _joint(bench, DRAWS).gigabytes)


def against_complete_data(bench: Bench) -> Row:
    ours, complete = (bench.fit(_config(bench, sparse), *SETTINGS) for sparse in (SPARSE, 0))
    assert bayes_epi.load(ours.folder).converged
    assert bayes_epi.load(complete.folder).converged
    work, peer = "Imputation, `expected`, until converged", f"{complete.seconds:.0f} s on complete data"
    ratio = ours.seconds / complete.seconds
    return Row(work, f"{ours.seconds:.0f} s", peer, ratio, "At most 10", ours.gigabytes, "times as long")


def memory(bench: Bench) -> Row:
    short, long = _joint(bench, DRAWS // 10).gigabytes, _joint(bench, DRAWS).gigabytes
    ours = f"{short:.2f} GB at {DRAWS // 10} draws, {long:.2f} GB at {DRAWS}"
    return Row(
        "Imputation, memory in a longer run", ours, "", long / short, "Under 3 GB, and flat", long, "times as much"
    )


def two_workers(bench: Bench) -> Row:
    length = (f"sampler.draws={SHARED_DRAWS}", f"sampler.warmup={SHARED_DRAWS // 2}")
    two, one = (bench.on_workers(count, "fit", _config(bench, SPARSE), *JOINT, *length) for count in (2, 1))
    work = "Imputation, `joint`, sites shared by two one-thread workers"
    peer = f"{one.seconds:.0f} s on one thread"
    return Row(work, f"{two.seconds:.0f} s", peer, one.seconds / two.seconds, "1.6", two.gigabytes)


BENCHMARKS = {
    "joint_nuts": against_nuts,
    "joint_release": against_release,
    "expected": against_complete_data,
    "imputation_memory": memory,
    "two_workers": two_workers,
}
