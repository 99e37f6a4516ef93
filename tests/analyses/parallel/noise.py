"""A user's module, which each worker imports afresh with the same seed."""

import numpy as np

RNG = np.random.default_rng(0)


def draw():
    return RNG.random()
