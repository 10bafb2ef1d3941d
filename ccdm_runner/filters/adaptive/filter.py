"""Puts the parts of the adaptive filter together."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.checks import require_integer
from ccdm_runner.filters.adaptive import probe
from ccdm_runner.filters.adaptive.inflation import evidence_factor, sampling_factors
from ccdm_runner.filters.adaptive.likelihood import estimated_log_likelihood
from ccdm_runner.filters.adaptive.localisation import learned_taper
from ccdm_runner.filters.adaptive.mixture import conditional, draw
from ccdm_runner.filters.adaptive.modes import split_into_modes
from ccdm_runner.filters.protocol import Memory, Update
from ccdm_runner.kalman import whiten
from ccdm_runner.simulation.observation import Observation
from ccdm_runner.weights import effective_size, normalised, systematic

FEWEST_DRAWS = 10
# A component without noise is taken to have this much, relative to the members' spread in it.
LEAST_NOISE = 1e-8
C = dict(loc=4.0, pf=20)


@dataclass(frozen=True)
class Adaptive:
    """`draws` is the most observations that are drawn for each member in a cycle."""

    draws: int = 100
    needs: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        require_integer("filter.draws", self.draws, FEWEST_DRAWS)

    def workspace(self, n: int, d: int, p: int) -> int:
        return 8 * d * p + 40 * n * d + 4 * probe.NOISE_DRAWS * (d + p) + 10 * min(probe.MOST_NUMBERS, self.draws * n * p)

    def update(self, members: Array, observation: Observation, memory: Memory, rng: Generator) -> Update:
        n, d = members.shape
        sites, repeats = probe.probe(members, observation, self.draws, rng)
        signal, innovation = _in_noise_units(sites)
        mean = members.mean(axis=0)
        anomalies = members - mean
        factor = evidence_factor(signal / math.sqrt(n - 1), innovation, memory)

        log_likelihood = None
        if repeats is not None and sites.noise.ndim == 1 and factor == 1:
            log_likelihood = estimated_log_likelihood(repeats, observation.values)
            if effective_size(normalised(log_likelihood)) < min(C["pf"] * d, 1e9):
                log_likelihood = None
        taper = learned_taper(anomalies, signal, sites.slots, memory) if n < C["loc"] * len(innovation) else None

        modes = split_into_modes(members)
        inflated = np.empty_like(members)
        mixtures = []
        for mode in modes:
            own, own_signal = members[mode], signal[mode]
            if factor > 1:
                own, own_signal = (part.mean(axis=0) + factor * (part - part.mean(axis=0)) for part in (own, own_signal))
            inflated[mode] = own
            if log_likelihood is None:
                mixtures.append(conditional(own, own_signal, innovation, taper))
            else:
                mixtures.append(weighted(own, log_likelihood[mode]))
        masses = normalised(np.array([math.log(len(m)) + c.log_evidence for m, c in zip(modes, mixtures, strict=True)]))
        counts = np.bincount(systematic(masses, n, rng), minlength=len(modes))
        parts = []
        for mode, mixture, count in zip(modes, mixtures, counts, strict=True):
            if count:
                part = draw(mixture, count, rng)
                centre = part.mean(axis=0)
                own = inflated[mode]
                factors = sampling_factors(own - own.mean(axis=0), (part - centre) * math.sqrt((len(own) - 1) / max(count - 1, 1)))
                parts.append(centre + factors * (part - centre))
        ess = 1 / sum(mass**2 / effective_size(c.weights) for mass, c in zip(masses, mixtures, strict=True))
        width = sum(mass * c.width for mass, c in zip(masses, mixtures, strict=True))
        return Update(np.concatenate(parts), {"ess": ess, "width": width, "inflation": factor, "modes": len(modes)})


def weighted(members, log_likelihood):
    from ccdm_runner.filters.adaptive.mixture import Conditional, narrowest_width
    n, d = members.shape
    weights = normalised(log_likelihood)
    mean = weights @ members
    width = narrowest_width(effective_size(weights), d)
    unbiased = weights / max(1 - weights @ weights, 1 / n)
    spread = np.sqrt(unbiased * (n - 1))[:, None] * (members - mean)
    # Reflect the direction in which these rows sum to zero onto the constant one.
    axis = np.sqrt(weights) + 1 / math.sqrt(n)
    spread -= 2 * np.outer(axis, axis @ spread) / (axis @ axis)
    centres = mean + math.sqrt(1 - width**2) * (members - mean)
    return Conditional(centres, weights, width * spread, width, log_likelihood.max() - math.log(n * weights.max()))


def _in_noise_units(sites: probe.Sites) -> tuple[Array, Array]:
    """The signal's anomalies (n, m) and the mean's innovation (m,), with noise N(0, I)."""
    mean = sites.signal.mean(axis=0)
    spread = sites.signal.var(axis=0)
    # A component in which nothing varies says nothing, whatever its value.
    variances = sites.noise if sites.noise.ndim == 1 else np.diagonal(sites.noise)
    silent = (spread == 0) & (variances == 0)
    floor = np.where(silent, 1.0, LEAST_NOISE * spread)
    noise = sites.noise + (floor if sites.noise.ndim == 1 else np.diag(floor))
    whitened = whiten(np.vstack([sites.signal, np.where(silent, mean, sites.values)]) - mean, noise)
    return whitened[:-1], whitened[-1]
