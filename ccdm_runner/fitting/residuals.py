"""The residuals of a finished fit, as normal scores. They take no runs of the simulator."""

from collections.abc import Sequence

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.checking.residuals import ResidualSeries
from ccdm_runner.estimation import Estimation
from ccdm_runner.fitting.case import Case
from ccdm_runner.fitting.likelihood.deterministic import path_residuals
from ccdm_runner.fitting.sampling.diagnostics import Sample
from ccdm_runner.fitting.target import Target
from ccdm_runner.weights import resample

# Each statistic is the median over so many draws. More would only make it a little steadier.
DRAWS = 15


def residual_series(
    case: Case, target: Target, runs: Sample, states: Sequence[Estimation], rng: Generator
) -> list[list[ResidualSeries]]:
    """For each observed column, those of each series. Each replicate counts as a series of its column."""
    each_series = _at_draws(case, target, runs, rng) or [_in_forecasts(own, rng) for own in states]
    columns: list[list[ResidualSeries]] = [[] for _ in range(len(case.series.names) // case.series.replicates)]
    for part, own, scores in zip(case.parts, states, each_series, strict=True):
        fitted = own.filtered.history.columns["predicted_mean"]
        for index, column in enumerate(columns * case.series.replicates):
            rows = ~np.isnan(part.series.values[:, index]) & ~np.isnan(scores[:, :, index]).any(axis=0)
            column.append(ResidualSeries(part.series.clock.times[rows], fitted[rows, index], scores[:, rows, index]))
    return columns


@np.errstate(all="ignore")
def _at_draws(case: Case, target: Target, runs: Sample, rng: Generator) -> list[Array] | None:
    """Each series' (draws, K, p) along stored paths, where those are kept and the noise's distribution is known."""
    estimator = target.estimator
    if not target.has_outputs or (estimator.density == "stated" and not estimator.traits.likelihood_is_recognised):
        return None
    points = runs.points[rng.permutation(resample(runs.weights, DRAWS, rng))]
    outputs = [run.outputs for run in target.runs_at(points) if run and run.outputs is not None]
    if len(outputs) < len(points):
        return None
    found = []
    for sets, paths in case.likelihood.measured(np.array(outputs), target.values(points), estimator):
        scores = np.full((len(points), *sets.series.values.shape), np.nan)
        scores[:, sets.series.rows] = path_residuals(sets, paths, rng)
        if (np.isnan(scores) & ~np.isnan(sets.series.values)).any():
            return None
        found.append(scores)
    return found


def _in_forecasts(states: Estimation, rng: Generator) -> Array:
    """(1, K, p), from each value's rank among the pooled forecasts of it, which are given the rows before it."""
    from scipy.special import ndtri

    columns = states.filtered.history.columns
    return ndtri(columns["below"] + rng.random(columns["below"].shape) * columns["tied"])[None]
