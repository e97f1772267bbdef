#!/usr/bin/env python3
"""Write tests/stored/format_<n>: a small run of each model, and studies, which later versions must open and resume."""

import shutil
import warnings
from pathlib import Path

import bayes_epi
from bayes_epi.engine.files import FORMAT_VERSION

STORE = Path(__file__).resolve().parents[1] / "tests" / "stored" / f"format_{FORMAT_VERSION}"
SAMPLER = {"chains": 2, "warmup": 20, "draws": 8}
SHORT = {"sampler": SAMPLER | {"device": "cpu"}, "checks.draws": 4}
DAILY = {"sites": 3, "days": 60, "curve": [0.02, 0.01, 0]}
PEOPLE = {"people": 40, "monitors": 8}
RUNS = {
    "distributed_lag": ("distributed_lag", DAILY, {"confounders": "temp"}),
    "impute_expected": ("distributed_lag", DAILY | {"sparse_sites": 1}, {"confounders": "temp", "impute": True}),
    "impute_joint": (
        "distributed_lag",
        DAILY | {"sparse_sites": 1},
        {"confounders": "temp", "impute": {"method": "joint"}},
    ),
    "negative_binomial": (
        "distributed_lag",
        DAILY | {"dispersion": 2},
        {"confounders": "temp", "family": "negative_binomial"},
    ),
    "small_area": ("small_area", {"areas": 6, "days": 40, "curve": [0.02, 0.01]}, {"confounders": "temp"}),
    "pooling": ("pooling", {"sites": 8}, {}),
    "multicentre": ("multicentre", {"sites": 3, "people": 60, "confounders": 1}, {}),
    "surface": ("surface", {"monitors": 7}, {}),
    "cohort_linear": ("cohort", PEOPLE, {"exposure.prior.kind": ["dense", "joint"]}),
    "cohort_logistic": ("cohort", PEOPLE | {"family": "binomial"}, {"exposure.prior.kind": ["sparse", "dense"]}),
    "sources": ("sources", {"sources": 2, "species": 5, "days": 30}, {}),
}
STUDY = {"simulator": "pooling", "simulation": {"sites": 8}, "fit": {"sampler": SAMPLER}, "replicates": 3}
# `report` makes the first two again. Events are no input to anything, and name the machine.
NOT_KEPT = ("report.html", "figures", "tensorboard", ".lock", "previous.pt")


def main() -> None:
    """What is there already stays as it is, since the runs of a released format must."""
    warnings.simplefilter("ignore")  # no run this short converges
    for name, (model, scenario, changes) in RUNS.items():
        if not (STORE / name).exists():
            config = bayes_epi.simulate(model, scenario, out=STORE / name)
            bayes_epi.fit(config, SHORT | changes, out=STORE / name / "run", quiet=True)
    if not (STORE / "study").exists():
        bayes_epi.study(STUDY | {"device": "cpu"}, out=STORE / "study" / "run", quiet=True)
        config = bayes_epi.simulate("pooling", {"sites": 8}, out=STORE / "sensitivity")
        grid = {"sensitivity.prior.kind": ["half_normal", "uniform"]}
        bayes_epi.study(config, SHORT | grid, out=STORE / "sensitivity" / "run", quiet=True)

    unwanted = [path for name in NOT_KEPT for path in STORE.rglob(name)]
    for path in [*unwanted, *STORE.glob("*/config.yaml"), *STORE.glob("*/truth.csv")]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    for path in [*STORE.rglob("config.yaml"), *STORE.rglob("run.json")]:
        make_relative(path)


def make_relative(file: Path) -> None:
    own, *deeper = file.parent.relative_to(STORE).parts
    text = file.read_text(encoding="utf-8").replace(f"{STORE / own}/", "../" * len(deeper))
    file.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
