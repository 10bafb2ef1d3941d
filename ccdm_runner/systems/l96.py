"""Lorenz-96, integrated with RK4."""

from dataclasses import dataclass

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.checks import require_number
from ccdm_runner.errors import InputError
from ccdm_runner.systems.stepping import compiled, equal_steps

# The members that are integrated together hold about this many numbers, and so stay in the first-level cache.
TILE_ELEMENTS = 640


@dataclass(frozen=True)
class L96:
    dt: float
    forcing: float

    def __post_init__(self) -> None:
        require_number("system.dt", self.dt, above=0)
        require_number("system.forcing", self.forcing)

    def check_dimension(self, d: int) -> None:
        if d < 4:
            raise InputError(f"d={d} is not allowed: Lorenz-96 needs d of at least 4.")

    def centre(self, d: int) -> Array:
        return np.zeros(d)

    def advance(self, x: Array, duration: float) -> Array:
        members = np.array(x, dtype=float, order="C")
        compiled(_integrate)(members, *equal_steps(duration, self.dt), float(self.forcing))
        return members


def _integrate(members: Array, steps: int, dt: float, forcing: float) -> None:
    """Advance members (n, d) in place.

    A tile of members is laid out state by state with the cyclic neighbours copied to both ends.
    Each stage is then one flat loop, which vectorises whatever d is.
    """
    n, d = members.shape
    for first in range(0, n, max(1, TILE_ELEMENTS // d)):
        width = min(n - first, max(1, TILE_ELEMENTS // d))
        size = d * width
        state = members[first : first + width].T.copy().reshape(size)
        padded, spare, total = np.empty(size + 3 * width), np.empty(size + 3 * width), np.empty(size)
        for _ in range(steps):
            here = padded[2 * width :]
            for i in range(size):
                here[i], total[i] = state[i], 0.0
            for weight, reach in ((1.0, dt / 2), (2.0, dt / 2), (2.0, dt), (1.0, 0.0)):
                before2, before, here, after = padded, padded[width:], padded[2 * width :], padded[3 * width :]
                next_stage, last_two, past_end = spare[2 * width :], padded[size:], here[size:]
                for i in range(2 * width):
                    padded[i] = last_two[i]
                for i in range(width):
                    past_end[i] = here[i]
                for i in range(size):
                    rate = (after[i] - before2[i]) * before[i] - here[i] + forcing
                    total[i] += weight * rate
                    next_stage[i] = state[i] + reach * rate
                padded, spare = spare, padded
            for i in range(size):
                state[i] += dt / 6 * total[i]
        for i in range(d):
            for member in range(width):
                members[first + member, i] = state[i * width + member]
