"""A continuous outcome in many centres, with log-normal error in each person's exposure (Crooks et al. 2008)."""

from bayes_epi.models.base import ModelKind
from bayes_epi.models.multicentre.calibration import FROM_PRIOR
from bayes_epi.models.multicentre.methods import methods
from bayes_epi.models.multicentre.prepare import prepare
from bayes_epi.models.multicentre.present import answer, derive, plots
from bayes_epi.models.multicentre.replicates import BATCHING
from bayes_epi.models.multicentre.settings import MulticentreSettings
from bayes_epi.models.multicentre.simulate import Scenario, simulate

KIND = ModelKind(
    MulticentreSettings,
    prepare,
    answer,
    plots,
    Scenario,
    simulate,
    derive,
    methods=methods,
    batching=BATCHING,
    simulators={"prior": FROM_PRIOR},
)
