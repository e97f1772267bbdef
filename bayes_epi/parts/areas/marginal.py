"""The covariance of the evidence, with every effect integrated out, as an operator. For area a,

    y_a = R_a (Σ_q W_aq μ_q + δ_a) + T_a β + ε_a,        δ_a = F (√(1 - φ) v_a + √φ u_a)

Each column of v is standard normal, and each of u a scaled Besag field Bz. That is BYM2 with the spatial share φ.
With the rows for β alone added, and in the symbols of `overall.py`, y = Xγ + Rδ + ε has the covariance

    S = I + R (C ⊗ FFᵀ) Rᵀ + XΓDΓᵀXᵀ,        C = (1 - φ) I + φ BBᵀ

A flat coefficient takes its column of X out of the evidence. So S acts only on vectors orthogonal to those columns.
Evidence is `[replicate, chain, row]`, and fields are `[area, effect, replicate, chain]`, as sparse products need.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from torch import Tensor

from bayes_epi.ops.linalg import cholesky, gram, matmul, matvec, solve_lower, squared_norm
from bayes_epi.ops.sparse.conjugate_gradients import conjugate_gradients
from bayes_epi.ops.sparse.matrix import SparseMatrix
from bayes_epi.parts.areas.overall import LinearEvidence, OverallPrior
from bayes_epi.parts.priors.besag import BesagField

# Of a solve's residual. A draw then errs by about this many SDs, and a log density by its square times the rows.
TOLERANCE = 1e-4


@dataclass(frozen=True)
class AreaEvidence(LinearEvidence):
    """The first rows are the areas' own, an area after another."""

    inflation: Tensor  # [replicate, 1, row]: a guess at the diagonal of I + R (C ⊗ FFᵀ) Rᵀ, which speeds the solves
    effects: int
    root: SparseMatrix
    """R, with a row for each row of the evidence and replicate. Small dense products are several times slower."""
    transposed_root: SparseMatrix

    @classmethod
    def of(cls, design: Tensor, value: Tensor, inflation: Tensor, root: Tensor) -> "AreaEvidence":
        """`root` is each R_a, as `[replicate, 1, area, row, effect]`."""
        replicates, _, areas, effects, _ = root.shape
        replicate, area, row, effect = np.indices(root[:, 0].shape).reshape(4, -1)
        places = [(area * effects + each) * replicates + replicate for each in (row, effect)]
        shape = (value.shape[-1] * replicates, areas * effects * replicates)
        matrix = sparse.csr_array((root.flatten().cpu().numpy(), places), shape)
        return cls(
            design, value, inflation, effects, *(SparseMatrix.of(each, root.device) for each in (matrix, matrix.T))
        )

    def to_rows(self, fields: Tensor) -> Tensor:
        """Rδ."""
        rows = self.root @ fields.reshape(-1, fields.shape[-1])
        return rows.view(-1, *fields.shape[2:]).permute(1, 2, 0).contiguous()

    def to_fields(self, rows: Tensor) -> Tensor:
        """Rᵀy."""
        fields = self.transposed_root @ rows.permute(2, 0, 1).contiguous().view(-1, rows.shape[1])
        return fields.view(-1, self.effects, *rows.shape[:2])

    @cached_property
    def weighted_design(self) -> Tensor:
        return self.design / self.inflation[..., None]

    @cached_property
    def weighted_information(self) -> Tensor:
        return self.design.mT @ self.weighted_design


class Products(NamedTuple):
    """All that xᵀSx needs of a vector x, whatever the hyperparameters."""

    square: Tensor  # xᵀx
    overall: Tensor  # Xᵀx
    independent: Tensor  # tᵀt, where t = Rᵀx has a row for each area
    spatial: Tensor  # tᵀBBᵀt

    @classmethod
    def of(cls, rows: Tensor, evidence: AreaEvidence, field: BesagField | None) -> "Products":
        fields = evidence.to_fields(rows)
        independent = gram(by_chain(fields))
        spatial = gram(by_chain(field.pull_back(fields))) if field else independent
        return cls(squared_norm(rows), matvec(evidence.design.mT, rows), independent, spatial)


@dataclass(frozen=True)
class MarginalCovariance:
    """S, at each chain's hyperparameters."""

    evidence: AreaEvidence
    prior: OverallPrior
    field: BesagField | None
    spread: Tensor  # Γ
    site_factor: Tensor  # F
    share: Tensor  # φ [replicate, chain]

    def detached(self) -> "MarginalCovariance":
        parts = (part.detach() for part in (self.spread, self.site_factor, self.share))
        return MarginalCovariance(self.evidence, self.prior, self.field, *parts)

    def form(self, products: Products) -> Tensor:
        """xᵀSx."""
        overall = squared_norm(self.prior.proper * matvec(self.spread.mT, products.overall))
        mixed = products.independent.lerp(products.spatial, self.share[..., None, None])
        return products.square + overall + (mixed * self._site_covariance).sum((-2, -1))

    def multiply(self, rows: Tensor) -> Tensor:
        fields = self.evidence.to_fields(rows)
        if self.field:
            fields = fields.lerp(self.field.colour(self.field.pull_back(fields)), self.share)
        product = rows + self.evidence.to_rows(times(fields, self._site_covariance))
        if self.prior.has_proper_part:
            design, covariance = self._proper_part
            product += matvec(design, matvec(covariance, matvec(design.mT, rows)))
        return product

    def solve(self, rows: Tensor, start: Tensor | None = None) -> Tensor:
        return conjugate_gradients(self.multiply, rows, self._precondition, TOLERANCE, start)

    def departures(self, independent: Tensor, spatial: Tensor | None) -> Tensor:
        """δ, from v and u."""
        mixed = independent if spatial is None else (1 - self.share).sqrt() * independent + self.share.sqrt() * spatial
        return times(mixed, self.site_factor.mT)

    def of_prior(self, raw: Tensor) -> Tensor:
        """XΓDr."""
        return matvec(self.evidence.design, matvec(self.spread, self.prior.proper * raw))

    def _precondition(self, rows: Tensor) -> Tensor:
        """(Λ + XΓDΓᵀXᵀ)⁻¹ by Woodbury's identity, where Λ is the inflation. It takes out the flat columns too."""
        weighted = self.evidence.weighted_design
        coefficients = matvec(self._overall_covariance, matvec(weighted.mT, rows))
        return matvec(weighted, coefficients).neg_().addcdiv_(rows, self.evidence.inflation)

    @cached_property
    def _proper_part(self) -> tuple[Tensor, Tensor]:
        """The columns of X for μ, and their part of ΓDΓᵀ. The confounders' are far more, and add nothing."""
        overall = slice(self.prior.terms * self.prior.effects)
        factor = (self.spread * self.prior.proper[..., None, :])[..., overall, overall]
        return self.evidence.design[..., overall].mT.contiguous().mT, gram(factor.mT)

    @cached_property
    def _site_covariance(self) -> Tensor:
        return gram(self.site_factor.mT)

    @cached_property
    def _overall_covariance(self) -> Tensor:
        root = cholesky(self.prior.precision(self.evidence.weighted_information, self.spread))
        return gram(solve_lower(root, self.spread.mT))


def times(fields: Tensor, matrix: Tensor) -> Tensor:
    """Each area's row of a field, times its chain's matrix."""
    return by_area(matmul(by_chain(fields), matrix))


def by_chain(fields: Tensor) -> Tensor:
    """As the state holds them: `[replicate, chain, area, effect]`."""
    return fields.permute(2, 3, 0, 1).contiguous()


def by_area(values: Tensor) -> Tensor:
    """The inverse of that."""
    return values.permute(2, 3, 0, 1).contiguous()
