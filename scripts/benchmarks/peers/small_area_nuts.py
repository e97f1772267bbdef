"""London's spatial model in NumPyro: non-centred, with a dense factor that whitens the field, in float32.

Coefficients are measured from the shared fit, and scaled by its errors. It has a chain on each core.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value

WARMUP, DRAWS = 150, 150


def flat(name, size):
    return numpyro.sample(name, dist.Normal().expand([size]).mask(False))


def lag_factor(projection):
    taper, smoothing = numpyro.sample("rates", dist.Uniform(0.2, 0.8).expand([2]))
    lag = jnp.arange(projection.shape[1])
    own = jnp.exp(-smoothing * lag)
    scale = jnp.exp(-taper * lag / 2) / jnp.hypot(own, 1 - own)
    omega = jnp.diag((scale * own) ** 2) + jnp.outer(scale * (1 - own), scale * (1 - own))
    return jnp.linalg.cholesky(projection @ omega @ projection.T)


def model(data):
    areas, effects, _ = data["columns"].shape
    overall = data["root"] @ flat("overall", effects)
    sds = numpyro.sample("sds", dist.HalfNormal(data["scale"]))
    waves = sds[:, None] * numpyro.sample("correlation", dist.LKJCholesky(len(sds)))
    factor = jnp.kron(data["waves"] @ waves, lag_factor(data["projection"]))
    share = numpyro.sample("share", dist.Uniform())
    own, spatial = numpyro.sample("raw", dist.Normal().expand([2, areas, effects]))
    curves = overall + (jnp.sqrt(1 - share) * own + jnp.sqrt(share) * data["field"] @ spatial) @ factor.T
    by_date = data["date_columns"] @ (data["to_confounders"] @ flat("nuisance", len(data["to_confounders"])))
    change = (data["columns"] * curves[..., None]).sum(1).reshape(data["counts"].shape) + by_date[data["date"]]
    totals = data["counts"].sum(1)
    growth = jnp.log1p((data["baseline"] * jnp.expm1(change)).sum(1) / jnp.maximum(totals, 1))
    numpyro.factor("counts", ((data["counts"] * change).sum(1) - totals * growth).sum() / data["dispersion"])
    weights = jnp.kron(data["rise"], data["basis"].sum(0))
    numpyro.deterministic("main", jnp.array([weights @ overall, jnp.linalg.norm(weights @ factor), share]))


if __name__ == "__main__":
    numpyro.set_host_device_count(2)
    stored = dict(np.load(sys.argv[1]))
    stored["root"] = np.linalg.cholesky(stored.pop("covariance"))
    data = {name: jnp.asarray(array) for name, array in stored.items()}
    start = {"overall": jnp.zeros(len(data["root"])), "sds": data["scale"] / 20, "correlation": jnp.eye(3)}
    began = time.perf_counter()
    kernel = NUTS(model, init_strategy=init_to_value(values=start))
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, num_chains=2, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(0), data, extra_fields=["num_steps"])
    main = np.asarray(mcmc.get_samples(group_by_chain=True)["main"])
    result = {"seconds": time.perf_counter() - began, "ess": float(effective_sample_size(main).min())}
    steps = float(mcmc.get_extra_fields()["num_steps"].mean())
    print(result, "leapfrogs:", steps, "means:", main.mean((0, 1)), "SDs:", main.std((0, 1)), file=sys.stderr)
    print(json.dumps(result | {"version": numpyro.__version__}))
