"""The tables that are made from the draws: each area against the overall effect, and whole curves."""

import numpy as np
import pandas as pd
import torch

from bayes_epi.outputs.area_maps import against_overall
from bayes_epi.outputs.findings import Findings
from bayes_epi.parts.terms.exposure import SurfaceTerm
from bayes_epi.parts.terms.own_fits import restored
from bayes_epi.parts.terms.response import label
from bayes_epi.time_series.report.curve_tables import COARSE, by_name, curve_rows, overall_coefficients, overall_tables
from bayes_epi.time_series.report.exposure_results import ExposureResults
from bayes_epi.time_series.report.labels import has_separate_curves, strata_of, used_series

MOST_SITE_DRAWS, SITES_AT_ONCE = 1000, 128


def derive(findings: Findings) -> dict[str, pd.DataFrame]:
    return ({"site_effects": site_effects(findings)} if findings.settings.has_site_curves else {}) | _curves(findings)


def sites_of(findings: Findings) -> pd.DataFrame:
    """A row for each that has a curve, with its area as `site`, and its `stratum` where that has a curve of its own."""
    return used_series(findings)[["site", "stratum"] if has_separate_curves(findings) else ["site"]].drop_duplicates()


def site_effects(findings: Findings) -> pd.DataFrame:
    """site_effects.csv: each area's cumulative effect, and the probability that it exceeds the overall one."""
    sites, exposures = sites_of(findings), findings.settings.exposure_terms
    effects = pd.DataFrame(
        [
            (each.name, label(level))
            for each in exposures
            for level in ([""] if each.response.is_linear else each.response.chosen_at)
        ],
        columns=["exposure", "at"],
    )
    curve = (
        sites["stratum"].map(strata_of(findings).index).to_numpy() if "stratum" in sites else np.zeros(len(sites), int)
    )
    idle = ["exposure"] * (len(exposures) == 1) + ["at"] * all(each.response.is_linear for each in exposures)
    table = sites.merge(effects, how="cross").drop(columns=idle)
    return table.join(against_overall(findings, "site_cumulative", "cumulative", curve))


def _curves(findings: Findings) -> dict[str, pd.DataFrame]:
    """curve.csv, surface.csv and site_curve.csv."""
    if all(exposure.response.is_linear for exposure in findings.settings.exposure_terms):
        return {}
    terms = restored(findings.settings.exposure_terms, findings.posterior["constant_data"].to_dataset())[0]
    pairs = zip(ExposureResults.all_of(findings), terms.each(overall_coefficients(findings, terms)), strict=True)
    found = {
        term.exposure.name: overall_tables(term, own, results.curves)
        for results, (term, own) in pairs
        if isinstance(term, SurfaceTerm)
    }
    if findings.settings.has_site_curves:
        variable = findings.posterior["posterior"].to_dataset()["site_basis_coefficient"]
        thinning = variable.sizes["chain"] * variable.sizes["draw"] // (MOST_SITE_DRAWS + 1) + 1
        draws, names = torch.tensor(variable[:, ::thinning].to_numpy()).flatten(0, 1)[None], variable["site"].to_numpy()
        for start in range(0, len(names), SITES_AT_ONCE):
            some = slice(start, start + SITES_AT_ONCE)
            for term, own in terms.each(draws[:, :, some]):
                if isinstance(term, SurfaceTerm):
                    found[term.exposure.name].append(
                        ("site_curve", curve_rows(term, own, "site", list(names[some]), COARSE))
                    )
    return by_name(found)
