"""How many simulations a cycle may spend."""

import math

from ccdm_runner.filters.adaptive.state import AdaptiveMemory
from ccdm_runner.propagation.trajectories import Trajectories

# This bounds a cycle's time and memory, whatever the budget.
MOST_SEGMENTS = 10


def longest_lag(simulations: float) -> int:
    """As many segments as the budget can simulate again in every cycle."""
    return min(math.ceil(simulations - 1), MOST_SEGMENTS)


class Budget:
    """`simulations` for each member and interval. What is not spent is saved, and nothing is borrowed."""

    def __init__(self, simulations: float, trajectories: Trajectories, state: AdaptiveMemory) -> None:
        self.simulations, self.trajectories, self._state = simulations, trajectories, state
        self._earned = state.saved_simulations + (simulations - 1) * trajectories.new_intervals

    @property
    def left(self) -> float:
        return self._earned - self.trajectories.spent

    def affords(self, runs: float) -> bool:
        """Whether the last segment can be simulated so many times."""
        return self.left >= runs * self.trajectories.new_intervals

    def save(self) -> None:
        self._state.saved_simulations = float(self.left)
