"""Finds the linear form of a model's function, and tests that the function has it.

The function is called at chosen states, and with chosen numbers in place of its normal draws: at the mean of the
state's Gaussian, far out along each axis of that Gaussian and of the noise, and at further points. The first calls give
the coefficients, and the further ones show whether those tell all. So the test is made where the states really are.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array, Generator, use_of
from ccdm_runner.introspection.noise_recognition import LINEAR, ROUNDING
from ccdm_runner.model.binding import moves_one_member
from ccdm_runner.model.definition import Model, restarts
from ccdm_runner.propagation.member_generators import ScriptedNormals

#: In deviations. One state in 3 million lies further out on a given side.
REACH = 5.0
TEST_POINTS = 4
# The points of this many calls differ, and then they repeat.
DESIGNS = 8
#: Beyond this many states, components or draws for a member, the points would outnumber a particle filter's.
MOST_AXES = 200


class Gaussians(NamedTuple):
    """One for each of m sets of parameters. Its covariance is `root.T @ root`."""

    #: (m, d), and (m, axes, d).
    mean: Array
    root: Array

    def draw(self, n: int, rng: Generator) -> Array:
        """(m, n, d)."""
        return self.mean[:, None] + rng.standard_normal((len(self.mean), n, self.root.shape[1])) @ self.root


class LinearImage(NamedTuple):
    #: The distribution of the function's result. Its root's first axes are those of the state's root.
    result: Gaussians
    #: (m,): the sets for which the function passed the test.
    is_linear: Array
    #: (m, points, width): what it gave at each point.
    results: Array


def may_be_linear(model: Model, d: int, p: int) -> bool:
    """Whether the model declares nothing that rules a linear Gaussian model out."""
    declared = (model.integer_states, model.state_periods, model.observed_periods)
    is_plain = restarts(model) and not moves_one_member(model.step) and all(one is None for one in declared)
    return is_plain and max(d, p) <= MOST_AXES


class Lineariser:
    """For one function. `draws` is a first guess at how many normal numbers it draws for a member."""

    def __init__(self, draws: int, seed: int) -> None:
        self._draws, self._calls = draws, 0
        self._rng = ScriptedNormals(np.empty((0, 0)), seed)

    def image(self, function: Callable[[Array, Generator], Array], state: Gaussians) -> LinearImage:
        """`function` takes members (m, n, d) and a generator to its results (m, n, width)."""
        axes, rng, unused = state.root.shape[1], self._rng, use_of(self._rng)
        self._calls += 1
        while True:
            design, steps = _design(axes + self._draws, self._calls % DESIGNS)
            states = state.mean[:, None] + design[:, :axes] @ state.root
            rng.script, rng.most_used = design[:, axes:], 0
            results = function(states, rng)
            if not self._draws < rng.most_used <= MOST_AXES:
                break
            self._draws = rng.most_used
        mean, changes = results[:, 0], results[:, 1:] - results[:, :1]
        root, tested = changes[:, :-TEST_POINTS] / steps[:, None], changes[:, -TEST_POINTS:]
        allowed = LINEAR * np.sqrt(np.einsum("mad,mad->md", root, root)) + ROUNDING * len(design) * np.abs(mean)
        is_linear = (np.abs(design[-TEST_POINTS:] @ root - tested) <= allowed[:, None]).all(axis=(1, 2))
        # Only draws that could not be scripted move the generator on.
        is_linear &= use_of(rng) == unused and rng.most_used <= MOST_AXES
        result = Gaussians(np.where(is_linear[:, None], mean, 0), np.where(is_linear[:, None, None], root, 0))
        return LinearImage(result, is_linear, results)

    def test_points(self, axes: int) -> Array:
        """(points, axes), in deviations: where the last call was tested."""
        return _design(axes, self._calls % DESIGNS)[0][-TEST_POINTS:]


@functools.lru_cache(maxsize=256)
def _design(axes: int, number: int) -> tuple[Array, Array]:
    """The points (1 + axes + TEST_POINTS, axes) in deviations, and the step (axes,) along each axis."""
    rng = np.random.default_rng(number)
    steps, far = REACH * rng.choice([-1.0, 1.0], (2, axes))
    return np.vstack([np.zeros(axes), np.diag(steps), far, -far, rng.standard_normal((TEST_POINTS - 2, axes))]), steps
