"""The normalising constant that a model's `log_likelihood` may leave out, such as -log(2π) / 2 or -log(y!).

An update does not need it, but the likelihood of the data does. It is the same for every state, so one state tells it.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.errors import InputError, ModelError
from ccdm_runner.introspection.stated_likelihood import copies_for_density, lacks_constant, log_density_of_draws
from ccdm_runner.observation.known_noise import recognised
from ccdm_runner.observation.row import Observation
from ccdm_runner.observation.sampler import ConstantTests, Sampler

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
    state = sampler.members[best]
    rows, found_missing = record.constant_tests
    # Tested at rows 1, 2, 4, 8, ..., since what is left out may be 0 at first, like log(y!) for small counts.
    if not found_missing and (rows + 1) & rows == 0:
        twice = np.tile(state, (2, 1))
        found_missing = lacks_constant(
            lambda: _density_draws(sampler, state), lambda values: observation.log_likelihood(twice, values)[0]
        )
    record.constant_tests = ConstantTests(rows + 1, found_missing)
    if not found_missing:
        return 0.0
    if (constant := _of_a_gaussian(sampler, log_likelihood, best)) is not None:
        return constant
    try:
        # Like all draws for the score, those of the recognition are outside the update's budget.
        if known := recognised(dataclasses.replace(sampler, observation=dataclasses.replace(observation))):
            return float(known.forecast_log_likelihood()[best] - log_likelihood[best])
        draws = _density_draws(sampler, state)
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


def _density_draws(sampler: Sampler, state: Array) -> Array:
    """They serve the score and not the update, so they are outside its budget."""
    observation = dataclasses.replace(sampler.observation)
    return observation.draw(copies_for_density(state, len(observation.row)), sampler.rng)
