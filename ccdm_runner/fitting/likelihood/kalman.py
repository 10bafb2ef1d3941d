"""Kalman's exact likelihood, for a model that is linear in its states and in its normal draws.

Nothing is assumed of the model. In every row and for every set of parameters, its functions are called at chosen states
and with chosen numbers in place of their draws: at the mean, far out along each axis of the state's Gaussian and of the
noise, and at further points. The first give the coefficients, and the further ones show whether those tell all. So
gaps, irregular times and inputs need no care, and the test is made where the states really are.

The filter is in square-root form, with a covariance as `root.T @ root`, so states without noise need no care either.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.fitting.likelihood.parameter_sets import ParameterSets, Terms, agree
from ccdm_runner.introspection.stand_in_generators import ScriptedNormals
from ccdm_runner.model.binding import moves_one_member
from ccdm_runner.model.definition import Model, limits, restarts, start_time
from ccdm_runner.model.gaussian_measurement import is_default
from ccdm_runner.observation.stacked import LINEAR, LOG_ROOT_TWO_PI, ROUNDING, stated_log_density
from ccdm_runner.propagation.stack import Stack

#: In deviations. One state in 3 million lies further out on a given side.
REACH = 5.0
TEST_POINTS = 4
# The points of this many calls differ, and then they repeat.
DESIGNS = 8
#: Beyond this many states, components or draws for a member, the points would outnumber a particle filter's.
MOST_AXES = 200


class Gaussians(NamedTuple):
    #: (m, d), and (m, axes, d).
    mean: Array
    root: Array


class KalmanRow(NamedTuple):
    forecast: Gaussians
    filtered: Gaussians
    #: (m,)
    log_likelihood: Array


def may_be_linear(model: Model, d: int, p: int) -> bool:
    declared = (model.integer_states, model.state_periods, model.observed_periods)
    is_plain = restarts(model) and not moves_one_member(model.step) and all(one is None for one in declared)
    return is_plain and max(d, p) <= MOST_AXES


def kalman_terms(runs: ParameterSets, stack: Stack) -> Terms:
    """A run in which the model fails, or is not linear, is unsettled."""
    kalman, rows = Kalman(runs, stack), np.zeros((len(runs), len(runs.observed)))
    for k, row in enumerate(kalman.rows(runs.problem.clock.times, runs.observed)):
        rows[:, k] = row.log_likelihood
    unsettled = ~np.isin(np.arange(len(runs)), stack.running) | ~np.isfinite(rows).all(axis=1)
    return Terms(rows, kalman.simulations, {}, unsettled)


class Kalman:
    def __init__(self, runs: ParameterSets, stack: Stack) -> None:
        self._runs, self._stack, (_, _, self._d, self._p, _) = runs, stack, runs.problem.size
        self._bounds = limits(stack.model, self._d)
        self._rng, self._calls = ScriptedNormals(np.empty((0, 0)), runs.seed), 0
        #: How many draws each function has been seen to make for a member.
        self._draws = {"initial": self._d, "step": min(self._d, 1), "observe": self._p}
        self.simulations = np.zeros(len(runs), dtype=int)

    def rows(self, times: Array, observed: Array) -> Iterator[KalmanRow]:
        """It ends early once no set is left."""
        stack, previous = self._stack, start_time(self._stack.model, times)
        state = _compressed(
            self._image("initial", Gaussians(np.empty((stack.count, 0)), np.empty((stack.count, 0, 0))))
        )
        for time, row in zip(times.tolist(), observed, strict=True):
            if time > previous and len(stack.running):
                state, previous = _compressed(self._image("step", state, previous, time)), time
            if not len(stack.running):
                return
            found = KalmanRow(state, state, np.zeros(stack.count))
            if len(present := np.flatnonzero(~np.isnan(row))):
                predicted = self._image("observe", state, time, wanted=present)
                found = _updated(state, predicted, row[present])
                stack.end(~np.isfinite(found.log_likelihood))
                self._compare_with_stated(state, predicted, row, time)
            yield found
            state = found.filtered

    def _image(self, name: str, state: Gaussians, *arguments: float, wanted: Array | None = None) -> Gaussians:
        """The law of the function's result. Its root's first axes are those of the state's root."""
        stack, axes, width = self._stack, state.root.shape[1], self._p if name == "observe" else self._d
        self._calls += 1
        while True:
            design, steps = _design(axes + self._draws[name], self._calls % DESIGNS)
            x = state.mean[:, None] + design[:, :axes] @ state.root
            if self._bounds and name != "initial":
                stack.end(~((x >= self._bounds[0]) & (x <= self._bounds[1])).all(axis=(1, 2)))
            self._rng.script, self._rng.most_used = design[:, axes:], 0
            self.simulations[stack.running] += len(design) * (name == "step")
            result = stack(name, x, *arguments, width=width, wanted=wanted, rng=self._rng)
            if not self._draws[name] < self._rng.most_used <= MOST_AXES:
                break
            self._draws[name] = self._rng.most_used
        mean, changes = result[:, 0], result[:, 1:] - result[:, :1]
        root, tested = changes[:, :-TEST_POINTS] / steps[:, None], changes[:, -TEST_POINTS:]
        allowed = LINEAR * np.sqrt(np.einsum("mad,mad->md", root, root)) + ROUNDING * len(design) * np.abs(mean)
        is_linear = (np.abs(design[-TEST_POINTS:] @ root - tested) <= allowed[:, None]).all(axis=(1, 2))
        if stack.random_functions or self._rng.most_used > MOST_AXES:
            is_linear[:] = False
        if self._bounds and name != "observe":
            is_linear &= ((result >= self._bounds[0]) & (result <= self._bounds[1])).all(axis=(1, 2))
        if not is_linear.all():
            stack.end(~is_linear)
            mean[~is_linear], root[~is_linear] = 0, 0
        return Gaussians(mean, root)

    def _compare_with_stated(self, state: Gaussians, predicted: Gaussians, row: Array, time: float) -> None:
        """A model's own `log_likelihood` comes first, so it must be the density that `observe` has shown."""
        stack, axes = self._stack, state.root.shape[1]
        if not self._runs.estimator.stated or is_default(stack.model.log_likelihood):
            return
        points = _design(axes, self._calls % DESIGNS)[0][-TEST_POINTS:]
        x = state.mean[:, None] + points @ state.root
        stated = stated_log_density(stack, x if self._bounds is None else x.clip(*self._bounds), row, time)
        errors = row[~np.isnan(row)] - predicted.mean[:, None] - points @ predicted.root[:, :axes]
        noise = _triangular(predicted.root[:, axes:], errors.shape[2])
        stack.end(~agree(stated, _whitened(noise, errors)[1]).all(axis=1))


@functools.lru_cache(maxsize=256)
def _design(axes: int, number: int) -> tuple[Array, Array]:
    """The points (1 + axes + TEST_POINTS, axes) in deviations, and the step (axes,) along each axis."""
    rng = np.random.default_rng(number)
    steps, far = REACH * rng.choice([-1.0, 1.0], (2, axes))
    return np.vstack([np.zeros(axes), np.diag(steps), far, -far, rng.standard_normal((TEST_POINTS - 2, axes))]), steps


def _triangular(root: Array, size: int) -> Array:
    """(m, size, size), upper triangular, with the same covariance as a root (m, axes, size)."""
    if size == 1:
        return np.sqrt(np.einsum("mad,mad->md", root, root))[:, None]
    if (lacking := size - root.shape[1]) > 0:
        root = np.concatenate([root, np.zeros((len(root), lacking, size))], axis=1)
    return np.asarray(np.linalg.qr(root, mode="r"))


def _compressed(state: Gaussians) -> Gaussians:
    return Gaussians(state.mean, _triangular(state.root, state.mean.shape[1]))


def _whitened(root: Array, errors: Array) -> tuple[Array, Array]:
    """Errors (m, n, q) in units of a triangular root (m, q, q), and their log densities: NaN if it is singular."""
    deviations, q = np.abs(np.diagonal(root, axis1=1, axis2=2)), root.shape[1]
    is_regular = (deviations > 1e-10 * np.abs(root).max(axis=1)).all(axis=1)
    root = np.where(is_regular[:, None, None], root, np.eye(q))
    scores = errors / root if q == 1 else errors @ np.linalg.inv(root)
    log_peak = np.where(is_regular, -np.log(deviations).sum(axis=1) - q * LOG_ROOT_TWO_PI, np.nan)
    return scores, log_peak[:, None] - 0.5 * np.einsum("mnq,mnq->mn", scores, scores)


def _updated(state: Gaussians, predicted: Gaussians, values: Array) -> KalmanRow:
    """The array algorithm: one triangular root of the row and the state together holds the gain and the new root."""
    (m, axes, q), d = predicted.root.shape, state.mean.shape[1]
    joint = np.zeros((m, axes, q + d))
    joint[:, :, :q], joint[:, :d, q:] = predicted.root, state.root
    joint = _triangular(joint, q + d)
    scores, log_likelihood = _whitened(joint[:, :q, :q], (values - predicted.mean)[:, None])
    filtered = Gaussians(state.mean + (scores @ joint[:, :q, q:])[:, 0], joint[:, q:, q:])
    return KalmanRow(state, filtered, log_likelihood[:, 0])
