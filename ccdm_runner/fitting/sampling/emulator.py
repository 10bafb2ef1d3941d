"""Stand-ins for the log-likelihood, fitted to the runs so far. They only ever propose: true runs weigh.

Each mode has its own regression, in coordinates in which the posterior around it is standard.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.fitting.sampling.diagnostics import negligible_depth
from ccdm_runner.fitting.sampling.proposals import StudentMixture
from ccdm_runner.fitting.target import EvaluatedPoints, Target
from ccdm_runner.numerics.kriging import fit_kriging, spread_out

#: From points (m, d) to their log-likelihoods (m,).
Surrogate = Callable[[Array], Array]

MOST_POINTS = 400
# In posterior deviations. Runs that are nearer to each other, as those of a finite difference, add little.
SPACING = 0.15
# Outputs are predicted and scored in parts of at most this many numbers.
MOST_NUMBERS = 4_000_000
# The kernel is chosen on at most this many of the outputs.
OUTPUTS_TRIED = 200
# The first only keeps rounding errors small. The second allows for a solver's own errors, and for kinks.
NUGGETS = (1e-9, 1e-5)


class _Frame(NamedTuple):
    """Standard coordinates for the columns that matter."""

    columns: Array
    centre: Array
    whitening: Array

    @classmethod
    def each_of(cls, modes: StudentMixture, columns: Array) -> list["_Frame"]:
        return [
            cls(columns, centre[columns], np.linalg.inv(np.linalg.cholesky(root[columns] @ root[columns].T)).T)
            for centre, root in zip(modes.centres, modes.roots, strict=True)
        ]

    def __call__(self, points: Array) -> Array:
        return (points[:, self.columns] - self.centre) @ self.whitening


def output_emulator(target: Target, runs: EvaluatedPoints, is_proposed: Array, modes: StudentMixture) -> Surrogate:
    """Predicts the simulator's outputs, and takes their true likelihood. Outputs are far smoother than that is."""
    usable = np.flatnonzero([outputs is not None for outputs in runs.outputs])

    def local(frame: _Frame, own: Array) -> Surrogate:
        chosen = _training_set(frame, runs, is_proposed, usable[own[usable]], usable, SPACING)
        outputs, importance = np.array([runs.outputs[index] for index in chosen]), _importance(runs, chosen)
        positive = (outputs > 0).all(axis=0)
        logs = np.log(outputs, out=outputs.copy(), where=positive)
        tried = logs[:, :: 1 + logs.shape[1] // OUTPUTS_TRIED]
        spreads = importance @ np.abs(tried - importance @ tried) + 1e-9 * np.abs(tried).max(axis=0) + 1e-300
        kriging = fit_kriging(frame(runs.points[chosen]), tried / spreads, importance, NUGGETS)
        with np.errstate(all="ignore"):
            errors_in_logs = importance @ np.abs(outputs * np.expm1(-kriging.left_out_errors(logs)))
            in_logs = positive & (errors_in_logs < importance @ np.abs(kriging.left_out_errors(outputs)))
        coefficients = kriging.coefficients(np.where(in_logs, logs, outputs))

        def log_likelihoods(points: Array) -> Array:
            predicted = kriging.basis(frame(points)) @ coefficients
            with np.errstate(over="ignore"):
                return target.score(np.exp(predicted, out=predicted, where=in_logs), points).sum(axis=1)

        size = 1 + MOST_NUMBERS // outputs.shape[1]
        return lambda points: np.concatenate(
            list(map(log_likelihoods, np.split(points, range(size, len(points), size))))
        )

    return _by_mode(_Frame.each_of(modes, target.simulator_parameters), runs, local)


def likelihood_regression(
    target: Target, runs: EvaluatedPoints, is_proposed: Array, modes: StudentMixture
) -> Surrogate:
    """Regresses the log-likelihood itself, which may be noisy."""
    usable, d = np.flatnonzero(np.isfinite(runs.log_likelihoods)), target.dimension
    # Far below the top, a log-likelihood plunges in ways that no smooth function follows, and that do not matter.
    relevant_depth = negligible_depth(d)

    def local(frame: _Frame, own: Array) -> Surrogate:
        chosen = _training_set(frame, runs, is_proposed, usable[own[usable]], usable, 0.0)
        top = runs.log_likelihoods[chosen].max()
        depths = (top - runs.log_likelihoods[chosen])[:, None] / relevant_depth
        depths = np.minimum(depths, 1 + np.log(np.maximum(depths, 1)))
        nuggets = [size * (1 + (3 * depths[:, 0]) ** 4) for size in (1e-8, 1e-5, 1e-3, 1e-1)]
        kriging = fit_kriging(frame(runs.points[chosen]), depths, _importance(runs, chosen), nuggets)
        coefficients = kriging.coefficients(depths[:, 0])
        # Where the runs are still far from the top it may promise more than they found, but not without bound.
        most = max(2.0, float(np.ptp(np.sort(runs.log_likelihoods[chosen])[-d - 1 :])))
        return lambda points: top + np.minimum(-relevant_depth * kriging.basis(frame(points)) @ coefficients, most)

    return _by_mode(_Frame.each_of(modes, np.ones(d, dtype=bool)), runs, local)


def _by_mode(frames: list[_Frame], runs: EvaluatedPoints, local: Callable[[_Frame, Array], Surrogate]) -> Surrogate:
    def nearest(points: Array) -> Array:
        return np.argmin([np.square(frame(points)).sum(axis=1) for frame in frames], axis=0)

    owners = nearest(runs.points)
    parts = [local(frame, owners == index) for index, frame in enumerate(frames)]

    def surrogate(points: Array) -> Array:
        found, owners = np.empty(len(points)), nearest(points)
        for index in np.unique(owners):
            found[owners == index] = parts[index](points[owners == index])
        return found

    return surrogate


def _training_set(
    frame: _Frame, runs: EvaluatedPoints, is_proposed: Array, own: Array, usable: Array, spacing: float
) -> Array:
    """A mode's runs, without those that the search left far behind. A poor run that a surrogate proposed stays in,
    since it corrects a false peak."""
    radii, d = np.linalg.norm(frame(runs.points), axis=1), len(frame.centre)
    heights = runs.log_posteriors
    is_high = heights > heights.max() - negligible_depth(d)
    chosen = own[(radii[own] < 4 + np.sqrt(d)) | is_proposed[own] | is_high[own]]
    fewest = 2 * (d + 2)
    if len(chosen) > fewest:
        chosen = chosen[np.argsort(-heights[chosen], kind="stable")]
        chosen = chosen[spread_out(frame(runs.points[chosen]), MOST_POINTS, spacing)]
    if len(chosen) < fewest:
        chosen = np.union1d(chosen, usable[np.argsort(radii[usable], kind="stable")[:fewest]])
    return chosen


def _importance(runs: EvaluatedPoints, chosen: Array) -> Array:
    """Errors matter less where the posterior is lower."""
    heights = np.maximum(runs.log_posteriors[chosen], -1e50)
    weights = 1 / (1 + ((heights.max() - heights) / (2 + runs.points.shape[1])) ** 2)
    return weights / weights.sum()
