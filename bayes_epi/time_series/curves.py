"""What is reported of the overall curves, and of the spread between the sites' curves.

μ is `[..., term, effect]`. Where strata have separate curves, each has its own terms, one stratum after another.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from bayes_epi.data.sites import SiteDesign
from bayes_epi.engine.block import State
from bayes_epi.engine.target import Quantity
from bayes_epi.errors import InputError
from bayes_epi.ops.linalg import independent_columns
from bayes_epi.parts.priors.covariance import FactorPrior
from bayes_epi.parts.priors.tapered import TaperedFactor, tapered_parts, tapered_values
from bayes_epi.parts.terms.exposure import LinearTerm
from bayes_epi.parts.terms.exposures import Exposures


@dataclass(frozen=True)
class OverallCurves:
    terms: Exposures
    covariates: SiteDesign
    strata: Sequence[str] = ()
    """Those that have a curve each."""

    def coefficients(self, national: Tensor) -> Tensor:
        """`[..., curve, effect]`. With covariates, an overall curve is that of a site with their mean values."""
        return self.covariates.average(self._by_curve(national))

    def values(self, national: Tensor) -> State:
        """Each is `[..., curve, element]`."""
        terms, overall = self.terms.overall, self.coefficients(national)
        rises, values = terms.rises(overall), terms.features(overall)
        values["cumulative"], values["lag_effect"] = terms.effects(overall, rises)
        if terms.has_joint:
            values["joint_cumulative"] = terms.joint(values["cumulative"])
        if self.covariates.names:
            modifiers = terms.effects(self.covariates.coefficients(self._by_curve(national)).movedim(-2, 0), rises)
            values["cumulative_coefficient"], values["lag_coefficient"] = (each.movedim(0, -2) for each in modifiers)
        if self.strata:
            first, second = self._pairs
            for name, effect in {"cumulative_difference": "cumulative", "lag_difference": "lag_effect"}.items():
                values[name] = values[effect][..., first, :] - values[effect][..., second, :]
        return values

    def site_sds(self, national: Tensor, site_factor: Tensor) -> State:
        """Of the effects at the overall curve's levels of exposure."""
        rises = self.terms.overall.rises(self.coefficients(national).mean(-2, keepdim=True))
        cumulative, by_lag = self.terms.effect_sds(site_factor, rises)
        return {"cumulative_site_sd": cumulative, "lag_site_sd": by_lag}

    def quantities(self) -> list[Quantity]:
        if not self.strata:
            return self._of_one_curve()
        total, *others = (
            replace(each, coords={"stratum": self.strata, **each.coords}) for each in self._of_one_curve()
        )
        if len(self.strata) == 1:
            return [total, *others]
        pairs: dict[str, Sequence] = {"stratum_pair": [" - ".join(pair) for pair in combinations(self.strata, 2)]}
        by_lag = Quantity("lag_difference", {**pairs, **self.terms.lag_coords}, "reported")
        return [total, Quantity("cumulative_difference", {**pairs, **self.terms.coords}), *others, by_lag]

    def site_sd_quantities(self) -> list[Quantity]:
        by_lag = Quantity("lag_site_sd", self.terms.lag_coords, "reported")
        return [Quantity("cumulative_site_sd", self.terms.coords), by_lag]

    def _of_one_curve(self) -> list[Quantity]:
        terms, covariate = self.terms, {"covariate": self.covariates.names}
        quantities = [Quantity("cumulative", terms.coords)]
        if terms.has_joint:
            quantities.append(Quantity("joint_cumulative"))
        quantities += terms.minimum_quantities()
        quantities.append(Quantity("lag_effect", terms.lag_coords, "reported" if terms.surfaces else "headline"))
        quantities += terms.contrast_quantities()
        if self.covariates.names:
            quantities.append(Quantity("cumulative_coefficient", {**covariate, **terms.coords}))
            quantities.append(Quantity("lag_coefficient", {**covariate, **terms.lag_coords}, "reported"))
        if terms.surfaces:
            quantities.append(Quantity("basis_coefficient", {"basis": range(terms.size)}, "stored"))
        return quantities

    def _by_curve(self, national: Tensor) -> Tensor:
        return national.unflatten(-2, (len(self.strata) or 1, -1))

    @cached_property
    def _pairs(self) -> Tensor:
        return torch.triu_indices(len(self.strata), len(self.strata), 1, device=self.covariates.columns.device)


def by_stratum(covariates: SiteDesign, strata: Sequence[str]) -> SiteDesign:
    """The covariates' columns, once for each stratum. `strata` has each series' own."""
    names, members = np.unique(strata, return_inverse=True)
    belongs = covariates.columns.new_tensor(np.eye(len(names))[members])
    blocks = (belongs[:, :, None] * covariates.columns[..., None, :]).flatten(-2)
    kept = independent_columns(blocks)[1].reshape(len(names), -1).all(1).tolist()
    if not all(kept):
        raise InputError(
            f"covariates: the sites that have the stratum '{names[kept.index(False)]}' are too few or too "
            "alike to estimate every term. Use fewer terms, or `stratum_curves: shared`."
        )
    return replace(covariates, columns=blocks)


@dataclass(frozen=True)
class TaperedRates:
    """The tapered prior's estimated hyperparameters, at both levels."""

    terms: Exposures
    national: FactorPrior
    site: FactorPrior

    def at(self, national_position: Tensor, site_position: Tensor) -> State:
        """By their keys."""
        return tapered_values(self.national, national_position) | tapered_values(self.site, site_position)

    def values(self, tapered: State) -> State:
        """Those as quantities. A linear term's SD is per increment."""
        increments = {self.terms.label_of(t): t.increment[..., 0, 0] for t in self.terms if isinstance(t, LinearTerm)}
        values: dict[str, list[Tensor]] = {}
        for level in self._levels:
            for name in level.estimated:
                unit = increments.get(level.exposure, 1) if name == "sd" else 1
                values.setdefault(f"{level.level}_{name}", []).append(tapered[level.key(name)] * unit)
        return {name: torch.stack(each, -1) for name, each in values.items()}

    def quantities(self) -> list[Quantity]:
        owners: dict[str, list[str]] = {}
        for level in self._levels:
            for name in level.estimated:
                owners.setdefault(f"{level.level}_{name}", []).append(level.exposure)
        return [Quantity(name, {f"{name}_of": own} if any(own) else {}) for name, own in owners.items()]

    @cached_property
    def _levels(self) -> list[TaperedFactor]:
        return tapered_parts(self.national) + tapered_parts(self.site)


def shaped(values: State, quantities: Sequence[Quantity], batch: Sequence[int]) -> State:
    """Those that are among the quantities, in their shapes, but with only the sites at hand."""
    return {
        each.name: values[each.name].reshape(
            (*batch, *(-1 if axis == "site" else len(labels) for axis, labels in each.coords.items()))
        )
        for each in quantities
        if each.name in values
    }
