"""Takes the sampling error out of the forecast's covariance, where the model is linear and does not change.

The process noise of n members is correlated with their states by chance, and a filter takes that for information. But a
regression of each forecast on the analysis before it, pooled over the cycles, tends to the model's true matrix and
noise. While every cycle agrees with that regression, the covariance that it implies replaces the members' own.
"""

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.filters.adaptive.context import Context
from ccdm_runner.filters.adaptive.state import AdaptiveMemory, PoolingTests
from ccdm_runner.numerics.ensemble import Ensemble
from ccdm_runner.numerics.linear_dynamics import (
    AVERAGE_LIMIT,
    CYCLE_LIMIT,
    LinearDynamics,
    can_be_pooled,
    triangular_root,
)
from ccdm_runner.numerics.moments import with_covariance

# After this many cycles in a row that disagree, the model is another one, and the regression starts again.
PATIENCE = 5
# A matrix that drifts with the state, such as one with an unknown coefficient, departs too little to fail any one
# cycle's test. So the departures are also averaged, with this weight on the past, over about ten cycles.
FORGETTING = 0.9


def remember_analysis(members: Array, state: AdaptiveMemory) -> None:
    if can_be_pooled(*members.shape):
        state.last_analysis = members


def holds(state: AdaptiveMemory) -> bool:
    """Whether the last cycle agreed with the regression, and can be followed by another."""
    cycles, disagreements, departure = state.pooling_tests
    return state.last_analysis is not None and cycles > 1 and not disagreements and departure <= AVERAGE_LIMIT


class PooledRegression:
    """Takes the last analysis out of the state, since it belongs to this cycle's forecast alone."""

    def __init__(self, context: Context) -> None:
        self._context, self._analysis = context, context.state.last_analysis
        context.state.last_analysis = None

    def pooled_forecast(self) -> Ensemble | None:
        context = self._context
        if self._analysis is None or not context.forecast.is_equal or not context.likelihood.gaussian_form():
            return None
        return pooled_forecast(context.forecast, context.forecast.of(self._analysis), context.state)


def pooled_forecast(forecast: Ensemble, analysis: Ensemble, state: AdaptiveMemory) -> Ensemble | None:
    """The `forecast` of the `analysis`, with the pooled covariance. None if it disagrees with the earlier ones."""
    (n, d), (cycles, disagreements, departure) = forecast.members.shape, state.pooling_tests
    this_cycle = triangular_root(np.concatenate([analysis.anomalies.T, forecast.anomalies.T]).T)
    earlier = state.pooled_root if cycles else None
    root = this_cycle if earlier is None else triangular_root(np.concatenate([earlier, this_cycle]))
    dynamics = LinearDynamics.fitted(root, int(cycles + 1) * (n - 1), this_cycle)
    worst, overall = dynamics.departures(this_cycle, n) if cycles else (0.0, 0.0)
    if max(worst, overall) > CYCLE_LIMIT:
        is_patient = disagreements < PATIENCE
        state.pooling_tests = PoolingTests(cycles, disagreements + 1, departure) if is_patient else PoolingTests()
        return None
    departure = FORGETTING * departure + (1 - FORGETTING) * overall
    state.pooled_root, state.pooling_tests = root, PoolingTests(cycles + 1, 0, departure)
    if not cycles or departure > AVERAGE_LIMIT:
        return None
    if dynamics.noise.any():
        explained = this_cycle[:, :d] @ dynamics.matrix
        covariance = explained.T @ explained / (n - 1) + dynamics.noise
        forecast = forecast.of(forecast.mean + with_covariance(forecast.anomalies, covariance))
    return forecast
