"""The rebound of HIV in the blood after a treatment is interrupted. Time is in months.

A person's viral load, as log10 of the copies per ml, moves from its start to a set point. The parameters describe the
population, and the states are one person's departures from it, in its deviations. Fit it with by=patient.

The assay has a lower and an upper limit. The declared noise gives the probability of a value beyond one.
"""

import numpy as np
from scipy import stats

from ccdm_runner.noise import Normal

state_names = ["own_start", "own_set_point"]
observed_names = ["log10_load"]
t0 = 0
parameter_priors = {
    "start": stats.norm(3, 2),
    "set_point": stats.norm(4, 2),
    "start_sd": stats.halfnorm(scale=2),
    "set_point_sd": stats.halfnorm(scale=2),
    "rebound_months": stats.lognorm(1),
    "noise": stats.lognorm(1),
}
observation_noise = Normal("noise")


def initial(n, rng):
    return rng.standard_normal((n, 2))


def step(x, t0, t1, rng):
    return x


def observe_mean(x, t, parameters):
    start = parameters["start"] + parameters["start_sd"] * x[:, 0]
    set_point = parameters["set_point"] + parameters["set_point_sd"] * x[:, 1]
    return set_point + (start - set_point) * np.exp(-t / parameters["rebound_months"])
