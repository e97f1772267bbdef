"""Pollution sources and their health effects: the receptor models of Park et al. (2015)."""

from bayes_epi.models.base import ModelKind
from bayes_epi.models.sources.calibration import FROM_PRIOR
from bayes_epi.models.sources.methods import methods
from bayes_epi.models.sources.prepare import prepare
from bayes_epi.models.sources.present import answer, log_ratios, plots
from bayes_epi.models.sources.replicates import BATCHING
from bayes_epi.models.sources.settings import SourcesSettings
from bayes_epi.models.sources.simulate import Scenario, simulate

KIND = ModelKind(
    SourcesSettings,
    prepare,
    answer,
    plots,
    Scenario,
    simulate,
    methods=methods,
    log_ratios=log_ratios,
    batching=BATCHING,
    simulators={"prior": FROM_PRIOR},
)
