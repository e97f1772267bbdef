"""The end of every methods paragraph, and the works that one may cite."""

from typing import Any

from bayes_epi.config.sampler import SamplerSettings
from bayes_epi.engine.stopping import LEAST_ESS, MOST_R_HAT
from bayes_epi.errors import Note, counted

REFERENCES = {
    "Armstrong et al. 2014": "Armstrong BG, Gasparrini A, Tobias A (2014). Conditional Poisson models: a flexible "
    "alternative to conditional logistic case cross-over analysis. BMC Medical Research Methodology 14, 122.",
    "Caffo et al. 2010": "Caffo B, Peng R, Dominici F, Louis TA, Zeger S (2010). Parallel Bayesian MCMC imputation for "
    "multiple distributed lag models: a case study in environmental epidemiology. Johns Hopkins Bloomberg School of "
    "Public Health, Department of Biostatistics.",
    "Caffo et al. 2011": "Caffo B, Peng R, Dominici F, Louis TA, Zeger S (2011). Parallel Bayesian MCMC imputation for "
    "multiple distributed lag models: a case study in environmental epidemiology. In Brooks S, Gelman A, Jones GL, "
    "Meng XL (eds), Handbook of Markov Chain Monte Carlo, chapter 20. Chapman & Hall/CRC.",
    "Everson and Morris 2000": "Everson PJ, Morris CN (2000). Inference for multivariate normal hierarchical models. "
    "Journal of the Royal Statistical Society B 62, 399–412.",
    "Gasparrini 2022": "Gasparrini A (2022). A tutorial on the case time series design for small-area analysis. BMC "
    "Medical Research Methodology 22, 129.",
    "Gasparrini et al. 2010": "Gasparrini A, Armstrong B, Kenward MG (2010). Distributed lag non-linear models. "
    "Statistics in Medicine 29, 2224–2234.",
    "Lee et al. 2024": "Lee CJ, Symanski E, Rammah A, Kang DH, Hopke PK, Park ES (2024). A scalable two-stage Bayesian "
    "approach accounting for exposure measurement error in environmental epidemiology. Biostatistics 26(1), kxae038.",
    "Liao et al. 2006": "Liao D, Peuquet DJ, Duan Y, Whitsel EA, Dou J, Smith RL, Lin HM, Chen JC, Heiss G (2006). GIS "
    "approaches for the estimation of residential-level ambient PM concentrations. Environmental Health Perspectives "
    "114, 1374–1380.",
    "Park et al. 2015": "Park ES, Symanski E, Han D, Spiegelman C (2015). Development of enhanced statistical methods "
    "for assessing health effects associated with an unknown number of major sources of multiple air pollutants. "
    "Research Report 183, Part 2, 51–113. Health Effects Institute, Boston.",
    "Peng et al. 2007": "Peng R, Dominici F, Welty LJ (2007). A Bayesian hierarchical model for constrained "
    "distributed lag functions: estimating the time course of hospitalization associated with air pollution "
    "exposure. Johns Hopkins University, Department of Biostatistics, Working Paper 128.",
    "Peng et al. 2009": "Peng RD, Dominici F, Welty LJ (2009). A Bayesian hierarchical distributed lag model for "
    "estimating the time course of risk of hospitalization associated with particulate matter air pollution. Journal "
    "of the Royal Statistical Society C 58, 3–24.",
    "Riebler et al. 2016": "Riebler A, Sørbye SH, Simpson D, Rue H (2016). An intuitive Bayesian spatial model for "
    "disease mapping that accounts for scaling. Statistical Methods in Medical Research 25, 1145–1165.",
    "Vecchia 1988": "Vecchia AV (1988). Estimation and model identification for continuous spatial processes. Journal "
    "of the Royal Statistical Society B 50, 297–312.",
    "Vehtari et al. 2021": "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner PC (2021). Rank-normalization, "
    "folding, and localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16, 667–718.",
}


def sampling_methods(sampler: SamplerSettings, facts: dict[str, Any], version: str) -> list[str]:
    method = "the No-U-Turn sampler" if sampler.method == "nuts" else "Markov chain Monte Carlo"
    thinned = f", keeping one iteration in {sampler.thin}" if sampler.thin > 1 else ""
    outcome = "met" if facts["converged"] else "did NOT meet"
    return [
        f"The posterior was sampled by {method} in bayes_epi {version}, with {counted(facts['chains'], 'chain')} of "
        f"{counted(facts['draws'], 'draw')} after {counted(sampler.warmup, 'warm-up iteration')}{thinned}.",
        f"The run {outcome} the criteria of a rank-normalised R-hat of at most {MOST_R_HAT} and bulk and tail "
        f"effective sample sizes of at least {LEAST_ESS} for every reported quantity (Vehtari et al. 2021).",
        "Estimates are posterior medians with central 95% credible intervals.",
    ]


def scaled_prior_notes(clauses: list[str]) -> list[Note]:
    """A sentence for the methods, from a clause for each prior whose scale came from the data."""
    return (
        [Note(f"Priors were scaled to the data as follows: {'; '.join(clauses)}.", topic="method")] if clauses else []
    )


def references_in(text: str) -> list[str]:
    return [work for citation, work in REFERENCES.items() if citation in text]
