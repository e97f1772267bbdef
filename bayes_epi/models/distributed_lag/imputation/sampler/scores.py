"""The distribution of the sites' scores, and moves of them all under Vecchia's approximation to their likelihood.

    s_ck ~ N(ζ_k, τ_k²),    ζ_k ~ N(0, MEAN_SD²),    τ_k half-normal with the scale SPREAD_SCALE

That is Caffo et al., §4.1, with a diagonal Σ_α and narrower priors. Every move here is reversible for that prior times
the approximate likelihood. `centred` holds the scores still, which suits a large τ_k. `non_centred` lets them follow,
which suits a small one.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor

from bayes_epi.engine.block import State, Step
from bayes_epi.engine.schema import Variable
from bayes_epi.engine.sites import ALL_SITES, SiteSums, site_stream
from bayes_epi.kernels.delayed_acceptance import second_stage
from bayes_epi.kernels.lattice import lattice_move
from bayes_epi.kernels.multiple_try import pick_and_accept
from bayes_epi.models.distributed_lag.imputation.sampler.vecchia import VecchiaLikelihood
from bayes_epi.ops import random
from bayes_epi.ops.linalg import gram, log_det, matvec, pick
from bayes_epi.ops.transforms import exponential_score
from bayes_epi.ops.two_level import Evidence, Normal, site_conditional

# On Fisher's scale, which has no units: the prior SD of each mean score, and the half-normal scale of its spread.
MEAN_SD, SPREAD_SCALE = 0.3, 0.15
LIKELY_SPREAD = 0.04
# How many scores a site weighs at once, and how much wider than its Laplace approximation some of them lie.
TRIES, WIDENING = 2, 1.8
SCORES = (
    Variable("site_prior", "effect", "the unconstrained position that gives τ"),
    Variable("national", "term effect", "ζ"),
    Variable("site_effects", "site effect", "the scores"),
)


def spread_at(position: Tensor) -> tuple[Tensor, Tensor]:
    """Each τ, and the log density of its position."""
    value, log_jacobian = exponential_score(position)
    return LIKELY_SPREAD * value, log_jacobian - (LIKELY_SPREAD / SPREAD_SCALE * value).square() / 2


def starting_scores(evidence: Evidence, typical: Tensor, chains: int, generator: Generator) -> State:
    """τ from a wide guess, ζ about its `typical` value, and the scores from their approximation given those."""
    replicates, _, sites, order = evidence.value.shape
    position, noise = random.normal((2, replicates, chains, order), generator)
    mean, spread = typical + LIKELY_SPREAD * noise[..., None, :], spread_at(position)[0]
    own_noise = random.normal((replicates, chains, sites, order), site_stream(generator))
    raw = site_conditional(evidence, mean, spread.diag_embed()).at(own_noise)
    return {"site_prior": position, "national": mean, "site_effects": mean + spread[..., None, :] * raw}


@dataclass(frozen=True)
class Informing:
    """The sites from which ζ and τ learn."""

    weight: Tensor  # [site]: 1 for those, and 0 for the rest
    count: int
    is_all: bool
    over_sites: SiteSums

    @classmethod
    def of(cls, informs: Tensor, sites: int, over_sites: SiteSums = ALL_SITES) -> "Informing":
        weight = torch.zeros(sites, dtype=torch.float64, device=informs.device).index_fill_(0, informs, 1)
        count = over_sites.count(len(informs))
        return cls(weight, count, count == over_sites.count(sites), over_sites)

    def sums(self, *parts: Tensor) -> tuple[Tensor, ...]:
        """Over the last axis, and over every worker."""
        own = parts if self.is_all else (part.where(self.weight > 0, 0) for part in parts)
        return self.over_sites.sums(*(part.sum(-1) for part in own))


@dataclass(frozen=True)
class OneOrder:
    """Under the Laplace approximations, given the other orders, s_ck has the likelihood exp(b_c s - h_c s² / 2).

    With v_c = 1 / (1 + τ² h_c), and the scores integrated out, ζ_k has the precision 1 / MEAN_SD² + Σ v_c h_c and the
    shift Σ v_c b_c. Given that, s_ck ~ N(v_c (ζ_k + τ² b_c), v_c τ²). Tensors here are `[..., point, site]`.
    """

    precision: Tensor  # h
    shift: Tensor  # b
    informing: Informing

    def at(self, position: Tensor) -> tuple[Tensor, Normal, Tensor, Tensor]:
        """At each point: its log density with ζ_k and the scores integrated out, ζ_k's conditional, τ², and v."""
        spread, log_prior = spread_at(position)
        variance = spread.square()[..., None]
        share = (variance * self.precision).add_(1).reciprocal_()
        shrunk = share * self.shift
        own = share.log().addcmul_(variance * shrunk, self.shift)
        precision, shift, constant = self.informing.sums(share * self.precision, shrunk, own)
        root = (precision + MEAN_SD**-2).sqrt()
        mean = Normal(root[..., None, None], (shift / root)[..., None])
        return log_prior + constant / 2 + mean.log_integral, mean, variance, share

    def scores(self, mean: Tensor, variance: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
        """Each one's conditional mean and SD."""
        return share * mean.addcmul(variance, self.shift), (share * variance).sqrt()

    def log_likelihood(self, scores: Tensor) -> Tensor:
        return scores * self.shift.addcmul(self.precision, scores, value=-0.5)


@dataclass(frozen=True)
class ScoreMoves:
    """Its states hold `SCORES`, and as `likelihood` each site's Vecchia log likelihood there."""

    nearby: VecchiaLikelihood
    evidence: Evidence
    """A Laplace approximation to that, which only shapes the proposals."""
    informing: Informing

    def sites(self, state: State, generator: Generator) -> Step:
        """Given ζ and τ, each site weighs independent proposals of its scores against the present ones.

        A site that is measured seldom can have long tails or two modes, and its Laplace approximation knows of neither.
        So they come from an equal mixture of that approximation, a wider copy of it, and the prior.
        """
        scores, mean, generator = state["site_effects"], state["national"], site_stream(generator)
        spread = spread_at(state["site_prior"])[0]
        laplace = site_conditional(self.evidence, mean, spread.diag_embed())
        spread, mean, centre = spread[..., None, :, None], mean[..., None], laplace.scaled_mean[..., None]
        noise = random.normal((*scores.shape, TRIES), generator)
        kind = random.uniform((*scores.shape[:-1], 1, TRIES), generator)
        about_mode = centre + noise.where(kind < 1 / 3, WIDENING * noise)
        raw = torch.linalg.solve_triangular(laplace.root.mT, about_mode, upper=True).where(kind < 2 / 3, noise)
        proposed = mean.addcmul(spread, raw)
        likelihood = self.nearby.log_likelihood(proposed.movedim(-1, 0)).movedim(0, -1)

        excess = self.mixture_over_prior(laplace, torch.cat([(scores[..., None] - mean) / spread, raw], -1))
        log_weights = likelihood - excess[..., 1:] - (state["likelihood"][..., None] - excess[..., :1])
        picked, accepted, probability = pick_and_accept(log_weights, generator)
        values = {
            "site_effects": pick(proposed, picked[..., None, None])[..., 0].where(accepted[..., None], scores),
            "likelihood": likelihood.gather(-1, picked[..., None])[..., 0].where(accepted, state["likelihood"]),
        }
        return Step(values, {"sites": probability})

    @staticmethod
    def mixture_over_prior(laplace: Normal, raw: Tensor) -> Tensor:
        """The log of that ratio of densities, up to a constant, at (s - ζ) / τ as `[..., effect, try]`."""
        distance = (laplace.root.mT @ raw - laplace.scaled_mean[..., None]).square().sum(-2) / 2
        base = log_det(laplace.root)[..., None] + raw.square().sum(-2) / 2
        wide = base - distance / WIDENING**2 - raw.shape[-2] * math.log(WIDENING)
        return torch.stack([base - distance, wide, torch.zeros_like(base)]).logsumexp(0)

    def non_centred(self, order: int, size: Tensor, state: State, generator: Generator) -> Step:
        """Moves one order's τ and ζ under the Laplace approximations. Its scores follow, each holding its quantile.

        That is accepted on the change in the remainders, which is slight where τ is small and the centred move slow.
        """
        scores, one = state["site_effects"], self.of_order(order, state)
        position, mean, own = state["site_prior"][..., order], state["national"][..., order, None], scores[..., order]
        spacing = size * min(2 / self.informing.count**0.5, 0.4)
        moved, _ = lattice_move(position, spacing, lambda points: one.at(points)[0], generator)
        _, means, variance, share = one.at(torch.stack([position, moved], -1))
        noise = random.refresh(means.noise_of(mean)[..., 0, :], size, generator)
        new_mean = means.at(noise[..., None, :])[..., 1:, :]
        centre, sd = one.scores(torch.cat([mean, new_mean], -2), variance, share)
        new = centre[..., 1, :].addcmul(sd[..., 1, :], (own - centre[..., 0, :]) / sd[..., 0, :])

        changes = {"site_prior": moved, "national": new_mean[..., 0], "site_effects": new}
        proposed = {key: state[key].select_scatter(value, -1, order) for key, value in changes.items()}
        proposed["likelihood"] = self.nearby.log_likelihood(proposed["site_effects"])
        before, after = one.log_likelihood(torch.stack([own, new], -2)).unbind(-2)
        (log_ratio,) = self.informing.sums(proposed["likelihood"] - state["likelihood"] - after + before)
        return second_stage(f"order_{order + 1}", proposed, state, log_ratio, generator)

    def of_order(self, order: int, state: State) -> OneOrder:
        precision, shift = self._natural
        row, scores = precision[..., order, :], state["site_effects"]
        given_others = (shift[..., order] - (row * scores).sum(-1)).addcmul_(row[..., order], scores[..., order])
        return OneOrder(row[..., None, :, order], given_others[..., None, :], self.informing)

    def centred(self, state: State, generator: Generator) -> Step:
        """Given the scores: moves τ under `spread_density`, then draws ζ from `mean_conditional`."""
        moments = self.score_moments(state)
        spacing = torch.full_like(state["site_prior"], 1 / self.informing.count**0.5)
        position, _ = lattice_move(state["site_prior"], spacing, lambda x: self.spread_density(*moments, x), generator)
        mean, sd = self.mean_conditional(moments[0], position)
        national = mean.addcmul(sd, random.normal(mean.shape, generator))
        return Step({"site_prior": position, "national": national[..., None, :]})

    def score_moments(self, state: State) -> tuple[Tensor, Tensor]:
        """Each order's mean s̄, and sum of squares R about it. The sums are about ζ, as τ may be tiny beside it."""
        deviations, sites = (state["site_effects"] - state["national"]).mT, self.informing.count
        total, squares = self.informing.sums(deviations, deviations.square())
        return state["national"][..., 0, :] + total / sites, squares - total.square() / sites

    def spread_density(self, mean: Tensor, scatter: Tensor, points: Tensor) -> Tensor:
        """The log density of each τ's position at `points`, given the scores of C sites, with ζ integrated out:

        prior · τ^-(C - 1) exp(-R / 2τ²) N(s̄; 0, MEAN_SD² + τ² / C)
        """
        sites, (spread, prior) = self.informing.count, spread_at(points)
        variance = MEAN_SD**2 + spread.square() / sites
        within = (sites - 1) * spread.log() + scatter[..., None] / spread.square() / 2
        return prior - within - (variance.log() + mean[..., None].square() / variance) / 2

    def mean_conditional(self, mean: Tensor, position: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and SD in ζ | s, τ ~ N(v C s̄ / τ², v), where 1 / v = C / τ² + 1 / MEAN_SD².

        Appendix B.2 has this conditional, with a stray Σ_α⁻¹ in its variance.
        """
        information = self.informing.count / spread_at(position)[0].square()
        return information * mean / (information + MEAN_SD**-2), (information + MEAN_SD**-2).rsqrt()

    @cached_property
    def _natural(self) -> tuple[Tensor, Tensor]:
        """The Laplace approximations' precisions and shifts."""
        return gram(self.evidence.root), matvec(self.evidence.root.mT, self.evidence.value)
