"""Each site's likelihood, as a Gaussian stand-in times a remainder that makes it exact.

With information LLᵀ and coefficients ordered (β, θ), the stand-in's whitened coordinates Lᵀ(coefficients - centre)
are the nuisance noise ε, then Rθ - d. So the stand-in says of θ just what a two-level normal model can use.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from bayes_epi.models.distributed_lag.first_stage import SiteFits
from bayes_epi.ops.glm import fit_poisson
from bayes_epi.ops.linalg import inverse_lower, matvec, squared_norm, where_batch
from bayes_epi.ops.two_level import Evidence

PROFILE_STEPS = 300
PROFILE_TOLERANCE = 1e-10


def normal_evidence(root: Tensor, centre: Tensor, effects: int) -> Evidence:
    upper = root[..., -effects:, -effects:].mT.contiguous()
    return Evidence(upper, matvec(upper, centre[..., -effects:]))


class ExactLikelihood(ABC):
    nuisance_size: int
    """How many nuisance coefficients a site samples."""

    def __init__(self, fits: SiteFits, dispersion: Tensor, centre: Tensor, information_root: Tensor) -> None:
        root = information_root / dispersion.sqrt()[..., None, None]
        self.evidence = normal_evidence(root, centre, fits.effects)
        self._design, self._centre, self._unwhitening = fits.design, centre, inverse_lower(root).mT.contiguous()
        self._baseline = fits.baseline / dispersion[..., None]
        self._score = matvec(fits.design.mT, fits.counts) / dispersion[..., None]

    @abstractmethod
    def remainder(self, effects: Tensor, nuisance_noise: Tensor) -> Tensor:
        """Each site's log likelihood less the stand-in's, up to a constant."""

    def coefficients(self, effects: Tensor, nuisance_noise: Tensor) -> Tensor:
        whitened = torch.cat([nuisance_noise, -self.evidence.residual(effects)], -1)
        return self._centre + matvec(self._unwhitening, whitened)

    def _log_likelihood(self, coefficients: Tensor, relative_risk: Tensor) -> Tensor:
        return (self._score * coefficients).sum(-1) - matvec(self._baseline[..., None, :], relative_risk)[..., 0]

    def _relative_risk(self, coefficients: Tensor) -> Tensor:
        return matvec(self._design, coefficients).exp_()


class FullLikelihood(ExactLikelihood):
    """The nuisance coefficients are sampled, under a flat prior."""

    def __init__(self, fits: SiteFits, dispersion: Tensor) -> None:
        super().__init__(fits, dispersion, *_variational_fit(fits, dispersion))
        self.nuisance_size = fits.design.shape[-1] - fits.effects
        self._kept = fits.kept[..., : self.nuisance_size]

    def remainder(self, effects: Tensor, nuisance_noise: Tensor) -> Tensor:
        coefficients = self.coefficients(effects, nuisance_noise)
        # The noise of an aliased column touches no coefficient that matters, and stays standard normal.
        distance = squared_norm(nuisance_noise * self._kept) + squared_norm(self.evidence.residual(effects))
        return self._log_likelihood(coefficients, self._relative_risk(coefficients)) + distance / 2


class ProfileLikelihood(ExactLikelihood):
    """The nuisance coefficients are maximised out for each value of the effects."""

    nuisance_size = 0

    def __init__(self, fits: SiteFits, dispersion: Tensor) -> None:
        super().__init__(fits, dispersion, fits.coefficients, fits.information_root)
        self._nuisance_map = self._unwhitening[..., : -fits.effects].contiguous()

    def remainder(self, effects: Tensor, nuisance_noise: Tensor) -> Tensor:
        """Gradient ascent in whitened coordinates, where it is nearly Newton's method. NaN if it does not end."""
        start = self.coefficients(effects, effects.new_zeros(*effects.shape[:-1], self._nuisance_map.shape[-1]))
        coefficients, (value, gradient) = start, self._value_and_gradient(start)
        size = torch.ones_like(value)
        for _ in range(PROFILE_STEPS):
            if not (squared_norm(gradient) > PROFILE_TOLERANCE).any():
                break
            trial = coefficients + size[..., None] * matvec(self._nuisance_map, gradient)
            trial_value, trial_gradient = self._value_and_gradient(trial)
            # Near the top the gain is lost in rounding, and a smaller gradient must vouch for the step.
            better = (trial_value > value) | (squared_norm(trial_gradient) < squared_norm(gradient))
            curvature = 1 - (trial_gradient * gradient).sum(-1) / squared_norm(gradient)
            size = torch.where(better, (size / curvature).nan_to_num(1.0).clamp(1e-3, 10), size / 2)
            coefficients, value = where_batch(better, trial, coefficients), trial_value.where(better, value)
            gradient = where_batch(better, trial_gradient, gradient)
        value = value.where(squared_norm(gradient) <= PROFILE_TOLERANCE, torch.nan)
        return value + squared_norm(self.evidence.residual(effects)) / 2

    def _value_and_gradient(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        risk = self._relative_risk(coefficients)
        value = self._log_likelihood(coefficients, risk)
        score = self._score - matvec(self._design.mT, risk.mul_(self._baseline))
        return value, matvec(self._nuisance_map.mT, score)


def _variational_fit(fits: SiteFits, dispersion: Tensor) -> tuple[Tensor, Tensor]:
    """A stand-in centred near the posterior mean and not the mode, which matters when events are rare.

    Under a Gaussian, E exp(η) = exp(Eη + Var η / 2), so refit with that half variance as an offset.
    """
    variance = (inverse_lower(fits.information_root) @ fits.design.mT).square_().sum(-2) * dispersion[..., None]
    lifted = fits.baseline * (variance / 2).clamp(max=1).exp()
    fit = fit_poisson(fits.design, fits.counts, lifted, fits.coefficients, tolerance=0.01)
    return fit.coefficients, fit.information_root
