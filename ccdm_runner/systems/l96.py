"""Lorenz-96, integrated with RK4."""

from dataclasses import dataclass

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.checks import require_number
from ccdm_runner.errors import InputError
from ccdm_runner.systems.protocol import compiled, equal_steps

# The members that are integrated together hold about this many numbers, and so stay in cache.
TILE_ELEMENTS = 1024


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
        padded, rate, total = np.empty(size + 3 * width), np.empty(size), np.empty(size)
        before2, before, here, after = padded, padded[width:], padded[2 * width :], padded[3 * width :]
        for _ in range(steps):
            for i in range(size):
                here[i], total[i] = state[i], 0.0
            for weight, reach in ((1.0, dt / 2), (2.0, dt / 2), (2.0, dt), (1.0, 0.0)):
                for i in range(2 * width):
                    padded[i] = padded[size + i]
                for i in range(width):
                    here[size + i] = here[i]
                for i in range(size):
                    rate[i] = (after[i] - before2[i]) * before[i] - here[i] + forcing
                for i in range(size):
                    total[i] += weight * rate[i]
                    here[i] = state[i] + reach * rate[i]
            for i in range(size):
                state[i] += dt / 6 * total[i]
        for i in range(d):
            for member in range(width):
                members[first + member, i] = state[i * width + member]
