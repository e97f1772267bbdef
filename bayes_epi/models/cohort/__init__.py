"""Health effects in a cohort whose exposures are predicted: the second stage of Lee et al. (2024)."""

from bayes_epi.models.base import ModelKind
from bayes_epi.models.cohort.calibration import FROM_PRIOR
from bayes_epi.models.cohort.methods import methods
from bayes_epi.models.cohort.prepare import prepare
from bayes_epi.models.cohort.present import answer, derive, log_ratios, plots
from bayes_epi.models.cohort.replicates import BATCHING
from bayes_epi.models.cohort.settings import CohortSettings
from bayes_epi.models.cohort.simulate import Scenario, simulate

KIND = ModelKind(
    CohortSettings,
    prepare,
    answer,
    plots,
    Scenario,
    simulate,
    derive,
    methods=methods,
    log_ratios=log_ratios,
    batching=BATCHING,
    simulators={"prior": FROM_PRIOR},
)
