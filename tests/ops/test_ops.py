import numpy as np
import pytest
import torch
from scipy import stats

from bayes_epi.ops import random
from bayes_epi.ops.banded import BandedCholesky
from bayes_epi.ops.columns import last_given_others
from bayes_epi.ops.glm import newton
from bayes_epi.ops.linalg import cholesky, independent_columns, lower_root
from bayes_epi.ops.transforms import exponential_score
from bayes_epi.ops.two_level import Evidence, national_conditional, pool_sites, site_conditional
from bayes_epi.parts.families import Poisson


@pytest.mark.parametrize("size", [1, 3])
def test_a_failed_factorisation_stays_local(size):
    matrices = torch.eye(size, dtype=torch.float64) * torch.tensor([4.0, -1, 9])[:, None, None]
    assert cholesky(matrices)[:, 0, 0].nan_to_num(-1).tolist() == [2, -1, 3]


def test_lower_root_is_the_cholesky_factor(generator):
    wide = random.normal((5, 3, 7), generator)
    torch.testing.assert_close(lower_root(wide), torch.linalg.cholesky(wide @ wide.mT))


def test_later_columns_are_the_aliased_ones(generator):
    a, b, c = random.normal((3, 20), generator)
    basis, kept = independent_columns(torch.stack([a, 0 * a, b, a - 2 * b, 1e-30 * c], -1), 1e-11)
    assert kept.tolist() == [True, False, True, False, True]
    torch.testing.assert_close(basis.T @ basis, torch.diag(kept).double())


def test_exponential_score():
    scores = torch.linspace(-8, 8, 9, dtype=torch.float64, requires_grad=True)
    value, log_jacobian = exponential_score(scores)
    torch.testing.assert_close(-(-value).expm1(), torch.tensor(stats.norm.cdf(scores.detach())), rtol=1e-9, atol=0)
    assert (torch.autograd.grad(value.sum(), scores)[0].log() - log_jacobian).std() < 1e-9


def test_a_padded_batch_of_regressions_equals_one_at_a_time(generator):
    design = random.normal((3, 60, 4), generator)
    counts = torch.poisson(5 * (design @ design.new_tensor([1.5, -0.3, 0, 0.1])).exp(), generator)
    used = torch.arange(60) < torch.tensor([60, 40, 25])[:, None]
    batch = newton(Poisson.of(counts * used, used.double()), design * used[..., None])
    assert batch.converged.all()
    for index, rows in enumerate(used):
        alone = newton(Poisson.of(counts[index, rows], rows[rows].double()), design[index, rows])
        torch.testing.assert_close(batch.coefficients[index], alone.coefficients)
        assert (design[index, rows].T @ (counts[index, rows] - alone.fitted.baseline)).abs().max() < 1e-3


@pytest.mark.parametrize("effects", [1, 3])
@pytest.mark.parametrize("spread", [0.0, 1e-9, 1.0, 1e3])
def test_the_two_level_model_equals_its_dense_form(effects, spread, generator):
    sites, terms = 5, 2
    root = random.normal((sites, effects, effects), generator) + 3 * torch.eye(effects)
    evidence = Evidence(root, random.normal((sites, effects), generator))
    design = random.normal((sites, terms), generator)
    site_factor, national_factor = random.normal((2, effects, effects), generator)
    site_factor = spread * site_factor

    # The whitened evidence is one linear model in (v, u).
    whole = torch.block_diag(*root)
    maps = torch.cat([whole @ torch.kron(design, national_factor), whole @ torch.block_diag(*[site_factor] * sites)], 1)
    value, size = evidence.value.flatten(), terms * effects
    covariance = torch.linalg.inv(maps.T @ maps + torch.eye(maps.shape[1]))
    mean = covariance @ maps.T @ value
    marginal = stats.multivariate_normal(cov=maps @ maps.T + torch.eye(len(value))).logpdf(value)

    precision, shift, constant = pool_sites(evidence, design[None, None], site_factor)
    national = national_conditional(precision, shift, national_factor, True)
    constant = constant - whole.slogdet().logabsdet  # it is a density of the estimates, not of their whitened values
    assert float(constant + national.log_integral) == pytest.approx(marginal - len(value) * stats.norm.logpdf(0))
    torch.testing.assert_close(national.mean, mean[:size])
    torch.testing.assert_close(torch.cholesky_inverse(national.root), covariance[:size, :size])
    site_mean = design @ national.mean.reshape(terms, effects) @ national_factor.T
    torch.testing.assert_close(site_conditional(evidence, site_mean, site_factor).mean.flatten(), mean[size:])


@pytest.mark.parametrize("effects", [1, 3, 12])
def test_pooling_has_the_dense_value_and_gradient(effects, generator):
    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    sites, design, mean = 5, normal(1, 1, 5, 2), normal(2, effects)
    root = normal(2, 1, sites, effects, effects).triu() / effects + 2 * torch.eye(effects)
    evidence, factor = Evidence(root, normal(2, 1, sites, effects)), normal(2, 3, effects, effects).requires_grad_()
    precision, shift, constant = pool_sites(evidence, design, factor)
    ours = constant + shift @ mean.flatten() - precision @ mean.flatten() @ mean.flatten() / 2
    covariance = torch.linalg.inv(root.mT @ root) + (factor @ factor.mT)[:, :, None]
    estimate = torch.linalg.solve(root, evidence.value[..., None])[..., 0]
    dense = torch.distributions.MultivariateNormal(design @ mean, covariance).log_prob(estimate).sum(-1)
    torch.testing.assert_close(ours, dense + sites * effects * np.log(2 * np.pi) / 2)
    torch.testing.assert_close(
        *(torch.autograd.grad(value.square().sum(), factor)[0] for value in (ours, dense + (ours - dense).detach()))
    )


@pytest.mark.parametrize(
    ("size", "runs"),
    [
        (1, [1]),
        (1, [6]),
        (2, [2]),
        (3, [7]),
        (4, [16]),
        (4, [21]),
        (2, [1, 1, 1]),
        (2, [3, 4, 4, 1, 4]),
        (3, [5, 2, 5]),
    ],
)
def test_the_banded_factor_equals_the_dense_one(size, runs, generator):
    blocks, length = sum(runs), size * sum(runs)
    root = random.normal((2, length, length), generator).tril().triu(-size) / 2 + 3 * torch.eye(length)
    root *= torch.block_diag(*(torch.ones(size * run, size * run) for run in runs))
    dense, vector = root @ root.mT, random.normal((2, length), generator)
    grid = dense.view(2, blocks, size, blocks, size)
    factor = BandedCholesky(grid.diagonal(0, 1, 3), torch.nn.functional.pad(grid.diagonal(1, 1, 3), (0, 1)), max(runs))
    whitened = factor.whiten(vector.view(2, blocks, size).mT)
    torch.testing.assert_close(factor.unwhiten(whitened).mT.flatten(1), torch.linalg.solve(dense, vector))
    torch.testing.assert_close(whitened.square().sum((1, 2)), (vector * torch.linalg.solve(dense, vector)).sum(1))
    torch.testing.assert_close(2 * factor.log_det.sum(-1), dense.logdet())
    torch.testing.assert_close(factor.variances().mT.flatten(1), dense.inverse().diagonal(0, 1, 2))


@pytest.mark.parametrize("size", [1, 2, 6])
def test_the_last_variable_given_the_others_is_the_last_row_of_the_inverse(size, generator):
    root = random.normal((2, 5, size, size + 2), generator)
    row = (root @ root.mT).inverse()[..., -1, :]
    covariances = (root @ root.mT).movedim(1, -1)
    weights, variance = last_given_others([row[..., at:, :] for at, row in enumerate(covariances.unbind(-3))])
    torch.testing.assert_close(weights.mT / variance[..., None], row)


@pytest.mark.parametrize(
    ("step", "overshoot", "correlation"), [(1, 0, 0), (0.6, 0, 0.8), (1, 0.5, -0.5), (0.6, 0.5, 0.5)]
)
def test_refreshed_noise_stays_standard_normal(step, overshoot, correlation, generator):
    noise = random.normal((20_000,), generator)
    moved = random.refresh(noise, noise.new_tensor(step), generator, overshoot)
    innovation = (moved - correlation * noise) / (1 - correlation**2) ** 0.5
    assert stats.kstest(innovation, "norm").pvalue > 1e-4
    assert stats.pearsonr(innovation, noise).pvalue > 1e-4


@pytest.mark.parametrize("limit", [-45, -37.5, -8, 0, 3, 40])
def test_truncated_normal_draws_are_exact_far_into_the_tail(limit, generator):
    draws = random.normal_below(torch.full((20_000,), limit, dtype=torch.float64), generator)
    assert stats.kstest(np.exp(stats.norm.logcdf(draws) - stats.norm.logcdf(limit)), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("limit", [-1000, -40, -35.001, -34.999, -6, 0, 9])
def test_truncated_normal_quantiles_invert_the_distribution(limit):
    share = torch.tensor([2.0**-53, 1e-6, 0.01, 0.5, 0.999], dtype=torch.float64)
    values = random.quantile_below(torch.full_like(share, limit), share)
    np.testing.assert_allclose(stats.norm.logcdf(values) - stats.norm.logcdf(limit), share.log(), rtol=2e-6)
