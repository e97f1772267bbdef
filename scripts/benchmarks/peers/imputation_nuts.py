"""The joint imputation model in NumPyro: non-centred, scaled by first fits, with a chain on each core."""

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

ORDER, WARMUP, DRAWS = 4, 80, 80


def standard(name, *shape):
    return numpyro.sample(name, dist.Normal().expand(shape))


def flat(name, *shape):
    return numpyro.sample(name, dist.Normal().expand(shape).mask(False))


def sample_exposure(data, missing):
    sites, days = data["log_readings"].shape
    spread = numpyro.sample("score_sd", dist.HalfNormal(0.15).expand([ORDER]))
    mean = jnp.array([0.5, 0, 0, 0]) + 0.01 * flat("score_mean", ORDER)
    numpyro.factor("score_prior", dist.Normal(jnp.array([0.5, 0, 0, 0]), 0.3).log_prob(mean).sum())
    partials = jnp.tanh(mean + spread * standard("score_raw", sites, ORDER))
    log_ratio = 0.08 * flat("log_variance", sites)
    numpyro.factor("variance_prior", -0.01 * (log_ratio + jnp.exp(-log_ratio)).sum())
    variance = data["variance_guess"] * jnp.exp(log_ratio)
    coefficients = data["trend"] + 0.03 * flat("trend", *data["trend"].shape)
    numpyro.factor("trend_prior", -(coefficients**2).sum() / 2)
    trend = data["fixed_trend"] + jnp.einsum("stk,sk->st", data["trend_basis"], coefficients)
    deviations = (data["log_readings"] - trend).at[missing].set(0.35 * flat("missing", len(missing[0])))
    weights = partials[:, :0]
    for age in range(ORDER + 1):
        end = days if age == ORDER else age + 1
        mean = sum(weights[:, lag, None] * deviations[:, age - lag - 1 : end - lag - 1] for lag in range(age))
        squares = ((deviations[:, age:end] - mean) ** 2).sum(1)
        numpyro.factor(f"age_{age}", -(squares / variance + (end - age) * jnp.log(variance)).sum() / 2)
        if age < ORDER:
            partial = partials[:, age, None]
            weights, variance = (
                jnp.hstack([weights - partial * weights[:, ::-1], partial]),
                variance * (1 - partial[:, 0] ** 2),
            )
    return jnp.exp(trend + deviations)


def model(data, missing):
    exposure, (lags, size) = sample_exposure(data, missing), data["basis"].shape
    sites, days = exposure.shape
    spread = numpyro.sample("sd", dist.LogNormal(0, 1).expand([size]).mask(False))
    root = numpyro.sample("correlation", dist.LKJCholesky(size))
    numpyro.factor("uniform_prior", size * jnp.log(spread).sum())
    national = data["unit"] @ flat("national", size) / sites**0.5
    effects = national + standard("site_raw", sites, size) @ (data["unit"] @ (spread[:, None] * root)).T
    nuisance = data["projected_response"] - jnp.einsum("sk,skj->sj", effects, data["overlap"])
    nuisance += flat("nuisance", *nuisance.shape)
    curves, padded = effects @ data["basis"].T, jnp.pad(exposure, [(0, 0), (lags, 0)])
    change = sum(curves[:, lag, None] * padded[:, lags - lag : lags - lag + days] for lag in range(lags))
    change += jnp.einsum("stj,sj->st", data["confounders"], nuisance) - data["reference"]
    numpyro.factor("counts", (data["counts"] * change - data["mean"] * jnp.exp(change)).sum())
    numpyro.deterministic("curve", jnp.append(data["basis"] @ national, national[0]))


if __name__ == "__main__":
    numpyro.set_host_device_count(2)
    numpyro.enable_x64()
    arrays = dict(np.load(sys.argv[1]))
    missing = np.nonzero(~arrays.pop("known"))
    start = {"sd": jnp.full(3, 0.3), "score_sd": jnp.full(ORDER, 0.02), "national": jnp.zeros(3)}
    start |= {"score_mean": jnp.array([20.0, 0, 0, 0]), "correlation": jnp.eye(3)}
    began = time.perf_counter()
    kernel = NUTS(lambda data: model(data, missing), init_strategy=init_to_value(values=start), max_tree_depth=(6, 7))
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, num_chains=2, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(0), jax.tree.map(jnp.asarray, arrays), extra_fields=["num_steps"])
    curve = np.asarray(mcmc.get_samples(group_by_chain=True)["curve"])
    result = {"seconds": time.perf_counter() - began, "ess": float(effective_sample_size(curve).min())}
    print(result, curve.mean((0, 1)), "leapfrogs:", mcmc.get_extra_fields()["num_steps"].mean(), file=sys.stderr)
    print(json.dumps(result | {"version": numpyro.__version__}))
