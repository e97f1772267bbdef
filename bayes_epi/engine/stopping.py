"""When a run looks at its diagnostics, and when they are good enough."""

from torch import Tensor

MOST_R_HAT = 1.01
LEAST_ESS = 400
CHECK_STRIDE = 100


def is_check_due(draws: int) -> bool:
    """Checks thin out as the run grows, so their cost stays a small share of it.

    They depend on the number of draws alone, so a resumed run stops where an unbroken one would.
    """
    due = CHECK_STRIDE
    while due < draws:
        due += CHECK_STRIDE * max(due // (4 * CHECK_STRIDE), 1)
    return due == draws


def has_converged(diagnostics: dict[str, Tensor]) -> Tensor:
    """Which quantities meet the rule. A NaN does not."""
    enough = diagnostics["ess_bulk"].minimum(diagnostics["ess_tail"]) >= LEAST_ESS
    return enough & (diagnostics["r_hat"] <= MOST_R_HAT)
