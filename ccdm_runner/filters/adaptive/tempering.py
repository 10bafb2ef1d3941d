"""Likelihood tempering, or progressive correction: an observation taken in stages, whose powers sum to 1.

That is exact in Bayes' rule, and keeps each stage within what its step does well.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.filters.adaptive.context import Analysis, Context
from ccdm_runner.numerics.ensemble import Ensemble

# Even at the slowest pace, doubling, this many stages span an observation a thousand times sharper than the forecast.
MOST_STAGES = 20
#: The variance of the linearisation error that a stage may ignore, in units of its noise.
IGNORED_NONLINEARITY = 0.5
# The shares of the remaining power that are considered for a stage.
SHARES = 0.5 ** np.arange(MOST_STAGES)


class Stage(NamedTuple):
    #: From 1.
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
        """The power that it takes, at most the remaining one, and the update with that power."""


def temper(step: TemperingStep, prior: Ensemble, values: Array, context: Context) -> Analysis:
    """The last stage's analysis, with the evidence of all. `values` is what `step.evaluate` gives for the prior."""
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
    """The largest power at which the observation is linear enough for a Kalman step. It may call `misfit_of` twice.

    `reliance` says how much each of the `modes` depends on linearity: its mass times its kernels' squared width.
    """
    (members, weights), misfit = stage.prior, stage.values
    powers = stage.remaining * SHARES
    centres, worst_error, parts = np.empty_like(members), 0.0, []
    for mode, relied in zip(modes, reliance, strict=True):
        own = weights[mode] / weights[mode].sum()
        centres[mode], innovation = own @ members[mode], own @ misfit[mode]
        spread = own @ (misfit[mode] - innovation) ** 2
        # The squared shift of the mean, in its deviations. The linearisation error grows as the squared distance.
        shifts = powers**2 * (spread @ innovation**2 / len(spread)) / (1 + powers * (spread.sum() / len(spread))) ** 2
        factors = relied * powers * (1 + shifts) ** 2
        parts.append((mode, own, factors))
        worst_error += factors[0] * spread.max()
    # That error is no larger than the whole variation, so a weak observation need not be probed.
    if worst_error <= IGNORED_NONLINEARITY:
        return stage.remaining
    second_differences = misfit - 2 * misfit_of((members + centres) / 2) + misfit_of(centres)
    errors = sum(factors * 4 * (own @ second_differences[mode] ** 2).max() for mode, own, factors in parts)
    largest = float(powers[errors <= IGNORED_NONLINEARITY].max(initial=powers[-1]))
    # The power taken so far at least doubles.
    return min(stage.remaining, max(largest, 1 - stage.remaining))
