"""Keeps the prior of a state that the data say nothing about, by a sequential Bayes factor test.

Spurious correlations move such a state a little in every cycle, so that it drifts at random. To prevent that:

1. Keep, for each state, the log odds that it is relevant, which means that the observations depend on it.
2. In each cycle, add the log Bayes factor of the state's correlations with how well each member fits the observation.
3. If the odds are low, move the state back toward its forecast distribution, by the probability that it is irrelevant.
"""

import math

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.filters.adaptive.context import Context
from ccdm_runner.filters.adaptive.state import AdaptiveMemory
from ccdm_runner.numerics.correlation import unit_columns
from ccdm_runner.numerics.ensemble import Ensemble

# The prior log odds. They favour relevance, because most states of a model do affect its data.
FIRST_LOG_ODDS = 3.0
# The odds have a floor, since a dependence may appear in any cycle. Chance all but never takes them to `PROVEN`, so a
# state that gets there is not tested again.
LEAST_LOG_ODDS, PROVEN = -8.0, 12.0
# A log Bayes factor of this size is decisive.
DECISIVE = 4.0
# The alternative hypotheses, from a weak dependence to a strong one. Under each, a sample correlation has 1 + strength
# times the variance that it has under independence.
STRENGTHS = np.array([1.0, 4.0, 30.0, 1000.0])
# With more correlations to compute than this, all states count as relevant, and only localisation guards them.
MOST_PAIRS = 1_000_000


def likely_relevant(context: Context) -> Array:
    """A mask (d,) of the states whose odds of relevance are no lower than at the start."""
    return _log_odds(context.state, context.forecast.members.shape[1]) >= FIRST_LOG_ODDS


def update_odds(context: Context) -> bool:
    """Update the odds with this row. Returns False, and does nothing, if every state was already proven relevant."""
    forecast, state = context.forecast, context.state
    log_odds = _log_odds(state, forecast.members.shape[1])
    if not len(open_states := np.flatnonzero(log_odds < PROVEN)):
        return False
    features = _features(context)
    if len(open_states) * features.shape[1] > MOST_PAIRS:
        log_odds[open_states] = PROVEN
        return True
    anomalies = forecast.anomalies[:, open_states]
    # Test the absolute anomalies too, since the fit may depend on a state's magnitude and not on its sign.
    own, theirs = (unit_columns(forecast.of(x).root) for x in (np.hstack([anomalies, np.abs(anomalies)]), features))
    squares = np.minimum((theirs.T @ own) ** 2, 1 - 1e-12).reshape(-1, len(open_states))
    # Likelihood-ratio statistics, which are chi-squared with one degree of freedom under independence.
    statistics = np.minimum(-max(forecast.size - 2.5, 0) * np.log1p(-squares), 200.0)
    factors = np.exp(statistics[..., None] * STRENGTHS / (2 + 2 * STRENGTHS)) / np.sqrt(1 + STRENGTHS)
    # Average the Bayes factors, since the dependence may have any of the strengths, and be in any of the correlations.
    log_factors = np.log(factors.mean(axis=(0, 2)))
    weak = log_factors < DECISIVE
    if _jointly_significant(statistics[:, weak]):
        log_factors[weak] = DECISIVE
    log_odds[open_states] = np.maximum(log_odds[open_states] + log_factors, LEAST_LOG_ODDS)
    state.best_log_odds = np.maximum(FIRST_LOG_ODDS if state.best_log_odds is None else state.best_log_odds, log_odds)
    return True


def with_irrelevant_kept(
    forecast: Ensemble, posterior: Ensemble, state: AdaptiveMemory, is_exact: bool
) -> Ensemble | None:
    """The posterior, with each doubtful state moved back toward its forecast distribution. None if no state is moved.

    A state moves by the probability that it is irrelevant. `is_exact` means that the update had no spurious
    correlations, so nothing is moved and only the running moments are recorded.
    """
    log_odds, moments = _log_odds(state, forecast.members.shape[1]), _moments(forecast)
    # A state is constant if the forecast left its mean and spread unchanged. If it has never seemed relevant either, it
    # returns to the moments that it had before any update, which also undoes the drift of earlier cycles.
    last, without_data = state.last_moments, state.moments_without_data
    is_constant = (np.abs(moments - (np.nan if last is None else last)) <= 1e-9 * moments[1]).all(axis=0)
    state.moments_without_data = np.where(is_constant, moments if without_data is None else without_data, moments)
    best = log_odds if state.best_log_odds is None else state.best_log_odds
    never_relevant = (log_odds < -DECISIVE) & (best < FIRST_LOG_ODDS + DECISIVE)
    means, deviations = np.where(never_relevant, state.moments_without_data, moments)
    kept = None
    if not is_exact and len(doubtful := np.flatnonzero(log_odds < FIRST_LOG_ODDS / 2)):
        members = posterior.members.copy()
        for j in doubtful:
            shape = _quantiles(posterior.of(members[:, j]), forecast.of(forecast.members[:, j]))
            members[:, j] += (means[j] + deviations[j] * shape - members[:, j]) / (1 + math.exp(log_odds[j]))
        kept = posterior.of(members)
    state.last_moments = _moments(kept or posterior)
    return kept


def _log_odds(state: AdaptiveMemory, d: int) -> Array:
    if (log_odds := state.log_odds) is None:
        state.log_odds = log_odds = np.full(d, FIRST_LOG_ODDS)
    return log_odds


def _features(context: Context) -> Array:
    """The columns (n, q) with which the states are correlated: the misfits, if used, and the likelihood's rank.

    A member's misfit is its noise-free observation minus the real one, in units of the noise.
    """
    misfit = context.used_misfit
    fit = context.likelihood.forecast_log_likelihood() if misfit is None else -np.einsum("ij,ij->i", misfit, misfit)
    ranks = np.searchsorted(np.sort(fit), fit)[:, None].astype(float)
    return ranks if misfit is None else np.hstack([misfit, ranks])


def _jointly_significant(statistics: Array) -> bool:
    """True if states that are each too weakly correlated, like the many terms of one sum, are significant together."""
    pairs, states = statistics.shape
    # A chi-squared statistic that is capped at 4 has a mean of 0.92 and a standard deviation of 1.12.
    deviations = (np.minimum(statistics, 4).sum(axis=1) - 0.92 * states) / (1.12 * math.sqrt(max(states, 1)))
    return bool(deviations.max() > math.sqrt(6 + 2 * math.log(pairs)))


def _moments(ensemble: Ensemble) -> Array:
    return np.array([ensemble.mean, np.sqrt(ensemble.variance)])


def _quantiles(values: Ensemble, target: Ensemble) -> Array:
    """The standardised quantiles (n,) of `target`, arranged to have the same ranks as `values`.

    Keeping the ranks lets a real correlation with other states build up over the cycles.
    """
    order, target_order = np.argsort(values.members), np.argsort(target.members)
    levels = np.cumsum(values.weights[order]) - values.weights[order] / 2
    found = np.searchsorted(np.cumsum(target.weights[target_order]), levels).clip(max=len(levels) - 1)
    quantiles = values.of(target.members[target_order[found]][np.argsort(order)])
    return quantiles.anomalies / (np.sqrt(quantiles.variance) + 1e-300)
