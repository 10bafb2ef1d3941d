"""A row with censored values in the form that a Kalman update needs, by moment matching.

The likelihood of a censored value is Φ(z), where z is a function of the state. For a Gaussian forecast of z, the
posterior's mean and variance are known (Rasmussen and Williams, 2006, section 3.6). The value is replaced by the one
Gaussian measurement of z that gives the same two. That of a forecast which lies well beyond the limit has no weight.
"""

import math

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.noise.base import LOG_ROOT_TWO_PI
from ccdm_runner.observation.protocol import MisfitModel
from ccdm_runner.observation.sampler import Sampler

# A probit is infinite for a member that is sure of its side, and then counts as at least this far out.
CERTAIN_PROBIT = 8.0
# Further from the limit than this many deviations, the matched moments would lose their digits.
FURTHEST = 100.0


class CensoredMisfit:
    """`others` is the misfit of the row's uncensored values, if it has any."""

    log_peak = math.nan

    def __init__(self, sampler: Sampler, others: MisfitModel | None) -> None:
        self._observation, self._others = sampler.observation, others
        assert self._observation.sides is not None
        self._columns = np.intersect1d(np.flatnonzero(self._observation.sides), self._observation.present)
        self.slots = np.concatenate([self._columns, others.slots]) if others else self._columns
        probits = self._probits(sampler.members)
        self._measured, self._scale = _matched_measurement(probits.mean(axis=0), probits.var(axis=0, ddof=1))
        own = self._scale * (probits - self._measured)
        self.forecast_misfit = np.hstack([own, others.forecast_misfit]) if others else own

    def misfit(self, x: Array) -> Array:
        own = self._scale * (self._probits(x) - self._measured)
        return np.hstack([own, self._others.misfit(x)]) if self._others else own

    def affords(self, calls: int) -> bool:
        return self._others is None or self._others.affords(calls)

    def _probits(self, x: Array) -> Array:
        probits = self._observation.declared_distribution(x).probits(self._observation.row)[:, self._columns]
        finite = np.where(np.isfinite(probits), probits, 0)
        return probits.clip(finite.min(axis=0, initial=-CERTAIN_PROBIT), finite.max(axis=0, initial=CERTAIN_PROBIT))


def _matched_measurement(mean: Array, variance: Array) -> tuple[Array, Array]:
    """The value and the inverse deviation of the measurement of z that moves these moments as Φ(z) does."""
    from scipy.special import log_ndtr

    deviation = np.sqrt(1 + variance)
    score = (mean / deviation).clip(-FURTHEST, FURTHEST)
    inverse_mills_ratio = np.exp(-0.5 * score**2 - LOG_ROOT_TWO_PI - log_ndtr(score))
    excess = inverse_mills_ratio + score
    shrinkage = inverse_mills_ratio * excess
    measured = np.where(score > -FURTHEST, mean + deviation / excess, 0)
    return measured, np.sqrt(shrinkage / (1 + variance * (1 - shrinkage)))
