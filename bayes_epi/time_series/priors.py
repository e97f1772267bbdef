"""From the `prior` settings to the priors on the overall curve, and on the sites' departures from it.

Under the tapered prior, exposures are independent, and each has a covariance at both levels:

    linear        σ² Ω(taper, smoothing), overall and between sites
    not linear    between sites, A ⊗ Ω, where A is a free covariance over the response's waves. Overall, flat, since
                  a taper there would shrink slow effects such as cold's
    smooth        the same, but overall only the straight wave is flat, and wave k has (σ² / roughness_k) Ω
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from bayes_epi.data.sites import SiteDesign
from bayes_epi.errors import InputError, Note
from bayes_epi.ops.linalg import cholesky, identity, kronecker, matmul, matvec
from bayes_epi.ops.two_level import Evidence
from bayes_epi.parts.priors.covariance import (
    FactorPrior,
    FixedFactor,
    HalfNormalCovariance,
    InverseWishartCovariance,
    UniformCovariance,
)
from bayes_epi.parts.priors.propriety import check_propriety
from bayes_epi.parts.priors.structured import BlockDiagonal, Product, Separable
from bayes_epi.parts.priors.tapered import TaperedFactor
from bayes_epi.parts.terms.exposure import ExposureTerm, SurfaceTerm
from bayes_epi.parts.terms.exposures import Exposures
from bayes_epi.parts.two_level.hierarchy import total_covariance, typical_covariance
from bayes_epi.time_series.settings import (
    HalfNormal,
    InverseWishartPrior,
    TaperedPrior,
    TimeSeriesSettings,
    UniformPrior,
)


class Priors(NamedTuple):
    site: FactorPrior
    national: FactorPrior
    is_proper: list[bool]
    """For each of the national factor's columns. Where it is not, the factor only sets the units."""


class WaveCovariance(HalfNormalCovariance):
    """A, for one exposure."""

    def __init__(self, scale: Tensor, likely_sd: Tensor, exposure: str, is_scaled_to_data: bool) -> None:
        super().__init__(scale, likely_sd)
        self.exposure, self.is_scaled_to_data = exposure, is_scaled_to_data


def build_priors(settings: TimeSeriesSettings, own_fits: Evidence, terms: Exposures) -> Priors:
    if not isinstance(settings.prior, TaperedPrior):
        return _unstructured(settings.prior, own_fits)
    errors, priors = torch.linalg.inv(own_fits.root).split([term.size for term in terms], -2), []
    for term, own_errors in zip(terms.overall, errors, strict=True):
        prior, label = settings.tapered_prior_of(term.exposure.name), terms.label_of(term)
        tapered = _Tapered(prior, term, own_errors, own_fits.value, label)
        priors.append(tapered.surface(term) if isinstance(term, SurfaceTerm) else tapered.linear())
    return priors[0] if len(priors) == 1 else _independent(priors)


def _independent(priors: Sequence[Priors]) -> Priors:
    site, national, is_proper = zip(*priors, strict=True)
    return Priors(BlockDiagonal(*site), BlockDiagonal(*national), [flag for flags in is_proper for flag in flags])


@dataclass(frozen=True)
class _Tapered:
    """One exposure's priors. Its sites' own estimates are `errors` times `value`, which has unit covariance."""

    prior: TaperedPrior
    term: ExposureTerm
    errors: Tensor  # [site, the term's column, column]
    value: Tensor  # [site, column]
    label: str

    def linear(self) -> Priors:
        wide, scatter = (guess[..., 0] for guess in self._guesses)
        site, national = self._level("site", True, wide, scatter), self._level("national", False, wide, wide / 4)
        return Priors(site, national, [True] * self.term.size)

    def surface(self, term: SurfaceTerm) -> Priors:
        (wide, scatter), given = self._guesses, self.prior.site_sd
        waves = FixedFactor(self._waves)
        if given is None or isinstance(given, HalfNormal):
            scale = wide if given is None else torch.full_like(wide, given.half_normal)
            free = WaveCovariance(scale, scatter, self.label, is_scaled_to_data=given is None)
            site = Separable(Product(waves, free), self._lags_alone("site"))
        else:
            site = Separable(waves, self._level("site", False, wide[..., 0], scatter[..., 0]))
        columns = term.basis.shape[1]
        if term.response.basis == "smooth":
            return Priors(site, self._smooth(term), [False] * columns + [True] * (term.size - columns))
        if self.prior.national_sd is not None:
            national = Separable(waves, self._level("national", False, wide[..., 0], wide[..., 0] / 4))
            return Priors(site, national, [True] * term.size)
        return Priors(site, FixedFactor(kronecker(self._waves, identity(term.basis))), [False] * term.size)

    def _smooth(self, term: SurfaceTerm) -> FactorPrior:
        roughness, wide = term.shape.waves[1][:, :, 0], self._guesses[0][..., 1]
        sds = FixedFactor(torch.diag_embed((roughness[..., 1:2] / roughness[..., 1:]).sqrt()))
        straight = FixedFactor(identity(term.basis) * wide[..., None, None])
        in_waves = BlockDiagonal(straight, Separable(sds, self._level("national", True, wide, wide / 4)))
        return Product(FixedFactor(kronecker(self._waves, identity(term.basis))), in_waves)

    def _level(self, name: str, estimated_by_default: bool, default: Tensor, likely_sd: Tensor) -> TaperedFactor:
        given = getattr(self.prior, f"{name}_sd")
        estimated = estimated_by_default if given is None else isinstance(given, HalfNormal)
        scale = default if given is None else torch.full_like(default, given.half_normal if estimated else given)
        ranges = {rate: getattr(self.prior, f"{name}_{rate}") for rate in ("taper", "smoothing")}
        return TaperedFactor(name, self.term.basis, scale, estimated, ranges, likely_sd, self.label, given is None)

    def _lags_alone(self, name: str) -> TaperedFactor:
        """Ω, with no σ."""
        one = torch.ones_like(self._guesses[0][..., 0])
        return replace(self._level(name, False, one, one), scale=one, estimates_sd=False, is_scaled_to_data=False)

    @cached_property
    def _waves(self) -> Tensor:
        """T, from the waves' coefficients to the basis's own. A linear term is one wave, per unit of exposure."""
        if isinstance(self.term, SurfaceTerm):
            return self.term.shape.waves[0][:, :, 0]
        return self.errors.new_ones(1, 1, 1, 1)

    @cached_property
    def _guesses(self) -> tuple[Tensor, Tensor]:
        """For each wave: an SD that is wide beside its effects, and a guess at their SD between sites."""
        to_curves = kronecker(torch.linalg.inv(self._waves), self.term.basis)[:, :, None]
        maps = matmul(to_curves, self.errors).unflatten(-2, (-1, len(self.term.basis)))  # [site, wave, lag, column]
        first_se = torch.linalg.vector_norm(maps[..., 0, :], dim=-1).quantile(0.5, -2)
        curves = matvec(maps, self.value[..., None, :])
        # The paper's rule is 10 standard errors. The second term keeps it wide when the effect dwarfs its error.
        wide = torch.maximum(10 * first_se, 2 * curves.abs().amax(-1).quantile(0.5, -2))
        return wide, torch.maximum(curves[..., 0].std(-2, correction=0), first_se) / 2


def _unstructured(prior: UniformPrior | InverseWishartPrior, own_fits: Evidence) -> Priors:
    total, (sites, effects) = total_covariance(own_fits), own_fits.value.shape[-2:]
    if isinstance(prior, UniformPrior):
        return Priors(UniformCovariance(cholesky(total)), FixedFactor(cholesky(total)), [False] * effects)
    df = prior.df or effects + 1
    unit = identity(total).expand_as(total)
    scale = typical_covariance(own_fits) if prior.scale_matrix is None else prior.scale_matrix * unit
    root = cholesky(total + scale / (sites + df))
    national = root if prior.national_sd is None else prior.national_sd * unit
    is_proper = [prior.national_sd is not None] * effects
    return Priors(InverseWishartCovariance(root, scale, df), FixedFactor(national), is_proper)


def check_prior(
    settings: TimeSeriesSettings, design: SiteDesign, effects: int, origin: str, one_site: bool = False
) -> list[Note]:
    prior, sites = settings.prior, design.columns.shape[-2]
    if isinstance(prior, InverseWishartPrior) and prior.df is not None and prior.df <= effects - 1:
        raise InputError(f"prior.df: with {effects} basis columns it must be above {effects - 1}.")
    if not isinstance(prior, UniformPrior) or sites == 1 or one_site:
        return []
    remedy = "prior.kind tapered, or a smaller lag basis"
    return check_propriety("uniform", design, effects, "lag coefficient", origin, remedy)
