"""The missing days, the censored readings and the trend, and from those the exposure that the health model sees."""

import numpy as np
import torch
from torch import Generator, Tensor

from bayes_epi.engine.block import Block, State, Step
from bayes_epi.engine.last_result import LastResult
from bayes_epi.engine.schema import Variable, names_of
from bayes_epi.engine.sites import site_stream
from bayes_epi.engine.warmup import WarmupPhase
from bayes_epi.models.distributed_lag.imputation.data.day_index import Neighbourhood, put_, take
from bayes_epi.models.distributed_lag.imputation.sampler.autoregression_block import SCOPE
from bayes_epi.models.distributed_lag.imputation.sampler.basis import EXPECTED_BASIS, ImputedBasis
from bayes_epi.models.distributed_lag.imputation.sampler.exposure import Autoregression
from bayes_epi.ops import random
from bayes_epi.ops.moments import updated_mean

SCORES = f"{SCOPE}site_effects"
# Sweeps between updates. Little depends on the trend, and each draw of it costs several passes over every day.
EVERY = 2
# The missing days pull a trend back toward its last value. Over-relaxation (Adler 1981) by their share cancels that.
MOST_OVERSHOOT = 0.8
_AVERAGED = ("trend", "censored")
# The missing days lie in blocks, as `DayIndex.missing` has them.
_MOVED = (
    Variable("trend", "site trend_column", "the coefficients of the trend in log exposure"),
    Variable("censored", "censored", "the log of each reading that is below its limit"),
    Variable("variance", "site", "σ²"),
    Variable("variance_noise", "site", "the gamma noise that stands for σ², given the scores and the readings"),
    Variable("readings_likelihood", "site", "of the readings, with σ² and the missing days integrated out"),
    Variable("imputed", "slot block", "each missing day's exposure as the outcome sees it: a draw, or an expectation"),
    Variable(
        EXPECTED_BASIS, "response_column slot block", "the expectation of a curve's basis, where that is an expectation"
    ),
    Variable("drawn", "slot block", "a draw of the exposure, where `imputed` is an expectation"),
    Variable("moments", "moment slot block", "its sum and its sum of squares since warm-up"),
    Variable("moments_count", "", "the updates in those sums"),
)
SERIES_STATE = (
    *_MOVED,
    Variable("mean_trend", "site trend_column", "the trend's mean over warm-up, at which expectations are taken"),
    Variable("mean_censored", "censored", "the same for the censored readings"),
    Variable("averaged", "", "the sweeps in those means"),
)


class SeriesBlock(Block):
    """Given the scores and σ², draws the censored readings and then the trend. Neither draw is in Caffo et al.

    Both are given the missing days, which in the joint model are those of the state. Otherwise they are first drawn
    from p(ε_m | ε_o, σ²), and the health model gets their expectations. Censored readings are drawn from
    `censored_conditional`, and the trend from `Autoregression.trend_conditional`.
    """

    name, moved_keys, every = "series", names_of(_MOVED), EVERY

    def __init__(self, basis: ImputedBasis, is_joint: bool, keeps_draw: bool = False) -> None:
        """With `keeps_draw`, the state has a draw of the missing days as well as their expectations."""
        self.basis, self.model, self.is_joint, self.keeps_draw = basis, basis.model, is_joint, keeps_draw
        layout = self.model.layout
        self._overshoot = MOST_OVERSHOOT * (1 - layout.known.sum(-1) / layout.modelled.sum(-1))[..., None]
        self._at_means = LastResult[tuple[Tensor, Tensor]]()

    def first_values(self, scores: Tensor, coefficients: Tensor, generator: Generator) -> State:
        """From those of the scores and the trend."""
        model, batch = self.model, scores.shape[:3]
        values = {"trend": coefficients.expand(*batch, -1)}
        values["censored"] = take(model.log_readings, model.censored).expand(*batch[:2], -1) - 0.1
        values |= {f"mean_{name}": values[name] for name in _AVERAGED}
        process, (trend, known) = model.at(scores), model.detrended(values["trend"], values["censored"])
        variance = process.given(known).rate / random.gamma(model.posterior_shape.expand(*batch), generator)
        deviations = self._drawn(process, known, variance, generator)
        values |= {"variance": variance} | self.to_state(process, trend, deviations, variance, values)
        zero = torch.zeros_like(variance[..., 0])
        return values | {"averaged": zero, "moments_count": zero, "moments": torch.zeros_like(values["moments"])}

    def step(self, state: State, generator: Generator) -> Step:
        generator = site_stream(generator)
        process, trend, deviations, variance = self.from_state(state, generator)
        for days in self.model.censored_passes:
            mean, sd, limit = self.censored_conditional(days, process, trend, deviations, variance)
            put_(deviations, days.days, mean + sd * random.normal_below((limit - mean) / sd, generator))
        coefficients = state["trend"]
        if coefficients.shape[-1]:
            conditional = process.trend_conditional(deviations, coefficients, variance)
            fresh = random.normal(coefficients.shape, generator) * (1 - self._overshoot.square()).sqrt()
            coefficients = conditional.at(fresh - self._overshoot * conditional.noise_of(coefficients))
            before, trend = trend, self.model.trend(coefficients)
            deviations.add_(before).sub_(trend)
        values = self.to_state(process, trend, deviations, variance, state) | {"trend": coefficients}
        values["moments"].add_(state["moments"])
        return Step(values | {"moments_count": state["moments_count"] + 1})

    def adapt(self, state: State, step: Step, phase: WarmupPhase) -> State:
        """Warm-up learns the posterior means that the expectations use, and leaves no trace in the running moments."""
        count, values = state["averaged"] + 1, {}
        for name in _AVERAGED:
            mean, weight = state[f"mean_{name}"], count.reshape(count.shape + (1,) * (state[name].ndim - 2))
            values[f"mean_{name}"] = updated_mean(mean, state[name].mean(1, keepdim=True), weight + 1)
        return values | {"averaged": count, "moments_count": 0 * count, "moments": torch.zeros_like(state["moments"])}

    def site_lengths(self) -> dict[str, np.ndarray]:
        return {"block": self.model.layout.site_blocks, "censored": self.model.is_censored.sum(1)}

    def from_state(self, state: State, generator: Generator | None) -> tuple[Autoregression, Tensor, Tensor, Tensor]:
        """The process, the trend, every day's deviation and σ². The joint model needs no generator."""
        process, variance = self.model.at(state[SCORES]), state["variance"]
        trend, known = self.model.detrended(state["trend"], state["censored"])
        if self.is_joint:
            return process, trend, self.model.with_missing(known, trend, state["imputed"]), variance
        assert generator
        return process, trend, self._drawn(process, known, variance, generator), variance

    def to_state(
        self, process: Autoregression, trend: Tensor, deviations: Tensor, variance: Tensor, state: State
    ) -> State:
        """The reverse of `from_state`, with the exposures that the health model is to see."""
        model = self.model
        values = {"censored": take(trend, model.censored) + take(deviations, model.censored)}
        if self.is_joint or self.keeps_draw:
            values["drawn"] = model.natural(trend, take(deviations, model.layout.missing))
        if self.is_joint:
            imputed = values.pop("drawn")
            square = imputed.square()
        else:
            values |= process.given(deviations * model.layout.known).for_state(variance)
            # Single draws of these would add noise to the exposure, and so bias the effect toward zero.
            means = (state["mean_trend"], state["mean_censored"])
            mean_trend, known = self._at_means.of(means, lambda: model.detrended(*(mean[:, :1] for mean in means)))
            law = process.given(known).log_law(variance, mean_trend)
            imputed, square = model.moments(*law)
            values |= self.basis.expectations(*law)
        return values | {"imputed": imputed, "moments": torch.stack([imputed, square], 2)}

    def censored_conditional(
        self, days: Neighbourhood, process: Autoregression, trend: Tensor, deviations: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, SD and upper limit in ε_t | rest ~ N(ε_t - (Qε)_t / Q_tt, σ² / Q_tt), truncated above.

        The limit is the log of the detection limit, less the trend. The mean does not depend on ε_t.
        """
        pull, precision = days.product(process.band, deviations)
        limit = take(self.model.log_readings, days.days) - take(trend, days.days)
        return take(deviations, days.days) - pull / precision, (take(variance, days.sites) / precision).sqrt(), limit

    def _drawn(self, process: Autoregression, known: Tensor, variance: Tensor, generator: Generator) -> Tensor:
        """Every day's ε, with a draw of ε_m | ε_o, σ²."""
        missing = self.model.layout.missing
        noise = random.normal((*known.shape[:2], *missing.shape), generator)
        return put_(known.clone(), missing, process.given(known).missing(variance, noise))
