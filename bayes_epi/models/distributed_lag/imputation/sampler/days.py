"""In the joint model, the missing days given the outcome.

    p(ε_ct | rest) ∝ p(counts that day t touches | X_ct) N(ε_ct; ε_ct - (Qε)_t / Q_tt, σ_c² / Q_tt)

The normal is the autoregression's conditional given the other days, whose precision is Q / σ_c². Its mean does not
depend on ε_ct. As in Caffo et al., §5.1, that normal is the proposal, so the counts alone decide acceptance. Days
further apart than both the lags and the order are independent, so a few passes reach them all.

A day touches the counts of every stratum at its site. At lag l it changes their log means by Σ_k ΔB_k θ_kl, where ΔB
is the change in the response's basis. Matched sets would couple the days, so their rates are drawn first (`set_rates`).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from bayes_epi.engine.block import Block, State, Step
from bayes_epi.engine.last_result import LastResult
from bayes_epi.engine.sites import site_stream
from bayes_epi.kernels.delayed_acceptance import there_and_back
from bayes_epi.models.distributed_lag.imputation.data.day_index import Neighbourhood, put_, take
from bayes_epi.models.distributed_lag.imputation.sampler.autoregression_block import SCOPE
from bayes_epi.models.distributed_lag.imputation.sampler.exposure import Autoregression
from bayes_epi.models.distributed_lag.imputation.sampler.imputed import ImputedExposure
from bayes_epi.models.distributed_lag.imputation.sampler.likelihood import OutcomeLikelihood
from bayes_epi.models.distributed_lag.imputation.sampler.set_rates import given_rates, rate_shapes
from bayes_epi.ops import random
from bayes_epi.ops.linalg import squared_norm, where_batch
from bayes_epi.parts.families import Family
from bayes_epi.parts.families.matched import MatchedPoisson


@dataclass(frozen=True)
class Pass:
    """Missing days that are independent given the others, and the counts that each one touches."""

    days: Neighbourhood
    series: Tensor  # [stratum, 1, day]
    touched: Tensor  # [stratum, lag, day]: a stratum that the site lacks points at a margin, where no count is
    curve_places: Tensor  # [stratum, lag, day]: into the series' curves
    counts: Tensor  # [replicate, 1, stratum, lag, day]


class MissingDays(Block):
    name, moved_keys = "days", ("imputed",)

    def __init__(self, exposure: ImputedExposure, health: OutcomeLikelihood) -> None:
        self.exposure, self.model, self.health = exposure, exposure.model, health
        self._given_trend = LastResult[tuple[Tensor, Tensor]]()
        counts = pad(health.family.outcome, (health.margin, health.margin))
        layout, lags = self.model.layout, torch.tensor(exposure.basis.term.lags.days, device=counts.device)[:, None]
        self.passes, length = [], layout.shape[1]
        for days in layout.passes(layout.is_missing, max(layout.order + 1, len(lags))):
            members = health.sites.members[:, None, days.sites]
            exists = members < len(health.sites)
            series, touched = members * exists, (members * length + days.days % length + lags) * exists
            self.passes.append(Pass(days, series, touched, series * len(lags) + lags - lags[0], take(counts, touched)))

    def step(self, state: State, generator: Generator) -> Step:
        if not self.passes:
            return Step({"imputed": state["imputed"]})
        model, inputs = self.model, (state["trend"], state["censored"])
        trend, known = self._given_trend.of(inputs, lambda: model.detrended(*inputs))
        process, deviations = (
            model.at(state[f"{SCOPE}site_effects"]),
            model.with_missing(known, trend, state["imputed"]),
        )
        moved, rate = self.move(process, (trend, deviations), state["variance"].sqrt(), state, site_stream(generator))
        return Step({"imputed": model.natural(trend, take(moved, model.layout.missing))}, {"days": rate})

    def move(
        self, process: Autoregression, series: tuple[Tensor, Tensor], sd: Tensor, state: State, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """From the trend and the deviations, new deviations and the acceptance probability of each chain.

        Under the profile likelihood (equation 3), the sweep holds the nuisance b at a draw from N(b̂, I), where b̂ is
        its best fit. The whole sweep is then accepted on the change in `_correction`.
        """
        (trend, deviations), health, counts = series, self.health, self.health.of_one(self.exposure, state)
        curves = [curve.contiguous() for curve in self.exposure.basis.term.lag_curves(counts.effects).unbind(-2)]
        family, before = counts.health.family, counts.exposure_change(state["imputed"])
        if health.kind == "full":
            fitted = self.fitted(family, health.change(before, counts.nuisance), generator)
            return self._sweep(self.passes, process, series, sd, curves, fitted, generator)
        # A profile couples all days. So sweep under nuisance drawn about its best fit, which is nearly the same
        # target, and correct by delayed acceptance.
        best = health.best_nuisance(family, before, counts.nuisance)
        nuisance = best + random.normal(best.shape, generator)
        fitted = self.fitted(family, health.change(before, nuisance), generator)
        moved, rate = self._sweep(there_and_back(self.passes), process, series, sd, curves, fitted, generator)
        after = counts.exposure_change(self.model.natural(trend, take(moved, self.model.layout.missing)))
        log_ratio = self._correction(family, after, health.best_nuisance(family, after, best), nuisance)
        accepted, probability = random.accept(log_ratio - self._correction(family, before, best, nuisance), generator)
        return where_batch(accepted, moved, deviations), rate * probability.mean(-1)

    def log_ratio(
        self, one: Pass, curves: Sequence[Tensor], fitted: Family, rise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For each day's ΔB `[..., k, day]`: the counts' log likelihood ratio, their means, and the δ of those.

        `curves` has each θ_k as `[..., series, lag]`.
        """
        rises = rise[..., None, None, :].unbind(2)
        change = take(curves[0], one.curve_places).mul_(rises[0])
        for curve, own_rise in zip(curves[1:], rises[1:], strict=True):
            change.addcmul_(take(curve, one.curve_places), own_rise)
        mean, dispersion = take(fitted.baseline, one.touched), take(fitted.dispersion, one.series)
        touched = replace(fitted, outcome=one.counts, baseline=mean, dispersion=dispersion)
        return touched.log_kernel(change).flatten(2, 3).sum(2), mean, change

    def fitted(self, family: Family, change: Tensor, generator: Generator) -> Family:
        """Independent counts at the change δ. Their means have the exposure's margins, and `_sweep` updates them."""
        moved = family.moved(change)
        if isinstance(moved, MatchedPoisson):
            moved = given_rates(moved, random.gamma(rate_shapes(moved), generator))
        return replace(moved, baseline=pad(moved.baseline, (self.health.margin, self.health.margin)).contiguous())

    def _sweep(
        self,
        passes: list[Pass],
        process: Autoregression,
        series: tuple[Tensor, Tensor],
        sd: Tensor,
        curves: Sequence[Tensor],
        fitted: Family,
        generator: Generator,
    ) -> tuple[Tensor, Tensor]:
        """One Metropolis-Hastings update of each missing day, a pass at a time."""
        trend, deviations, rates = series[0], series[1].clone(), []
        for one in passes:
            present, (pull, precision) = take(deviations, one.days.days), one.days.product(process.band, deviations)
            noise = random.normal(present.shape, generator).mul_(take(sd, one.days.sites))
            proposed = present - pull / precision + noise * precision.rsqrt()
            level = take(trend, one.days.days).exp_()
            rise = self.exposure.basis.rise(one.days.sites, level, present.exp(), proposed.exp())
            log_ratio, mean, change = self.log_ratio(one, curves, fitted, rise)
            accepted, probability = random.accept(log_ratio, generator)
            put_(deviations, one.days.days, proposed.where(accepted, present))
            put_(fitted.baseline, one.touched, change.masked_fill_(~accepted[..., None, None, :], 0).exp_().mul_(mean))
            rates.append(probability)
        return deviations, torch.cat(rates, -1).mean(-1)

    def _correction(self, family: Family, exposure_change: Tensor, best: Tensor, nuisance: Tensor) -> Tensor:
        """ℓ(b̂) + log N(b; b̂, I) - ℓ(b): the log of the target with b added, over the density that the sweep keeps."""
        profile, full = (family.log_likelihood(self.health.change(exposure_change, b)) for b in (best, nuisance))
        return self.health.sites.total(profile - squared_norm((nuisance - best) * self.health.kept) / 2 - full)
