"""A decay whose rate and measurement noise are unknown."""

import numpy as np
from scipy import stats

state_names = ["amount"]
t0 = 0
parameter_priors = {"rate": stats.lognorm(0.7, scale=0.1), "noise": stats.lognorm(0.5, scale=0.4)}


def initial(n, rng):
    return np.full((n, 1), 10.0)


def step(x, t0, t1, rng, parameters):
    return x * np.exp(-parameters["rate"] * (t1 - t0))


def observe(x, t, rng, parameters):
    return rng.normal(x, parameters["noise"])
