"""Each person's true exposure, P = V exp(σ ε), where ε is standard normal and σ = M s / V."""

import torch
from torch import Generator, Tensor

from bayes_epi.engine.block import Block, State, Step
from bayes_epi.engine.sites import site_stream
from bayes_epi.engine.warmup import WarmupPhase, tune_step
from bayes_epi.models.multicentre.data.chunks import Chunks
from bayes_epi.ops import random
from bayes_epi.ops.moments import updated_mean

ACCEPTANCE_GOAL = 0.4
# The normal that proposes is a little wider than the one that was learned, and in some sweeps far wider. Otherwise an ε
# out in a tail would feel no pull back.
USUAL, WIDE, WIDE_SHARE = 1.15, 3, 0.15
# In each window of warm-up, what was learned before counts as this many sweeps.
MEMORY = 5


class ExposureBlock(Block):
    """A Metropolis-Hastings move of each person's ε, all at once. The target is the f of §4.4, written in ε:

        p(ε_ij | rest) ∝ exp(-κ_i (y_ij - x_ijᵀ β_i)² / 2) N(ε_ij; 0, 1)

    §4.4 proposes by a uniform random walk on log P. Here the proposal is Crank-Nicolson's with the step h:

        z = (ε - m) / (w √v),    z′ ~ N(√(1 - h²) z, h²)

    m and v are the person's mean and variance of ε in warm-up, and w is `exposure.width`. So ε′ is a fresh draw from
    near its posterior, even for someone whose outcome calls for an exposure far out in the prior's tail.
    """

    name, moved_keys = "exposure", ("exposure_noise", "exposure_products", "exposure.width")

    def __init__(self, chunks: Chunks, log_sd: Tensor) -> None:
        self.chunks, self.log_sd = chunks, log_sd
        self._people = chunks.confounders[..., 0]

    def exposure(self, noise: Tensor) -> Tensor:
        """P = V exp(σ ε)."""
        return (self.log_sd * noise).exp_() * self.chunks.exposure

    def start(self, state: State) -> State:
        ones = torch.ones_like(state["exposure_noise"])
        tuning = {"exposure.step": ones[..., 0], "exposure.width": WIDE * ones[..., 0, 0]}
        return tuning | {"exposure.mean": 0 * ones, "exposure.variance": ones}

    def step(self, state: State, generator: Generator) -> Step:
        noise, (residuals, slopes) = state["exposure_noise"], self.standardised(state)
        mean = state["exposure.mean"]
        sd = state["exposure.variance"].sqrt().mul_(state["exposure.width"][..., None, None])
        score = (noise - mean).div_(sd)
        new_score = random.refresh(score, state["exposure.step"], site_stream(generator))
        proposal = mean.addcmul(sd, new_score)
        here, there = self.exposure(noise), self.exposure(proposal)
        log_ratio = log_likelihood(residuals, slopes, there).sub_(log_likelihood(residuals, slopes, here))
        for term, weight in ((proposal, -0.5), (noise, 0.5), (new_score, 0.5), (score, -0.5)):
            log_ratio.addcmul_(term, term, value=weight)
        is_wide = random.uniform(noise.shape[:2], generator) < WIDE_SHARE
        accepted, probability = random.accept(log_ratio, site_stream(generator))
        values = {
            "exposure_noise": proposal.where(accepted, noise),
            "exposure.width": USUAL + (WIDE - USUAL) * is_wide.double(),
            "exposure_products": self.chunks.exposure_products(there.where(accepted, here)),
        }
        return Step(values, {self.name: probability.mul_(self._people).sum(-1) / self._people.sum(-1)})

    def standardised(self, state: State) -> tuple[Tensor, Tensor]:
        """Each person's outcome less the confounders' part, and their slope on P, both times √κ_i."""
        residuals, slopes = self.chunks.partial_residuals(state["site_coefficients"])
        scale = state["precision"].sqrt()[..., self.chunks.site, None]
        return residuals.mul_(scale), slopes * scale

    def adapt(self, state: State, step: Step, phase: WarmupPhase) -> State:
        size = tune_step(state["exposure.step"], step.acceptance[self.name], ACCEPTANCE_GOAL, phase, 1)
        noise, mean, count = state["exposure_noise"], state["exposure.mean"], phase.age + MEMORY
        squares = (noise - mean).square_().mean(1, keepdim=True)
        return {
            "exposure.step": size,
            "exposure.mean": updated_mean(mean, noise.mean(1, keepdim=True), count),
            "exposure.variance": updated_mean(state["exposure.variance"], squares, count),
        }


def log_likelihood(residuals: Tensor, slopes: Tensor, exposure: Tensor) -> Tensor:
    """-κ_i (y_ij - x_ijᵀ β_i)² / 2 at these exposures, from what `standardised` gives."""
    return residuals.addcmul(slopes, exposure, value=-1).square_().mul_(-0.5)
