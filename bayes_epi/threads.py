"""OpenMP's idle threads spin by default. Beside any other busy process, that makes a fit several times slower."""

import os
import sys

WAIT_SETTINGS = ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT", "KMP_BLOCKTIME")


def let_idle_threads_sleep() -> None:
    """Unless the user has chosen otherwise. OpenMP reads this once, as torch loads."""
    if "torch" not in sys.modules and not any(name in os.environ for name in WAIT_SETTINGS):
        os.environ["OMP_WAIT_POLICY"] = "PASSIVE"
