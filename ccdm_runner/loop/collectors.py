"""What is recorded of each cycle. A run has a list of these collectors.

The functions at the end make the columns from marginals alone, and also serve the smoother and a fit's pooled members.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ccdm_runner.arrays import Array, mean_row
from ccdm_runner.filters.protocol import WEIGHTS
from ccdm_runner.loop.censored_values import censored_scores
from ccdm_runner.loop.cycle import Cycle
from ccdm_runner.loop.history import History, Record
from ccdm_runner.numerics.compression import Compressed
from ccdm_runner.numerics.marginals import Marginals
from ccdm_runner.numerics.wasserstein import w2
from ccdm_runner.weights import equally_weighted

GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class FinishedCycle:
    """A finished cycle, with what only the scores may see."""

    cycle: Cycle
    truth: Array | None
    history: History
    past_burn_in: bool

    @property
    def posterior(self) -> Marginals:
        return self.cycle.posterior


Collector = Callable[[FinishedCycle], Record]


def ensemble_metrics(finished: FinishedCycle) -> Record:
    cycle = finished.cycle
    return {
        **state_summary(cycle.k, cycle.time, finished.posterior),
        "replaced": cycle.forecast.replaced,
        "set_aside": int(np.count_nonzero(cycle.set_aside)),
        **cycle.details,
    }


def forecast_metrics(finished: FinishedCycle) -> Record:
    """How well the observation was forecast, which needs no truth."""
    cycle, history = finished.cycle, finished.history
    row, used = cycle.observation.row, cycle.observation.present
    if not len(used):
        return {}
    crps, sides = cycle.predicted.crps(row), cycle.observation.sides
    # Persistence forecasts the last measurement, and a limit is none.
    measured = row if sides is None else np.where(sides, np.nan, row)

    if (last := history.totals.get("last_observed")) is None:
        last = history.totals["last_observed"] = np.full(len(row), np.nan)
    if finished.past_burn_in:
        change = np.abs(cycle.predicted.nearest(measured) - cycle.predicted.nearest(last))
        history.add("forecast_error", np.where(np.isnan(change), 0, crps))
        history.add("persistence_error", np.fmax(change, 0))
    np.copyto(last, measured, where=~np.isnan(measured))
    return forecast_scores(cycle.predicted, row, used, crps, sides)


def truth_metrics(finished: FinishedCycle) -> Record:
    posterior, truth = finished.posterior, finished.truth
    if truth is None:
        return {}
    if finished.past_burn_in:
        first = finished.cycle.k * len(truth)
        dither = np.arange(first, first + len(truth), dtype=float) * GOLDEN_RATIO % 1
        finished.history.add("ranks", posterior.rank_counts(truth, dither))
    return truth_scores(posterior, truth)


def estimates(finished: FinishedCycle) -> Record:
    """Each state and each observed component, with their intervals."""
    cycle = finished.cycle
    observed = observation_estimates(cycle.predicted, cycle.row, cycle.set_aside, cycle.observation.sides)
    return {**state_estimates(finished.posterior, finished.truth), **observed}


def ensembles(finished: FinishedCycle) -> Record:
    cycle = finished.cycle
    return {
        "members_before": equally_weighted(cycle.forecast.members, cycle.forecast_weights),
        "members_after": cycle.members,
    }


def distance_to(reference: Sequence[Compressed]) -> Collector:
    def distance(finished: FinishedCycle) -> Record:
        target = reference[finished.cycle.k - 1]
        state = finished.cycle.state
        return {
            "w2": w2(state.members, target.points, state.memory.get(WEIGHTS), target.masses),
            "w2_bound": target.error_bound,
        }

    return distance


METRICS: tuple[Collector, ...] = (ensemble_metrics, forecast_metrics, truth_metrics)
#: For the cycles past the data.
FORECAST: tuple[Collector, ...] = (ensemble_metrics, estimates)


def state_summary(k: int, time: float, posterior: Marginals) -> Record:
    return {"k": k, "time": time, "spread": math.sqrt(mean_row(posterior.variance))}


def state_estimates(posterior: Marginals, truth: Array | None = None) -> Record:
    return posterior.moments() | ({} if truth is None else {"truth": truth})


def observation_estimates(predicted: Marginals, row: Array, set_aside: Array, sides: Array | None = None) -> Record:
    """`sides` are as `Series.sides`. Only data with censored values get a column for them."""
    return {
        "observed": row,
        "observed_set_aside": set_aside,
        "predicted_mean": predicted.mean,
        "predicted_q05": predicted.interval90[0],
        "predicted_q95": predicted.interval90[1],
        **({} if sides is None else {"observed_censored": sides}),
    }


def forecast_scores(predicted: Marginals, row: Array, used: Array, crps: Array, sides: Array | None = None) -> Record:
    """Over the components with the indices `used`. `crps` (p,) is that of the row."""
    coverage = predicted.covers(row)
    if sides is not None and sides.any():
        crps, coverage = np.where(sides, censored_scores(predicted, row, sides), [crps, coverage])
    return {"forecast_crps": mean_row(crps[used]), "forecast_coverage90": mean_row(coverage[used])}


def truth_scores(posterior: Marginals, truth: Array | None) -> Record:
    if truth is None:
        return {}
    error = posterior.mean - posterior.nearest(truth)
    return {
        "rmse": math.sqrt(error @ error / len(error)),
        "crps": mean_row(posterior.crps(truth)),
        "coverage90": mean_row(posterior.covers(truth)),
    }
