"""Counts the simulations that a cycle may spend on repeating earlier forecasts.

An interval is the time between two rows of the data. A segment runs from one update to the next, so it has several
intervals if rows are empty. The unit of cost is one simulation of one interval for every member.
"""

import math

from ccdm_runner.filters.adaptive.state import AdaptiveMemory
from ccdm_runner.propagation.trajectories import Trajectories

# The most segments that are simulated again. It bounds a cycle's time and memory, whatever the budget.
MOST_SEGMENTS = 10


def longest_lag(simulations: float) -> int:
    """The most segments to keep: as many as `simulations` pays for in every cycle, after the forecast itself."""
    return min(math.ceil(simulations - 1), MOST_SEGMENTS)


class Budget:
    """An account that earns `simulations` for each new interval, of which the forecast has already used one.

    What a cycle does not spend is saved for later cycles, and nothing is borrowed from them.
    """

    def __init__(self, simulations: float, trajectories: Trajectories, state: AdaptiveMemory) -> None:
        self.simulations, self.trajectories, self._state = simulations, trajectories, state
        self._earned = state.saved_simulations + (simulations - 1) * trajectories.new_intervals

    @property
    def left(self) -> float:
        return self._earned - self.trajectories.spent

    def affords(self, runs: float) -> bool:
        """True if enough is left to simulate the last segment `runs` times."""
        return self.left >= runs * self.trajectories.new_intervals

    def save(self) -> None:
        self._state.saved_simulations = float(self.left)
