"""Likelihood tempering, or progressive correction (Musso, Oudjane and Le Gland, 2001).

1. A step chooses a power of the likelihood that is small enough for its approximation to hold.
2. It updates the members with that power, and the observation model is evaluated at the new members.
3. This repeats until the powers sum to 1. The stages then multiply to the whole likelihood, as Bayes' rule requires.

A member's misfit is its noise-free observation minus the real one, in units of the noise.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.filters.adaptive.context import Analysis, Context
from ccdm_runner.numerics.ensemble import Ensemble

# The cap on the stages, which bounds a cycle's time. If the total power only doubles in each stage, this many still
# reach an observation about a thousand times sharper than the forecast.
MOST_STAGES = 20
#: The variance of the linearisation error that a stage may ignore, in units of its tempered noise. A lower value is
#: more accurate, but needs more stages.
IGNORED_NONLINEARITY = 0.5
# The shares of the remaining power that are considered for a stage.
SHARES = 0.5 ** np.arange(MOST_STAGES)


class Stage(NamedTuple):
    #: The stage's number, counted from 1.
    number: int
    prior: Ensemble
    #: What the step's `evaluate` gives for the prior's members.
    values: Array
    #: The power of the likelihood that has not been taken yet.
    remaining: float

    @property
    def may_split(self) -> bool:
        return self.number < MOST_STAGES


class TemperingStep(Protocol):
    def evaluate(self, members: Array) -> Array:
        """What the step needs of the observation: the members' misfits, or their log-likelihoods."""

    def __call__(self, stage: Stage) -> tuple[float, Analysis]:
        """Choose a power of at most `stage.remaining`, and return it with the update at that power."""


def temper(step: TemperingStep, prior: Ensemble, values: Array, context: Context) -> Analysis:
    """Run all the stages, and return the last one's analysis with the log evidence summed over them.

    `values` is what `step.evaluate` gives for the prior's members.
    """
    stage, log_evidence = Stage(1, prior, values, 1.0), 0.0
    while True:
        power, analysis = step(stage)
        log_evidence += analysis.log_evidence
        posterior = context.within_bounds(analysis.posterior)
        if power >= stage.remaining:
            return analysis._replace(posterior=posterior, log_evidence=log_evidence, stages=stage.number)
        stage = Stage(stage.number + 1, posterior, step.evaluate(posterior.members), stage.remaining - power)


def linear_power(
    stage: Stage,
    misfit_of: Callable[[Array], Array],
    modes: Sequence[Array | slice] = (slice(None),),
    reliance: Sequence[float] | Array = (1.0,),
) -> float:
    """The largest power at which the observation operator is linear enough for a Kalman step.

    The nonlinearity is measured by second differences between each member and the mean of its mode, which takes two
    calls of `misfit_of`. `modes` holds the members' indices in each mode. `reliance` weights each mode's error: it is
    the mode's probability times its kernels' squared bandwidth.
    """
    (members, weights), misfit = stage.prior, stage.values
    powers = stage.remaining * SHARES
    centres, worst_error, parts = np.empty_like(members), 0.0, []
    for mode, relied in zip(modes, reliance, strict=True):
        own = weights[mode] / weights[mode].sum()
        centres[mode], innovation = own @ members[mode], own @ misfit[mode]
        spread = own @ (misfit[mode] - innovation) ** 2
        # The squared shift of the mean at each power, in the prior's standard deviations. A large shift adds to the
        # linearisation error, which grows as the squared distance.
        shifts = powers**2 * (spread @ innovation**2 / len(spread)) / (1 + powers * (spread.sum() / len(spread))) ** 2
        factors = relied * powers * (1 + shifts) ** 2
        parts.append((mode, own, factors))
        worst_error += factors[0] * spread.max()
    # The linearisation error cannot exceed the misfit's whole variance, so a weak observation needs no test.
    if worst_error <= IGNORED_NONLINEARITY:
        return stage.remaining
    second_differences = misfit - 2 * misfit_of((members + centres) / 2) + misfit_of(centres)
    errors = sum(factors * 4 * (own @ second_differences[mode] ** 2).max() for mode, own, factors in parts)
    largest = float(powers[errors <= IGNORED_NONLINEARITY].max(initial=powers[-1]))
    # Take at least as much power as all earlier stages together, so that the total at least doubles.
    return min(stage.remaining, max(largest, 1 - stage.remaining))
