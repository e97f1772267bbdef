"""Pyro statements that several models' joints share."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from bayes_epi.blocks.factor_priors import (
    CovariancePrior,
    FactorPrior,
    FixedFactor,
    InverseWishartCovariance,
    ShrinkageCovariance,
)


def sample_standard(name: str, like: Tensor, *shape: int) -> Tensor:
    return pyro.sample(name, dist.Normal(like.new_zeros(shape), 1, validate_args=False).to_event(len(shape)))


def sample_flat(name: str, like: Tensor, *shape: int) -> Tensor:
    """A masked normal adds nothing to the density, and still gives a model something to start from."""
    return pyro.sample(
        name, dist.Normal(like.new_zeros(shape), 1, validate_args=False).to_event(len(shape)).mask(False)
    )


def sample_factor(name: str, prior: FactorPrior) -> Tensor:
    """The Cholesky factor of a covariance matrix, sampled in the prior's units."""
    if isinstance(prior, FixedFactor):
        return prior.fixed[0, 0]
    assert isinstance(prior, CovariancePrior)
    unit, size = prior.unit[0, 0], prior.effects
    root = pyro.sample(name, dist.ImproperUniform(constraints.lower_cholesky, (), (size, size)))
    factor = unit @ root
    jacobian = (torch.arange(size, 0, -1, device=unit.device) * root.diagonal().log()).sum()
    pyro.factor(f"{name}_prior", _covariance_log_density(prior, factor @ factor.T) + jacobian)
    return factor


def _covariance_log_density(prior: CovariancePrior, covariance: Tensor) -> Tensor:
    if isinstance(prior, InverseWishartCovariance):
        trace = torch.linalg.solve_ex(covariance, prior.scale[0, 0]).result.trace()
        return -(prior.df + prior.effects + 1) / 2 * covariance.logdet() - trace / 2
    if isinstance(prior, ShrinkageCovariance):
        return -prior.power * (prior.reference[0, 0] + covariance).logdet()
    return covariance.new_zeros(())
