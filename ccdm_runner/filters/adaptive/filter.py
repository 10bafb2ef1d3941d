"""Puts the parts of the adaptive filter together."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.checks import require_integer
from ccdm_runner.filters.adaptive import probe
from ccdm_runner.filters.adaptive.inflation import after_sampling_error, evidence_factor, widened
from ccdm_runner.filters.adaptive.likelihood import estimated_log_likelihood
from ccdm_runner.filters.adaptive.localisation import learned_taper
from ccdm_runner.filters.adaptive.mixture import conditional, draw, weighted
from ccdm_runner.filters.adaptive.modes import discounted, split_into_modes
from ccdm_runner.filters.protocol import Memory, Update
from ccdm_runner.simulation.observation import Observation
from ccdm_runner.weights import effective_size, normalised, systematic

FEWEST_DRAWS = 10
WEIGHTED_PER_STATE = 20


@dataclass(frozen=True)
class Adaptive:
    """`draws` is the most observations that are drawn for each member in a cycle."""

    draws: int = 100
    needs: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        require_integer("filter.draws", self.draws, FEWEST_DRAWS)

    def workspace(self, n: int, d: int, p: int) -> int:
        return (
            8 * d * p + 40 * n * d + 4 * probe.NOISE_DRAWS * (d + p) + 10 * min(probe.MOST_NUMBERS, self.draws * n * p)
        )

    def update(self, members: Array, observation: Observation, memory: Memory, rng: Generator) -> Update:
        n = len(members)
        sites, repeats = probe.probe(members, observation, self.draws, rng)
        signal, innovation = sites.in_noise_units()
        factor = evidence_factor(signal / math.sqrt(n - 1), innovation, memory)
        taper = learned_taper(members - members.mean(axis=0), signal, sites.slots, memory)
        # Weights cannot move members, so a filter that has fallen behind takes the Kalman route.
        may_weigh = sites.noise.ndim == 1 and factor == 1
        log_likelihood = _affordable_likelihood(members, repeats, observation) if may_weigh else None

        modes = split_into_modes(members)
        priors = [widened(members[mode], factor) for mode in modes]
        mixtures = [
            conditional(prior, widened(signal[mode], factor), innovation, taper)
            if log_likelihood is None
            else weighted(prior, log_likelihood[mode])
            for mode, prior in zip(modes, priors, strict=True)
        ]
        log_masses = np.array([mixture.log_mass for mixture in mixtures])
        masses = normalised(discounted(log_masses, modes) if log_likelihood is None else log_masses)
        counts = np.bincount(systematic(masses, n, rng), minlength=len(modes))
        updated = [
            after_sampling_error(prior, draw(mixture, count, rng))
            for prior, mixture, count in zip(priors, mixtures, counts, strict=True)
            if count
        ]
        details = {
            "ess": 1 / (masses**2 @ [mixture.weights @ mixture.weights for mixture in mixtures]),
            "width": masses @ [mixture.width for mixture in mixtures],
            "inflation": factor,
            "modes": len(modes),
        }
        # A constant stays exact: its rounding errors would pass for a spread in the next cycle.
        return Update(np.where(np.ptp(members, axis=0) > 0, np.concatenate(updated), members), details)


def _affordable_likelihood(members: Array, repeats: Array | None, observation: Observation) -> Array | None:
    """The members' own likelihoods, if weighting by them leaves enough members in effect."""
    n, d = members.shape
    if repeats is None or n < WEIGHTED_PER_STATE * d:
        return None
    log_likelihood = estimated_log_likelihood(repeats, observation.values)
    return log_likelihood if effective_size(normalised(log_likelihood)) >= WEIGHTED_PER_STATE * d else None
