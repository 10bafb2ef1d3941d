"""The normalising constant that a model's `log_likelihood` may leave out, such as -log(2π) / 2 or -log(y!).

An update does not need it, but the likelihood of the data does. It is the same for every state, so one state tells it.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.errors import InputError, ModelError
from ccdm_runner.observation.gaussian import gaussian_log_density
from ccdm_runner.observation.histogram_density import log_densities
from ccdm_runner.observation.normality import fits_lognormal_better, gaussian_law, logs_where
from ccdm_runner.observation.row import Observation
from ccdm_runner.observation.sampler import ConstantTests, Sampler

# This many draws at one state give a log density to about 0.05.
DENSITY_DRAWS = 4800
# The most numbers in them.
MOST_NUMBERS = 2_000_000
# The simulated observations at which a `log_likelihood` is compared with the density of the draws.
TEST_OBSERVATIONS = 12
# For each component. The smallest usual constant is log(2π) / 2 = 0.92.
TOLERANCE = 0.25
# A parabola takes two calls for each component. With more than this, draws are quicker.
MOST_COMPONENTS = 8
# If the parabolas of this many members give the same constant, the likelihood is Gaussian.
PROBED_MEMBERS = 8


class Parabolas(NamedTuple):
    """Through the log-likelihood of n states at the observed values (q,), and a step above and below each."""

    steps: Array
    #: (n, q)
    slopes: Array
    variances: Array


def parabolas(observation: Observation, x: Array, log_likelihood: Array) -> Parabolas | None:
    """None unless they all open downward, as a Gaussian's do."""
    if len(observation.values) > MOST_COMPONENTS or len(observation.predicted) < 2:
        return None
    steps = np.abs(observation.predicted[_spaced(len(observation.predicted))] - observation.predicted[-1]).max(axis=0)
    if observation.periods is not None:
        # A step must not pass the far side of the circle.
        steps = np.where(observation.periods[observation.present] > 0, steps / 100, steps)
    try:
        with np.errstate(all="ignore"):
            higher, lower = (
                np.column_stack([observation.log_likelihood(x, observation.values + step) for step in side])
                for side in (np.diag(steps), -np.diag(steps))
            )
            variances = steps**2 / (2 * log_likelihood[:, None] - higher - lower)
    except (InputError, ModelError):  # such values may well be outside what the function is meant for
        return None
    if not (variances.min() > 0 and variances.max() < math.inf):
        return None
    return Parabolas(steps, (higher - lower) / (2 * steps), variances)


def _spaced(n: int) -> slice:
    """Some of n members, whose neighbours may be their copies."""
    return slice(0, n, max(n // PROBED_MEMBERS, 1))


def log_constant(sampler: Sampler, log_likelihood: Array) -> float:
    """What the forecast's `log_likelihood` (n,) lacks of the row's log density. NaN if the model fails."""
    observation, record = sampler.observation, sampler.record
    # The built-in sensors keep their constant apart.
    if known := getattr(observation.model.log_likelihood, "constant", None):
        return float(known(observation.values))
    best = int(log_likelihood.argmax())
    rows, found_missing = record.constant_tests
    # Tested at rows 1, 2, 4, 8, ..., since what is left out may be 0 at first, like log(y!) for small counts.
    if not found_missing and (rows + 1) & rows == 0:
        found_missing = lacks_constant(sampler, sampler.members[best])
    record.constant_tests = ConstantTests(rows + 1, found_missing)
    if not found_missing:
        return 0.0
    if (constant := _of_a_gaussian(sampler, log_likelihood, best)) is not None:
        return constant
    try:
        draws = _density_draws(sampler, sampler.members[best])
    except (InputError, ModelError):
        return math.nan
    return float(log_density_of_draws(draws, observation.values[None])[0] - log_likelihood[best])


def _of_a_gaussian(sampler: Sampler, log_likelihood: Array, best: int) -> float | None:
    """Exact, and without draws. The noise's size may depend on the state."""
    probed = np.append(np.arange(len(log_likelihood))[_spaced(len(log_likelihood))], best)
    own = log_likelihood[probed]
    if (own == own[0]).all() or not (shape := parabolas(sampler.observation, sampler.members[probed], own)):
        return None
    constants = -0.5 * (shape.slopes**2 * shape.variances + np.log(2 * math.pi * shape.variances)).sum(axis=1) - own
    return float(constants[-1]) if np.abs(constants - constants[-1]).max() <= 1e-6 * (1 + own[-1] - own.min()) else None


def lacks_constant(sampler: Sampler, state: Array) -> bool:
    """Whether the model's `log_likelihood` fails or differs from the density of its own draws, at a state (d,)."""
    observation = sampler.observation
    try:
        draws = _density_draws(sampler, state)
        tested, twice = draws[:TEST_OBSERVATIONS], np.tile(state, (2, 1))
        stated = [observation.log_likelihood(twice, values)[0] for values in tested]
    except (InputError, ModelError):
        return True
    gaps = log_density_of_draws(draws[TEST_OBSERVATIONS:], tested) - stated
    return not abs(np.median(gaps)) <= TOLERANCE * len(observation.values)


def _density_draws(sampler: Sampler, state: Array) -> Array:
    """They serve the score and not the update, so they are outside its budget."""
    observation = dataclasses.replace(sampler.observation)
    count = max(20 * TEST_OBSERVATIONS, min(DENSITY_DRAWS, MOST_NUMBERS // (len(state) + len(observation.row))))
    return observation.draw(np.broadcast_to(state, (count, len(state))), sampler.rng)


def log_density_of_draws(draws: Array, points: Array) -> Array:
    """(m,) at points (m, q), from draws (count, q): by a normal or lognormal law if one fits, and else by counting."""
    in_logarithms = fits_lognormal_better(draws) & (points > 0).all(axis=0)
    varies = (draws[0] != draws[1:TEST_OBSERVATIONS]).any(axis=0).all()
    if varies and (law := gaussian_law(logs_where(in_logarithms, draws))):
        mean, noise = law
        points = logs_where(in_logarithms, points)
        return gaussian_log_density(points - mean, noise) - points[:, in_logarithms].sum(axis=1)
    return np.array([log_densities(draws[:, None], values)[0] for values in points])
