"""Counts in many small areas, whose curves are shared or borrow from each other (Gasparrini 2022)."""

from bayes_epi.models.base import ModelKind
from bayes_epi.models.small_area.data.prepare import prepare
from bayes_epi.models.small_area.report.methods import methods
from bayes_epi.models.small_area.report.present import answer, doubts, log_ratios, plots
from bayes_epi.models.small_area.report.tables import derive
from bayes_epi.models.small_area.settings import SmallAreaSettings
from bayes_epi.models.small_area.study.calibration import FROM_PRIOR
from bayes_epi.models.small_area.study.replicates import BATCHING
from bayes_epi.models.small_area.study.simulate import Scenario, simulate

KIND = ModelKind(
    SmallAreaSettings,
    prepare,
    answer,
    plots,
    Scenario,
    simulate,
    derive=derive,
    methods=methods,
    doubts=doubts,
    log_ratios=log_ratios,
    batching=BATCHING,
    simulators={"prior": FROM_PRIOR},
)
