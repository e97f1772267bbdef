"""A study's TensorBoard events. Each method is a run of its own, so that they overlay, and a step is a replicate."""

import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
from torch.utils.tensorboard import SummaryWriter

from bayes_epi.studies.fitting import ACCEPTANCE
from bayes_epi.studies.metrics import COUNTS, METRICS, study_table

MOST_QUANTITIES = 20


class StudyBoard:
    def __init__(self, folder: Path, methods: Iterable[str], own_metrics: Iterable[str], config: str) -> None:
        self._own = list(own_metrics)
        self._writers = {
            method: SummaryWriter(str(folder / re.sub(r"[^\w=-]", "_", f"{index}_{method}")[:80]), max_queue=1000)
            for index, method in enumerate(methods)
        }
        with SummaryWriter(str(folder)) as main:
            main.add_text("config", "".join(f"    {line}\n" for line in config.splitlines()))

    def update(self, rows: pd.DataFrame) -> None:
        """With all the rows that one scenario has so far."""
        for (scenario, method), own in rows.groupby(["scenario", "method"], sort=False):
            table, writer = study_table(own, self._own)[:MOST_QUANTITIES].set_index("quantity"), self._writers[method]
            scalars = {f"{name}/{scenario}/{q}": x for name in METRICS + self._own for q, x in table[name].items()}
            scalars |= {f"{name}/{scenario}": table[name].iloc[0] for name in COUNTS}
            scalars[f"r_hat/worst/{scenario}"] = own["r_hat"].max()
            scalars |= {f"{name}/{scenario}": x for name, x in own.filter(like=ACCEPTANCE).mean().dropna().items()}
            for tag, value in scalars.items():
                writer.add_scalar(tag, value, table["replicates"].iloc[0])
            writer.flush()

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()
