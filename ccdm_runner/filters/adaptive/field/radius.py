"""Reduces the localisation radius when a state has more local observations than the ensemble's rank can support.

A pattern that spans the field correlates each state with every observation, so the learned taper is wide. But n members
span only n - 1 directions. Once the observations constrain all of these, even an unrelated state loses its spread. So:

1. At a sample of the states, update random anomalies, which are unrelated to the observations.
2. If these lose too much variance, fade out that variable's more distant observations, and try again.

A variable is one physical quantity over the grid, and a ring is a bin of distance.
"""

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.filters.adaptive.field.geometry import MOST_NEIGHBOURS, Geometry, RowGeometry
from ccdm_runner.filters.adaptive.field.taper import LEAST_WEIGHT, DistanceTaper
from ccdm_runner.numerics.neighbours import Pairs
from ccdm_runner.numerics.sparse_kalman import sparse_analysis

# The fraction of its variance that an unrelated state may lose. Much less would cut off the real correlations of smooth
# fields.
MOST_LOST = 1 / 3
# The number of states tried for each variable. It estimates the lost fraction to about a tenth.
TRIED_STATES = 64
# The limits on a state's number of observations, tried from the largest down. An observation's weight is multiplied by
# exp(-k / limit), where k is the summed weight of the nearer ones.
LOCAL_COUNTS = 4 * MOST_NEIGHBOURS * 0.5 ** np.arange(14)


def within_rank(
    taper: DistanceTaper, signals: Array, spread: Array, geometry: Geometry, row: RowGeometry
) -> DistanceTaper:
    """The taper, faded with distance for each variable whose states would lose too much variance by chance.

    `signals` (m, n) are the anomalies of the predicted observations over sqrt(n - 1), and `spread` (m,) their
    variances, both in units of the noise.
    """
    rng, (sample, pairs) = np.random.default_rng(0), row.sampled(taper.kinds)
    own = (np.flatnonzero(taper.variables[sample] == variable) for variable in range(geometry.placed_variables))
    rows = np.concatenate([rng.permutation(candidates)[:TRIED_STATES] for candidates in own])
    states, pairs = sample[rows], pairs.of(rows)
    variables = taper.variables[states]
    trial = rng.standard_normal((signals.shape[1], len(states)))
    trial -= trial.mean(axis=0)
    trial /= np.linalg.norm(trial, axis=0)

    def loses_too_much(tried: DistanceTaper) -> Array:
        precisions = tried.precisions(states, pairs, spread, np.ones(len(states)))
        lost = 1 - (sparse_analysis(trial, signals, np.zeros(len(signals)), precisions, 1e-2)[1] ** 2).sum(axis=0)
        # Average the losses weighted by themselves, so that states far from any observation do not hide the others.
        squares, total = (np.bincount(variables, lost**power, geometry.variable_count) for power in (2, 1))
        return squares > MOST_LOST * np.abs(total)

    if not (too_many := loses_too_much(taper)).any():
        return taper
    nearer, faded = _nearer_observations(taper, variables, pairs), taper._replace(weights=taper.weights.copy())
    for count in LOCAL_COUNTS:
        fading = np.exp(-nearer[too_many] / count)
        faded.weights[:, too_many] = taper.weights[:, too_many] * fading * (fading > LEAST_WEIGHT)
        if not (too_many := loses_too_much(faded)).any():
            break
    return faded


def _nearer_observations(taper: DistanceTaper, variables: Array, pairs: Pairs) -> Array:
    """(variables, rings): the summed weight of a state's observations in all nearer rings, averaged over states."""
    in_ring, of_pairs = np.zeros(taper.weights.shape[1:]), variables[pairs.rows]
    np.add.at(in_ring, (of_pairs, pairs.values), taper.weights[taper.kinds[pairs.columns], of_pairs, pairs.values])
    in_ring /= np.bincount(variables, minlength=len(in_ring)).clip(min=1)[:, None]
    return np.cumsum(in_ring, axis=1) - in_ring
