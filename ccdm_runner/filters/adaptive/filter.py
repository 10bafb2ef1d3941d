"""The filter as users meet it: its settings, its memory, and what it reports of each cycle."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.checks import require_integer, require_number
from ccdm_runner.filters.adaptive import coupling
from ccdm_runner.filters.adaptive.choice import Choice
from ccdm_runner.filters.adaptive.ensemble import Ensemble
from ccdm_runner.filters.adaptive.field_update import is_field
from ccdm_runner.filters.adaptive.likelihood import Likelihood
from ccdm_runner.filters.adaptive.revision import most_legs
from ccdm_runner.filters.protocol import WEIGHTS, Memory, Update
from ccdm_runner.numerics.draw_density import log_densities
from ccdm_runner.numerics.neighbours import kept_numbers
from ccdm_runner.numerics.predictive import log_density_by_members
from ccdm_runner.simulation.observation import Observation
from ccdm_runner.simulation.past import NUMBERS_PER_LEG, Past

FEWEST_DRAWS = 10
# A weight is never 0, so that its logarithm is finite and a group of such members still has a mean.
LEAST_WEIGHT = 1e-200


@dataclass(frozen=True)
class Adaptive:
    """A filter that needs only samples and no tuning, and tends to Bayes' answer as N grows.

    `draws` is the most observations that are drawn for each member in a cycle. `simulations` is how many times an
    interval may be simulated for each member and cycle, on average.

    Example:
        >>> from ccdm_runner.filters import Adaptive
        >>> Adaptive(draws=200, simulations=3).needs
        ()
    """

    draws: int = 100
    simulations: float = 1
    needs: ClassVar[tuple[str, ...]] = ()
    version: ClassVar[int] = 2

    def __post_init__(self) -> None:
        require_integer("filter.draws", self.draws, FEWEST_DRAWS)
        require_number("filter.simulations", self.simulations, minimum=1)

    @property
    def looks_back(self) -> bool:
        return self.simulations > 1

    @property
    def _legs(self) -> int:
        return most_legs(self.simulations) if self.looks_back else 0

    def workspace(self, n: int, d: int, p: int) -> int:
        drawn = 4 * coupling.NOISE_DRAWS * (d + p) + 10 * min(coupling.MOST_NUMBERS, self.draws * n * p)
        return 8 * d * p + 40 * n * d + drawn + self._legs * (NUMBERS_PER_LEG * n * d + 8 * d * p)

    def local_workspace(self, n: int, d: int, p: int) -> int:
        if not is_field(n, d):
            return self.workspace(n, d, p)
        drawn = 10 * min(coupling.MOST_NUMBERS, max(self.draws * n, coupling.NOISE_DRAWS) * (d + p))
        return 4 * n * (d + p) + drawn + kept_numbers(d * p) * (1 + self._legs) + self._legs * NUMBERS_PER_LEG * n * d

    def update(
        self, members: Array, observation: Observation, memory: Memory, rng: Generator, past: Past | None = None
    ) -> Update:
        forecast = Ensemble(members, memory.pop(WEIGHTS)) if WEIGHTS in memory else Ensemble.equal(members)
        likelihood = Likelihood(members, observation, self.draws, memory, rng)
        choice = Choice(forecast, likelihood, observation, memory, rng)
        outcome = choice.outcome() if past is None else choice.outcome_with(past, self.simulations)
        posterior = choice.finished(outcome)
        if not posterior.is_equal:
            memory[WEIGHTS] = np.maximum(posterior.weights, LEAST_WEIGHT)
        details = {name: getattr(outcome, name) for name in ("ess", "width", "modes", "stages")}
        # An ensemble that was widened towards this row would flatter the model. The loop then scores the forecast.
        log_likelihood = outcome.log_evidence if choice.scored_unwidened else np.nan
        if (repeats := likelihood.repeats) is not None:
            # Kernels that widen to reach the value serve an update well, but are no density.
            logs = log_densities(repeats, observation.values)
            log_likelihood = log_density_by_members(logs, repeats[0] - observation.values, forecast.weights)
        details |= {"inflation": choice.inflation, "log_likelihood": log_likelihood}
        details |= {"ess": 0.0} if likelihood.none_possible else {}
        return Update(posterior.members, details | ({"fell_back": 1} if likelihood.fell_back else {}))
