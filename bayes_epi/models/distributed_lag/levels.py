"""The lag model's `levels`. Each group that holds a site adds a departure to the site's coefficients:

    b_c = Σ_q W_cq μ_q + a_g + F u_c,    a_g = a_parent(g) + H z_g,    u_c, z_g ~ N(0, I)

Each level has its own H. Under every `prior.kind`, HHᵀ has the form that the tapered prior gives FFᵀ, with
hyperparameters of its own, since a few groups cannot bear a free covariance over the lags. `ops.nested` integrates the
departures out, so a sweep's cost stays linear in the sites and the groups.
"""

import torch
from torch import Tensor

from bayes_epi.engine.block import State
from bayes_epi.engine.distributed.site_share import SiteShare
from bayes_epi.engine.target import Quantity
from bayes_epi.models.distributed_lag.data.site_groups import NestedDesign
from bayes_epi.models.distributed_lag.settings import LagModelSettings
from bayes_epi.ops.two_level import Evidence
from bayes_epi.parts.terms.exposures import Exposures
from bayes_epi.parts.two_level.group_effects import GroupEffects
from bayes_epi.parts.two_level.hierarchy import TwoLevelNormal
from bayes_epi.parts.two_level.nested import NestedNormal, Nesting
from bayes_epi.time_series.priors import build_priors
from bayes_epi.time_series.settings import HalfNormal, TaperedPrior


class LagLevels:
    def __init__(self, design: NestedDesign, terms: Exposures) -> None:
        """A group's curve is drawn at the mean of all the sites' knots and percentiles, as the overall one is."""
        self.groups, self._terms = design.groups, terms.overall
        self._effects = GroupEffects(design.groups, design.columns)

    def around(
        self, sites: TwoLevelNormal, settings: LagModelSettings, own_fits: Evidence, share: SiteShare
    ) -> NestedNormal:
        """Every worker holds all the groups, and only its own sites."""
        prior = build_priors(_with_level_priors(settings), own_fits, self._terms).site
        nesting = Nesting.of(self.groups.parents, share.mask(self.groups.members[-1]), sites.design.device)
        return NestedNormal.around(sites, [prior] * len(self.groups.levels), nesting)

    def quantities(self) -> list[Quantity]:
        terms, level, group = self._terms, self._effects.by_level, self._effects.by_group
        quantities = [
            Quantity("level_sd", {**level, **terms.coords}),
            Quantity("lag_level_sd", {**level, **terms.lag_coords}, "reported"),
            Quantity("group_cumulative", {**group, **terms.coords}, "reported"),
            Quantity("group_lag_effect", {**group, **terms.lag_coords}, "stored"),
            *(Quantity(f"group_{q.name}", {**group, **q.coords}, "reported") for q in terms.minimum_quantities()),
        ]
        if terms.surfaces:
            quantities.append(Quantity("group_basis_coefficient", {**group, "basis": range(terms.size)}, "stored"))
        return quantities

    def describe(self, national: Tensor, overall: Tensor, state: State) -> State:
        """From μ and the state's a_g and H. The SDs are at the levels of exposure of the `overall` curve."""
        terms, coefficients = self._terms, self._effects.of(national, state["group_departure"])
        values = {f"group_{name}": value for name, value in terms.features(coefficients).items()}
        values["group_cumulative"], values["group_lag_effect"] = terms.effects(coefficients)
        values["group_basis_coefficient"] = coefficients
        rises = terms.rises(overall.mean(-2, keepdim=True))
        cumulative, by_lag = zip(*(terms.effect_sds(h, rises) for h in state["level_factor"].unbind(-3)), strict=True)
        return values | {"level_sd": torch.stack(cumulative, -2), "lag_level_sd": torch.stack(by_lag, -2)}


def level_prior_of(settings: LagModelSettings, exposure: str) -> TaperedPrior:
    """A prior whose keys for the sites hold what applies to each level."""
    prior = settings.tapered_prior_of(exposure) if isinstance(settings.prior, TaperedPrior) else TaperedPrior()
    inherited = prior.site_sd if isinstance(prior.site_sd, HalfNormal) else None
    return prior.model_copy(update={"site_sd": prior.level_sd or inherited})


def _with_level_priors(settings: LagModelSettings) -> LagModelSettings:
    exposures = {
        name: own.model_copy(update={"prior": level_prior_of(settings, name)})
        for name, own in settings.own_keys.items()
    }
    return settings.model_copy(update={"prior": TaperedPrior(), "exposures": exposures})
