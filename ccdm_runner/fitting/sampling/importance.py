"""Rounds of importance sampling that improve their own proposal, until the draws are final or the budget ends.

With a surrogate, a round draws many candidates, weighs them by the surrogate, and runs only a few, chosen with known
chances. Each true weight is divided by that chance (rejection control, Liu, Chen and Wong 1998). So the result is
unbiased whatever the surrogate, and a good one makes nearly every run count as an independent draw.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.fitting.sampling.diagnostics import FINAL_ESS, Sample, best_of_rounds, log_prior, negligible_depth
from ccdm_runner.fitting.sampling.emulator import Surrogate
from ccdm_runner.fitting.sampling.proposals import StudentMixture, ess_wanted, refitted
from ccdm_runner.fitting.search.tempering import ROUND_FACTOR, Population
from ccdm_runner.fitting.target import BEST_VARIANCE, BudgetSpent, EvaluatedPoints, Target
from ccdm_runner.weights import normalised, resample

#: Fits a surrogate to runs, given which of them a surrogate proposed, and the posterior's modes.
Builder = Callable[[Target, EvaluatedPoints, Array, StudentMixture], Surrogate]

# The shares of a proposal: fitted to the posterior, fitted to a flattened one, the search's own, and the prior.
PROPOSAL_SHARES = (0.68, 0.24, 0.07, 0.01)
# The shares of the runs that go by the surrogate's weights, by their square roots, and to any candidate alike.
RUN_SHARES = (0.8, 0.14, 0.06)
CANDIDATES_PER_RUN = 4
MOST_ADAPTATIONS = 8
# Efficiency is the effective sample size for each run. From the first a surrogate is good enough for long rounds, and
# one that stays below the second is given up.
GOOD_EFFICIENCY, POOR_EFFICIENCY, PATIENCE = 0.6, 0.2, 8
# Without a surrogate, less is usual.
POOR_PLAIN_EFFICIENCY = 0.01
# A point is poorly covered if it would get the first multiple of the mean weight, or the second if it lies in the outer
# share of a parameter's draws. The proposal then gets a part there.
UNCOVERED_WEIGHT, OUTER_WEIGHT, OUTER_SHARE = 15, 1.5, 0.015
MOST_PATCHES, PATCH_SHARE = 6, 0.04
FEWEST_FRESH_RUNS = 10
# The error that is aimed at for each end of a 90% interval, over its width. A Gaussian has 0.03 at the usual size.
INTERVAL_ERROR = 0.1


class Round(NamedTuple):
    #: The runs with their true weights.
    sample: Sample
    #: With a surrogate: the runs with the weights that it predicted, and all its candidates.
    predicted: Sample | None = None
    candidates: Sample | None = None

    def surrogate_error(self) -> float:
        """Of its means, in deviations: the largest shift that the true weights make, with that shift's own error."""
        assert self.predicted and self.candidates
        centre = self.candidates.weights @ self.candidates.points
        deviations = np.sqrt(self.candidates.weights @ (self.candidates.points - centre) ** 2 + 1e-300)
        shifts = (self.sample.weights - self.predicted.weights)[:, None] * (self.sample.points - centre) / deviations
        return math.sqrt((shifts.sum(axis=0) ** 2 + np.square(shifts).sum(axis=0)).max())


class ImportanceSampler:
    """`start` covers the posterior roughly. `modes` has a part at each place that needs a surrogate of its own."""

    def __init__(
        self,
        target: Target,
        start: StudentMixture,
        modes: StudentMixture,
        builder: Builder | None,
        variance: float,
        rng: Generator,
    ) -> None:
        self._target, self._start, self.modes, self._builder, self._rng = target, start, modes, builder, rng
        self._variance, self._fitted, self._flattened = variance, start, start
        self._searched = len(target.history().points)
        self._population = Population()
        self._surrogate: tuple[Surrogate, StudentMixture] | None = None
        self.rounds: list[Round] = []
        #: The best sample, and of how many rounds it is.
        self._best: tuple[int, Sample | None] = 0, None
        #: Whether fresh runs showed that the surrogate or the proposal does not serve, and it was given up.
        self.has_given_up = False

    def best(self) -> Sample:
        if len(self.rounds) != self._best[0]:
            self._best = len(self.rounds), best_of_rounds([one.sample for one in self.rounds])
        assert self._best[1]
        return self._best[1]

    def run(self, tell: Callable[[str], None], fallback_runs: float) -> None:
        """A sampler that does not serve gives up only while there are runs left for the fallback."""
        with contextlib.suppress(BudgetSpent):
            while not (self.rounds and (self._is_final() or self.has_given_up or self._is_hopeless())):
                left, size = self._target.runs_left, self._round_size()
                if self.rounds and left < FEWEST_FRESH_RUNS:
                    break
                # The last round takes all that is left.
                self._round(max(left, 1) if left < 1.5 * size else size)
                self.has_given_up &= self._target.runs_left > fallback_runs and not self._is_final()
                tell(f"effective sample size {self.best().ess:.0f} of {FINAL_ESS}")

    def surrogate_posterior(self) -> Sample | None:
        """That of the last round's surrogate, whose error that round measured."""
        if not (self._surrogate and (candidates := self.rounds[-1].candidates)):
            return None
        surrogate, proposal = self._surrogate
        more = proposal.draw(max(CANDIDATES_PER_RUN * FINAL_ESS * 2 - len(candidates.points), 1), self._rng)
        return Sample.joined([candidates, Sample(more, surrogate(more) + log_prior(more) - proposal.log_density(more))])

    def _is_final(self) -> bool:
        return not (best := self.best()).shortfall() and best.ess >= self._wanted_ess(best)

    def _wanted_ess(self, sample: Sample) -> float:
        """More than usual where a parameter has so long a tail that an end of its 90% interval is still vague."""
        if sample.ess < FINAL_ESS or self._target.is_discrete:
            return FINAL_ESS
        levels = np.add.outer([0.05, 0.95], np.array([-2, 0, 2]) * math.sqrt(0.05 * 0.95 / FINAL_ESS))
        ends = self._target.values(sample.quantiles(levels.ravel())).reshape(2, 3, -1)
        errors = np.abs(ends[:, 2] - ends[:, 0]) / 4 / (np.abs(ends[1, 1] - ends[0, 1]) + 1e-300)
        return FINAL_ESS * float(np.clip(errors.max() / INTERVAL_ERROR, 1, 2)) ** 2

    def _efficiency(self, one: Round) -> float:
        """Neither failed runs nor the likelihood's own noise are the proposal's fault."""
        possible = np.isfinite(one.sample.log_weights).sum()
        noise = math.exp(min(self._variance, BEST_VARIANCE)) if self._variance > 0 else 1
        return noise * one.sample.ess / max(possible, len(one.sample.points) / 3)

    def _round_size(self) -> int:
        d = self._target.dimension
        if not self._builder:
            return max(ROUND_FACTOR * ess_wanted(d), 200, self._spent() // 8)
        simulated = int(self._target.simulator_parameters.sum()) if self._target.has_outputs else d
        fewest = min(max(30, 6 * simulated), max(self._target.budget // 8, FEWEST_FRESH_RUNS))
        if not (self.rounds and self.rounds[-1].candidates):
            return fewest
        if self._efficiency(self.rounds[-1]) < GOOD_EFFICIENCY:
            return max(fewest, self._spent() // 3)
        last, best = self.rounds[-1].sample, self.best()
        missing = wanted - best.ess if best.ess < (wanted := self._wanted_ess(best)) else best.ess / 4
        return int(max(fewest, min(1.08 * missing * len(last.points) / last.ess, 4 * len(last.points))))

    def _spent(self) -> int:
        return sum(len(one.sample.points) for one in self.rounds)

    def _is_hopeless(self) -> bool:
        """Whether noise that no estimator could reduce keeps the end beyond the budget."""
        if not self._variance > 2 * BEST_VARIANCE or (spent := self._spent()) < 2 * FINAL_ESS:
            return False
        return self.best().ess * (1 + self._target.runs_left / spent) < FINAL_ESS

    def _round(self, size: int) -> None:
        history = self._target.history()
        # A search leaves too few runs around its modes for an emulator.
        if self._builder and (self.rounds or not self._target.has_outputs) and self._has_enough(history):
            is_proposed = np.arange(len(history.points)) >= self._searched
            self._thinned_round(self._builder(self._target, history, is_proposed, self.modes), history, size)
        else:
            self._plain_round(history, size)
        recent = self.rounds[-3:]
        if len(self.rounds) >= PATIENCE:
            least = POOR_EFFICIENCY if self._builder else POOR_PLAIN_EFFICIENCY
            self.has_given_up = sorted(map(self._efficiency, recent))[1] < least
            # What half of the runs have not mended, the other half will hardly mend.
            self.has_given_up |= not self._builder and self._spent() > self._target.runs_left

    def _has_enough(self, history: EvaluatedPoints) -> bool:
        usable = np.isfinite(history.log_likelihoods)
        if self._target.has_outputs:
            usable &= [outputs is not None for outputs in history.outputs]
        return bool(usable.sum() > self._target.dimension + 2)

    def _plain_round(self, history: EvaluatedPoints, size: int) -> None:
        proposal = self._proposal(history, self._population)
        runs = self._target.runs(points := proposal.draw(size, self._rng))
        self.rounds.append(Round(Sample(points, runs.log_posteriors - proposal.log_density(points))))
        if not self._builder:
            self._population.add(proposal, points, runs.terms)
            self._refit(self._population)

    def _thinned_round(self, surrogate: Surrogate, history: EvaluatedPoints, size: int) -> None:
        proposal = self._adapted(surrogate, history)
        points = proposal.draw(CANDIDATES_PER_RUN * size + 200, self._rng)
        bases = log_prior(points) - proposal.log_density(points)
        candidates = Sample(points, bases + surrogate(points))
        chances = _chances(candidates, size)
        chosen = self._rng.permutation(np.unique(resample(chances / size, size, self._rng)))
        correction = -np.log(chances[chosen] * len(points) / len(chosen))
        log_weights = bases[chosen] + self._target.runs(points[chosen]).log_likelihoods + correction
        # The evidence also varies with the candidates that happened to be drawn.
        hidden = max(normalised(log_weights) ** 2 @ chances[chosen] - 1 / len(points), 0)
        predicted = Sample(points[chosen], candidates.log_weights[chosen] + correction)
        self.rounds.append(Round(Sample(points[chosen], log_weights, hidden), predicted, candidates))
        self._surrogate, self.modes = (surrogate, proposal), self.modes.recentred(points, candidates.weights)

    def _adapted(self, surrogate: Surrogate, history: EvaluatedPoints) -> StudentMixture:
        """A proposal for the surrogate's posterior. This takes no runs."""
        population, size, before = Population(), 6 * ess_wanted(self._target.dimension), 0.0
        proposal = self._proposal(history, population)
        for _ in range(MOST_ADAPTATIONS):
            terms = surrogate(points := proposal.draw(size, self._rng))
            ess = Sample(points, terms + log_prior(points) - proposal.log_density(points)).ess
            population.add(proposal, points, terms[:, None])
            self._refit(population)
            proposal = self._proposal(history, population)
            if ess > 0.35 * size or (ess > 0.15 * size and before > 0.8 * ess):
                break
            before = ess
        return proposal

    def _refit(self, population: Population) -> None:
        """The flattened posterior reaches further along every tail and ridge, and so draws the next fit after it."""
        points, terms, intensities = population.possible()
        heights, power = terms.sum(axis=1) + log_prior(points), 1 / (1 + 2 / math.sqrt(self._target.dimension))
        self._fitted = refitted(points, heights - intensities, self._fitted, self._rng)
        self._flattened = refitted(points, power * heights - intensities, self._flattened, self._rng)

    def _proposal(self, history: EvaluatedPoints, population: Population) -> StudentMixture:
        prior = StudentMixture.standard(self._target.dimension)
        proposal = StudentMixture.joined([self._fitted, self._flattened, self._start, prior], PROPOSAL_SHARES)
        if not self.rounds or not (best := self.best()).ess:
            return proposal
        points, heights = history.points, history.log_posteriors
        if self._builder and population:
            drawn, terms, _ = population.possible()
            points, heights = np.vstack([points, drawn]), np.append(heights, terms.sum(axis=1) + log_prior(drawn))
        # Noise alone makes some runs heavy.
        noise = math.sqrt(self._variance) if self._variance > 0 else 0
        return _covering(proposal, points, heights - best.log_evidence - noise, best)


def _covering(proposal: StudentMixture, points: Array, log_densities: Array, sample: Sample) -> StudentMixture:
    """With a part at each point where the posterior's density far exceeds the proposal's, shaped like that point's
    neighbours (incremental mixture importance sampling, Raftery and Bao 2010).

    So nothing that a run has found is lost again. Beyond the bulk of the sample any excess counts, since that is how
    the end of a ridge shows.
    """
    d = points.shape[1]
    is_high = log_densities > log_densities.max() - negligible_depth(d)
    points, log_densities = points[is_high], log_densities[is_high]
    low, high = sample.quantiles([OUTER_SHARE, 1 - OUTER_SHARE])
    is_outer = ((points < low) | (points > high)).any(axis=1)
    allowed = log_densities - np.log(np.where(is_outer, OUTER_WEIGHT, UNCOVERED_WEIGHT))
    suspects = np.flatnonzero(allowed > proposal.log_density(points))
    for _ in range(MOST_PATCHES if len(suspects) else 0):
        if (gaps := allowed[suspects] - proposal.log_density(points[suspects])).max() <= 0:
            break
        part = proposal.around(points[suspects[gaps.argmax()]], points)
        proposal = StudentMixture.joined([proposal, part], [1 - PATCH_SHARE, PATCH_SHARE])
    return proposal


def _chances(candidates: Sample, size: int) -> Array:
    """Each candidate's chance to be run. They sum to `size`. Far ones get more, since they decide the deviations."""
    weights = candidates.weights * np.maximum(1, np.square(candidates.standardised()).max(axis=1) / 6)
    shares = RUN_SHARES @ np.array([part / part.sum() for part in (weights, np.sqrt(weights), np.ones(len(weights)))])
    # The largest are certain, and the others share what is left.
    descending = np.sort(shares)[::-1]
    scales = (size - np.arange(size)) / descending[::-1].cumsum()[::-1][:size]
    return np.minimum(shares * scales[np.argmax(descending[:size] * scales <= 1)], 1)
