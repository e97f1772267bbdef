"""Each site's likelihood, as a Laplace approximation times a remainder that makes it exact.

A site has confounders' coefficients β and effects θ. About a centre, with the information LLᵀ,

    log likelihood = -|ε|² / 2 - |d - Rθ|² / 2 + remainder,    (ε, Rθ - d) = Lᵀ((β, θ) - centre).

ε is the *nuisance noise*. R and d are the site's evidence, which is just what a two-level normal model can use.
"""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from bayes_epi.engine.block import State
from bayes_epi.ops.glm import NEWTON_TOLERANCE, newton, newton_for_some
from bayes_epi.ops.in_parts import joined
from bayes_epi.ops.linalg import inverse_lower, matvec, squared_norm
from bayes_epi.ops.two_level import Evidence
from bayes_epi.parts.families.base import Family, OwnParameters
from bayes_epi.parts.families.first_stage import SiteFits

# Steps of a profile search that keep the centre's information, before Newton's own take over.
CHEAP_STEPS = 15
# In squared standard errors. Any centre gives the exact posterior, so it need not be found precisely.
CENTRE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Expansion:
    """The second-order expansion of each site's log likelihood."""

    centre: Tensor  # [column]
    root: Tensor  # L
    family: Family
    """With its baseline at the centre."""
    score: Tensor  # [day]
    weights: Tensor  # [day]: W, of which LLᵀ = XᵀWX
    effects: int

    @classmethod
    def at_mode(cls, fits: SiteFits) -> "Expansion":
        family = fits.fitted
        return cls(
            fits.coefficients, fits.information_root, family, family.score, family.expected_information, fits.effects
        )

    @classmethod
    def near_mean(cls, fits: SiteFits) -> "Expansion":
        """The posterior's mean is a better centre than its mode when events are rare.

        Under a Gaussian, E exp(η) = exp(Eη + Var η / 2), so refit with that half variance as an offset.
        """
        return joined([cls._near_mean(some) for _, some in fits.in_parts()])

    @classmethod
    def _near_mean(cls, fits: SiteFits) -> "Expansion":
        variance = (fits.design @ inverse_lower(fits.information_root).mT).square_().sum(-1)
        lifted, tolerance = fits.family.moved((variance / 2).clamp(max=1)), CENTRE_TOLERANCE / fits.scale
        fit = newton(lifted, fits.design, fits.coefficients, tolerance)
        family = fits.family.moved(matvec(fits.design, fit.coefficients))
        return cls(
            fit.coefficients, fit.information_root, family, fit.fitted.score, fit.fitted.information, fits.effects
        )

    @property
    def evidence(self) -> Evidence:
        upper = self.root[..., -self.effects :, -self.effects :].mT.contiguous()
        return Evidence(upper, matvec(upper, self.centre[..., -self.effects :]))


class LaplaceLikelihood(ABC):
    evidence: Evidence
    family: Family
    """With its baseline at the centre."""
    sampled: Tensor
    """`[site, nuisance]`: which are not aliased. The noise of the others touches nothing, and stays standard normal."""

    @abstractmethod
    def log_likelihood(self, effects: Tensor, nuisance_noise: Tensor) -> Tensor:
        """Each site's, up to a constant."""

    def remainder(self, effects: Tensor, nuisance_noise: Tensor) -> Tensor:
        squares = squared_norm(nuisance_noise * self.sampled) + squared_norm(self.evidence.residual(effects))
        return self.log_likelihood(effects, nuisance_noise) + squares / 2

    def given(self, parameters: OwnParameters, state: State) -> Self:
        """At the state's values of the family's own parameters. The approximation stays that of the first fit."""
        changed = copy(self)
        changed.family = parameters.applied(self.family, state)
        return changed


class KnownDesign(LaplaceLikelihood):
    """Where the exposure is known, so that the design is whitened once."""

    def __init__(self, fits: SiteFits, expansion: Expansion, dtype: torch.dtype = torch.float64) -> None:
        self.evidence, self.family, self._centre = expansion.evidence, expansion.family, expansion.centre
        self._unwhitening = inverse_lower(expansion.root).mT.contiguous()
        # Column by column in memory, which speeds a product with few chains by a third.
        self._design = fits.design.new_empty(*self._centre.shape, fits.design.shape[-2], dtype=dtype).mT
        for some, own in fits.in_parts():
            self._design[:, :, some] = own.design @ self._unwhitening[:, :, some]

    def coefficients(self, effects: Tensor, nuisance_noise: Tensor) -> Tensor:
        """(β, θ)."""
        return self._centre + matvec(self._unwhitening, self._whitened(effects, nuisance_noise))

    def _whitened(self, effects: Tensor, nuisance_noise: Tensor) -> Tensor:
        return torch.cat([nuisance_noise, -self.evidence.residual(effects)], -1)


class FullLikelihood(KnownDesign):
    """β is sampled, under a flat prior."""

    # The one large product is of small changes from the centre. So float32 errs by only about 1e-7 √events.
    day_precision = torch.float32

    def __init__(self, fits: SiteFits) -> None:
        super().__init__(fits, Expansion.near_mean(fits), self.day_precision)
        self.sampled = fits.kept[..., : -fits.effects]
        self.family = self.family.map(lambda values: values.to(self.day_precision))

    def log_likelihood(self, effects: Tensor, nuisance_noise: Tensor) -> Tensor:
        change = matvec(self._design, self._whitened(effects, nuisance_noise).to(self.day_precision))
        return self.family.log_likelihood(change).to(effects.dtype)


class ProfileLikelihood(KnownDesign):
    """β is maximised out at each θ, so there is no nuisance noise."""

    def __init__(self, fits: SiteFits) -> None:
        super().__init__(fits, Expansion.at_mode(fits))
        self.sampled = fits.kept[..., :0]
        self._confounders, self._design = (part.contiguous() for part in self._design.tensor_split([-fits.effects], -1))

    def log_likelihood(self, effects: Tensor, nuisance_noise: Tensor) -> Tensor:
        change = matvec(self._design, -self.evidence.residual(effects))
        return self.family.log_likelihood(profile(self.family, self._confounders, change)[1])


def profile(family: Family, confounders: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
    """The b that maximises the likelihood at the change δ + Zb, and that change. NaN where no maximum is found.

    Z must be whitened at the baseline. Then a step of Zᵀ(score) is nearly Newton's, and costs only two products.
    """
    best, moved = torch.zeros_like(confounders[..., 0, :]), change
    for _ in range(CHEAP_STEPS):
        step = matvec(confounders.mT, family.moved(moved).score)
        best, settled = best + step, squared_norm(step) <= NEWTON_TOLERANCE
        if settled.all():
            return best, moved
        moved = matvec(confounders, best).add_(change)
    best = best.where(settled[..., None], newton_for_some(family.moved(change), confounders, ~settled))
    return best, matvec(confounders, best).add_(change)
