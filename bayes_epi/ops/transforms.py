"""Maps from the real line to constrained values."""

from torch import Tensor
from torch.special import log_ndtr


def exponential_score(score: Tensor) -> tuple[Tensor, Tensor]:
    """The standard exponential quantile of a normal score, and the log Jacobian up to a constant.

    A spread that may be zero has a long left tail on the log scale. On this scale it is close to normal.
    """
    value = -log_ndtr(-score)
    return value, value.addcmul(score, score, value=-0.5)
