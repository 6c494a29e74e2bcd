"""The random numbers behind a node's decisions. A rehearsal seeds them. Not for secrets."""

import random

import numpy as np

_source = random.Random()

seed = _source.seed
draw = _source.random
"""This returns a number from 0 up to, but not including, 1."""
bits = _source.getrandbits
data = _source.randbytes


def generator() -> np.random.Generator:
    return np.random.default_rng(bits(128))
