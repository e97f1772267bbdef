"""Standard errors from the spectrum at zero, and the two tests of Heidelberger and Welch (1981, 1983).

Each function takes single chains `[..., draw]`, and equals its namesake in coda with coda's defaults.
"""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from bayes_epi.diagnostics.convergence import autocovariance
from bayes_epi.ops.autoregression import partial_autocorrelations

MOST_BATCHES = 200
BISECTIONS = 45
SIGNIFICANCE, RELATIVE_HALF_WIDTH = 0.05, 0.1
# Past this, the statistic's tail probability is below 1e-12, and the series for it would need ever more terms.
LARGEST_STATISTIC = 5.5


def spectral_se(draws: Tensor) -> Tensor:
    """`spectrum0`: a log-linear gamma regression on the periodogram of batch means, read at frequency zero."""
    length = draws.shape[-1]
    batch = math.ceil(length / MOST_BATCHES)
    means = draws.unfold(-1, batch, batch).mean(-1)
    periodogram = torch.fft.rfft(means - means.mean(-1, keepdim=True))[..., 1:].abs().square() / means.shape[-1]
    frequency = torch.arange(1, periodogram.shape[-1] + 1, dtype=draws.dtype, device=draws.device) / means.shape[-1]
    # With the intercept profiled out, the slope is where the weighted mean frequency equals the plain one.
    slope, reach = torch.zeros_like(periodogram[..., :1]), 256.0
    for _ in range(BISECTIONS):
        score = (periodogram * (-slope * frequency).exp() * (frequency - frequency.mean())).sum(-1, keepdim=True)
        slope, reach = slope + reach * score.sign(), reach / 2
    return ((periodogram * (-slope * frequency).exp()).mean(-1) * batch / length).sqrt()


def autoregressive_se(draws: Tensor) -> Tensor:
    """`spectrum0.ar`: from the Yule-Walker autoregression with the least AIC."""
    return (_autoregressive_spectrum(draws) / draws.shape[-1]).sqrt()


def heidelberger_welch(draws: Tensor) -> dict[str, Tensor]:
    """`heidel.diag`. A tenth of the chain is discarded at a time, up to half, until the rest looks stationary."""
    length = draws.shape[-1]
    spectrum = _autoregressive_spectrum(draws[..., math.ceil(length / 2) - 1 :])
    starts = [math.ceil(tenth * length / 10) for tenth in range(5) if 1 + tenth * length / 10 <= length / 2]
    rests = [draws[..., start:] for start in starts]
    p_values = torch.stack([_stationarity_p_value(rest, spectrum) for rest in rests])
    passed = p_values > SIGNIFICANCE
    stationary, first = passed.any(0), (~passed[:-1]).cumprod(0).sum(0)

    def at_first(values: list[Tensor]) -> Tensor:
        return torch.stack(values).gather(0, first[None])[0]

    mean = at_first([rest.mean(-1) for rest in rests]).where(stationary, torch.nan)
    half_width = at_first([1.96 * autoregressive_se(rest) for rest in rests]).where(stationary, torch.nan)
    return {
        "stationary": stationary,
        "discarded": draws.new_tensor(starts)[first].where(stationary, torch.nan),
        "p_value": at_first(list(p_values)),
        "mean": mean,
        "half_width": half_width,
        "precise": half_width <= RELATIVE_HALF_WIDTH * mean.abs(),
    }


def _autoregressive_spectrum(draws: Tensor) -> Tensor:
    length = draws.shape[-1]
    covariance = autocovariance(draws)[..., : min(length - 1, int(10 * math.log10(length))) + 1]
    partials = torch.cat([torch.zeros_like(covariance[..., :1]), partial_autocorrelations(covariance)], -1)
    variances = covariance[..., :1] * (1 - partials.square()).cumprod(-1)
    orders = torch.arange(partials.shape[-1], device=draws.device)
    best = (length * variances.log() + 2 * orders).argmin(-1, keepdim=True)
    spectra = variances * length / (length - orders - 1).to(draws) / (1 - partials).cumprod(-1).square()
    return spectra.gather(-1, best)[..., 0].where(draws.amax(-1) > draws.amin(-1), 0)


def _stationarity_p_value(draws: Tensor, spectrum: Tensor) -> Tensor:
    bridge = (draws - draws.mean(-1, keepdim=True)).cumsum(-1)
    statistic = bridge.square().mean(-1) / draws.shape[-1] / spectrum.where(spectrum > 0, torch.nan)
    return draws.new_tensor(_cramer_von_mises_tail(statistic.clamp(max=LARGEST_STATISTIC).cpu().numpy()))


def _cramer_von_mises_tail(statistic: np.ndarray) -> np.ndarray:
    """The series of Anderson and Darling (1952). coda stops at four terms, and so passes the very worst chains."""
    k, statistic = np.arange(14), statistic[..., None]
    argument = (4 * k + 1) ** 2 / (16 * statistic)
    weights = special.poch(k + 1, -0.5) * np.sqrt(4 * k + 1) / np.pi**1.5
    return (1 - (weights / np.sqrt(statistic) * np.exp(-argument) * special.kv(0.25, argument)).sum(-1)).clip(0, 1)
