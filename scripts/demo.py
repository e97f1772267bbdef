"""Simulate a multi-site study, fit it, and print the result beside the truth."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_epi

folder = Path("logs") / f"demo-{datetime.now():%Y%m%d-%H%M%S}"
config = bayes_epi.simulate("distributed_lag", out=folder / "data")
result = bayes_epi.fit(config, out=folder / "run")

truth = pd.read_csv(folder / "data" / "truth.csv", index_col="name")["value"].rename("truth")
beside = result.summary()[["q50", "q2.5", "q97.5"]].join(truth).filter(regex="^(cumulative|lag_effect)", axis=0)
print("\nPercent change in deaths per 10 units, beside the truth:")
print((100 * np.expm1(beside)).to_string(float_format="{:+.3f}".format, index_names=False))
print("\nSee the traces with: .venv/bin/tensorboard --logdir logs")
