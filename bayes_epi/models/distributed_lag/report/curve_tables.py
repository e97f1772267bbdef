"""Whole curves and surfaces of the exposures that are not linear, from the draws of their coefficients."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bayes_epi.ops.linalg import cholesky
from bayes_epi.outputs.findings import Findings
from bayes_epi.parts.terms.exposure import SurfaceTerm
from bayes_epi.parts.terms.own_fits import restored
from bayes_epi.time_series.report.curve_tables import (
    COARSE,
    FINE,
    by_name,
    curve_rows,
    overall_coefficients,
    overall_tables,
    surface_rows,
)
from bayes_epi.time_series.report.exposure_results import ExposureResults
from bayes_epi.time_series.report.labels import used_series

MOST_SITE_DRAWS, SITES_AT_ONCE = 1000, 16


def curve_tables(findings: Findings) -> dict[str, pd.DataFrame]:
    """curve.csv, surface.csv, group_curve.csv, site_curve.csv and site_surface.csv: log relative risks."""
    if all(exposure.response.is_linear for exposure in findings.settings.exposure_terms):
        return {}
    arrays, posterior = (findings.posterior[group].to_dataset() for group in ("constant_data", "posterior"))
    terms, estimate, covariance = restored(findings.settings.exposure_terms, arrays)
    overall = overall_coefficients(findings, terms)
    series_curves, names = used_series(findings)["curve"].factorize()
    draws = findings.some_draws("site_basis_coefficient")
    sites = torch.tensor(draws[:: len(draws) // MOST_SITE_DRAWS + 1])[None]
    own_fit, errors = _own_fits(estimate, covariance, series_curves)
    first_series, found = np.unique(series_curves, return_index=True)[1], dict[str, list[tuple[str, pd.DataFrame]]]()
    parts = zip(ExposureResults.all_of(findings), *map(terms.each, (overall, sites, own_fit, errors)), strict=True)
    for results, (term, national), (_, by_site), (_, own), (_, own_errors) in parts:
        if not isinstance(term, SurfaceTerm):
            continue
        tables = found[term.exposure.name] = overall_tables(term, national, results.curves)
        if findings.settings.levels:
            of_groups = torch.tensor(findings.some_draws("group_basis_coefficient"))[None]
            groups = list(posterior["group"].to_numpy())
            tables.append(("group_curve", curve_rows(term.overall, dict(terms.each(of_groups))[term], "group", groups)))
        for start in range(0, len(names), SITES_AT_ONCE) if len(names) > 1 else ():
            some = slice(start, start + SITES_AT_ONCE)
            local, labels = term.at_sites(first_series[some].tolist()), list(names[some])
            curves = curve_rows(local, by_site[:, :, some], "site", labels)
            tables.append(("site_curve", curves.assign(**_alone(local, own[:, :, some], own_errors[..., some, :]))))
            tables.append(("site_surface", surface_rows(local, by_site[:, :, some], "site", labels, COARSE, False)))
    return by_name(found)


def _own_fits(estimate: Tensor, covariance: Tensor, curves: np.ndarray) -> tuple[Tensor, Tensor]:
    """Each curve's estimate from its own series alone, and its sources of error on an axis in front."""
    precision, shape = torch.linalg.inv(covariance), (1, 1, curves.max() + 1, *covariance.shape[3:])
    pooled = torch.linalg.inv(precision.new_zeros(shape).index_add(2, torch.tensor(curves), precision))
    shift = precision.new_zeros(*shape[:-1], 1).index_add(2, torch.tensor(curves), precision @ estimate[..., None])
    return (pooled @ shift)[..., 0], cholesky(pooled).movedim(-1, 0)


def _alone(term: SurfaceTerm, estimate: Tensor, errors: Tensor) -> dict[str, np.ndarray]:
    rises = term.rises_to(term.shape.percentiles[..., FINE], estimate)
    effect, spread = (term.effects(each, rises).sum(-1) for each in (estimate, errors))
    return {"first_stage": effect.flatten().numpy(), "first_stage_se": spread.norm(dim=0).flatten().numpy()}
