"""The sparse layer against dense algebra."""

import numpy as np
import pytest
import torch
from scipy import sparse, stats

from bayes_epi.ops import random
from bayes_epi.ops.sparse import conjugate_gradients as gradients
from bayes_epi.ops.sparse import lanczos, triangular
from bayes_epi.ops.sparse.gaussian import SparseGaussian, cholesky_root
from bayes_epi.ops.sparse.matrix import SparseMatrix
from bayes_epi.parts.priors import besag
from tests.support.proofs import FAMILY_ERROR

CPU = torch.device("cpu")


def scattered(size=60, density=0.08):
    return sparse.random_array((size, size), density=density, rng=np.random.default_rng(0), format="csr")


def dense(matrix):
    return torch.tensor(matrix.toarray())


def precision():
    return scattered().T @ scattered() + sparse.eye_array(60)


def test_a_product_takes_any_batch_and_layout(generator):
    matrix, vectors = scattered()[:40], random.normal((3, 2, 60), generator).permute(2, 0, 1)
    torch.testing.assert_close(SparseMatrix.of(matrix, CPU) @ vectors, torch.tensordot(dense(matrix), vectors, 1))


@pytest.mark.parametrize(("entries", "stages"), [(0, range(8, 61)), (40, range(2, 8)), (4000, [1])])
@pytest.mark.parametrize("form", ["lower", "upper", "shuffled"])
def test_a_triangular_solve_is_the_same_however_its_levels_are_merged(form, entries, stages, generator, monkeypatch):
    monkeypatch.setattr(triangular, "ENTRIES_A_LAUNCH", entries)
    matrix = sparse.csr_array(sparse.tril(scattered(), -1) + sparse.diags_array(np.linspace(-2, -1, 60)))
    order = np.random.default_rng(0).permutation(60)
    matrix = {"lower": matrix, "upper": matrix.T, "shuffled": matrix[order][:, order]}[form]
    solver, vectors = triangular.TriangularSolver.of(matrix, CPU), random.normal((60, 2, 3), generator)
    assert len(solver.stages) in stages
    torch.testing.assert_close(torch.tensordot(dense(matrix), solver.solve(vectors), 1), vectors)


def test_matrices_of_the_wrong_kind_are_refused():
    with pytest.raises(ValueError, match="not triangular"):
        triangular.TriangularSolver.of(precision(), CPU)
    with pytest.raises(ValueError, match="not positive definite"):
        cholesky_root(precision() - 2 * sparse.eye_array(60))


def test_gaussian_draws_have_the_sparse_precision(generator):
    gaussian, exact = SparseGaussian.from_precision(precision(), CPU), dense(precision())
    factor = gaussian.colour(torch.eye(60).double())
    torch.testing.assert_close(factor @ factor.T, exact.inverse())
    torch.testing.assert_close(gaussian.pull_back(torch.eye(60).double()), factor.T)
    draws = gaussian.draw((20, 50), generator).flatten(1)
    assert stats.kstest((draws * (exact @ draws)).sum(0), stats.chi2(60).cdf).pvalue > FAMILY_ERROR


def test_conjugate_gradients_solve_each_system_alone_and_mark_those_that_fail(generator, monkeypatch):
    matrices = torch.stack([torch.eye(60).double(), dense(precision()), dense(precision())])
    right = random.normal((3, 60), generator) * torch.tensor([1, 100, 0]).double()[:, None]

    def solve(start=None):
        return gradients.conjugate_gradients(
            lambda x: (matrices @ x[..., None])[..., 0], right, lambda x: x / matrices.diagonal(0, 1, 2), 1e-11, start
        )

    exact = torch.linalg.solve(matrices, right)
    torch.testing.assert_close(solve(), exact)
    torch.testing.assert_close(solve(0.9 * exact), exact)
    monkeypatch.setattr(gradients, "MOST_STEPS", 3)
    assert solve().isnan().all(1).tolist() == solve().isnan().any(1).tolist() == [False, True, False]


def test_lanczos_gives_the_forms_at_every_ratio_or_says_that_it_cannot(generator, monkeypatch):
    covariances = torch.stack([dense(precision()), 50 * dense(precision()).inverse()])
    starts, ratio = random.normal((60, 2, 3), generator), torch.tensor([[0, 0.1, 300]]).double()
    starts[:, 1, 2] = 0

    def started():
        return lanczos.Lanczos(lambda x: torch.einsum("rij,jrs->irs", covariances, x), starts, 1e-10, True)

    reached, columns = started().reach(ratio), starts.transpose(0, 1)[:, None]
    values, vectors = torch.linalg.eigh(torch.eye(60) + ratio[..., None, None] * covariances[:, None])
    along = vectors.mT @ columns
    torch.testing.assert_close(reached.inverse_forms(ratio), along.mT @ (along / values[..., None]))
    torch.testing.assert_close(reached.log_forms(ratio), (along.square() * values.log()[..., None]).sum(-2))
    monkeypatch.setattr(lanczos, "MOST_STEPS", 8)
    with pytest.raises(lanczos.NotConverged, match="after 8 steps"):
        started().reach(ratio)


def path_graph(size):
    return sparse.diags_array([np.ones(size - 1)] * 2, offsets=[-1, 1], shape=(size, size))


def test_a_besag_field_is_the_scaled_pseudo_inverse_in_each_group_and_standard_on_an_island():
    groups = [path_graph(7).toarray(), 1 - np.eye(3), np.zeros((1, 1)), path_graph(2).toarray()]
    inverses = [np.linalg.pinv(np.diag(each.sum(1)) - each) if len(each) > 1 else np.eye(1) for each in groups]
    expected = sparse.block_diag([each / stats.gmean(each.diagonal()) for each in inverses]).toarray()
    order = np.random.default_rng(0).permutation(13)
    adjacency = sparse.csr_array(sparse.block_diag(groups).toarray()[order][:, order])
    field, unit = besag.BesagField(adjacency, CPU), torch.eye(13).double()
    torch.testing.assert_close(field.colour(field.pull_back(unit)), torch.tensor(expected[order][:, order]))


def test_a_large_groups_scale_comes_from_a_sample_of_its_areas(monkeypatch):
    grid = sparse.csr_array(sparse.kronsum(path_graph(30), path_graph(30)))
    exact = besag.BesagField(grid, CPU)
    logs = exact.pull_back(torch.eye(900).double()).square().sum(0).log()
    monkeypatch.setattr(besag, "SCALING_AREAS", 200)
    error = 2 * float((besag.BesagField(grid, CPU).scale / exact.scale).log()[0])
    assert abs(float(logs.mean())) < 1e-9 < abs(error) < stats.norm.isf(FAMILY_ERROR / 2) * logs.std() / 200**0.5
