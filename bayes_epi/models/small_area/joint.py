"""The small-area model's joint density in Pyro, stated plainly and apart from the blocks. Nothing has batch axes."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from bayes_epi.engine.block import State
from bayes_epi.models.small_area.sampler.approximation import Approximation
from bayes_epi.models.small_area.sampler.likelihood import StratumCounts
from bayes_epi.models.small_area.sampler.rates import SampledRates
from bayes_epi.parts.areas.departures import AreaEffects
from bayes_epi.parts.areas.joint import bym2_values, sample_bym2
from bayes_epi.parts.areas.overall import OverallEffects
from bayes_epi.parts.families import NegativeBinomial
from bayes_epi.parts.families.negative_binomial import PRIOR_SCALE
from bayes_epi.parts.pyro_sites import sample_flat, sample_national, sample_structured, structured_values
from bayes_epi.time_series.priors import Priors


def small_area_joint(
    approximation: Approximation, priors: Priors, design: Tensor, rates: SampledRates | None
) -> tuple[State, State]:
    """The parameters under their keys in the state, and the tapered prior's hyperparameters."""
    counts, effects, tapered = approximation.counts, len(priors.is_proper), dict[str, Tensor]()
    national_factor = sample_structured("national_root", priors.national, tapered)
    values = {"national": sample_national(design, effects, design.new_tensor(priors.is_proper)) @ national_factor.T}
    values["site_effects"] = design @ values["national"]
    if isinstance(approximation.effects, AreaEffects):
        values["site_factor"] = sample_structured("site_root", priors.site, tapered)
        departures, share = sample_bym2(approximation.effects.field, design, len(design), effects)
        values |= share | {"site_effects": values["site_effects"] + departures @ values["site_factor"].T}
    # Flat coefficients may be measured from anywhere, and in any units.
    units = approximation.to_confounders[0, 0]
    nuisance = sample_flat("nuisance", design, len(units)) if len(units) else units.new_zeros(0)
    pyro.factor("aliased", -(nuisance * ~units.any(0)).square().sum() / 2)
    if rates:
        scale = design.new_full((len(counts.strata),), PRIOR_SCALE)
        values["overdispersion"] = pyro.sample("multiplier_sd", dist.HalfNormal(scale).to_event(1)).square()
        log_rate = sample_flat("log_rate", design, *rates.has_events.shape[2:])
        pyro.factor("no_events", -(log_rate * ~rates.has_events[0, 0]).square().sum() / 2)
    for index, (stratum, confounders) in enumerate(counts.each(units @ nuisance)):
        chances = _chances(stratum, values["site_effects"] - counts.effects[0, 0], confounders)
        observed, is_day = stratum.counts[0], stratum.baseline[0] > 0
        if rates:
            mean = chances * observed.sum(1, keepdim=True) * log_rate[:, index, None, None].exp()
            family = NegativeBinomial(observed, mean.where(is_day, 1), values["overdispersion"][index])
            pyro.sample(f"counts_{index}", family.distribution(dist).mask(is_day).to_event(3), obs=observed)
        else:  # given its total, a set's counts are multinomial
            pyro.factor(f"counts_{index}", (observed * chances.where(is_day, 1).log()).sum() / stratum.dispersion[0])
    return values, tapered


def small_area_values(effects: OverallEffects, rates: SampledRates | None, state: State) -> State:
    values = {"national_raw": state["national_raw"]} | (
        {"nuisance": state["nuisance"]} if state["nuisance"].numel() else {}
    )
    values |= structured_values("national_root", effects.prior.factor, effects.national_position(state))
    if isinstance(effects, AreaEffects):
        values |= structured_values("site_root", effects.site_prior, effects.site_position(state))
        values |= bym2_values(effects, state)
    return values | ({"log_rate": state["log_rate"]} | rates.overdispersion.joint_values(state) if rates else {})


def _chances(stratum: StratumCounts, effects: Tensor, confounders: Tensor) -> Tensor:
    """`[area, day, set]`: each day's share of its set's mean."""
    own = stratum.columns[0].double().mT.unflatten(1, stratum.counts.shape[-2:])
    columns = torch.cat([own, stratum.date_columns[0][stratum.date[0]]], -1)
    coefficients = torch.cat([effects[stratum.sites], confounders.expand(len(stratum.sites), -1)], -1)
    means = stratum.baseline[0] * torch.einsum("adsc,ac->ads", columns, coefficients).exp()
    totals = means.sum(1, keepdim=True)
    return means / totals.where(totals > 0, 1)
