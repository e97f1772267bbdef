"""Non-linear surfaces and matched sets, on real data beside dlnm, mixmeta and gnm, and at hundreds of sites."""

from functools import cache

import numpy as np
import torch

import bayes_epi
from bayes_epi.job import Job
from bayes_epi.models.distributed_lag.data.reading import read_daily_series
from bayes_epi.models.distributed_lag.data.stacking import stack_sites
from bayes_epi.parts.families import QuasiPoisson
from bayes_epi.parts.families.first_stage import fit_sites
from bayes_epi.parts.priors.structured import leaves
from bayes_epi.runs import read_settings
from benchmarks.measure import Bench, TimedFit, median_seconds
from benchmarks.table import Row, growth_row

ENGLAND = "cases/england_wales_temperature.yaml"
FIFTEEN_YEARS = 5479
GASPARRINI = (
    "response={basis: bspline, degree: 2, knots: [p10, p75, p90], reference: p75, at: [p1, p99]}",
    "lags={max: 21, basis: spline, knots: {log: 3}}",
)


@cache
def _england(bench: Bench) -> TimedFit:
    return bench.fit(bench.shared(ENGLAND)).converged()


def against_dlnm(bench: Bench) -> Row:
    r, ours = bench.r("surface_dlnm.R", bench.shared("data/england_wales.csv.gz"), needs="mixmeta"), _england(bench)
    work, peer = "Cold and heat in England and Wales, until converged", f"{r['seconds']:.1f} s, dlnm with mixmeta"
    ratio = ours.seconds / r["seconds"]
    return Row(work, f"{ours.seconds:.0f} s", peer, ratio, "At most 8", ours.gigabytes, "times as long")


def against_nuts(bench: Bench) -> Row:
    model = Job.prepare(read_settings(bench.shared(ENGLAND), ["sampler.device=cpu"])).analysis.model
    path = bench.folder / "surface.npz"
    waves, spread, lags = leaves(model.hierarchy.site_prior)
    fits, unit = model.fits, torch.eye(model.terms.size, dtype=torch.float64)[None, None]
    arrays = {name: getattr(fits, name) for name in ("design", "counts", "coefficients", "information_root", "scale")}
    arrays |= {"baseline": fits.family.baseline, "contrasts": model.terms.overall.effects(unit)[0]}
    arrays |= {"waves": waves.factor(unit[..., 0, :0]), "wave_scale": spread.scale}
    arrays = {name: values[0, 0].numpy() for name, values in arrays.items()}
    np.savez(path, projection=lags.projection.numpy(), **arrays)
    nuts, ours = bench.numpyro("surface_nuts.py", path), _england(bench).ess_rate(r"cumulative\[.*")
    rate = nuts["ess"] / nuts["seconds"]
    peer = f"{rate:.2f} ESS/s, NumPyro {nuts['version']}"
    return Row("The same, against NUTS", f"{ours:.0f} ESS/s", peer, ours / rate, "50", _england(bench).gigabytes)


def against_gnm(bench: Bench) -> Row:
    """Both get their designs ready made."""
    data = {"path": bench.shared("data/nmmaps40.csv.gz"), "site": "city", "date": "date", "outcome": "mortality"}
    config = {"model": "distributed_lag", "data": data | {"exposure": "temp"}, "lags": {"max": 2}}
    settings = read_settings(config | {"matching": ["year", "month", "weekday"], "confounders": "ns(dewpt, 6)"}, ())
    cpu, path = torch.device("cpu"), bench.folder / "matched.bin"
    series = stack_sites(read_daily_series(settings, cpu).sites, keeps_calendar=False, device=cpu)
    assert series.sets is not None
    firsts = torch.stack([series.population, series.sets.double(), series.counts], -1)
    arrays = torch.cat([firsts, series.columns], -1)[0, 0].mT.numpy()
    arrays.tofile(path)
    r = bench.r("matched_gnm.R", path, *arrays.shape[::-1], needs="gnm")
    ours = median_seconds(lambda: fit_sites(series, QuasiPoisson).covariance, 3)
    peer = f"{r['seconds']:.2f} s, gnm {r['version']}"
    return Row("First fits with `matching`, 40 cities", f"{ours:.2f} s", peer, r["seconds"] / ours, "1")


def tenfold(bench: Bench) -> Row:
    def fit(sites: int) -> TimedFit:
        scenario, out = {"sites": sites, "days": FIFTEEN_YEARS}, bench.folder / f"surface_{sites}"
        return bench.fit(bayes_epi.simulate("distributed_lag.temperature", scenario, out=out), *GASPARRINI).converged()

    work = "25 coefficients and 15 years, from 40 to 400 sites, until converged"
    return growth_row(work, fit(40), fit(400), "At most 10, in under 8 GB")


BENCHMARKS = {
    "surface_dlnm": against_dlnm,
    "surface_nuts": against_nuts,
    "matched_gnm": against_gnm,
    "surface_sites": tenfold,
}
