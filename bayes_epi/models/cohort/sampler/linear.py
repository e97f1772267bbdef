"""The linear model with the exposures integrated out, so that a sweep costs nothing for each person.

Lee et al. draw X* at each sweep (equation 5, and Algorithm 2 in Appendix A.2.2). Integrating it out is our own:

    Y* ~ N(β_x m + Z* β_z, V),    V = σ_Y² (I + λS),    λ = β_x² / σ_Y²

With r = Y* - β_x m, A = Z*ᵀV⁻¹Z* and b = Z*ᵀV⁻¹r, the flat prior on β_z gives

    β_z | β_x, σ_Y, Y* ~ N(A⁻¹b, A⁻¹)
    p(β_x, σ_Y | Y*) ∝ p(β_x) p(σ_Y) |V|^(-1/2) |A|^(-1/2) exp(-(rᵀV⁻¹r - bᵀA⁻¹b) / 2)

So the people enter only by Mᵀ(I + λS)⁻¹M, for M = [Z*, m, Y*], and log det(I + λS). Both are smooth in λ. They are
tabulated once, against x = log(1 + λ s), where s is the largest eigenvalue of S. To keep digits, m and Y* are first
replaced by their least-squares residuals on Z*, which only shifts β_z.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from bayes_epi.engine.block import State, Step
from bayes_epi.kernels.metropolis import StudentKernel, choose
from bayes_epi.models.cohort.sampler.base import CollapsedBlock
from bayes_epi.models.cohort.sampler.latent import Latent, Resolvent
from bayes_epi.models.cohort.sampler.regression import Regression
from bayes_epi.models.cohort.sampler.resolvents import LanczosResolvent
from bayes_epi.ops import random
from bayes_epi.ops.chebyshev import Interpolant, panel_nodes
from bayes_epi.ops.linalg import cholesky, gram, log_det, matvec, solve_lower
from bayes_epi.ops.two_level import Normal

# The table ends where the best log density has fallen this far, or where σ_Y is 1e-7 of the exposure error's part.
NEGLIGIBLE, MOST_PANELS = 30, 8
SEARCH_POINTS = 100
OFF_THE_TABLE = -1e300
# In posterior SDs of the effect. It is a standard error, so twice it is under 0.05.
MOST_PROBING_ERROR = 0.025
LEAST_PROBES, MOST_PROBES, PROBING_POINTS = 32, 2048, 2000


class Probing(NamedTuple):
    probes: int
    error: float
    """The standard error that they leave in the effect's posterior mean, in posterior SDs."""


class LinearBlock(CollapsedBlock):
    """Moves (β_x, log σ_Y) under their marginal posterior by Metropolis, then draws β_z given them."""

    name, draws_exposures = "effect", False

    def __init__(self, regression: Regression, latent: Latent) -> None:
        self.regression, self.kernel, self._people = regression, StudentKernel("position"), latent.mean.shape[-1]
        (self._mean_along, mean), (self._outcome_along, outcome) = map(
            regression.split, (latent.mean, regression.outcome)
        )
        rest = torch.stack(torch.broadcast_tensors(mean, outcome), -1)
        resolvent = latent.resolvent(torch.cat([regression.basis.expand(*rest.shape[:-1], -1), rest], -1))
        # Any larger s serves too, and this floor gives a known exposure one.
        self._top = latent.largest_eigenvalue().maximum(1e-3 * mean.square().mean(-1))
        self._tabulate(resolvent)
        self.probing = self._probe_enough(resolvent) if isinstance(resolvent, LanczosResolvent) else None
        profile, points = self._profile()
        self.centre = points.take_along_dim(profile.argmax(1)[:, None, None], 1)
        se = regression.plug_in.covariance[..., -1, -1].sqrt()
        self.scale = torch.stack([2 * se, torch.full_like(se, 2 / self._people**0.5)], -1)

    def initial_state(self, chains: int, generator: Generator) -> State:
        spread = self.density(random.normal((len(self.centre), chains, 2), generator))
        state = choose(spread["log_density"] > OFF_THE_TABLE, spread, self.density(0 * spread["position"]))
        return state | self._draw_confounders(state, generator)

    def step(self, state: State, generator: Generator) -> Step:
        step = self.moved(state, self.density, generator)
        return step.then(Step(self._draw_confounders(step.values, generator)))

    def density(self, position: Tensor) -> State:
        """log p(β_x, log σ_Y | Y*) up to a constant, and β_z's conditional. Off the table the density is zero."""
        effect, log_sd = torch.addcmul(self.centre, self.scale, position).unbind(-1)
        x = (self._top * (effect * (-log_sd).exp()).square()).log1p()
        form, log_determinant = self._look_up(x)
        form = form * (-2 * log_sd).exp()[..., None, None]  # MᵀV⁻¹M
        pull = form[..., -1] - effect[..., None] * form[..., -2]  # MᵀV⁻¹r
        conditional = Normal.from_precision(form[..., :-2, :-2], pull[..., :-2])
        log_density = conditional.log_integral - (pull[..., -1] - effect * pull[..., -2] + log_determinant) / 2
        log_density = log_density - self._people * log_sd + self.regression.log_prior(effect, log_sd)
        values = {"position": position, "effect": effect, "residual_sd": log_sd.exp()}
        values |= {"root": conditional.root, "scaled_mean": conditional.scaled_mean}
        return values | {"log_density": log_density.where(x <= self.table.end, OFF_THE_TABLE)}

    def confounders_offset(self, state: State) -> Tensor:
        """Z*ᵀ(Y* - β_x m), which taking residuals removed from β_z."""
        return self._outcome_along - state["effect"][..., None] * self._mean_along

    def _tabulate(self, resolvent: Resolvent) -> None:
        """Panel by panel, until the posterior has ended."""
        self._ratios, self._rows = self._top[:, :0], list[Tensor]()
        for panel in range(MOST_PANELS):
            ratios = self._top.new_tensor(panel_nodes(panel)).expm1() / self._top
            form, log_determinant = resolvent(ratios)
            self._ratios = torch.cat([self._ratios, ratios], 1)
            self._rows.append(torch.cat([form.flatten(-2), log_determinant.expand(form.shape[:2])[..., None]], -1))
            self.table = Interpolant.through(torch.cat(self._rows, 1))
            profile, _ = self._profile()
            if (profile[:, -1] < profile.amax(1) - NEGLIGIBLE).all():
                break

    def _probe_enough(self, resolvent: LanczosResolvent) -> Probing:
        """An error e(λ) in the log determinant moves the posterior mean of β_x by -Cov(β_x, e) / 2.

        Each probe's estimate in place of e gives that shift and a constant, so their spread gives its standard error.
        """
        forms, x = torch.cat(self._rows, 1)[..., :-1], self._grid(PROBING_POINTS)
        by_probe, wanted = resolvent.first_estimates(self._ratios), LEAST_PROBES
        while True:
            by_probe = torch.cat([by_probe, resolvent.more_estimates(self._ratios, wanted - by_probe.shape[-1])], -1)
            self.table = Interpolant.through(torch.cat([forms, by_probe.mean(-1, keepdim=True)], -1))
            profile, points = self._profile(PROBING_POINTS)
            size = points[..., 0].abs()
            weights = (profile + size.diff(prepend=0 * size[:, :1]).abs().log()).nan_to_num(-torch.inf).softmax(1)
            departure = size - (weights * size).sum(1, keepdim=True)
            score = weights * departure / (weights * departure.square()).sum(1, keepdim=True).sqrt()
            at_nodes = torch.eye(by_probe.shape[1], dtype=x.dtype, device=x.device).expand(len(x), -1, -1)
            shifts = matvec(by_probe.mT, matvec(Interpolant.through(at_nodes)(x).mT, score)) / 2
            error = float(shifts.std(-1).max()) / wanted**0.5
            if not error > MOST_PROBING_ERROR or wanted >= MOST_PROBES:
                return Probing(wanted, error)
            wanted = min(math.ceil(1.1 * wanted * (error / MOST_PROBING_ERROR) ** 2), 4 * wanted, MOST_PROBES)

    def _grid(self, points: int) -> Tensor:
        """Values of x, closer together near zero."""
        steps = torch.arange(1, points + 1, dtype=self._top.dtype, device=self._top.device)
        return (self.table.end * (steps / points).square()).expand(len(self.table.series), -1)

    def _draw_confounders(self, state: State, generator: Generator) -> State:
        """Draws β_z | β_x, σ_Y, Y* ~ N(A⁻¹b, A⁻¹)."""
        draw = Normal(state["root"], state["scaled_mean"]).at(random.normal(state["scaled_mean"].shape, generator))
        return {"confounders": draw + self.confounders_offset(state)}

    def _look_up(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Mᵀ(I + λS)⁻¹M and log det(I + λS), at x = log(1 + λ s)."""
        values = self.table(x)
        return values[..., :-1].unflatten(-1, (self.regression.basis.shape[-1] + 2, -1)), values[..., -1]

    def _profile(self, points: int = SEARCH_POINTS) -> tuple[Tensor, Tensor]:
        """Along the table: the log density at the likeliest β_x and log σ_Y for each λ, and those two.

        Let R be the 2 by 2 form of (m, Y*) under (I + λS)⁻¹ with Z* eliminated, and df the people less the columns of
        Z*. At a given λ, β_x = ±√λ σ_Y has the sign of R₁₂, and t = 1 / σ_Y solves R₂₂ t² - √λ |R₁₂| t - df = 0.
        """
        x = self._grid(points)
        (form, log_determinant), root_ratio = self._look_up(x), (x.expm1() / self._top).sqrt()
        root = cholesky(form[..., :-2, :-2])
        left, df = form[..., -2:, -2:] - gram(solve_lower(root, form[..., :-2, -2:])), self._people - root.shape[-1]
        cross, squares = left[..., 0, 1].abs() * root_ratio, left[..., 1, 1]
        inverse_sd = (cross + (cross.square() + 4 * df * squares).sqrt()) / (2 * squares)
        effect, log_sd = left[..., 0, 1].sign() * root_ratio / inverse_sd, -inverse_sd.log()
        misfit = left[..., 0, 0] * root_ratio.square() - 2 * cross * inverse_sd + squares * inverse_sd.square()
        profile = (
            self.regression.log_prior(effect, log_sd) - df * log_sd - log_det(root) - (misfit + log_determinant) / 2
        )
        return profile.nan_to_num(-torch.inf), torch.stack([effect, log_sd], -1)
