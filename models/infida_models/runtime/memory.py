"""Making the C allocator hand a model's memory back to the system."""

import ctypes
from functools import cache

# mallopt's parameters, from glibc's malloc.h.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3


@cache
def _glibc() -> ctypes.CDLL | None:
    library = ctypes.CDLL(None)
    return library if hasattr(library, "malloc_trim") else None


def keep_heaps_small() -> None:
    """Fix glibc's thresholds.

    By default they grow with each large block freed, until every thread that has loaded a model
    keeps up to 64 MB that cannot be trimmed. These values still let a request reuse its buffers.
    """
    if glibc := _glibc():
        glibc.mallopt(_MMAP_THRESHOLD, 4 * 2**20)
        glibc.mallopt(_TRIM_THRESHOLD, 8 * 2**20)


def release_freed() -> None:
    if glibc := _glibc():
        glibc.malloc_trim(0)
