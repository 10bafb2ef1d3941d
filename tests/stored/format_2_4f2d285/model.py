"""The Nile's annual flow as a level that wanders, measured with noise. Time is in years."""

import numpy as np

state_names = ["level"]


def initial(n, rng):
    return rng.normal(0, 1000, (n, 1))


def step(x, t0, t1, rng):
    return x + rng.normal(0, np.sqrt(1469.1 * (t1 - t0)), x.shape)


def observe(x, t, rng):
    return x + rng.normal(0, np.sqrt(15099), x.shape)
