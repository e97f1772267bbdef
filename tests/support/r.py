"""R as a judge."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
import pytest


def run_r(code, *packages, **frames):
    """Run `code` with the given data frames in scope, and return the data frame that it names `out`."""
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    for package in packages:
        if subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode:
            pytest.skip(f"R's {package} is not installed")
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"library({package})" for package in ("splines", *packages)]
        for name, frame in frames.items():
            frame.to_csv(Path(folder, f"{name}.csv"), index=False)
            lines.append(f"{name} <- read.csv('{name}.csv', na.strings = '')")
        Path(folder, "judge.R").write_text("\n".join([*lines, code, "write.csv(out, 'out.csv', row.names = FALSE)"]))
        done = subprocess.run(["Rscript", "judge.R"], cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return pd.read_csv(Path(folder, "out.csv"))
