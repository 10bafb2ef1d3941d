"""What is reported of the smoother's paths."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.filters.protocol import ROUTE, ROUTES
from ccdm_runner.loop.collectors import state_estimates, state_summary, truth_scores
from ccdm_runner.loop.cycle import Loop
from ccdm_runner.loop.driver import RunState
from ccdm_runner.loop.history import History, Record
from ccdm_runner.loop.summary import summarise
from ccdm_runner.model.correlated_errors import CarriedErrors, augmented_model
from ccdm_runner.numerics.marginals import Marginals
from ccdm_runner.smoothing.archive import Archive
from ccdm_runner.smoothing.backward import paths
from ccdm_runner.support.threads import blas_threads

#: The columns of `summary.csv`, and the scores of a cycle that they are the means of.
SCORES = {"smoothed_rmse": "rmse", "smoothed_coverage90": "coverage90"}
# Hindsight narrows an estimate on average, and moves it by less than the filter's deviation. These are far beyond that.
WIDEST, FARTHEST = 1.5, 3.0

#: Once entered, a function that takes a cycle's number, time and estimates.
OpenWriter = AbstractContextManager[Callable[[int, float, Record], None]]
#: Makes further columns of the history, from one cycle's smoothed marginals and its truth, if that is known.
SmoothedCollector = Callable[[Marginals, Array | None], Record]


class Smoothed(NamedTuple):
    #: With the filter's names for its columns. `members_after` holds the paths.
    history: History
    warnings: list[str]


def scores(smoothed: Smoothed | None, burn_in: int) -> dict[str, float | None]:
    summary = summarise(smoothed.history if smoothed else History(0), burn_in)
    return {key: summary[name] for key, name in SCORES.items()}


def smooth(
    archive: Archive,
    loop: Loop,
    run: RunState,
    estimates: bool,
    ensembles: bool,
    writer: OpenWriter | None = None,
    collector: SmoothedCollector | None = None,
) -> Smoothed | None:
    """None if there is no cycle, or the filter diverged: its last cycles would spoil the earlier ones.

    `estimates` and `ensembles` say what the history is to hold, beside the scores.
    """
    state = run.state
    if not state.k or run.status == "diverged":
        return None
    domain = loop.domain(state.members, dict(state.memory))
    times = run.history.columns["time"]
    backwards, widths, shifts = History(state.k), [], []
    d, model, smoothed_domain = state.members.shape[1], loop.model, domain
    if (error_times := CarriedErrors(state.memory).times) is not None:
        model = augmented_model(model, d, np.full(len(error_times), np.inf))
        smoothed_domain = domain.with_free_states(archive.d - d)
    drawn = paths(archive, _kalman_cycles(run.history), model, smoothed_domain, loop.seed)
    with blas_threads(1), writer or nullcontext() as write:
        for k, (step, states) in zip(range(state.k, 0, -1), drawn, strict=True):
            states = states[:, :d]
            filtered = Marginals(step.members[:, :d], step.weights if np.ptp(step.weights) else None, domain.periods)
            smoothed = filtered if k == state.k else Marginals(states, None, domain.periods)
            truth = None if np.isnan(step.truth[:d]).any() else step.truth[:d]
            record = {**state_summary(k, times[k - 1], smoothed), **truth_scores(smoothed, truth)}
            if write:
                write(k, times[k - 1], state_estimates(smoothed, truth))
            if estimates:
                record |= state_estimates(smoothed, truth)
            if collector:
                record |= collector(smoothed, truth)
            if ensembles:
                record["members_after"] = states
            backwards.append(record)
            if (varied := np.not_equal(*filtered.extremes)).any():
                deviation = np.sqrt(filtered.variance[varied]).clip(min=1e-300)
                widths.append(np.mean(np.sqrt(smoothed.variance[varied]) / deviation))
                shifts.append(np.mean(np.abs(filtered.nearest(smoothed.mean) - filtered.mean)[varied] / deviation))
    return Smoothed(backwards.reversed(), _warnings(widths, shifts))


def _kalman_cycles(history: History) -> Array:
    """Which cycles (K,) had Kalman's update of the forecast as it came. Only `adaptive` says so."""
    columns = history.columns
    if ROUTE not in columns:
        return np.zeros(history.length, dtype=bool)
    routes = [ROUTES.index(name) for name in ("kalman", "pooled_kalman")]
    return np.isin(columns[ROUTE], routes) & (columns["inflation"] == 1)


def _warnings(widths: list[float], shifts: list[float]) -> list[str]:
    width, shift = (np.median(values or [0]) for values in (widths, shifts))
    if width <= WIDEST and shift <= FARTHEST:
        return []
    return [
        f"The smoothed estimate is not to be trusted. In a typical cycle it is {width:.2g} times as wide as the "
        f"filter's and {shift:.2g} of the filter's deviations away from it, and both should be below 1. "
        "Raise N, and check the model's noise and any inflation or bandwidth of the filter."
    ]
