"""A study's folder. Each chunk's rows are written once, so a killed study loses only the chunks under way."""

import hashlib
import json
from pathlib import Path

import pandas as pd

from bayes_epi.config.load import read_config
from bayes_epi.engine.files import FORMAT_VERSION, write_atomically
from bayes_epi.errors import InputError
from bayes_epi.outputs.run_folder import RunFolder
from bayes_epi.studies.settings import RESUMABLE_KEYS, StudySettings

SIMULATION_KEY, SENSITIVITY_KEY = "replicates", "sensitivity"


def kind_of_study(folder: Path) -> str | None:
    """Which of those keys the folder's config has, if either."""
    values = read_config(folder / "config.yaml") if (folder / "config.yaml").is_file() else {}
    return next((key for key in (SIMULATION_KEY, SENSITIVITY_KEY) if key in values), None)


class StudyFolder(RunFolder):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.summary, self.chunks = path / "study.csv", path / "chunks"

    def write_chunk(self, scenario: int, rows: pd.DataFrame, settings: StudySettings) -> None:
        self.chunks.mkdir(exist_ok=True)
        content = {
            "format_version": FORMAT_VERSION,
            "fingerprint": _fingerprint(settings),
            "rows": rows.to_dict("list"),
        }
        write_atomically(self.chunks / f"{scenario:03d}-{rows['replicate'].min():07d}.json", json.dumps(content))

    def read_chunks(self, settings: StudySettings) -> list[pd.DataFrame]:
        return [self._read_chunk(path, settings) for path in sorted(self.chunks.glob("[0-9]*.json"))]

    def reopen(self) -> None:
        """Before more replicates are added, set the table aside, since its presence marks a finished study."""
        if self.summary.exists():
            self.summary.replace(self.path / f"study_{self.read_table('study')['replicates'].max()}_replicates.csv")

    def _read_chunk(self, path: Path, settings: StudySettings) -> pd.DataFrame:
        try:
            content = json.loads(path.read_bytes())
            if content["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} has a format version that is newer than this bayes_epi. Upgrade it.")
            if content["fingerprint"] != _fingerprint(settings):
                raise InputError(
                    f"{path} was made with other settings than config.yaml now holds. Undo the edit, or start a new "
                    "study."
                )
            return pd.DataFrame(content["rows"])
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            raise InputError(f"{path} is damaged. Delete it, and resume to run its replicates again.") from None


def _fingerprint(settings: StudySettings) -> str:
    values = settings.model_dump(mode="json", exclude_defaults=True, exclude=set(RESUMABLE_KEYS))
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()
