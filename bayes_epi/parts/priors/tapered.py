"""The tapered prior of Peng et al.: later lags vary less, and together."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtr

from bayes_epi.ops.linalg import lower_root, matmul, squared_norm
from bayes_epi.ops.transforms import exponential_score
from bayes_epi.parts.priors.covariance import FactorPrior
from bayes_epi.parts.priors.structured import at_leaves, leaves


def tapered_factor(taper: Tensor, smoothing: Tensor, lags: int) -> Tensor:
    """The Cholesky factor of Ω, in closed form, since Ω itself can have a condition number of 1e13.

    With m = exp(-smoothing · l), v = exp(-taper · l / 2) and r² = m² + (1 - m)², Ω = D (I + aaᵀ) D, where
    D = diag(v m / r) and a = (1 - m) / m. With t_l = 1 + a_0² + … + a_l², the factor of I + aaᵀ has
    √(t_l / t_{l-1}) on its diagonal and a_i a_l / √(t_l t_{l-1}) below it.
    """
    lag = torch.arange(lags, dtype=taper.dtype, device=taper.device)
    odds = (smoothing[..., None] * lag).expm1()
    squares = odds.square()
    scale = squares.log1p().addcmul(taper[..., None], lag).mul(-0.5).exp()
    total = (1 + squares.cumsum(-1)).sqrt()
    before = pad(total[..., :-1], (1, 0), value=1)
    below = ((scale * odds)[..., :, None] * (odds / total / before)[..., None, :]).tril(-1)
    return below.diagonal_scatter(scale * total / before, dim1=-2, dim2=-1)


@dataclass(frozen=True)
class TaperedFactor(FactorPrior):
    """σ² Ω(taper, smoothing) for one level, projected on the lag basis as in the paper's equation 8."""

    level: str
    basis: Tensor
    scale: Tensor  # [replicate or 1, 1]: σ itself, or the scale of its half-normal prior
    estimates_sd: bool
    ranges: dict[str, tuple[float, float]]
    """The bounds of `taper` and `smoothing`. Equal bounds fix the rate."""
    likely_sd: Tensor
    """A guess at σ, which conditions the sampler and has no effect on the prior."""
    exposure: str = ""
    """Whose it is, in a model that has several."""
    is_scaled_to_data: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", len(self.estimated))

    @cached_property
    def estimated(self) -> list[str]:
        """The names of the position's elements. With one lag the rates do nothing, and are not sampled."""
        rates = [name for name, (low, high) in self.ranges.items() if low < high and len(self.basis) > 1]
        if self.estimates_sd:
            rates.append("sd")
        return rates

    def key(self, name: str) -> str:
        """Of one of those, as in `site_taper` or `site_taper[o3]`."""
        return f"{self.level}_{name}[{self.exposure}]" if self.exposure else f"{self.level}_{name}"

    @cached_property
    def projection(self) -> Tensor | None:
        """(UᵀU)⁻¹Uᵀ, or None where each lag has its own coefficient."""
        lags, effects = self.basis.shape
        is_free = lags == effects and torch.equal(self.basis, torch.diag(torch.ones_like(self.basis[0])))
        return None if is_free else torch.linalg.pinv(self.basis)

    def values(self, position: Tensor) -> dict[str, Tensor]:
        """`taper`, `smoothing` and `sd`, whether fixed or estimated."""
        shares = dict(zip(self.estimated, ndtr(position).unbind(-1), strict=True))
        values = {
            name: shares[name] * (high - low) + low
            if name in shares
            else position.new_full(position.shape[:-1], (low + high) / 2)
            for name, (low, high) in self.ranges.items()
        }
        if self.estimates_sd:
            return values | {"sd": self._unit * exponential_score(position[..., -1])[0]}
        return values | {"sd": self.scale + position.new_zeros(position.shape[:-1])}

    def factor(self, position: Tensor) -> Tensor:
        return self.factor_at(**self.values(position))

    def factor_at(self, taper: Tensor, smoothing: Tensor, sd: Tensor) -> Tensor:
        factor = tapered_factor(taper, smoothing, len(self.basis))
        if self.projection is not None:
            factor = lower_root(matmul(self.projection, factor))
        return sd[..., None, None] * factor

    def log_density(self, position: Tensor) -> Tensor:
        """The rates are probit-transformed, so their uniform priors are standard normal."""
        if not self.estimates_sd:
            return squared_norm(position) / -2
        value, log_jacobian = exponential_score(position[..., -1])
        half_normal = (value * self._unit / self.scale).square()
        return log_jacobian.sub(squared_norm(position[..., :-1]) + half_normal, alpha=0.5)

    @cached_property
    def _unit(self) -> Tensor:
        return torch.minimum(self.likely_sd, self.scale)


def tapered_parts(prior: FactorPrior) -> list[TaperedFactor]:
    return [leaf for leaf in leaves(prior) if isinstance(leaf, TaperedFactor)]


def tapered_values(prior: FactorPrior, position: Tensor) -> dict[str, Tensor]:
    """The estimated hyperparameters of any tapered parts of a prior, by their keys."""
    return {
        leaf.key(name): value
        for leaf, own in at_leaves(prior, position)
        if isinstance(leaf, TaperedFactor)
        for name, value in leaf.values(own).items()
        if name in leaf.estimated
    }
