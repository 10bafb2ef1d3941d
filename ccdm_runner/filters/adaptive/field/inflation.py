"""Local adaptive inflation: widens each state of a field if the innovations near it have been too large.

A large field can lose track in one patch while the rest is sound, which an average over the field would not show. So
the rule of `adaptive/inflation.py` is applied to each state by itself:

1. Sum the excess over 1 of the squared standardised innovations nearby, weighted by the taper, over recent cycles.
2. Subtract what chance can explain.
3. Divide by the sensitivity, which is the summed fraction of those innovations' variance that the forecast causes. The
   factor on the state's variance grows with this ratio.
"""

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.filters.adaptive import inflation
from ccdm_runner.filters.adaptive.field.taper import DistanceTaper
from ccdm_runner.filters.adaptive.state import LocalisationState
from ccdm_runner.numerics.compiling import compiled
from ccdm_runner.numerics.neighbours import Neighbourhoods, Pairs


def variance_factors(
    innovation: Array,
    spread: Array,
    taper: DistanceTaper,
    neighbourhoods: Neighbourhoods,
    state: LocalisationState,
) -> Array:
    """The factor (d,) on each state's variance. Also adds this row to the running sums in `state`.

    `innovation` and `spread` (m,) are the innovations and their forecast variances, in units of the noise.
    """
    excess, sensitivity = inflation.excess_and_sensitivity(innovation, spread)
    factors = np.empty(len(taper.variables))
    if (evidence := state.local_innovations) is None:
        state.local_innovations = evidence = np.zeros((3, len(factors)))
    evidence *= inflation.FORGETTING ** np.array([[1], [2], [1]])

    def add_block(block: slice, pairs: Pairs) -> None:
        sums = np.empty((4, len(pairs.starts) - 1))
        compiled(_add_up)(sums, *taper._replace(variables=taper.variables[block]), excess, sensitivity, *pairs)
        evidence[:, block] += sums[:3]
        total, variance, sensitivities = evidence[:, block]
        local = inflation.variance_factor(inflation.beyond_chance(total, variance), sensitivities)
        # Widen only the fraction of a state's variance that the observations explain, since no update would narrow the
        # rest again.
        factors[block] = 1 + (local - 1) * np.minimum(sums[3], 1)

    neighbourhoods.for_each_block(add_block)
    return factors


def _add_up(
    sums: Array,
    weights: Array,
    explained: Array,
    kinds: Array,
    variables: Array,
    excess: Array,
    sensitivity: Array,
    starts: Array,
    columns: Array,
    rings: Array,
) -> None:
    """Fill `sums` (4, states) with the excess, its variance, the sensitivity and the explained fraction of variance."""
    for state in range(len(variables)):
        total = variance = sensitivities = share = 0.0
        variable = variables[state]
        for pair in range(starts[state], starts[state + 1]):
            column, ring = columns[pair], rings[pair]
            weight = weights[kinds[column], variable, ring]
            total += weight * excess[column]
            variance += 2 * weight * weight
            sensitivities += weight * sensitivity[column]
            share += explained[kinds[column], variable, ring]
        sums[0, state], sums[1, state], sums[2, state], sums[3, state] = total, variance, sensitivities, share
