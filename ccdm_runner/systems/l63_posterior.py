"""A converged posterior for Lorenz-63 observed through x3.

The dynamics and the observation are unchanged by the mirror (x1, x2, x3) -> (-x1, -x2, x3), so the data say
nothing about the side, and resampling makes the masses of a particle filter's two modes drift. Here a
particle stands for a point and its mirror image, and carries the probability of being the point itself.
Resampling then cannot move mass from one side to the other.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.model.definition import Model
from ccdm_runner.numerics.compression import Compressed, compress, neighbour_order
from ccdm_runner.weights import normalised, systematic

MIRROR = np.array([-1.0, -1.0, 1.0])
NEIGHBOURS = 16
# The first observations are far sharper than the start, and leave few of its particles alive.
EARLY_CYCLES = 20
EARLY_FACTOR = 10
# Resampling by a power of the weights keeps the unlikely particles that later observations may call for.
RESAMPLED_POWER = 0.5


def mirrored_posteriors(
    model: Model, rows: Iterable[tuple[float, Array]], size: int, cells: int, rng: Generator
) -> Iterator[Compressed]:
    """The posterior after each of the rows (time, observation), from about `size` particles."""
    assert model.log_likelihood is not None and model.t0 is not None
    size -= size % NEIGHBOURS
    particles = model.initial(EARLY_FACTOR * size, rng)
    side, log_weights = np.ones(len(particles)), np.zeros(len(particles))
    previous = model.t0
    for k, (time, observed) in enumerate(rows, start=1):
        particles, previous = model.step(particles, previous, time, rng), time
        mirrored = particles[:, 0] + particles[:, 1] < 0
        particles[mirrored] *= MIRROR
        side[mirrored] = 1 - side[mirrored]
        log_weights = log_weights + model.log_likelihood(particles, observed, time)

        order = neighbour_order(particles, NEIGHBOURS)
        particles, side, log_weights = particles[order], side[order], log_weights[order]
        weights = normalised(log_weights)
        # Neighbours share their future, so sharing their side loses nothing and keeps both lines alive.
        groups = weights.reshape(-1, NEIGHBOURS)
        shared = (groups * side.reshape(groups.shape)).sum(axis=1) / groups.sum(axis=1).clip(min=1e-300)
        side = shared.repeat(NEIGHBOURS)
        shown = systematic(weights, size, rng)
        yield compress(_on_one_side(particles[shown], side[shown], rng), cells)

        count = size * (EARLY_FACTOR if k < EARLY_CYCLES else 1)
        kept = systematic(normalised(RESAMPLED_POWER * log_weights), count, rng)
        particles, side, log_weights = particles[kept], side[kept], (1 - RESAMPLED_POWER) * log_weights[kept]


def _on_one_side(particles: Array, side: Array, rng: Generator) -> Array:
    """Each particle on one side, chosen systematically so that neighbours split in the right ratio."""
    stays = np.diff(np.floor(rng.random() + np.cumsum(side)), prepend=0) > 0
    return np.where(stays[:, None], particles, particles * MIRROR)
