"""Corrects the members' recent paths in stages, and simulates the paths again between them.

An update moves members along straight lines, off the curves that the model allows. Earlier states are better known and
nearer to Gaussian, so moving those and simulating forward puts the members back. Each stage takes a power of the
likelihood, and the powers sum to 1. The budget buys legs times stages: the filter goes further back while the
simulations land where the update expected them, and less far, in more stages, when they do not.
"""

import math

import numpy as np

from ccdm_runner.arrays import Array, Generator, mean_row
from ccdm_runner.filters.adaptive import links
from ccdm_runner.filters.adaptive.constraints import constrained
from ccdm_runner.filters.adaptive.ensemble import Ensemble, Outcome
from ccdm_runner.filters.adaptive.likelihood import Likelihood
from ccdm_runner.filters.adaptive.path_update import PathUpdate
from ccdm_runner.filters.adaptive.prospects import Budget, mean_share
from ccdm_runner.filters.adaptive.tempering import MOST_STAGES, affordable_power
from ccdm_runner.filters.protocol import Memory
from ccdm_runner.numerics.kalman import smaller_gram
from ccdm_runner.simulation.observation import Observation
from ccdm_runner.simulation.past import Past

# These bound a cycle's time and memory, whatever the budget.
MOST_LEGS, MOST_RERUNS = 10, 8
# A rerun's surprise is its squared distance from where the update expected it, over the variance. Below the first the
# next cycle goes further back, above the second less far, and above the third the rerun is thrown away.
DEEPER, SHALLOWER, ASTRAY = 0.03, 0.06, 1.0
# One calm cycle says little, so it adds only this much of a leg.
DEEPENING = 0.5


def most_legs(simulations: float) -> int:
    """As many as the budget can rerun in every cycle."""
    return min(math.ceil(simulations - 1), MOST_LEGS)


class Revision:
    """One cycle's update of `past`. `inflation` is the factor on the anomalies that the innovations call for."""

    def __init__(
        self,
        past: Past,
        budget: Budget,
        likelihood: Likelihood,
        inflation: float,
        observation: Observation,
        memory: Memory,
        rng: Generator,
    ) -> None:
        self._past, self._budget, self._likelihood = past, budget, likelihood
        self._observation, self._memory, self._rng = observation, memory, rng
        self._log_evidence, self._stages = likelihood.log_peak, 0
        while past.cost > budget.left:
            past.keep(len(past.legs) - 1)
        self._update = PathUpdate(past, budget.simulations, likelihood, inflation, observation, memory)
        self.is_local = self._update.is_local
        self._is_linear = not self.is_local and inflation == 1

    def outcome(self) -> Outcome:
        past, likelihood, surprise, left = self._past, self._likelihood, None, 1.0
        priors = [Ensemble.equal(leg.start) for leg in past.legs]
        misfit = likelihood.misfit(past.end)
        for allowed in range(MOST_RERUNS, 0, -1):
            reruns = min(allowed, int(self._budget.left / past.cost))
            if not reruns or (likelihood.gaussian and not likelihood.can_be_tempered(calls=1)):
                break
            power = left * _first_share(math.sqrt(left) * Ensemble.equal(misfit).root, reruns + 1)
            self._take(misfit, power, is_last=False)
            left -= power
            surprise = self._rerun()
            misfit = likelihood.misfit(past.end)
        # The next cycle's rerun puts this last stage's members back on their curves.
        self._take(misfit, left, is_last=True)
        if "link_odds" in self._memory:
            for leg, prior in zip(past.legs, priors[-len(past.legs) :], strict=True):
                # On a copy of the memory, whose running moments are those of the end.
                leg.start = links.with_unlinked_kept(prior, prior.of(leg.start), dict(self._memory), True).members
        self._plan_depth(surprise)
        return Outcome(Ensemble.equal(past.end), self._log_evidence, len(past.end), width=1.0, stages=self._stages)

    def _take(self, misfit: Array, power: float, is_last: bool) -> None:
        """Condition on this power of the likelihood, in several stages if the observation itself bends."""
        likelihood, scale, left = self._likelihood, math.sqrt(power), 1.0
        while True:
            share = left
            if self._stages < MOST_STAGES and likelihood.can_be_tempered(calls=4):
                end, everyone = Ensemble.equal(self._past.end), [slice(None)]
                share = affordable_power(
                    end, scale * misfit, everyone, np.ones(1), lambda x: scale * likelihood.misfit(x), left
                )
            left -= share
            parts, log_density = self._update.stage(misfit, share * power, is_last and left <= 0, self._rng)
            self._move_to(parts)
            self._log_evidence += log_density
            self._stages += 1
            if left <= 0:
                return
            misfit = likelihood.misfit(self._past.end)

    def _move_to(self, parts: list[Array]) -> None:
        """With the states within their bounds, and the starts true to their totals."""
        past, domain = self._past, self._observation.domain
        for index, leg in enumerate(past.legs):
            moved, before = Ensemble.equal(domain.reflected(parts[index])), Ensemble.equal(leg.start)
            parts[index] = constrained(moved, before, self._observation, self._is_linear, self._rng).members
        parts[len(past.legs)] = domain.reflected(parts[len(past.legs)])
        past.parts = parts

    def _rerun(self) -> float:
        """Simulate again, and give the surprise."""
        past = self._past
        expected, end = past.parts, past.end
        past.rerun()
        surprise = mean_share(mean_row((past.end - end) ** 2), end)
        if surprise > ASTRAY and len(past.legs) > 1:
            past.parts = expected
            past.keep(len(past.legs) // 2)
        return surprise

    def _plan_depth(self, surprise: float | None) -> None:
        depth = min(float(self._memory.get("depth", 1.0)), len(self._past.legs) + 1 - DEEPENING)
        if surprise is not None:
            depth += DEEPENING if surprise < DEEPER else -1 if surprise > SHALLOWER else 0
        depth = min(max(depth, 1), most_legs(self._budget.simulations))
        self._memory["depth"] = np.array(float(depth))
        # The next forecast adds a leg.
        self._past.keep(int(depth) - 1)


def _first_share(signal: Array, stages: int) -> float:
    """The first stage's share of the likelihood, such that each stage shrinks the leading directions by one factor."""
    gram = smaller_gram(signal)
    sharpness = max(float((gram**2).sum() / max(np.trace(gram), 1e-300)), 1e-6)
    return math.expm1(math.log1p(sharpness) / stages) / sharpness
