from functools import partial

from tests import live

# One look starts kubectl or a new HTTP client. Twenty a second would take a core from the nodes.
until = partial(live.until, pause=0.5)
