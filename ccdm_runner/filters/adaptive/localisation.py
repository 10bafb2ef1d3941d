"""How one Kalman step moves the members: all states together, or each from the observations that tell about it.

Sampling error makes an update take too much of the variance. Each localiser gives back what it expects to lose. The
last stage also rotates the members at random, or a chance shape would last from cycle to cycle and grow outliers.
"""

import math
from typing import Protocol

import numpy as np

from ccdm_runner.arrays import Array, Generator, sums_of_squares
from ccdm_runner.filters.adaptive.state import LocalisationState
from ccdm_runner.filters.adaptive.tempering import Stage
from ccdm_runner.numerics.correlation import localisation_weight, unit_columns
from ccdm_runner.numerics.ensemble import Ensemble
from ccdm_runner.numerics.kalman import Directions, independent_log_density, local_analysis, rotate

#: Correlations are averaged over about this many cycles.
MEMORY_CYCLES = 200
# With this many members for each feature, chance correlations cost less than a taper does.
MEMBERS_PER_FEATURE = 4
#: A state's weights are scaled so that its largest is 1, unless that is under this.
LEAST_SCALED = 0.5
# A local update that removes this share of a state's variance gets the whole of its inflation.
FULL_UPDATE = 0.05


def needs_localisation(n: int, d: int, m: int) -> bool:
    """Whether n members are too few for the correlations of m features with d states."""
    return n < MEMBERS_PER_FEATURE * min(d, m) or n < 2 * d


def is_field(n: int, d: int) -> bool:
    """Whether to localise by distance. With no more states than members, each pair can be learned by itself."""
    return d > n


class Localiser(Protocol):
    def update(self, stage: Stage, power: float, rng: Generator) -> tuple[Array, float]:
        """The members given this power of the likelihood, and the log of its mean over them, relative to its peak.

        The stage's members are equally likely, and its values are their misfits.
        """


class NoLocalisation:
    """`error_share` is the share of one ensemble's sampling error that the covariance has.

    A linear step cannot pull in a member whose observation is far from linear. Over many stages a few such members come
    to hold all the variance, unless the update `rotates_each_stage`.
    """

    def __init__(self, error_share: float = 1.0, rotates_each_stage: bool = False) -> None:
        self._error_share, self._rotates_each_stage = error_share, rotates_each_stage

    def update(self, stage: Stage, power: float, rng: Generator) -> tuple[Array, float]:
        prior, (signal, innovation) = stage.prior, _signal_and_innovation(stage, power)
        directions = Directions.of(signal)
        gain, anomalies = directions.analysis(prior.anomalies)
        # Chance correlations take this share of every state's variance, on average.
        lost = self._error_share * directions.degrees_of_freedom / (len(signal) - 1)
        if self._rotates_each_stage or power >= stage.remaining:
            anomalies = rotate(anomalies, rng)
        return prior.mean + innovation @ gain + math.sqrt(1 + lost) * anomalies, directions.log_density(innovation)


class PairwiseLocalisation:
    """With a weight (m, d) on each pair of feature and state."""

    def __init__(self, taper: Array) -> None:
        self._taper = taper

    def update(self, stage: Stage, power: float, rng: Generator) -> tuple[Array, float]:
        prior, (signal, innovation) = stage.prior, _signal_and_innovation(stage, power)
        if stage.number == 1:
            self._first_squares = sums_of_squares(prior.anomalies)
        changes, anomalies = local_analysis(prior.anomalies, signal, innovation, self._taper)
        if power >= stage.remaining:
            factors = local_inflation(sums_of_squares(anomalies), self._first_squares, len(signal))
            anomalies = factors * rotate(anomalies, rng)
        return prior.mean + changes + anomalies, independent_log_density(innovation, sums_of_squares(signal))


def _signal_and_innovation(stage: Stage, power: float) -> tuple[Array, Array]:
    """As `numerics/kalman.py` takes them."""
    misfit, scale = stage.prior.of(stage.values), math.sqrt(power)
    return scale / math.sqrt(len(stage.values) - 1) * misfit.anomalies, -scale * misfit.mean


def local_inflation(after: Array, before: Array, n: int) -> Array:
    """The factor (d,) on the anomalies, from each state's variance after and before the update.

    A local update has about two degrees of freedom for signal, and none where it did nothing.
    """
    kept = after / np.maximum(before, 1e-300)
    return np.sqrt(1 + 2 * ((1 - kept) / FULL_UPDATE).clip(0, 1) / (n - 1))


def learned_taper(forecast: Ensemble, misfit: Array, slots: Array, state: LocalisationState) -> Array:
    """A weight (m, d) in [0, 1] for each pair of feature and state, from their running mean squared correlation."""
    n, d = forecast.members.shape
    all_cycles = np.empty(0) if state.pair_cycles is None else state.pair_cycles
    all_squares = np.empty((0, d)) if state.pair_squares is None else state.pair_squares
    if (needed := int(slots.max()) + 1 - len(all_cycles)) > 0:
        state.pair_cycles = all_cycles = np.append(all_cycles, np.zeros(needed))
        state.pair_squares = all_squares = np.vstack([all_squares, np.zeros((needed, d))])
    cycles = all_cycles[slots] = np.minimum(all_cycles[slots] + 1, MEMORY_CYCLES)
    correlations = unit_columns(forecast.of(misfit).root).T @ unit_columns(forecast.root)
    squares = all_squares[slots]
    squares += ((n - 1) * correlations**2 - squares) / cycles[:, None]
    all_squares[slots] = squares

    taper = localisation_weight(squares)
    return taper / taper.max(axis=0).clip(min=LEAST_SCALED)
