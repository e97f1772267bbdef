"""Slopes and true exposures moved together, for when the exposure's error is much of the outcome's variance.

A person whose outcome says much of their exposure fixes the product of slope and P. Updated in turn, each then holds
the other back. So this move multiplies a slope by exp(δ), and each P by exp(-w δ). The weight w is the share of ε's
prior variance that the outcome takes away, as warm-up found it. That makes this the direction in which the posterior is
widest (partial non-centring: Papaspiliopoulos, Roberts and Sköld 2007). The intercept takes up the change in the mean.

The map for -δ undoes that for δ, and its Jacobian is exp(δ) for each slope that it multiplies.
"""

import torch
from torch import Generator, Tensor

from bayes_epi.engine.block import Block, State, Step
from bayes_epi.engine.sites import ALL_SITES, SiteSums, site_stream
from bayes_epi.engine.warmup import WarmupPhase, tune_step
from bayes_epi.kernels.metropolis import choose
from bayes_epi.models.multicentre.sampler.coefficient_block import CoefficientPrior
from bayes_epi.models.multicentre.sampler.exposure_block import ExposureBlock, log_likelihood
from bayes_epi.ops import random
from bayes_epi.ops.linalg import diagonal, matmul, matvec, squared_norm

ACCEPTANCE_GOAL, FIRST_STEP = 0.4, 0.1
# The block doubles the cost of a sweep. It pays once the error's share of the outcome's variance is about this.
LEAST_SHARE = 0.05
_PERSONAL = ("exposure_noise", "exposure")


class RescalingBlock(Block):
    """Metropolis moves of that kind: one of all centres together with α and τ, and then one of each centre alone."""

    name = "rescaling"
    moved_keys = ("national", "log_spread", "site_raw", "site_coefficients", "exposure_noise", "exposure_products")

    def __init__(
        self, exposures: ExposureBlock, design: Tensor, prior: CoefficientPrior, over_sites: SiteSums = ALL_SITES
    ) -> None:
        self.exposures, self.chunks, self.prior, self._over_sites = exposures, exposures.chunks, prior, over_sites
        self.design, self._people = design[0, 0], over_sites.sum(exposures.chunks.sizes.sum(-1))

    @property
    def is_worthwhile(self) -> bool:
        """By one regression of everyone on V, in any replicate. The error of P is taken as V σ exp(σ²)."""
        chunks, log_sd, total = self.chunks, self.exposures.log_sd, self._over_sites.sum
        products, with_outcome, squares = (
            total(part.sum(2)) for part in chunks.cross_products(chunks.exposure_products(chunks.exposure))
        )
        scale = diagonal(products).clamp(min=1e-300).rsqrt()
        fit = scale * matvec(torch.linalg.pinv(scale[..., None] * products * scale[..., None, :]), scale * with_outcome)
        slopes = chunks.slopes(fit[..., None, :].expand(-1, -1, chunks.sites, -1))
        error = total((slopes * chunks.exposure * log_sd * log_sd.square().exp()).square().sum((-2, -1)))
        return bool((error > LEAST_SHARE * (squares - (fit * with_outcome).sum(-1))).any())

    def start(self, state: State) -> State:
        steps = torch.full_like(state["precision"], FIRST_STEP)
        return {"rescale_all.step": steps[..., 0], "rescale_sites.step": steps}

    def step(self, state: State, generator: Generator) -> Step:
        here, chunks = self.point(state), self.chunks
        size, groups = state["rescale_all.step"], chunks.subgroups
        there, log_ratio = self.all_rescaled(here, size[..., None] * random.normal((*size.shape, groups), generator))
        accepted, overall = random.accept(log_ratio, generator)
        here, failed = here | choose(accepted, there, here), log_ratio.isnan()

        size, generator = state["rescale_sites.step"], site_stream(generator)
        there, log_ratio = self.sites_rescaled(here, size[..., None] * random.normal((*size.shape, groups), generator))
        accepted, by_site = random.accept(log_ratio, generator)
        here |= choose(accepted[..., chunks.site], {key: there.pop(key) for key in _PERSONAL}, here)
        here |= choose(accepted, there, here)
        here["exposure_products"] = chunks.exposure_products(here["exposure"])
        rates = {"rescale_all": overall, "rescale_sites": by_site}
        return Step({key: here[key] for key in self.moved_keys}, rates, failed | log_ratio.isnan().any(-1))

    def adapt(self, state: State, step: Step, phase: WarmupPhase) -> State:
        return {
            f"{move}.step": tune_step(state[f"{move}.step"], rate, ACCEPTANCE_GOAL, phase, 1)
            for move, rate in step.acceptance.items()
        }

    def point(self, state: State) -> State:
        """The state, with the exposures, each ε's change for a unit of δ, and each centre's density of its people."""
        log_sd = self.exposures.log_sd
        drift = ((1 - state["exposure.variance"]).clamp_(min=0) / log_sd).where(log_sd > 0, 0)
        point = state | {"exposure": self.exposures.exposure(state["exposure_noise"]), "drift": drift}
        return point | {"density": self._density(point)}

    def all_rescaled(self, here: State, change: Tensor) -> tuple[State, Tensor]:
        """For each subgroup's δ: the new values, which hold `site_raw`, and the log of their Metropolis ratio."""
        there, rise = self._with_slopes(here, change[..., None, :].expand(-1, -1, self.chunks.sites, -1))
        fall, change = self._over_sites.sum(rise.sum(-1)) / self._people, self._on_slopes(change)
        there["site_coefficients"][..., 0] -= fall[..., None] * self.design[:, 0]
        there["log_spread"] = here["log_spread"] + change
        there["national"] = here["national"] * change.exp()[..., None, :]
        there["national"][..., 0, 0] -= fall
        there["density"] = self._density(here | there)
        people = self._over_sites.sum((there["density"] - here["density"]).sum(-1))
        return there, people + self._log_prior(there) - self._log_prior(here) + self.design.shape[-1] * change.sum(-1)

    def sites_rescaled(self, here: State, change: Tensor) -> tuple[State, Tensor]:
        """The same for each centre's own δ, which holds α and τ."""
        there, rise = self._with_slopes(here, change)
        there["site_coefficients"][..., 0] -= rise / self.chunks.sizes
        departures = there["site_coefficients"] - matmul(self.design, here["national"])
        there["site_raw"] = departures / here["log_spread"].exp()[..., None, :]
        there["density"] = self._density(here | there)
        prior = (squared_norm(here["site_raw"]) - squared_norm(there["site_raw"])) / 2
        return there, there["density"] - here["density"] + prior + change.sum(-1)

    def _with_slopes(self, here: State, change: Tensor) -> tuple[State, Tensor]:
        """New slopes and exposures, and the rise in each centre's sum of their products."""
        chunks = self.chunks
        noise = here["exposure_noise"].addcmul(here["drift"], change[..., chunks.site, chunks.subgroup, None], value=-1)
        there = {"exposure_noise": noise, "exposure": self.exposures.exposure(noise)}
        there["site_coefficients"] = here["site_coefficients"] * self._on_slopes(change).exp()
        return there, self._exposures_part(there) - self._exposures_part(here)

    def _exposures_part(self, point: State) -> Tensor:
        return self.chunks.by_site(self.chunks.slopes(point["site_coefficients"])[..., 0] * point["exposure"].sum(-1))

    def _density(self, point: State) -> Tensor:
        """Each centre's log density of its people's outcomes and ε."""
        outcomes = log_likelihood(*self.exposures.standardised(point), point["exposure"])
        return self.chunks.by_site(outcomes.sum(-1) - squared_norm(point["exposure_noise"]) / 2)

    def _log_prior(self, point: State) -> Tensor:
        national = (self.prior.national_precision * point["national"].square()).sum((-2, -1)) / -2
        slopes = range(self.chunks.terms - self.chunks.subgroups, self.chunks.terms)
        return national + sum(self.prior.log_density(point["log_spread"][..., k, None], k)[..., 0] for k in slopes)

    def _on_slopes(self, change: Tensor) -> Tensor:
        """With zeros for the confounders."""
        return torch.nn.functional.pad(change, (self.chunks.terms - self.chunks.subgroups, 0))
