"""Whole curves and surfaces as tables, from the draws `[1, draw, curve, column]` of their coefficients."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bayes_epi.outputs.findings import Findings
from bayes_epi.outputs.words import QUANTILES
from bayes_epi.parts.terms.exposure import SurfaceTerm
from bayes_epi.parts.terms.exposures import Exposures

# Percentiles, in tenths.
FINE = np.array([0, 1, 5, *range(10, 1000, 10), 995, 999, 1000])
COARSE = np.array([10, 25, *range(50, 1000, 50), 975, 990])


def overall_coefficients(findings: Findings, terms: Exposures) -> Tensor:
    draws = torch.tensor(findings.posterior["posterior"].to_dataset()["basis_coefficient"].to_numpy()).flatten(0, 1)
    return draws.reshape(1, len(draws), -1, terms.size)


def overall_tables(term: SurfaceTerm, coefficients: Tensor, strata: list[str]) -> list[tuple[str, pd.DataFrame]]:
    curve = curve_rows(term.overall, coefficients, "stratum", strata)
    return [("curve", curve), ("surface", surface_rows(term.overall, coefficients, "stratum", strata, FINE, True))]


def by_name(tables: Mapping[str, Sequence[tuple[str, pd.DataFrame]]]) -> dict[str, pd.DataFrame]:
    """From each exposure's named tables to one of each name."""
    found: dict[str, list[pd.DataFrame]] = {}
    for exposure, own in tables.items():
        for name, table in own:
            table.insert(1, "exposure", exposure)
            is_lone = (table.iloc[:, 0] == "").all()
            found.setdefault(name, []).append(table.drop(columns="stratum") if is_lone else table)
    return {name: pd.concat(parts, ignore_index=True) for name, parts in found.items()}


def curve_rows(
    term: SurfaceTerm, coefficients: Tensor, axis: str, labels: list[str], places: np.ndarray = FINE
) -> pd.DataFrame:
    values = term.shape.percentiles[..., places]
    draws = (term.rises_to(values, coefficients) @ term.cumulative_curve(coefficients)[..., None])[0, ..., 0]
    return _grid(axis, labels, places, values).assign(**_summary(draws, True))


def surface_rows(
    term: SurfaceTerm, coefficients: Tensor, axis: str, labels: list[str], places: np.ndarray, has_quantiles: bool
) -> pd.DataFrame:
    values = term.shape.percentiles[..., places]
    draws = term.effects(coefficients, term.rises_to(values, coefficients))[0]
    grid = _grid(axis, labels, places, values).merge(pd.DataFrame({"lag": term.lags.days}), how="cross")
    return grid.assign(**_summary(draws, has_quantiles))


def _grid(axis: str, labels: list[str], places: np.ndarray, values: Tensor) -> pd.DataFrame:
    columns = {axis: np.repeat(labels, len(places)), "percentile": np.tile(places / 10, len(labels))}
    return pd.DataFrame(columns | {"value": values.expand(1, 1, len(labels), -1).flatten().numpy()})


def _summary(draws: Tensor, has_quantiles: bool) -> dict[str, np.ndarray]:
    values = draws.flatten(1)
    columns = {"mean": values.mean(0).numpy(), "sd": values.std(0).numpy()}
    if has_quantiles:
        columns |= dict(zip(QUANTILES, np.quantile(np.sort(values.T.numpy()), [0.025, 0.5, 0.975], 1), strict=True))
    return columns
