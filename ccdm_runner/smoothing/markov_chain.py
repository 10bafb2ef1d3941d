"""Backward sampling where every state is a category, as in a hidden Markov model.

A rare change of regime is missing from most cycles' members. So each cycle's counts of transitions get those of the
whole run as a Dirichlet prior. Its strength is the likeliest one, and is small where the chances change with time.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.model.domain import whole_states
from ccdm_runner.numerics.rounding import FEW_LEVELS
from ccdm_runner.smoothing.transitions import Transitions, shuffled_sample

# The most combinations of categories. With more, the states are counts.
MOST_REGIMES = 3 * FEW_LEVELS
# The prior's strengths that are tried, in members.
STRENGTHS = np.logspace(-2, 5, 15)


@dataclass(frozen=True)
class MarkovChain:
    #: (r, d): the different values of the states.
    regimes: Array
    #: (r, r): the prior's counts of transitions from each regime to each.
    prior: Array

    @classmethod
    def learned(cls, cycles: Iterable[Transitions]) -> "MarkovChain | None":
        """None unless the states are whole numbers, with few combinations."""
        regimes, counted = None, []
        for pairs in cycles:
            both = np.vstack([pairs.before, pairs.after])
            if len(whole_states(both)) < both.shape[1]:
                return None
            regimes = np.unique(both if regimes is None else np.vstack([regimes, both]), axis=0)
            if len(regimes) > MOST_REGIMES:
                return None
            counted.append(np.unique(np.hstack([pairs.before, pairs.after]), axis=0, return_counts=True))
        assert regimes is not None
        counts = np.array([_counts(regimes, moves, times) for moves, times in counted])
        chances = counts.sum(axis=0) / counts.sum(axis=(0, 2)).clip(min=1)[:, None]
        return cls(regimes, max(STRENGTHS, key=lambda strength: _log_evidence(counts, strength * chances)) * chances)

    def draw(self, pairs: Transitions, targets: Array, rng: Generator) -> Array | None:
        """For each of the `targets` (n, d), a draw of `before`. None if the cycle has a regime that is not known."""
        before, after, wanted = (_index(self.regimes, states) for states in (pairs.before, pairs.after, targets))
        if min(before.min(), after.min(), wanted.min()) < 0:
            return None
        counts = self.prior + _counts(self.regimes, np.hstack([pairs.before, pairs.after]), 1)
        filtered = np.bincount(before, pairs.weights, len(self.regimes))
        joint = filtered[:, None] * counts / counts.sum(axis=1, keepdims=True).clip(min=1e-300)
        drawn = np.empty(len(targets), dtype=int)
        for regime in np.unique(wanted):
            chances = joint[:, regime] if joint[:, regime].any() else filtered
            drawn[wanted == regime] = shuffled_sample(chances, int((wanted == regime).sum()), rng)
        return self.regimes[drawn]


def _index(regimes: Array, states: Array) -> Array:
    """Each row's place among the regimes, or -1."""
    matches = (states[:, None] == regimes).all(axis=2)
    return np.where(matches.any(axis=1), matches.argmax(axis=1), -1)


def _counts(regimes: Array, moves: Array, times: Array | int) -> Array:
    """(r, r), from the `moves` (m, 2 d), each of which was made so many `times`."""
    before, after = np.hsplit(moves, 2)
    counts = np.zeros((len(regimes), len(regimes)))
    np.add.at(counts, (_index(regimes, before), _index(regimes, after)), times)
    return counts


def _log_evidence(counts: Array, prior: Array) -> float:
    """Of the cycles' counts (K, r, r), under the Dirichlet-multinomial distribution."""
    from scipy.special import gammaln

    prior = prior.clip(min=1e-300)
    cells = gammaln(counts + prior) - gammaln(prior)
    rows = gammaln((counts + prior).sum(axis=2)) - gammaln(prior.sum(axis=1))
    return float(cells.sum() - rows.sum())
