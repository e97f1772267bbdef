"""The run folder: its files, its lock, and the rule that nothing overwrites a finished run."""

import json
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import datetime
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayes_epi import __version__
from bayes_epi.config.load import read_config
from bayes_epi.config.settings import ModelSettings
from bayes_epi.config.yaml_text import format_yaml
from bayes_epi.engine.files import FORMAT_VERSION, PARTIAL_SUFFIX, write_atomically
from bayes_epi.engine.locks import holding_lock
from bayes_epi.errors import InputError
from bayes_epi.outputs.forked import opened_for_forks
from bayes_epi.outputs.safe_text import format_csv, read_csv_cells

PROVENANCE_KEY = "run"
_LABEL_COLUMNS = (
    "name",
    "site",
    "stratum",
    "region",
    "subgroup",
    "prediction",
    "outcome",
    "id",
    "source",
    "species",
    "candidate",
)
_LOCK = ".lock"
_PACKAGES = ("torch", "numpy", "scipy", "pandas", "pyro-ppl", "formulaic", "xarray")


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.config, self.summary, self.facts = path / "config.yaml", path / "summary.csv", path / "run.json"
        self.posterior, self.report = path / "posterior.nc", path / "report.html"
        self.checkpoint, self.tensorboard = path / "checkpoint", path / "tensorboard"
        self.figures = path / "figures"

    @classmethod
    def made(cls, path: Path) -> "RunFolder":
        path.mkdir(parents=True, exist_ok=True)
        return cls(path)

    @classmethod
    def under_logs(cls, name: str) -> "RunFolder":
        stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
        Path("logs").mkdir(exist_ok=True)
        for attempt in count(1):
            path = Path("logs") / (stem if attempt == 1 else f"{stem}-{attempt}")
            try:
                path.mkdir()
            except FileExistsError:
                continue
            break
        return cls(path)

    def locked(self) -> AbstractContextManager[None]:
        return holding_lock(self.path / _LOCK)

    def require_unused(self) -> None:
        if self.config.exists() and (self.summary.exists() or (self.path / _LOCK).exists()):
            raise InputError(f"{self.path} already holds a run. Go on with it by `resume`, or choose another --out.")
        if self.path.is_file() or any(not _is_scrap(path) for path in self.path.glob("*")):
            raise InputError(f"{self.path} is not an empty folder. Choose another --out.")

    def discard_stages(self) -> None:
        """Empty a folder whose main run has not begun."""
        for path in (self.checkpoint, self.tensorboard):
            shutil.rmtree(path, ignore_errors=True)
        self.config.unlink(missing_ok=True)

    def write_config(self, settings: ModelSettings, digests: dict[str, str]) -> None:
        versions = {"bayes_epi": __version__} | {package: version(package) for package in _PACKAGES}
        provenance = {"format_version": FORMAT_VERSION, "versions": versions, "sha256": digests}
        provenance["began_in_format"] = self.first_format() if self.config.exists() else FORMAT_VERSION
        if isinstance(settings, ModelSettings):  # some warnings are of a key that was left out
            provenance["left_out"] = [key for key, _ in settings if key not in settings.model_fields_set]
        write_atomically(self.config, format_yaml(settings.model_dump(mode="json") | {PROVENANCE_KEY: provenance}))

    def read_config(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The settings' values, and where they came from."""
        values = read_config(self.config) if self.config.is_file() else {}
        provenance = values.pop(PROVENANCE_KEY, None)
        if not isinstance(provenance, dict) or not isinstance(provenance.get("format_version"), int):
            raise InputError(
                f"{self.path} is not a run folder: it has no config.yaml that `fit` wrote. Start with `fit`."
            )
        if provenance["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format version {provenance['format_version']}, and this bayes_epi reads up to "
                f"{FORMAT_VERSION}. Upgrade it."
            )
        return values, provenance

    def first_format(self) -> int:
        """The format in which the run began, which it may have been resumed from since."""
        provenance = self.read_config()[1]
        return provenance.get("began_in_format", provenance["format_version"])

    def write_facts(self, facts: dict[str, Any]) -> None:
        write_atomically(self.facts, json.dumps({"format_version": FORMAT_VERSION} | facts, indent=1))

    def read_facts(self) -> dict[str, Any]:
        return json.loads(self.facts.read_text(encoding="utf-8"))

    @contextmanager
    def opened_posterior(self) -> Iterator[xr.DataTree]:
        """HDF5 is given an open file, since it would lock a path, which not every file system allows."""
        with opened_for_forks(self.posterior) as file, xr.open_datatree(file, engine="h5netcdf") as tree:
            yield tree

    def read_group(self, group: str) -> xr.Dataset:
        """One group of posterior.nc, whole."""
        with self.posterior.open("rb") as file:
            return xr.load_dataset(file, group=group, engine="h5netcdf")

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        write_atomically(self.path / f"{name}.csv", format_csv(table))

    def write_tables(self, tables: dict[str, pd.DataFrame]) -> None:
        for name, table in tables.items():
            self.write_table(name, table)

    def read_table(self, name: str) -> pd.DataFrame:
        return read_csv_cells(self.path / f"{name}.csv").apply(_numbers_if_possible)

    def reopen(self) -> None:
        """Before more draws are added, set the summary aside, since its presence marks a finished run."""
        if self.summary.exists():
            self.summary.replace(self.path / f"summary_{self.read_facts()['draws']}_draws.csv")


def _numbers_if_possible(column: pd.Series) -> pd.Series:
    """Labels stay text, and floats come back to the last bit, which pandas' own parser does not promise."""
    if column.name not in _LABEL_COLUMNS and column.isin(["True", "False"]).all():
        return column == "True"
    for kind in () if column.name in _LABEL_COLUMNS else (int, float):
        with suppress(ValueError, TypeError):
            return column.astype(kind)
    return column


def _is_scrap(path: Path) -> bool:
    """What a run leaves if it is killed before it has written its config."""
    return path.name == _LOCK or path.name.endswith(PARTIAL_SUFFIX)
