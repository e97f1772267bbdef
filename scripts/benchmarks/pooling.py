"""`pooling` against tlnise, in memory, on 100 sites."""

import time
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
import torch

from bayes_epi.data.sites import SiteDesign
from bayes_epi.diagnostics.rao_blackwell import rao_blackwell
from bayes_epi.models.pooling.model import PoolingModel
from bayes_epi.models.pooling.report.references import integrate
from bayes_epi.models.pooling.study.simulate import Scenario, simulate
from bayes_epi.runs import read_settings
from bayes_epi.toolkit import sample
from benchmarks.measure import Bench, median_seconds
from benchmarks.table import Row

SITES, SEEDS, BATCH, PEER_BATCH = 100, 30, 1000, 100


@cache
def _data(outcomes: int, sets: int) -> tuple[torch.Tensor, torch.Tensor]:
    rng, scenario = np.random.default_rng(0), Scenario(sites=SITES, pooled=(0.005,) * outcomes)
    tables = [simulate(scenario, rng).tables["estimates"] for _ in range(sets)]
    estimates = np.stack([table.filter(like="estimate") for table in tables])
    errors = np.stack([table[["se"]] ** 2 if outcomes == 1 else table.filter(like="covariance") for table in tables])
    covariance, (rows, columns) = np.zeros((*estimates.shape, outcomes)), np.triu_indices(outcomes)
    covariance[..., rows, columns] = covariance[..., columns, rows] = errors
    return torch.tensor(estimates)[:, None], torch.tensor(covariance)[:, None]


def _model(estimates: torch.Tensor, covariance: torch.Tensor, method: str = "gibbs") -> PoolingModel:
    config = {"model": "pooling", "data": {"path": pd.DataFrame()}, "prior": {"kind": "uniform"}}
    labels = {"site": [str(site) for site in range(SITES)], "outcome": list("abcd"[: estimates.shape[-1]])}
    design = SiteDesign.constant(SITES, estimates.device)
    return PoolingModel(read_settings(config, {"sampler.method": method}), estimates, covariance, labels, design)


@cache
def _tlnise(bench: Bench, outcomes: int, sets: int, seeds: int) -> dict:
    path = bench.folder / "pooling.bin"
    torch.cat([part.flatten() for part in _data(outcomes, sets)]).numpy().tofile(path)
    return bench.r("pooling_tlnise.R", path, outcomes, SITES, sets, seeds, needs="tlnise")


def _timed(work: Callable[[int], object], repeats: int) -> tuple[float, list]:
    seconds, results = [], []
    for seed in range(repeats):
        start = time.perf_counter()
        results.append(work(seed))
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), results


def _by_quadrature(bench: Bench, sets: int, goal: str) -> Row:
    def work() -> list:
        quadrature, conditionals = integrate(_model(*_data(1, sets)))
        return [quadrature.moments(*pair) for pair in conditionals.values()]

    _data(1, sets)
    peer = _tlnise(bench, 1, 1, SEEDS) if sets == 1 else _tlnise(bench, 1, PEER_BATCH, 1)
    ours, theirs = median_seconds(work, 5), peer["seconds"] * sets
    name = "one data set" if sets == 1 else f"{sets:,} data sets"
    text = f"{theirs:.2g} s, tlnise {peer['version']}"
    return Row(f"Pooling {name}, one outcome, quadrature", f"{ours:.2g} s", text, theirs / ours, goal)


def _by_sampling(bench: Bench, outcomes: int, method: str, **sampler: int) -> Row:
    def work(seed: int) -> torch.Tensor:
        run = sample(_model(*_data(outcomes, 1), method), seed=seed, device="cpu", **sampler)
        return rao_blackwell(*run.draws.conditional("pooled"))["mean"].flatten()

    peer, (seconds, means) = _tlnise(bench, outcomes, 1, SEEDS), _timed(work, SEEDS)
    variance = float(torch.stack(means).var(0).mean())
    ours = f"{seconds:.2g} s, error {variance**0.5:.1e}"
    theirs = f"{peer['seconds']:.2g} s, error {peer['variance'] ** 0.5:.1e}, tlnise {peer['version']}"
    work_name = f"Pooling {'one outcome' if outcomes == 1 else f'{outcomes} outcomes'}, `{method}`"
    return Row(work_name, ours, theirs, peer["seconds"] * peer["variance"] / (seconds * variance), "1")


BENCHMARKS = {
    "pooling_one": lambda bench: _by_quadrature(bench, 1, "1"),
    "pooling_batch": lambda bench: _by_quadrature(bench, BATCH, "20"),
    "pooling_draws": lambda bench: _by_sampling(bench, 1, "gibbs", chains=256, warmup=2, draws=16),
    "pooling_four": lambda bench: _by_sampling(bench, 4, "gibbs", chains=32, warmup=60, draws=60),
    "pooling_wishart": lambda bench: _by_sampling(bench, 4, "everson_morris", chains=32, warmup=3, draws=30),
}
