"""`small_area` on London's summers, and on ten years of simulated counties."""

import time
from functools import cache, partial

import numpy as np

import bayes_epi
from bayes_epi.job import Job
from bayes_epi.parts.priors.structured import leaves
from bayes_epi.runs import read_settings
from benchmarks.measure import Bench, TimedFit
from benchmarks.table import Row, growth_row

SPATIAL = "cases/london_spatial.yaml"
# About as many deaths as the United States have, in counties of very unequal size.
COUNTIES = {"days": 3652, "events": 1.2, "size_sd": 1.2, "curve": [0.003, 0.002, 0.001, 0.0005], "site_sd": 0.004}


@cache
def _fit(bench: Bench, case: str) -> TimedFit:
    return bench.fit(bench.shared(case)).converged()


@cache
def _gnm(bench: Bench) -> tuple[float, str]:
    """The whole command, as ours is, less the time to see that gnm is there."""
    bench.require_r("dlnm")
    start = time.perf_counter()
    bench.require_r("stats")
    middle = time.perf_counter()
    peer = bench.r("small_area_gnm.R", bench.shared("data/london_days.csv.gz"))
    return time.perf_counter() - middle - (middle - start), peer["version"]


def against_gnm(case: str, work: str, goal: str, bench: Bench) -> Row:
    (seconds, version), ours = _gnm(bench), _fit(bench, case)
    peer = f"{seconds:.1f} s, dlnm with gnm {version}"
    return Row(work, f"{ours.seconds:.0f} s", peer, ours.seconds / seconds, goal, ours.gigabytes, "times as long")


def against_nuts(bench: Bench) -> Row:
    model = Job.prepare(read_settings(bench.shared(SPATIAL), {"sampler.device": "cpu"})).analysis.model
    (counts,), (waves, spread, lags), term = model.fit.counts.strata, leaves(model.priors.site), model.terms.terms[0]
    field = model.areas.field
    unit = counts.counts.new_tensor(np.eye(len(counts.sites)))
    arrays = {name: getattr(counts, name)[0] for name in ("counts", "baseline", "columns", "date", "date_columns")}
    arrays |= {"dispersion": counts.dispersion[0], "field": field.colour(unit), "waves": waves.fixed[0, 0]}
    arrays |= {"scale": spread.scale[0, 0], "projection": lags.projection, "basis": term.basis}
    arrays |= {
        "covariance": model.fit.covariance(model.areas.design[0, 0])[0],
        "rise": term.rises(unit[:1, :9])[0, 0, 0, 0],
    }
    arrays["to_confounders"] = model.approximation.to_confounders[0, 0]
    np.savez(bench.folder / "areas.npz", **{name: values.numpy() for name, values in arrays.items()})
    peer, fit = bench.numpyro("small_area_nuts.py", bench.folder / "areas.npz"), _fit(bench, SPATIAL)
    ours, rate = fit.ess_rate(r"cumulative(_site_sd)?\[25\]|spatial_share"), peer["ess"] / peer["seconds"]
    text = f"{rate:.2f} ESS/s, NumPyro {peer['version']}"
    return Row("The same, against NUTS", f"{ours:.1f} ESS/s", text, ours / rate, "30", fit.gigabytes)


def counties(bench: Bench) -> Row:
    configs = (
        bayes_epi.simulate("small_area", COUNTIES | {"areas": count}, out=bench.folder / f"counties_{count}")
        for count in (310, 3100)
    )
    work = "Ten years with `spatial`, from 310 to 3,100 counties, until converged"
    return growth_row(work, *(bench.fit(config).converged() for config in configs), "At most 12, in under 10 GB")


BENCHMARKS = {
    "areas_shared": partial(
        against_gnm, "cases/london_heat.yaml", "London's 983 areas with one curve, until converged", "At most 5"
    ),
    "areas_spatial": partial(against_gnm, SPATIAL, "London's areas with `spatial`, until converged", "At most 30"),
    "areas_nuts": against_nuts,
    "areas_counties": counties,
}
