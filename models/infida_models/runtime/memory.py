"""Making the C allocator hand a model's memory back to the system."""

import ctypes
from functools import cache

# These two numbers name parameters of mallopt. They are from glibc's malloc.h.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_TRIM_BYTES = 8 * 2**20
# Freeing a smaller block than this never shortens a heap.
_LARGE_BLOCK_BYTES = 2**17


@cache
def _glibc() -> ctypes.CDLL | None:
    library = ctypes.CDLL(None)
    return library if hasattr(library, "malloc_trim") else None


def keep_heaps_small() -> None:
    """Set glibc's thresholds to fixed values.

    By default they grow with each large block freed, until every thread that has loaded a model
    keeps up to 64 MB that cannot be trimmed. These values still let a request reuse its buffers.
    """
    if glibc := _glibc():
        glibc.mallopt(_MMAP_THRESHOLD, 4 * 2**20)
        glibc.mallopt(_TRIM_THRESHOLD, _TRIM_BYTES)


def release_freed() -> None:
    if glibc := _glibc():
        glibc.malloc_trim(0)


def shorten_own_heap() -> None:
    """Hand back the free end of this thread's heap, which `release_freed` does not reach."""
    if glibc := _glibc():
        glibc.mallopt(_TRIM_THRESHOLD, 0)
        bytearray(_LARGE_BLOCK_BYTES)
        glibc.mallopt(_TRIM_THRESHOLD, _TRIM_BYTES)
