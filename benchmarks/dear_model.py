"""A model that takes 50 ms of CPU for each member."""

import time

from ccdm_runner import per_member
from ccdm_runner.arrays import Array, Generator


def initial(n: int, rng: Generator) -> Array:
    return rng.normal(size=(n, 1))


@per_member
def step(state: Array, t0: float, t1: float, rng: Generator) -> Array:
    until = time.process_time() + 0.05
    while time.process_time() < until:
        pass
    return state + rng.normal()


def observe(x: Array, t: float, rng: Generator) -> Array:
    return x + rng.normal(size=x.shape)
