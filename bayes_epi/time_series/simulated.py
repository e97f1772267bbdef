"""What the simulators of counts over time share."""

import numpy as np
import scipy

INCREMENT = 10
FIRST_DAY = np.array("2001-01-01", "datetime64[D]")


def autoregression(rng: np.random.Generator, shape: tuple[int, int], correlation: float) -> np.ndarray:
    """Stationary AR(1) series with unit variance."""
    shocks = rng.normal(size=shape)
    shocks[:, 1:] *= np.sqrt(1 - correlation**2)
    return scipy.signal.lfilter([1], [1, -correlation], shocks)
