"""One exposure's part of a run's results, and the words for it."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_epi.errors import counted
from bayes_epi.outputs.findings import Findings
from bayes_epi.outputs.words import QUANTILES, labelled, rounded
from bayes_epi.parts.terms.response import MINIMUM, label
from bayes_epi.parts.terms.series import Exposure
from bayes_epi.time_series.report.labels import has_separate_curves, strata_of


@dataclass(frozen=True)
class ExposureResults:
    findings: Findings
    index: int
    """Among the exposures."""

    @classmethod
    def all_of(cls, findings: Findings) -> list["ExposureResults"]:
        return [cls(findings, index) for index in range(len(findings.settings.exposure_terms))]

    @property
    def exposure(self) -> Exposure:
        return self.findings.settings.exposure_terms[self.index]

    @property
    def curves(self) -> list[str]:
        """The name of each overall curve. Only separate strata have more than one."""
        return strata_of(self.findings) if has_separate_curves(self.findings) else [""]

    # Its rows of the summary

    def totals(self, quantity: str) -> pd.DataFrame:
        """Of a quantity that is labelled as `cumulative` is, after any labels of its own."""
        return self._own_rows(quantity, [_levels(each) for each in self._exposures])

    def by_lag(self, quantity: str) -> pd.DataFrame:
        return self._own_rows(quantity, self._lag_sizes)

    def minima(self, quantity: str) -> pd.DataFrame:
        return self._own_rows(quantity, [int(each.response.has_minimum) for each in self._exposures])

    def site_lag_draws(self, sites: list[str]) -> np.ndarray:
        """`[draw, site, element]`."""
        draws = self.findings.some_draws("site_lag_effect", site=sites)
        return draws.reshape(*draws.shape[:2], -1)[..., self._place(self._lag_sizes)]

    def table(self, name: str) -> pd.DataFrame:
        """Its rows of one of the run's tables."""
        table = self.findings.tables[name]
        return table[table["exposure"].astype(str) == self.exposure.name] if "exposure" in table else table

    # Words

    def figure_name(self, name: str) -> str:
        """Among several exposures, a figure's name ends in its own."""
        names = [re.sub(r"[^a-z0-9]+", "_", each.name.casefold()) for each in self._exposures]
        own = names[self.index] if len(set(names)) == len(names) else self.index + 1
        return f"{name}_{own}" if len(names) > 1 else name

    def amount(self, value: float, digits: int = 6) -> str:
        return " ".join(filter(None, [rounded(value, digits=digits), self.exposure.unit]))

    def value_of(self, role: str, level: float | str) -> float:
        """From exposures.csv."""
        table = self.findings.tables["exposures"].astype({"exposure": str})
        own = table[(table["exposure"] == self.exposure.name) & (table["role"] == role)]
        levels = self.exposure.response.chosen_at if role == "at" else [level]
        return float(own["value"].iloc[levels.index(level)])

    def level_words(self, role: str, level: float | str) -> str:
        if level == MINIMUM:
            return "the level of least risk"
        if isinstance(level, str):
            return f"{label(level)} ({self.amount(self.value_of(role, level), 3)})"
        return self.amount(level)

    @property
    def reference(self) -> str:
        return self.level_words("reference", self.exposure.response.chosen_reference)

    @property
    def increment(self) -> str:
        if self.exposure.increment == "iqr":
            return f"an interquartile range ({self.amount(self.value_of('increment', 'iqr'), 4)})"
        return self.amount(self.exposure.increment)

    @property
    def lag_span(self) -> str:
        lags, step = self.exposure.lags, self.findings.step
        if not step.is_day:
            last = counted(lags.max, step.unit)
            return f"at a lag of {last}" if lags.min == lags.max else f"summed over lags of {lags.min} to {last}"
        return f"at lag {lags.min}" if lags.min == lags.max else f"summed over lags {lags.min} to {lags.max}"

    @property
    def effect_label(self) -> str:
        change = f"% change in {self.findings.settings.data.outcome}"
        if self.exposure.response.is_linear:
            return f"{change} per {self.increment} of {self.exposure.name}"
        return f"{change} against {self.reference}"

    @property
    def exposure_label(self) -> str:
        return labelled(self.exposure.name, self.exposure.unit)

    @property
    def _exposures(self) -> list[Exposure]:
        return self.findings.settings.exposure_terms

    @property
    def _lag_sizes(self) -> list[int]:
        return [_levels(each) * len(each.lags.days) for each in self._exposures]

    def _place(self, sizes: list[int]) -> slice:
        return slice(sum(sizes[: self.index]), sum(sizes[: self.index + 1]))

    def _own_rows(self, quantity: str, sizes: list[int]) -> pd.DataFrame:
        rows = self.findings.rows(quantity)
        return rows.iloc[np.arange(len(rows)).reshape(-1, sum(sizes))[:, self._place(sizes)].ravel()]


def intervals(rows: pd.DataFrame) -> np.ndarray:
    """The 2.5%, 50% and 97.5% quantiles, as `[3, row]`."""
    return rows[QUANTILES].to_numpy().T


def _levels(exposure: Exposure) -> int:
    return 1 if exposure.response.is_linear else len(exposure.response.chosen_at)
