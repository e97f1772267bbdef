"""The exposure model, log X = Wψ + ε, where ε is a stationary autoregression (Caffo et al., §4, equation 4).

A site's *scores* are the Fisher transforms of its partial autocorrelations, less their prior mean. They fix the banded
matrix Q in ε ~ N(0, σ² Q⁻¹). So σ² is the variance of ε itself, and not of the innovations as in the paper.

Split the days into those with a reading, o, and the missing, m. Let 1 / σ² have the prior Gamma(a, b). Then

    ε_m | ε_o, σ² ~ N(-Q_mm⁻¹ Q_mo ε_o, σ² Q_mm⁻¹)
    1 / σ² | ε_o ~ Gamma(a + n_o / 2, b + ε_oᵀ (Q_oo - Q_om Q_mm⁻¹ Q_mo) ε_o / 2)

The paper draws σ² given the missing days too (Appendix B.2).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from bayes_epi.engine.block import State
from bayes_epi.models.distributed_lag.imputation.data.day_index import DayIndex, Neighbourhood, put_, take
from bayes_epi.ops.autoregression import precision_band, whitening_filters
from bayes_epi.ops.banded import BandedCholesky
from bayes_epi.ops.linalg import identity, matvec
from bayes_epi.ops.two_level import Normal

# Air pollution persists from one day to the next. Where no site is daily, only this rules out its mirror image.
FIRST_SCORE = 0.5


@dataclass(frozen=True)
class ExposureModel:
    """Tensors are `[replicate or 1, 1, site, ...]`, and series are zero on days that they do not cover."""

    layout: DayIndex
    readings: Tensor  # [day]: as measured, for the health model
    log_readings: Tensor  # [day]: a censored one holds the log of its limit
    is_censored: np.ndarray  # [site, day], with no batch axes
    fixed_trend: Tensor  # [day]
    trend_basis: Tensor  # [day, column], whose coefficients are standard normal
    variance_guess: Tensor
    variance_shape: float = 0.01
    """1 / σ² is gamma with this shape, and the guess's reciprocal as its mean."""

    @cached_property
    def censored(self) -> Tensor:
        return self.layout.around(np.flatnonzero(self.is_censored)).days

    @cached_property
    def censored_passes(self) -> list[Neighbourhood]:
        return self.layout.passes(self.is_censored, self.layout.order + 1)

    @cached_property
    def posterior_shape(self) -> Tensor:
        """a + n_o / 2, for each site."""
        return self.variance_shape + self.layout.known.sum(-1) / 2

    def partial_autocorrelations(self, scores: Tensor) -> Tensor:
        return torch.cat([scores[..., :1] + FIRST_SCORE, scores[..., 1:]], -1).tanh()

    def trend(self, coefficients: Tensor) -> Tensor:
        """Wψ on every day, for these coefficients of `trend_basis`."""
        return (self.fixed_trend + matvec(self.trend_basis, coefficients)).contiguous()

    def known_deviations(self, trend: Tensor, censored: Tensor) -> Tensor:
        """ε_o, with zeros on the other days. `censored` holds the censored readings' logs as last drawn."""
        deviations = (self.log_readings - trend).mul_(self.layout.known).contiguous()
        return put_(deviations, self.censored, censored - take(trend, self.censored))

    def detrended(self, coefficients: Tensor, censored: Tensor) -> tuple[Tensor, Tensor]:
        """Both of those."""
        trend = self.trend(coefficients)
        return trend, self.known_deviations(trend, censored)

    def natural(self, trend: Tensor, missing: Tensor) -> Tensor:
        """The missing days' exposures X = exp(trend + ε_m), in blocks."""
        return take(trend, self.layout.missing).add_(missing).exp_().mul_(self.layout.is_real)

    def with_missing(self, known: Tensor, trend: Tensor, imputed: Tensor) -> Tensor:
        """The reverse: every day's ε, from ε_o and those exposures."""
        missing = imputed.log().sub_(take(trend, self.layout.missing)).where(self.layout.is_real, 0)
        return put_(known.clone(), self.layout.missing, missing)

    def with_imputed(self, imputed: Tensor) -> Tensor:
        """The whole series on the natural scale."""
        whole = self.readings.expand(*imputed.shape[:2], -1, -1).clone(memory_format=torch.contiguous_format)
        return put_(whole, self.layout.missing, imputed)

    def moments(self, log_mean: Tensor, log_variance: Tensor) -> tuple[Tensor, Tensor]:
        """Each missing day's E[X] = exp(m + v / 2) and E[X²] = exp(2m + 2v), where log X ~ N(m, v)."""
        mean = (log_mean + log_variance / 2).exp_() * self.layout.is_real
        return mean, mean.square() * log_variance.exp()

    def at(self, scores: Tensor) -> "Autoregression":
        return Autoregression(self, whitening_filters(self.partial_autocorrelations(scores)))

    @cached_property
    def lagged_grams(self) -> tuple[Tensor, Tensor]:
        """For each age and pair of lags, those three and the sum over days of that age of W[t - j] W[t - k]ᵀ."""
        basis, ages, order = self.trend_basis[:, 0], self.layout.ages, self.layout.order
        triples = [(age, j, k) for age in range(order + 1) for k in range(age + 1) for j in range(k + 1)]
        # Nearly every day is of the full age. So sum over all days once for each k - j, and take out the few others.
        overall = [basis.mT @ basis.roll(apart, -2) for apart in range(order + 1)]
        edges = self.layout.about_ends()
        rows = [basis.take_along_dim((edges[None, ..., None] - lag) % ages.shape[-1], -2) for lag in range(order + 1)]
        edge_ages, grams = ages.gather(-1, edges)[..., None], []
        for age, j, k in triples:
            at_edges = (rows[j] * (edge_ages == age if age < order else edge_ages < order)).mT @ rows[k]
            grams.append(at_edges if age < order else overall[k - j] - at_edges)
        symmetric = [gram if j == k else gram + gram.mT for gram, (_, j, k) in zip(grams, triples, strict=True)]
        return torch.tensor(triples, device=basis.device).T, torch.stack(symmetric, -1).flatten(-3, -2)[:, None]


@dataclass(frozen=True)
class Autoregression:
    """The exposure model at given partial autocorrelations."""

    model: ExposureModel
    filters: Tensor

    @cached_property
    def band(self) -> Tensor:
        """The distinct elements of Q, flattened, and followed by a zero and a one."""
        return pad(pad(precision_band(self.filters).flatten(2), (0, 1)), (0, 1), value=1)

    @cached_property
    def factor(self) -> BandedCholesky:
        """The Cholesky factor L of Q_mm."""
        layout = self.model.layout
        diagonal, coupling = take(self.band, layout.diagonal_slots), take(self.band, layout.coupling_slots)
        return BandedCholesky(diagonal, coupling, int(layout.site_blocks.max()))

    def times(self, series: Tensor) -> Tensor:
        """Q times the series, on modelled days."""
        order, edges = self.model.layout.order, self.model.layout.edges
        taps = self.band[..., :-2].unflatten(2, (series.shape[2], -1, order + 1))[..., -1, :, None].unbind(-2)
        product = taps[0] * series
        for offset in range(1, order + 1):
            product[..., offset:].addcmul_(taps[offset], series[..., :-offset])
            product[..., :-offset].addcmul_(taps[offset], series[..., offset:])
        return put_(product, edges.days, edges.product(self.band, series)[0])

    def given(self, known: Tensor) -> "GivenReadings":
        """The conditionals of ε_m and σ², given that ε_o is `known`."""
        layout, product = self.model.layout, self.times(known)
        scaled_mean = self.whiten_missing(product).neg_()
        squares = product.mul_(known).sum(-1) - layout.by_site(scaled_mean.square().sum(-2))
        return GivenReadings(
            self, known, scaled_mean, self.model.variance_shape * self.model.variance_guess + squares / 2
        )

    def whiten_missing(self, product: Tensor) -> Tensor:
        """L⁻¹ times the missing days' elements of a series."""
        layout = self.model.layout
        return self.factor.whiten(take(product, layout.missing).mul_(layout.is_real))

    def trend_conditional(self, deviations: Tensor, coefficients: Tensor, variance: Tensor) -> Normal:
        """ψ | log X, σ² ~ N((H + I)⁻¹ (WᵀQε / σ² + Hψ₀), (H + I)⁻¹), with H = WᵀQW / σ².

        W is `trend_basis`, and ε is `deviations`, from the trend at the present ψ₀. The paper does not draw ψ.
        """
        (age, j, k), grams = self.model.lagged_grams
        weights = self.filters[..., age, j] * self.filters[..., age, k] / variance[..., None]
        information = matvec(grams, weights).unflatten(-1, (coefficients.shape[-1], -1))
        score = matvec(self.model.trend_basis.mT, self.times(deviations)) / variance[..., None]
        return Normal.from_precision(information + identity(information), score + matvec(information, coefficients))


@dataclass(frozen=True)
class GivenReadings:
    """The exposure model given ε_o. 1 / σ² is then gamma with this `rate`, and ε_m has the mean L⁻ᵀ `scaled_mean`.

    The scores move holding `rate / σ²`, and the missing days' standard normal noise. The distribution of neither
    depends on the scores, which so move as if both were integrated out.
    """

    process: Autoregression
    known: Tensor
    scaled_mean: Tensor
    rate: Tensor

    def log_likelihood(self) -> Tensor:
        """Each site's log p(ε_o | scores) = (log |Q| - log |Q_mm|) / 2 - (a + n_o / 2) log rate, up to a constant."""
        model = self.process.model
        log_det = (model.layout.age_counts * self.process.filters[..., 0].log()).sum(-1)
        return log_det - model.layout.by_site(self.process.factor.log_det) - model.posterior_shape * self.rate.log()

    def missing(self, variance: Tensor, noise: Tensor) -> Tensor:
        """The draw ε_m = L⁻ᵀ (scaled_mean + σ noise) that standard normal noise gives, in blocks."""
        layout = self.process.model.layout
        scaled = self.scaled_mean.addcmul(layout.by_block(variance.sqrt()), noise)
        return self.process.factor.unwhiten(scaled).mul_(layout.is_real)

    def missing_noise(self, variance: Tensor, deviations: Tensor) -> Tensor:
        """The inverse of `missing`: the noise that gives these deviations."""
        process = self.process
        return process.whiten_missing(process.times(deviations)) / process.model.layout.by_block(variance.sqrt())

    def log_law(self, variance: Tensor, trend: Tensor) -> tuple[Tensor, Tensor]:
        """Each missing day's m and v in log X | ε_o, σ² ~ N(m, v)."""
        layout, factor = self.process.model.layout, self.process.factor
        log_mean = take(trend, layout.missing) + factor.unwhiten(self.scaled_mean)
        return log_mean, factor.variances() * layout.by_block(variance)

    def for_state(self, variance: Tensor) -> State:
        """σ², the gamma noise that stands for it, and the readings' likelihood."""
        noise = self.rate / variance
        return {"variance": variance, "variance_noise": noise, "readings_likelihood": self.log_likelihood()}
