"""The multi-centre model of Crooks et al. (2008), as a target for the engine. For person j at centre i,

    y_ij ~ N(x_ijᵀ β_i, 1 / κ_i),    κ_i ~ Gamma(γ_κ, δ_κ)
    β_ik ~ N(Σ_t z_it α_kt, τ_k²)
    P_ij = V_ij exp(σ_ij ε_ij),    σ_ij = M s_ij / V_ij,    ε_ij ~ N(0, 1)

x_ij holds the confounders, and the true exposure P_ij in the column of the person's subgroup. V is the kriged exposure,
s its SD, M the error multiplier, and z_i the centre's covariates.

The symbols, and the sections that the blocks cite, are those of the course notes Air Pollution Epidemiology (R.L.S.
2009), whose §4.4 states this model. Their ψ_k is 1 / τ_k², and their u_ij is σ_ij², which they print as s² / V. By
default τ_k is half-normal here, where they give ψ_k a gamma prior.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations, cycle, islice

import numpy as np
import torch
from torch import Generator, Tensor

from bayes_epi.data.sites import SiteDesign
from bayes_epi.engine.block import Block, State
from bayes_epi.engine.distributed.site_share import WHOLE, SiteShare
from bayes_epi.engine.schema import Variable
from bayes_epi.engine.sites import site_stream
from bayes_epi.engine.target import Quantity
from bayes_epi.models.base import Model
from bayes_epi.models.multicentre.data.chunks import Chunks
from bayes_epi.models.multicentre.sampler.coefficient_block import CoefficientBlock, CoefficientPrior
from bayes_epi.models.multicentre.sampler.exposure_block import ExposureBlock
from bayes_epi.models.multicentre.sampler.precision_block import PrecisionBlock, shape_and_rate
from bayes_epi.models.multicentre.sampler.rescaling_block import RescalingBlock
from bayes_epi.models.multicentre.settings import MulticentreSettings
from bayes_epi.ops import random
from bayes_epi.ops.two_level import Normal, moments

# Successive chains start with every uncertain exposure multiplied by these.
START_FACTORS = (1, 0.2, 5, 25)
STATE = (
    Variable("national", "covariate term", "α"),
    Variable("national_root", "national national", "the Cholesky factor L of the flattened α's conditional precision"),
    Variable("national_scaled_mean", "national", "Lᵀ times its conditional mean"),
    Variable("log_spread", "term", "log τ"),
    Variable("site_raw", "site term", "(β_i - its mean) / τ"),
    Variable("site_coefficients", "site term", "β_i"),
    Variable("slope_mean", "site subgroup", "the conditional mean of β_i's slopes of exposure"),
    Variable("slope_sd", "site subgroup", "their conditional SD"),
    Variable("precision", "site", "κ_i"),
    Variable("precision_position", "gamma", "log γ_κ and log(δ_κ / γ_κ)"),
    Variable("exposure_noise", "chunk person", "ε"),
    Variable("exposure_products", "site subgroup product", "P's sums of products with confounders, outcome and itself"),
    Variable("exposure.width", "", "how much the next move of ε widens the normal that it proposes from"),
    Variable("exposure.step", "chunk", "the size of that move"),
    Variable("exposure.mean", "chunk person", "of ε in warm-up"),
    Variable("exposure.variance", "chunk person", "the same"),
    Variable("rescale_all.step", "", "the SD of a move of every log slope"),
    Variable("rescale_sites.step", "site", "the same for one centre's"),
    Variable("spreads.spacing", "term", "of the lattice on which log τ moves"),
    Variable("precisions.spacing", "gamma", "the same for γ_κ and δ_κ"),
)


class MulticentreModel(Model):
    """Several error multipliers run side by side on the replicate axis, and are recorded as a last axis."""

    state_schema = STATE

    def __init__(
        self,
        settings: MulticentreSettings,
        chunks: Chunks,
        labels: Mapping[str, Sequence[str]],
        covariates: SiteDesign,
        prior: CoefficientPrior,
        variance_unit: float,
        centres: Tensor,
        share: SiteShare = WHOLE,
    ) -> None:
        """`labels` names each `site`, `subgroup` and `term`. `centres` is what was taken off each confounder."""
        self.settings, self.chunks, self.labels, self.covariates = settings, chunks, labels, covariates
        self.prior, self.variance_unit, self._centres = prior, variance_unit, centres
        self.site_share = share
        self.log_sd = chunks.outcome.new_tensor(settings.error_multiplier)[:, None, None, None] * chunks.relative_sd
        self.coefficients = CoefficientBlock(chunks, share.cut(covariates.columns), prior, share)
        self.precisions = PrecisionBlock(chunks, settings.prior.precision_parameters, variance_unit, share)
        self.exposures = ExposureBlock(chunks, self.log_sd)
        self.rescaling = RescalingBlock(self.exposures, share.cut(covariates.columns), prior, share)
        self.blocks = self._blocks()
        self._pairs = torch.triu_indices(chunks.subgroups, chunks.subgroups, 1, device=centres.device)
        self.quantities = self._quantities()

    def initial_state(self, chains: int, generator: Generator) -> State:
        """Chains start with the exposures scaled as in §4.8, and the other parameters at random."""
        batch = (max(len(self.log_sd), len(self.chunks.outcome)), chains)
        factors = self.log_sd.new_tensor(list(islice(cycle(START_FACTORS), chains)))[:, None, None]
        noise = (factors.log() / self.log_sd).where(self.log_sd > 0, 0).expand(*batch, -1, -1)
        position = random.normal((*batch, 2), generator) + noise.new_tensor([1, math.log(self.variance_unit)])
        scatter = random.normal((*batch, self.chunks.sites), site_stream(generator))
        state = {
            "exposure_noise": noise,
            "exposure_products": self.chunks.exposure_products(self.exposures.exposure(noise)),
            "precision_position": position,
            "precision": (scatter - position[..., 1:]).exp(),
            "log_spread": self.prior.scale.log() + random.normal((*batch, self.chunks.terms), generator) - 2,
        }
        return state | self.coefficients.step(state | self.coefficients.start(state), generator).values

    def record(self, state: State) -> State:
        parts = (state["national"], state["log_spread"].exp(), state["site_coefficients"], state["precision"])
        values = self.describe(*parts, *shape_and_rate(state["precision_position"]))
        return {name: self._by_multiplier(value) for name, value in values.items()}

    def describe(
        self, national: Tensor, spread: Tensor, sites: Tensor, precision: Tensor, shape: Tensor, rate: Tensor
    ) -> State:
        """The quantities in the user's units, from α, τ, β, κ, γ_κ and δ_κ."""
        return self._shared(national) | {
            "site_sd": self._slopes(spread),
            "coefficient_site_sd": spread[..., : -self.chunks.subgroups],
            "site_effect": self._slopes(sites),
            "residual_sd": precision.rsqrt(),
            "precision_shape": shape,
            "precision_rate": rate,
        }

    def conditionals(self, state: State) -> dict[str, tuple[Tensor, Tensor]]:
        """The means and SDs of the normals from which α and the slopes were drawn, to be averaged as in §4.7."""
        national = Normal(state["national_root"], state["national_scaled_mean"]).expansion()
        known = {name: moments(v) for name, v in self._shared(national.unflatten(-1, (-1, self.chunks.terms))).items()}
        known["site_effect"] = self._slopes(state["slope_mean"]), self._slopes(state["slope_sd"])
        return {name: (self._by_multiplier(mean), self._by_multiplier(sd)) for name, (mean, sd) in known.items()}

    def site_lengths(self) -> dict[str, np.ndarray | None]:
        return {"site": None, "chunk": self.chunks.site.bincount().cpu().numpy()}

    def joint(self) -> State:
        from bayes_epi.models.multicentre.joint import multicentre_joint  # Pyro is slow to import

        design, given = self.covariates.columns[0, 0], self.settings.prior.precision_parameters
        log_sd = self.log_sd[0, 0]  # of the first error multiplier
        return self.describe(*multicentre_joint(self.chunks, design, self.prior, given, self.variance_unit, log_sd))

    def joint_values(self, state: State) -> State:
        shape, rate = shape_and_rate(state["precision_position"])
        spread = state["log_spread"].exp()
        values = {"national_scaled": state["national"] / self.prior.scale, "shape": shape, "rate": rate}
        values |= {"coefficient_precision": spread**-2} if self.prior.precision else {"spread": spread}
        return values | {name: state[name] for name in ("site_raw", "precision", "exposure_noise")}

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [self.coefficients, self.precisions]
        if not self.site_share.any(self.log_sd.any()):
            return blocks
        return [*blocks, self.exposures, *([self.rescaling] if self.rescaling.is_worthwhile else [])]

    def _slopes(self, coefficients: Tensor) -> Tensor:
        slopes = self.settings.increment * coefficients[..., -self.chunks.subgroups :]
        return slopes if self.settings.data.subgroup else slopes[..., 0]

    def _shared(self, national: Tensor) -> State:
        """All that is linear in α. With covariates, an effect is that of a centre with their mean values."""
        average = self.covariates.average(national)
        values = {"effect": self._slopes(average)}
        if self.chunks.subgroups > 1:
            values["effect_difference"] = values["effect"][..., self._pairs[0]] - values["effect"][..., self._pairs[1]]
        coefficients = self.covariates.coefficients(national) if self.covariates.names else average
        if self.covariates.names:
            values["effect_coefficient"] = self._slopes(coefficients)
        confounders = coefficients[..., : -self.chunks.subgroups]
        intercept = confounders[..., :1] - (confounders * self._centres).sum(-1, keepdim=True)
        return values | {"coefficient": torch.cat([intercept, confounders[..., 1:]], -1)}

    def _by_multiplier(self, value: Tensor) -> Tensor:
        return value.movedim(0, -1)[None] if len(self.log_sd) > 1 else value

    def _quantities(self) -> list[Quantity]:
        site, term = {"site": self.labels["site"]}, {"term": self.labels["term"]}
        group = {"subgroup": self.labels["subgroup"]} if self.settings.data.subgroup else {}
        covariate = {"covariate": self.covariates.names} if self.covariates.names else {}
        pairs = [" - ".join(pair) for pair in combinations(self.labels["subgroup"], 2)]
        last = {"error_multiplier": self.settings.multiplier_labels} if len(self.log_sd) > 1 else {}
        return [
            Quantity("effect", group | last),
            *([Quantity("effect_difference", {"subgroup_pair": pairs} | last)] if pairs else []),
            *([Quantity("effect_coefficient", covariate | group | last)] if covariate else []),
            Quantity("site_sd", group | last),
            Quantity("precision_shape", last),
            Quantity("precision_rate", last, "reported"),
            Quantity("coefficient", covariate | term | last, "reported"),
            Quantity("coefficient_site_sd", term | last, "reported"),
            Quantity("site_effect", site | group | last, "reported"),
            Quantity("residual_sd", site | last, "reported"),
        ]
