"""The clock that nodes and the load generator read. A rehearsal replaces it with virtual time.

Call it as `clock.now()`. A name imported from here would keep the old clock.
"""

import time
from collections.abc import Callable

now: Callable[[], float] = time.monotonic
"""This returns the seconds since an arbitrary start. All processes on one machine share it."""
wall: Callable[[], float] = time.time
"""This returns the seconds since 1970."""
