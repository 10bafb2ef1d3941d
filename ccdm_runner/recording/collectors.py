"""What is recorded of each cycle. A run has a list of these functions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ccdm_runner.arrays import Array, mean_row
from ccdm_runner.cycle import Cycle
from ccdm_runner.recording.history import History, Record
from ccdm_runner.scores.compression import Compressed
from ccdm_runner.scores.marginals import Marginals
from ccdm_runner.scores.wasserstein import w2

GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Scene:
    """A finished cycle, with what only the scores may see."""

    cycle: Cycle
    posterior: Marginals
    truth: Array | None
    history: History
    past_burn_in: bool


Collector = Callable[[Scene], Record]


def ensemble_metrics(scene: Scene) -> Record:
    cycle = scene.cycle
    return {
        "k": cycle.k,
        "time": cycle.time,
        "spread": math.sqrt(mean_row(scene.posterior.variance)),
        "replaced": cycle.forecast.replaced,
        "set_aside": int(np.count_nonzero(cycle.set_aside)),
        **cycle.details,
    }


def forecast_metrics(scene: Scene) -> Record:
    """How well the observation was forecast, which needs no truth."""
    cycle, history = scene.cycle, scene.history
    row, used = cycle.observation.row, cycle.observation.present
    if not len(used):
        return {}
    crps = cycle.predicted.crps(row)

    if (last := history.totals.get("last_observed")) is None:
        last = history.totals["last_observed"] = np.full(len(row), np.nan)
    if scene.past_burn_in:
        change = np.abs(row - last)
        history.add("forecast_error", np.where(np.isnan(change), 0, crps))
        history.add("persistence_error", np.fmax(change, 0))
    last[used] = cycle.observation.values
    return {"forecast_crps": mean_row(crps[used]), "forecast_coverage90": mean_row(cycle.predicted.covers(row)[used])}


def truth_metrics(scene: Scene) -> Record:
    posterior, truth = scene.posterior, scene.truth
    if truth is None:
        return {}
    if scene.past_burn_in:
        first = scene.cycle.k * len(truth)
        dither = np.arange(first, first + len(truth), dtype=float) * GOLDEN_RATIO % 1
        scene.history.add("ranks", posterior.rank_counts(truth, dither))
    error = posterior.mean - truth
    return {
        "rmse": math.sqrt(error @ error / len(error)),
        "crps": mean_row(posterior.crps(truth)),
        "coverage90": mean_row(posterior.covers(truth)),
    }


def estimates(scene: Scene) -> Record:
    """Each state and each observed component, with their intervals."""
    posterior, cycle = scene.posterior, scene.cycle
    return {
        "mean": posterior.mean,
        "sd": np.sqrt(posterior.variance),
        "q05": posterior.interval90[0],
        "q95": posterior.interval90[1],
        "observed": cycle.row,
        "observed_set_aside": cycle.set_aside,
        "predicted_mean": cycle.predicted.mean,
        "predicted_q05": cycle.predicted.interval90[0],
        "predicted_q95": cycle.predicted.interval90[1],
        **({} if scene.truth is None else {"truth": scene.truth}),
    }


def ensembles(scene: Scene) -> Record:
    return {"members_before": scene.cycle.forecast.members, "members_after": scene.cycle.members}


def distance_to(reference: Sequence[Compressed]) -> Collector:
    def distance(scene: Scene) -> Record:
        target = reference[scene.cycle.k - 1]
        return {"w2": w2(scene.cycle.members, target.points, None, target.masses), "w2_bound": target.error_bound}

    return distance


METRICS: tuple[Collector, ...] = (ensemble_metrics, forecast_metrics, truth_metrics)
