"""Box-Cox transformation of the states that have only a lower bound, so that Gaussian kernels fit them better.

Each such state's distance from its bound is left alone, or replaced by its square root or its logarithm. The powers are
chosen by maximum likelihood under a joint Gaussian: first one power for all the states, then one state at a time.
"""

from dataclasses import dataclass

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.numerics.ensemble import Ensemble

#: The candidate powers, where 0 stands for the logarithm.
POWERS = (1.0, 0.5, 0.0)


@dataclass(frozen=True)
class BoxCox:
    """The transformation (x - low) ** powers of the k columns whose indices are `states`. All fields are (k,)."""

    states: Array
    low: Array
    powers: Array

    def forward(self, members: Array) -> Array:
        if not len(self.states):
            return members
        changed = members.copy()
        changed[:, self.states] = _raised(members[:, self.states] - self.low, self.powers)
        return changed

    def back(self, members: Array) -> Array:
        if not len(self.states):
            return members
        changed, values = members.copy(), members[:, self.states]
        logs = self.powers == 0
        changed[:, self.states] = self.low + np.where(
            logs, np.exp(values * logs), np.abs(values) ** (1 / (self.powers + logs))
        )
        return changed


UNCHANGED = BoxCox(np.empty(0, dtype=int), np.empty(0), np.empty(0))


def most_gaussian(ensemble: Ensemble, bounds: tuple[Array, Array] | None) -> BoxCox:
    """The transformation under which a single Gaussian gives the members the highest likelihood."""
    if bounds is None:
        return UNCHANGED
    (members, weights), (low, high) = ensemble, bounds
    varies = np.ptp(members, axis=0) > 0
    free = varies & np.isinf(high) & np.isfinite(low) & (members > low).all(axis=0)
    if not (k := free.sum()):
        return UNCHANGED
    distances, others = (members - low)[:, free], members[:, varies & ~free]
    table = np.hstack([*(_raised(distances, np.full(k, power)) for power in POWERS), others])
    root = ensemble.of(table).root
    covariance = root.T @ root
    # A conserved total makes the covariance singular. This ridge keeps the likelihood finite, but still so high that
    # the states in the total stay untransformed.
    covariance += 1e-12 * np.diag(covariance.diagonal())
    powers = np.array(POWERS)
    # The mean log Jacobian (powers, k) of each power for each state.
    log_slopes = np.log(powers + (powers == 0))[:, None] + np.outer(powers - 1, weights @ np.log(distances))
    rest = np.arange(len(POWERS) * k, table.shape[1])

    def fit(choice: Array) -> float:
        columns = np.concatenate([choice * k + np.arange(k), rest])
        return log_slopes[choice, np.arange(k)].sum() - np.linalg.slogdet(covariance[np.ix_(columns, columns)])[1] / 2

    options = range(len(POWERS))
    best = max((np.full(k, option) for option in options), key=fit)
    for state in range(k):
        best = max((np.where(np.arange(k) == state, option, best) for option in options), key=fit)
    changed = powers[best] != 1
    return BoxCox(np.flatnonzero(free)[changed], low[free][changed], powers[best][changed])


def _raised(values: Array, powers: Array) -> Array:
    return np.where(powers == 0, np.log(values), values**powers)
