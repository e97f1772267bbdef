"""One candidate's marginal likelihood of the species, by bridge sampling with the contributions integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from bayes_epi.config.sampler import SamplerSettings
from bayes_epi.engine.block import State
from bayes_epi.engine.run import Run
from bayes_epi.engine.stages import complete_stage
from bayes_epi.engine.stopping import has_converged
from bayes_epi.engine.target import Quantity, Target
from bayes_epi.kernels.bridge import NormalProposal, bridge
from bayes_epi.models.sources.sampler.coordinates import Coordinates, parameters
from bayes_epi.models.sources.sampler.likelihood import log_likelihood
from bayes_epi.models.sources.sampler.receptor import Receptor
from bayes_epi.models.sources.sampler.search import Search

CHAINS, WARMUP, FIRST_DRAWS = 8, 100, 400
# In log marginal likelihood: many times the error of an estimate from chains that have not converged.
OUT_OF_REACH = 20
BRIDGE_DRAWS, BRIDGE_STRIDE, PROPOSALS, PARTICLES = 64, 3, 768, 4
CHUNK_VALUES = 400_000
# The marginal likelihood is also found with the profiles' prior this many times as wide.
WIDTHS = {"third": 1 / 3, "triple": 3.0, "tenfold": 10.0}
# Reweighting to another prior is not trusted on fewer effective draws.
LEAST_REWEIGHTED = 20


@dataclass(frozen=True)
class MarginalLikelihood:
    """Each `[replicate]`."""

    log_marginal: Tensor
    error: Tensor
    at_widths: dict[str, Tensor]
    r_hat: Tensor
    ess: Tensor
    converged: Tensor


class _Candidate(Target):
    def __init__(self, receptor: Receptor, found: Search) -> None:
        self.receptor, self.found, self.blocks = receptor, found, list(receptor.blocks.values())
        sources, species = (range(size) for size in receptor.profiles.free.shape[-2:])
        self.quantities = [Quantity("profile", {"k": sources, "j": species}), Quantity("noise_sd", {"j": species})]
        self.quantities += [Quantity(name, role="stored") for name in ("loadings", "others")]

    def initial_state(self, chains: int, generator: Generator) -> State:
        return self.found.starts(chains)

    def record(self, state: State) -> State:
        loadings, others = parameters(self.receptor, state)
        return self.receptor.results(state) | {"loadings": loadings, "others": others}


def weigh_all(
    candidates: Mapping[str, tuple[Receptor, Search]], seed: int, most_draws: int
) -> list[MarginalLikelihood]:
    """The marginal likelihood of each candidate, for one data set.

    A candidate with too many sources may never converge, so only a contender gets every draw.
    """
    first = [weigh(*each, seed, min(FIRST_DRAWS, most_draws), f"candidate_{name}") for name, each in candidates.items()]
    best = max(float(found.log_marginal.nan_to_num(-torch.inf)) for found in first)
    return [
        found
        if most_draws <= FIRST_DRAWS or found.converged or found.log_marginal < best - OUT_OF_REACH
        else weigh(*each, seed, most_draws, f"contender_{name}")
        for (name, each), found in zip(candidates.items(), first, strict=True)
    ]


@torch.no_grad()
def weigh(receptor: Receptor, found: Search, seed: int, most_draws: int, stage: str = "") -> MarginalLikelihood:
    """Estimates log p(X | candidate). Draws until convergence shape the proposal, and later ones enter the bridge."""
    receptor = receptor.species_alone()
    settings = SamplerSettings(chains=CHAINS, warmup=WARMUP, max_draws=most_draws, seed=seed)
    run = complete_stage(stage, Run(_Candidate(receptor, found), settings, receptor.readings.values.device))
    loadings, others = (run.draws[name].flatten(-2).mT for name in ("loadings", "others"))
    coordinates = Coordinates(receptor, loadings.mean(1, keepdim=True))
    proposal, scale = NormalProposal.fitted(coordinates.of(loadings, others)), receptor.profiles.scale

    def log_ratio(points: Tensor, likelihood: Tensor) -> Tensor:
        return likelihood + coordinates.log_prior(coordinates.state_at(points), scale) - proposal.log_density(points)

    points, likelihood = _further_draws(run, coordinates)
    proposed = proposal.draw(PROPOSALS, run.generator)
    chunks = proposed.split(max(CHUNK_VALUES // receptor.readings.values.numel(), 1), 1)
    estimates = [log_likelihood(receptor, coordinates.state_at(part), PARTICLES, run.generator) for part in chunks]
    at_posterior = log_ratio(points, likelihood).unflatten(1, (CHAINS, -1))
    estimate, error = bridge(at_posterior, log_ratio(proposed, torch.cat(estimates, 1)))
    widths = {name: estimate + _reweighted(coordinates, points, width) for name, width in WIDTHS.items()}
    checks = run.diagnostics
    ess = checks["ess_bulk"].minimum(checks["ess_tail"]).amin(-1)
    return MarginalLikelihood(estimate, error, widths, checks["r_hat"].amax(-1), ess, has_converged(checks).all(-1))


def _further_draws(run: Run, coordinates: Coordinates) -> tuple[Tensor, Tensor]:
    """Points `[replicate, chain × draw, coordinate]`, and the likelihood at each."""
    receptor, points, likelihoods = coordinates.receptor, [], []
    for _ in range(BRIDGE_DRAWS):
        for _ in range(BRIDGE_STRIDE):
            run.chains.sweep(run.generator)
        points.append(coordinates.of(*parameters(receptor, run.chains.state)))
        likelihoods.append(log_likelihood(receptor, run.chains.state, PARTICLES, run.generator, own=True))
    return torch.stack(points, 2).flatten(1, 2), torch.stack(likelihoods, 2).flatten(1)


def _reweighted(coordinates: Coordinates, points: Tensor, width: float) -> Tensor:
    """The change in log p(X) with the profiles' prior `width` times as wide: log E[new prior / old prior | X]."""
    state, scale = coordinates.state_at(points), coordinates.receptor.profiles.scale
    log_weights = coordinates.log_prior(state, width * scale) - coordinates.log_prior(state, scale)
    change = log_weights.logsumexp(-1) - log_weights.new_tensor(log_weights.shape[-1]).log()
    return change.where(log_weights.softmax(-1).square().sum(-1) < 1 / LEAST_REWEIGHTED, torch.nan)
