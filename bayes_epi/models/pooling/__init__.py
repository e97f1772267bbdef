"""Two-level pooling of each site's estimates (Everson and Morris 2000)."""

from bayes_epi.models.base import ModelKind
from bayes_epi.models.pooling.calibration import FROM_PRIOR
from bayes_epi.models.pooling.effect_map import derive
from bayes_epi.models.pooling.methods import methods
from bayes_epi.models.pooling.prepare import prepare
from bayes_epi.models.pooling.present import answer, log_ratios, plots
from bayes_epi.models.pooling.replicates import BATCHING
from bayes_epi.models.pooling.settings import PoolingSettings
from bayes_epi.models.pooling.simulate import Scenario, simulate

KIND = ModelKind(
    PoolingSettings,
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
