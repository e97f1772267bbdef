"""When a run looks at its diagnostics, and when they are good enough."""

from torch import Tensor

MOST_R_HAT = 1.01
LEAST_ESS = 400
CHECK_STRIDE, CHEAP_CHECK = 100, 20_000


def is_check_due(draws: int) -> bool:
    """Checks thin out as the run grows, so their cost stays a small share of it.

    They depend on the number of draws alone, so a resumed run stops where an unbroken one would.
    """
    due = CHECK_STRIDE
    while due < draws:
        due += CHECK_STRIDE * max(due // (4 * CHECK_STRIDE), 1)
    return due == draws


def is_worth_showing(draws: int, chains: int, total: int) -> bool:
    """A run of set length checks only to show its progress. Once that is dear, it does so as the draws double."""
    doubled = (draws // CHECK_STRIDE).bit_count() == 1 and 2 * draws <= total
    return draws % CHECK_STRIDE == 0 and (doubled if draws * chains > CHEAP_CHECK else is_check_due(draws))


def has_converged(diagnostics: dict[str, Tensor]) -> Tensor:
    """Which quantities meet the rule. A NaN does not."""
    enough = diagnostics["ess_bulk"].minimum(diagnostics["ess_tail"]) >= LEAST_ESS
    return enough & (diagnostics["r_hat"] <= MOST_R_HAT)
