"""Each site's partial autocorrelations and variance, and their distribution across sites.

With s_c for a site's scores, and its missing days and σ_c² integrated out, the target is

    p(ζ, τ, s | readings, ψ) ∝ p(ζ) p(τ) Π_c N(s_c; ζ, diag τ²) p(readings_c | s_c, ψ_c)

In the joint model the missing days follow s_c, holding their standard normal noise, and each site also has its counts'
likelihood at those days. Caffo et al. (§5.1) update the autoregression given the missing days, so this step is our own.

The exact likelihood is dear. So this is delayed acceptance: a proposal is the end of a short reversible walk under
Vecchia's approximation, and is accepted on the difference between the two likelihoods.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Generator, Tensor

from bayes_epi.engine.block import Block, State, Step, under, within
from bayes_epi.engine.last_result import LastResult
from bayes_epi.engine.schema import Variable, names_of
from bayes_epi.engine.sites import site_stream
from bayes_epi.engine.warmup import WarmupPhase, tune_step
from bayes_epi.kernels.delayed_acceptance import Move, first_stage_walk
from bayes_epi.kernels.metropolis import choose
from bayes_epi.models.distributed_lag.imputation.sampler.exposure import ExposureModel, GivenReadings
from bayes_epi.models.distributed_lag.imputation.sampler.imputed import ImputedExposure
from bayes_epi.models.distributed_lag.imputation.sampler.likelihood import OutcomeLikelihood
from bayes_epi.models.distributed_lag.imputation.sampler.scores import SCORES, ScoreMoves
from bayes_epi.ops import random

SCOPE = "autoregression_"
WALK_ROUNDS, ACCEPTANCE_GOAL = 2, 0.4
# In the joint model, sweeps between its updates. It costs more than all the other blocks together.
JOINT_EVERY = 4
SCORES_STATE = (
    *SCORES,
    Variable("walk.step", "", "the chance that a chain takes each move of the walk"),
    Variable("order.step", "effect", "the size of each order's non-centred move"),
    Variable(
        "laplace_centre", "site effect", "the scores at which the cheap likelihood is expanded", "stand_in_centre"
    ),
    Variable("laplace_root", "site effect effect", "the root of its curvature there", "stand_in_root"),
)
_SCORES = sorted(names_of(SCORES))
_GIVEN_READINGS = ("variance", "variance_noise", "readings_likelihood")


@dataclass(frozen=True)
class ExactScores:
    """The exact likelihood of the scores, given the trend. Its points hold that as `exact`, with what follows them."""

    model: ExposureModel
    known: Tensor

    def at(self, scores: Tensor, variance_noise: Tensor) -> State:
        """Each site's log p(readings | s), and its σ²."""
        return self._point(self.model.at(scores).given(self.known), variance_noise)

    def _point(self, readings: GivenReadings, variance_noise: Tensor) -> State:
        values = readings.for_state(readings.rate / variance_noise)
        return values | {"exact": values["readings_likelihood"]}


@dataclass(frozen=True)
class ExactScoresAndCounts(ExactScores):
    """For the joint model, in which each site adds its counts' log likelihood at the missing days that follow."""

    trend: Tensor
    missing_noise: Tensor
    counts: Callable[[Tensor], Tensor]

    def _point(self, readings: GivenReadings, variance_noise: Tensor) -> State:
        point = super()._point(readings, variance_noise)
        imputed = self.model.natural(self.trend, readings.missing(point["variance"], self.missing_noise))
        return point | {"imputed": imputed, "exact": point["exact"] + self.counts(imputed)}


class AutoregressionBlock(Block):
    """Moves ζ, τ and the scores, which lie under `SCOPE` in the state, and then σ_c².

    σ_c² is `rate / g`, with a fresh g ~ Gamma(posterior_shape, 1), which is its conditional given the readings. In the
    joint model that g is a proposal, accepted site by site together with a second move of the site's scores. That
    second move also serves sites that do not inform ζ and τ, whose own scores are then only approximate.
    """

    name = "autoregression"

    def __init__(self, exposure: ImputedExposure, health: OutcomeLikelihood | None) -> None:
        self.exposure, self.first_fit, self.model, self.health = exposure, exposure.first_fit, exposure.model, health
        self.every = JOINT_EVERY if health else 1
        self._following = ("variance", "imputed") if health else _GIVEN_READINGS
        self.moved_keys = {*self._following, *(SCOPE + key for key in _SCORES)}
        self._given_trend = LastResult[tuple[Tensor, Tensor, ScoreMoves]]()

    def start(self, state: State) -> State:
        steps = torch.ones_like(state[f"{SCOPE}site_prior"])
        laplace = self._laplace_at(self.first_fit.scores, self.first_fit.evidence.root, state)
        return under(SCOPE, laplace | {"walk.step": steps[..., 0], "order.step": steps})

    def restated(self, state: State) -> tuple[ScoreMoves, ExactScores, State, State]:
        """Both likelihoods for the trend as it now stands, and the present point under each."""
        inputs = [state[key] for key in ("trend", "censored", f"{SCOPE}laplace_centre", f"{SCOPE}laplace_root")]
        trend, known, moves = self._given_trend.of(inputs, lambda: self._for_trend(*inputs))
        own = {key: state[SCOPE + key] for key in _SCORES}
        own["likelihood"] = moves.nearby.log_likelihood(own["site_effects"])
        if not self.health:
            point = {key: state[key] for key in _GIVEN_READINGS}
            return moves, ExactScores(self.model, known), own, point | {"exact": point["readings_likelihood"]}
        readings, imputed = self.model.at(own["site_effects"]).given(known), state["imputed"]
        noise = readings.missing_noise(state["variance"], self.model.with_missing(known, trend, imputed))
        counts, point = self.health.of_one(self.exposure, state).log_likelihood, readings.for_state(state["variance"])
        point |= {"imputed": imputed, "exact": point["readings_likelihood"] + counts(imputed)}
        return moves, ExactScoresAndCounts(self.model, known, trend, noise, counts), own, point

    def step(self, state: State, generator: Generator) -> Step:
        moves, exact, own, point = self.restated(state)
        walk = first_stage_walk(self._walk(moves, state), own, state[f"{SCOPE}walk.step"], generator)
        here, there = own | point, walk.values | exact.at(walk.values["site_effects"], point["variance_noise"])
        (log_ratio,) = moves.informing.sums(_excess(there) - _excess(here))
        accepted, probability = random.accept(log_ratio, generator)
        here = choose(accepted, there, here)

        step = Step(here, walk.acceptance | {"walk": probability}, log_ratio.isnan())
        fresh = random.gamma(self.model.posterior_shape.expand_as(here["variance"]), site_stream(generator))
        # The counts may hold a variance back, and a site that informs nothing has not yet met its exact likelihood.
        if self.health or not moves.informing.is_all:
            step = step.then(self._site_by_site(moves, exact, here, fresh, generator))
        else:
            variance = here["variance"] * here["variance_noise"] / fresh
            step = step.then(Step({"variance": variance, "variance_noise": fresh}))
        values = {key: step.values[key] for key in self._following} | {SCOPE + key: step.values[key] for key in _SCORES}
        return Step(values, under(SCOPE, step.acceptance), step.failed)

    def adapt(self, state: State, step: Step, phase: WarmupPhase) -> State:
        """Tunes the moves. At a window's end, the Laplace approximation is centred on the chains' median scores."""
        own, rates = within(SCOPE, state), within(SCOPE, step.acceptance)
        rates["order"] = torch.stack([rates[f"order_{k + 1}"] for k in range(self.model.layout.order)], -1)
        tuning = {
            f"{move}.step": tune_step(own[f"{move}.step"], rates[move], ACCEPTANCE_GOAL, phase, 1)
            for move in ("walk", "order")
        }
        if phase.window_ends:
            _, known = self.model.detrended(state["trend"], state["censored"])
            centre = own["site_effects"].quantile(0.5, 1, keepdim=True)  # not the mean, which may lie between modes
            tuning |= self._laplace_at(centre, self.first_fit.patterns.given(known).laplace(centre).root, state)
        return under(SCOPE, tuning)

    def _walk(self, moves: ScoreMoves, state: State) -> list[Move]:
        """The way there. It comes back by the same moves."""
        sizes = state[f"{SCOPE}order.step"].unbind(-1)
        orders: list[Move] = [partial(moves.non_centred, order, size) for order, size in enumerate(sizes)]
        one_round: list[Move] = [moves.sites, moves.centred, moves.sites, moves.centred, *orders]
        return [*one_round * WALK_ROUNDS, moves.sites]

    def _site_by_site(
        self, moves: ScoreMoves, exact: ExactScores, here: State, variance_noise: Tensor, generator: Generator
    ) -> Step:
        there = moves.sites(here, generator).values
        there |= exact.at(there["site_effects"], variance_noise)
        log_ratio = _excess(there) - _excess(here)
        accepted, probability = random.accept(log_ratio, site_stream(generator))
        values = choose(accepted, {key: value for key, value in there.items() if key != "imputed"}, here)
        if self.health:
            values["imputed"] = there["imputed"].where(self.model.layout.by_block(accepted), here["imputed"])
        return Step(values, {"site_walk": probability}, log_ratio.isnan().any(-1))

    def _for_trend(
        self, coefficients: Tensor, censored: Tensor, centre: Tensor, root: Tensor
    ) -> tuple[Tensor, Tensor, ScoreMoves]:
        trend, known = self.model.detrended(coefficients, censored)
        nearby = self.first_fit.patterns.given(known)
        return trend, known, ScoreMoves(nearby, nearby.laplace(centre[:, :1], root[:, :1]), self.first_fit.informing)

    def _laplace_at(self, centre: Tensor, root: Tensor, state: State) -> State:
        shape = state[f"{SCOPE}site_effects"].shape
        return {"laplace_centre": centre.expand(shape), "laplace_root": root.expand(*shape, -1)}


def _excess(point: State) -> Tensor:
    """Of each site's exact log likelihood over Vecchia's."""
    return point["exact"] - point["likelihood"]
