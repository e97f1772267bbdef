"""`study`: the whole of Lee et al.'s Table 2, and each model's batches against single fits."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from bayes_epi.studies.fitting import fit_chunk
from bayes_epi.studies.plan import try_scenarios
from bayes_epi.studies.scenarios import scenarios_of
from bayes_epi.studies.settings import StudySettings
from benchmarks.measure import Bench
from benchmarks.table import Row

TABLE_2 = Path(__file__).resolve().parents[2] / "configs" / "studies" / "lee_table2.yaml"
REPLICATES, ALONE = 100, 5
SAMPLER = {"chains": 4, "warmup": 200, "draws": 300}
SMALL: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "lag": ("distributed_lag", {"sites": 3, "days": 100, "curve": [0.02, 0.01, 0]}, {"confounders": "temp"}),
    "imputation": (
        "distributed_lag",
        {"sites": 3, "sparse_sites": 2, "days": 60, "curve": [0.02, 0.01]},
        {"confounders": "temp", "impute": {"order": 1}},
    ),
    "pooling": ("pooling", {"sites": 20}, {}),
    "multicentre": ("multicentre", {"sites": 4, "people": 80, "confounders": 1, "effect": -0.05}, {}),
    "surface": ("surface", {"monitors": 10}, {}),
    "cohort": ("cohort", {"people": 100, "monitors": 10}, {}),
    "sources": ("sources", {"sources": 2, "species": 5, "days": 20}, {}),
}


def lee_table2(bench: Bench) -> Row:
    run = bench.on_workers(2, "study", TABLE_2)
    table = pd.read_csv(run.folder / "study.csv")
    work = f"All of lee_table2.yaml on two workers: {table['replicates'].sum():,} fits"
    faults = f"{table['failed'].sum()} failed, {table['not_converged'].sum()} not converged"
    return Row(work, faults, "", run.seconds / 60, "30 minutes and 8 GB", run.gigabytes, "minutes")


def batch_against_single_fits(name: str, bench: Bench) -> Row:
    """Simulation, set-up, sampling and summaries. The single fits write no files either."""
    simulator, sizes, changes = SMALL[name]
    study = StudySettings(
        simulator=simulator, simulation=sizes, fit=changes | {"sampler": SAMPLER}, replicates=REPLICATES
    )
    (scenario,), device = scenarios_of(study), torch.device("cpu")
    (trial,) = try_scenarios(study, [scenario], device)

    def seconds(indices: range) -> float:
        start = time.perf_counter()
        rows = fit_chunk(scenario, indices, trial.names, device)
        assert (rows["failure"] == "").all()
        return time.perf_counter() - start

    together = seconds(range(REPLICATES))
    in_turn = sum(seconds(range(index, index + 1)) for index in range(ALONE)) * REPLICATES / ALONE
    size = ", ".join(
        f"{sizes[key]} {key}" for key in ("sites", "days", "people", "monitors", "species") if key in sizes
    )
    peer = f"{in_turn:.0f} s one after another, scaled from {ALONE}"
    return Row(f"{REPLICATES} replicates, {name}: {size}", f"{together:.1f} s", peer, in_turn / together, "10")


BENCHMARKS = {"study_lee_table2": lee_table2} | {
    f"study_batch_{name}": partial(batch_against_single_fits, name) for name in SMALL
}
