"""The exact density of a row for every member of a `Stack`: as the model states it, or as `observe` shows it."""

import contextlib
import functools
import math
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array, all_finite
from ccdm_runner.errors import InputError, MissingInput, ModelError
from ccdm_runner.introspection.stand_in_generators import COUNT_LAWS, ScriptedCounts, ScriptedNormals
from ccdm_runner.model.calls import call
from ccdm_runner.model.declarations import noise_matrix, periods
from ccdm_runner.model.gaussian_measurement import NO_VARIANCE, is_default
from ccdm_runner.numerics.circles import nearest_turn
from ccdm_runner.observation.row import unusable_log_likelihood
from ccdm_runner.propagation.stack import Stack

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# `observe` is tried this many deviations out on each side, which shows a sensor's limit wherever it matters.
REACH = 8.0
#: A function counts as linear if it departs by less than this many deviations, or by rounding.
LINEAR, ROUNDING = 1e-5, 1e-13
# Up to so many plain calls are quicker than one with arrays and its check.
FEW_SETS = 16


class GaussianRow(NamedTuple):
    #: (m, n, q): the standardised residuals.
    residuals: Array
    #: (m, n): the log density, which is NaN where the noise is not Gaussian.
    log_density: Array


def stated_log_density(stack: Stack, x: Array, row: Array, time: float) -> Array:
    """(m, n), by the model's `log_likelihood`. A set for which that fails is ended, and ended sets get -inf."""
    if is_default(stack.model.log_likelihood):
        result = stated_gaussian_row(stack, x, row, time).log_density
    else:
        result = stack("log_likelihood", x, row, time, width=1)[..., 0]
    if all_finite(result):
        return result
    has_gaps = bool(np.isnan(row).any())
    if has_gaps and np.isnan(result[stack.running]).all(axis=1).any():
        # A plain sum over components skips the masked ones, so most functions need no change for gaps.
        masked = stack("log_likelihood", x, np.ma.masked_invalid(row), time, width=1)[..., 0]
        result = np.where(np.isnan(result).all(axis=1, keepdims=True), masked, result)
    fails = np.isnan(result).all(axis=1) | (result == np.inf).any(axis=1)
    stack.end(fails, unusable_log_likelihood(time, has_gaps))
    return np.where(np.isnan(result) | fails[:, None], -np.inf, result)


def stated_gaussian_row(stack: Stack, x: Array, row: Array, time: float) -> GaussianRow:
    """For a model that gives `noise_covariance` in place of `observe`."""
    model, present = stack.model, np.flatnonzero(~np.isnan(row))
    errors = row[present] - stated_mean(stack, x, time, len(row), present)
    if (angles := periods("observed_periods", model.observed_periods, len(row))) is not None:
        errors = nearest_turn(errors, 0, angles[present])
    root = stated_noise_root(stack, time, len(row), present)
    if root.ndim == 2:
        residuals, deviations = errors / root[:, None], root
    else:
        residuals, deviations = errors @ np.linalg.inv(root).mT, np.diagonal(root, axis1=1, axis2=2)
    log_peak = -np.log(deviations).sum(axis=1) - len(present) * LOG_ROOT_TWO_PI
    return GaussianRow(residuals, log_peak[:, None] - 0.5 * np.einsum("mnq,mnq->mn", residuals, residuals))


def stated_mean(stack: Stack, x: Array, time: float, p: int, present: Array) -> Array:
    """(m, n, q)."""
    if not is_default(mean := stack.model.observe_mean):
        return stack("observe_mean", x, time, width=p, wanted=None if len(present) == p else present)
    assert mean
    return mean(x.reshape(-1, x.shape[2]), time)[:, present].reshape(*x.shape[:2], -1)


def stated_noise_root(stack: Stack, time: float, p: int, present: Array) -> Array:
    """The deviations (m, q), or else Cholesky's factors (m, q, q). m is 1 if all sets share them."""
    covariance, is_shared = stack.model.noise_covariance, not stack.takes_parameters("noise_covariance")
    if not is_shared and _has_one_variance(stack, time):
        variances = stack("noise_covariance", np.empty((stack.count, 1, 0)), time, width=1)[:, 0]
        return _deviations(stack, np.tile(variances, len(present)), time)
    given: dict[int, Array] = {}
    for index in [0] if is_shared else stack.running.tolist():
        try:
            function = stack.function("noise_covariance", index)
            one = np.asarray(call("noise_covariance", function, time) if callable(covariance) else covariance, float)
            if one.size > 1 and one.shape not in ((p,), (p, p)):
                raise InputError(f"noise_covariance returned shape {one.shape}; expected (), ({p},) or ({p}, {p}).")
            if one.size > p:
                one = noise_matrix(one[np.ix_(present, present)], len(present))
            elif one.size > 1:
                one = one[present]
            given[index] = one.ravel() if one.size == 1 else one
        except MissingInput:
            raise
        except (InputError, ModelError) as error:
            stack.end(stack.running if is_shared else index, str(error))
    q, count = len(present), 1 if is_shared else stack.count
    if any(one.ndim == 2 for one in given.values()):
        roots = np.tile(np.eye(q), (count, 1, 1))
        for index, one in given.items():
            roots[index] = np.linalg.cholesky(one) if one.ndim == 2 else np.eye(q) * np.sqrt(one)
        return roots
    variances = np.ones((count, q))
    for index, one in given.items():
        variances[index] = one
    return _deviations(stack, variances, time)


def _has_one_variance(stack: Stack, time: float) -> bool:
    """Whether `noise_covariance` gives one number, and so may give those of all the sets in one call."""
    if len(stack.running) > FEW_SETS and stack.forms["noise_covariance"]:
        with contextlib.suppress(InputError, ModelError):
            return np.size(call("noise_covariance", stack.function("noise_covariance", stack.running[0]), time)) == 1
    return False


def _deviations(stack: Stack, variances: Array, time: float) -> Array:
    if (lacking := ~(variances > 0).all(axis=1)).any():
        stack.end(np.broadcast_to(lacking, stack.count), NO_VARIANCE.format(time=time))
    return np.sqrt(variances)


def shown_gaussian_row(stack: Stack, x: Array, rows: Array, time: float) -> GaussianRow:
    """For an `observe` that adds independent Gaussian noise, perhaps in logarithms, whose size may follow the state.

    It is called with chosen numbers in place of its normal draws. Zeros give the mean, a pair of large ones the
    deviation, and that pair and a further draw show whether the result is linear in them. `rows` is one row (p,), or
    one for each member (n, p). Residuals are given for the components that any row has, and are 0 where one lacks it.
    """
    (m, n, _), p = x.shape, rows.shape[-1]
    present = np.flatnonzero(~np.isnan(rows).reshape(-1, p).all(axis=0))
    script, values = _script(p), rows[..., present]
    rng = ScriptedNormals(np.repeat(script, n, axis=0))
    stack.random_functions.discard("observe")
    draws = stack("observe", np.tile(x, (1, len(script), 1)), time, width=p, wanted=present, rng=rng)
    if "observe" in stack.random_functions or rng.most_used > p or stack.model.observed_periods is not None:
        return GaussianRow(np.full((m, n, len(present)), np.nan), np.full((m, n), np.nan))
    draws, script = draws.reshape(m, len(script), n, -1).swapaxes(0, 1), script[:, present]
    residuals, log_densities = _if_linear(draws, script, values)
    if (others := np.isnan(log_densities)).any():
        logs = np.log(np.abs(values))
        in_logs, of_logs = _if_linear(np.log(np.abs(draws)), script, logs)
        of_logs = np.where(values * draws[0] > 0, of_logs - logs, -np.inf)
        others &= (np.sign(draws) == np.sign(draws[0])).all(axis=0) & ~np.isnan(in_logs)
        residuals, log_densities = np.where(others, in_logs, residuals), np.where(others, of_logs, log_densities)
    if (missing := np.isnan(values)).any():
        residuals, log_densities = np.where(missing, 0, residuals), np.where(missing, 0, log_densities)
    return GaussianRow(residuals, log_densities.sum(axis=2))


def shown_count_density(stack: Stack, x: Array, row: Array, time: float) -> Array:
    """(m, n), for an `observe` that returns Poisson, binomial or negative binomial draws as they are. Else NaN."""
    from scipy.special import gammaln, xlog1py, xlogy

    (m, n, _), p, present = x.shape, len(row), np.flatnonzero(~np.isnan(row))
    script = np.array([np.nan_to_num(row), np.ones(p), 1e6 + np.arange(p)])
    rng, copies = ScriptedCounts(script), ScriptedCounts.COPIES
    stack.random_functions.discard("observe")
    told = stack("observe", np.tile(x, (1, copies, 1)), time, width=p, wanted=present, rng=rng)
    law, first, second, *passed = told.reshape(m, copies, n, -1).swapaxes(0, 1)
    y, found = row[present], np.full(law.shape, np.nan)
    if "observe" in stack.random_functions or stack.model.observed_periods is not None:
        return found[..., 0]
    is_plain = (
        (np.array(passed) == script[:, None, None, present]).all(axis=0) & (first >= 0) & (second >= 0) & (second <= 1)
    )
    if (chosen := is_plain & (law == COUNT_LAWS["poisson"])).any():
        found = np.where(chosen, xlogy(y, first) - first, found)
    if (chosen := is_plain & (law == COUNT_LAWS["binomial"]) & (first % 1 == 0)).any():
        logs = gammaln(first + 1) - gammaln(first - y + 1) + xlogy(y, second) + xlog1py(first - y, -second)
        found = np.where(chosen, np.where(y > first, -np.inf, logs), found)
    if (chosen := is_plain & (law == COUNT_LAWS["negative_binomial"]) & (first > 0) & (second > 0)).any():
        found = np.where(
            chosen, gammaln(first + y) - gammaln(first) + xlogy(first, second) + xlog1py(y, -second), found
        )
    # Values that are no counts are left to the draws, whose density is smoothed.
    return found.sum(axis=2) - (gammaln(y + 1).sum() if ((y >= 0) & (y % 1 == 0)).all() else np.nan)


def _if_linear(draws: Array, script: Array, values: Array) -> tuple[Array, Array]:
    """The residuals and log densities (m, n, q), which are NaN where the draws (4, m, n, q) are not linear."""
    mean, high, low, other = draws
    slope = (high - low) / (2 * script[1])
    deviation = np.abs(slope)
    departure = np.abs(high + low - 2 * mean) + np.abs(other - mean - slope * script[3])
    is_linear = (departure <= LINEAR * deviation + ROUNDING * np.abs(mean)) & (deviation > 0)
    residuals = np.where(is_linear, (values - mean) / deviation, np.nan)
    return residuals, -0.5 * residuals**2 - np.log(deviation) - LOG_ROOT_TWO_PI


@functools.cache
def _script(p: int) -> Array:
    rng = np.random.default_rng(0)
    far = REACH * rng.choice([-1.0, 1.0], p)
    return np.array([np.zeros(p), far, -far, rng.uniform(0.5, 2.5, p) * rng.choice([-1, 1], p)])
