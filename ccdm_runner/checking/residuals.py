"""Tests whether a fitted model's residuals contradict it.

A residual is the normal score of a value within the distribution that the model gives it, so those of a right model
are independent and standard normal, for counts too. That holds exactly at a draw of the posterior, though not at the
best fit, which absorbs some noise (Johnson, 2007). So each statistic is the median over several draws.

A departure counts if it is significant and also large enough to matter, as in `calibration.py`, whose limits on bias,
spread and correlation apply here too.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.checking.calibration import FEWEST_VALUES, LEAST_SPREAD, MOST_BIAS, MOST_CORRELATION, MOST_SPREAD

# The chance that any of the tests blames a right model. Each of the six gets an equal part of it.
FALSE_ALARM, TESTS = 0.03, 6
# With more observed columns than this, as in a field, they are tested together.
MOST_COLUMNS = 20
# A trend is a polynomial of one of these degrees. It matters if it explains this share of the variance beyond chance.
TREND_DEGREES, MOST_TREND = (2, 4, 8), 0.15
# The residuals at the highest third of the fitted values may be larger or smaller than at the lowest by this factor.
MOST_SPREAD_RATIO = 1.6
# Values beyond these deviations are counted. They matter if they hold this share of the squares, and not the usual 3%.
TAIL_LIMITS, MOST_IN_TAILS = (3.0, 4.0, 5.0), 0.25
# Scores are capped here, since a value that the model rules out has an infinite one.
LARGEST_SCORE = 1e6

Kind = Literal["shape", "correlation", "uneven spread", "heavy tails", "bias", "spread"]


class ResidualSeries(NamedTuple):
    """The values of one observed column in one series, in the order of their times."""

    times: Array
    fitted: Array
    #: (draws, values).
    scores: Array


class Misfit(NamedTuple):
    """One way in which the residuals of one column contradict the model. The column is None for all of them."""

    column: int | None
    kind: Kind
    #: The share of the variance that a trend explains, the correlation of neighbours, the ratio of the spreads at high
    #: and low fitted values, the largest residual over the usual one, the mean, or the root mean square.
    size: float
    #: By roughly what factor the parameters' intervals are too narrow.
    narrowing: float


def misfits(columns: Sequence[Sequence[ResidualSeries]]) -> list[Misfit]:
    """From each column's series. A column's likeliest cause comes first."""
    groups: dict[int | None, Sequence[ResidualSeries]] = dict(enumerate(columns))
    if len(columns) > MOST_COLUMNS:
        groups = {None: [series for column in columns for series in column]}
    level = FALSE_ALARM / TESTS / max(len(groups), 1)
    return [
        Misfit(column, *found)
        for column, series in groups.items()
        if any(len(one.times) for one in series)
        for found in _Tests(series, level).failures()
    ]


def neighbour_correlation(series: Sequence[ResidualSeries], lag: int = 1) -> float:
    """Of values that are `lag` places apart in the same series."""
    mean = np.concatenate([one.scores for one in series], axis=1).mean(axis=1, keepdims=True)
    anomalies = [one.scores - mean for one in series]
    products = sum(np.vecdot(own[:, lag:], own[:, :-lag]) for own in anomalies)
    pairs, count = (sum(max(len(one.times) - gap, 0) for one in series) for gap in (lag, 0))
    squares = sum(np.vecdot(own, own) for own in anomalies)
    return float(np.median(products / max(pairs, 1) / (squares / count + 1e-300)).clip(-0.99, 0.99))


class _Tests:
    """Of the series of one column. `level` is each test's chance of a false alarm."""

    def __init__(self, series: Sequence[ResidualSeries], level: float) -> None:
        from scipy.special import ndtri

        series = [one._replace(scores=one.scores.clip(-LARGEST_SCORE, LARGEST_SCORE)) for one in series]
        self._times, self._fitted, self._scores = (
            np.concatenate(parts, axis=-1) for parts in zip(*series, strict=True)
        )
        self._count, self._level, self._critical = len(self._times), level, -ndtri(level / 2)
        self._pairs = sum(max(len(one.times) - 1, 0) for one in series)
        self._sizes = np.sqrt(np.square(self._scores).mean(axis=1, keepdims=True)) + 1e-300
        self._spread, self._correlation = float(np.median(self._sizes)), neighbour_correlation(series)

    def failures(self) -> Iterator[tuple[Kind, float, float]]:
        if self._count >= FEWEST_VALUES:
            yield from self._of_dependence()
            # Residuals whose size varies also have heavy tails.
            yield from list(self._of_uneven_spread()) or self._of_tails()
            yield from self._of_bias()
        yield from self._of_spread()

    def _of_dependence(self) -> Iterator[tuple[Kind, float, float]]:
        """A wrong shape and correlated noise both give runs of one sign. Schwarz's criterion says which is likelier."""
        n, correlation = self._count, self._correlation
        is_correlated = abs(correlation) > max(MOST_CORRELATION, self._critical / math.sqrt(max(self._pairs, 1)))
        narrowing = math.sqrt((1 + correlation) / (1 - correlation)) * max(self._spread, 1)
        for_correlation = -self._pairs * math.log1p(-(correlation**2)) - math.log(n)
        for_trends = {share: -n * math.log1p(-share) - degree * math.log(n) for degree, share in self._trends()}
        share = max(for_trends, key=for_trends.__getitem__, default=None)
        if share is not None and (not is_correlated or for_trends[share] > for_correlation):
            yield "shape", share, max(narrowing, 1)
        elif is_correlated:
            yield "correlation", correlation, narrowing

    def _trends(self) -> Iterator[tuple[int, float]]:
        """The degree of each clear trend, against time or the fitted value, and the share that it explains."""
        from scipy.special import betainc

        anomalies = self._scores - self._scores.mean(axis=1, keepdims=True)
        for along in self._times, self._fitted:
            highest = min(max(TREND_DEGREES), len(np.unique(along)) - 1, self._count // 4)
            basis = np.linalg.qr(np.polynomial.legendre.legvander(2 * _levels(along) - 1, highest))[0][:, 1:]
            explained = np.square(anomalies @ basis).cumsum(axis=1) / (
                np.vecdot(anomalies, anomalies)[:, None] + 1e-300
            )
            for degree in sorted({min(degree, highest) for degree in TREND_DEGREES} - {0}):
                share = min(float(np.median(explained[:, degree - 1])), 1 - 1e-12)
                chance = betainc((self._count - 1 - degree) / 2, degree / 2, 1 - share)
                if chance < self._level / (2 * len(TREND_DEGREES)) and share - degree / self._count > MOST_TREND:
                    yield degree, share

    def _of_uneven_spread(self) -> Iterator[tuple[Kind, float, float]]:
        """By the correlation of the residuals' sizes with the rank of the fitted value, as in Glejser's test."""
        levels, sizes = _levels(self._fitted), np.abs(self._scores)
        is_low, is_high = levels < 1 / 3, levels > 2 / 3
        if not (is_low.any() and is_high.any()):
            return
        anomalies = (sizes - sizes.mean(axis=1, keepdims=True)) / (sizes.std(axis=1, keepdims=True) + 1e-300)
        statistic = np.median(anomalies @ (levels - levels.mean())) / levels.std() / math.sqrt(self._count)
        low, high = (np.median(np.sqrt(np.square(sizes[:, part]).mean(axis=1))) + 1e-300 for part in (is_low, is_high))
        if abs(statistic) > self._critical and max(high / low, low / high) > MOST_SPREAD_RATIO:
            yield "uneven spread", float(high / low), float(max(high, low))

    def _of_tails(self) -> Iterator[tuple[Kind, float, float]]:
        from scipy.special import bdtrc, ndtr

        sizes, limits = np.abs(self._scores) / self._sizes, np.array(TAIL_LIMITS)
        counts = np.floor(np.median((sizes[..., None] > limits).sum(axis=1), axis=0))
        chance = bdtrc(counts - 1, self._count, 2 * ndtr(-limits)).min()
        in_tails = np.median(np.square(sizes * (sizes > limits[0])).mean(axis=1))
        if chance < self._level / len(limits) and in_tails > MOST_IN_TAILS:
            usual = np.median(sizes, axis=1) / 0.6745
            yield "heavy tails", float(np.median(sizes.max(axis=1) / (usual + 1e-300))), max(self._spread, 1)

    def _of_bias(self) -> Iterator[tuple[Kind, float, float]]:
        bias = float(np.median(self._scores.mean(axis=1)))
        if abs(bias) > max(MOST_BIAS, self._critical * max(self._spread, 1) / math.sqrt(self._count)):
            yield "bias", bias, max(self._spread, 1)

    def _of_spread(self) -> Iterator[tuple[Kind, float, float]]:
        from scipy.special import chdtr

        below = chdtr(self._count, self._count * self._spread**2)
        if min(below, 1 - below) < self._level / 2 and not LEAST_SPREAD <= self._spread <= MOST_SPREAD:
            yield "spread", self._spread, self._spread


def _levels(values: Array) -> Array:
    """Ranks between 0 and 1. Equal values share one."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[places] / len(values)
