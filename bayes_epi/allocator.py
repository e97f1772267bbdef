"""glibc hands large freed blocks back to the system, and each sweep then pays to fault their pages in again."""

import ctypes
import os
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
LARGEST_REUSED, MOST_KEPT = 32 << 20, 256 << 20


def reuse_freed_memory() -> None:
    """For a process that is ours alone, and unless the user has tuned the allocator."""
    is_tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not is_tuned:
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, LARGEST_REUSED)
        mallopt(_TRIM_THRESHOLD, MOST_KEPT)
