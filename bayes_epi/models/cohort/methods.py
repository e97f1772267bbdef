"""The cohort model as a paper would describe it."""

from bayes_epi.errors import counted
from bayes_epi.models.cohort.settings import CohortSettings
from bayes_epi.models.surface.methods import surface_methods
from bayes_epi.models.surface.settings import GaussianProcess
from bayes_epi.outputs.findings import Findings
from bayes_epi.outputs.words import adjusted_for

_PRIORS = {
    "plug_in": "taken as equal to their predicted means",
    "independent": "given independent normal priors, with their predicted means and variances",
    "sparse": "given their joint normal predictive distribution as a prior, in a sparse approximation (Vecchia 1988)",
    "dense": "given their joint normal predictive distribution as a prior",
    "joint": "estimated together with the surface, so that the outcomes informed them",
}


def methods(findings: Findings) -> list[str]:
    settings: CohortSettings = findings.settings
    people = counted(findings.tables["data_used"]["people_used"].sum(), "person", "people")
    kinds = findings.posterior["constant_data"]["kind"].to_numpy()
    return [
        *_first_stage(settings),
        f"For {people}, {settings.data.outcome} was related to exposure by "
        f"{'linear' if settings.family == 'gaussian' else 'logistic'} regression, "
        f"{adjusted_for(settings.confounders)}, in the two-stage framework of Lee et al. 2024.",
        *(
            f"{f'In the analysis {kind}, exposures' if len(kinds) > 1 else 'Exposures'} were {_PRIORS[kind]}."
            for kind in kinds
        ),
        "The effect had a normal prior with mean 0, and the confounders' coefficients flat priors.",
    ]


def _first_stage(settings: CohortSettings) -> list[str]:
    exposure = settings.exposure
    if not exposure.monitors:
        return ["Exposures and their uncertainty were predicted by a separate first-stage analysis."]
    form = exposure.surface or GaussianProcess()
    return surface_methods(form, f"{exposure.monitors.value} at monitors", bool(exposure.monitors.date))
