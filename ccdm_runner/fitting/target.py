"""What a sampler sees of a fit: points go in, and log-likelihoods and outputs come out, within a budget of runs.

A point holds the parameters as normal scores, in which the prior is N(0, I).

Every run goes into a ledger. Its seed depends only on its place there, and all else that a fit does follows from the
runs. So a fit that was killed, or that is given a larger budget, starts again and replays the ledger until that ends.
"""

import contextlib
import hashlib
import itertools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import NamedTuple, Protocol

import numpy as np

from ccdm_runner.arrays import Array, Stream, generator
from ccdm_runner.errors import ModelError
from ccdm_runner.fitting.estimator import Estimator, Evaluation
from ccdm_runner.fitting.sampling.diagnostics import log_prior
from ccdm_runner.introspection.comparison import log_likelihoods_agree
from ccdm_runner.introspection.traits import Shortcut
from ccdm_runner.model.priors import Layout, Prior
from ccdm_runner.support.parallel import map_tasks

# Runs are sent to the workers in at most this many chunks, each with a copy of the model and the data.
CHUNKS = 32
# Noise of variance v in the log-likelihood costs a factor exp(v) in runs, and 1 / v in particles, so 1 is the best.
BEST_VARIANCE = 1.0
# The cost is within a tenth of its least up to this variance, which is also measured only roughly.
ENOUGH_VARIANCE = 1.5
# A pilot run costs the same at any number of particles, and data that need one give the weights a long tail.
ENOUGH_IF_GUIDED = 0.5
# The ledger keeps this many coordinates of a point, which are enough to recognise it in a replay.
LEDGER_COORDINATES = 100
# Points that need no new run cost no budget, so they have a limit of their own.
MOST_FREE_POINTS = 200_000
#: The smallest budget that any fit accepts.
FEWEST_RUNS = 50
# Shortcuts are confirmed at this many draws where runs share their calls, and so are cheap. Otherwise they are at no
# more than the second number, or this share of the runs.
STACKED_CONFIRMATIONS, SEPARATE_CONFIRMATIONS, CONFIRMING_SHARE = 100, 8, 0.05
# The run of the highest density in the parameters' own units is among so many that are highest in normal scores.
BEST_RUNS = 2000
# The first early confirmation comes after this many runs.
FIRST_CONFIRMATION = 128
#: Two ways to a log-likelihood may differ by this much. It changes a weight by 1%, and allows for a solver's errors.
CONFIRMING_TOLERANCE = 0.01


#: Makes a run at each of a few points, or at those of them with the given indices.
TryOut = Callable[[Estimator, Sequence[int] | None], list[Evaluation]]


class LedgerEntry(NamedTuple):
    point: Array
    estimator: Estimator
    run: Evaluation


class EvaluatedPoints(NamedTuple):
    """Points (m, d), their terms (m, blocks), and their outputs where they have any."""

    points: Array
    terms: Array
    outputs: list[Array | None]

    @property
    def log_likelihoods(self) -> Array:
        return self.terms.sum(axis=1)

    @property
    def log_posteriors(self) -> Array:
        return self.log_likelihoods + log_prior(self.points)


class Likelihood(Protocol):
    def evaluate(self, values: Array, estimator: Estimator, seeds: Sequence[int]) -> list[Evaluation]:
        """A chunk of runs, at the parameters' values (m, D). With noise, their numbers depend on the whole chunk."""

    def chunk_size(self, estimator: Estimator) -> int:
        """The most runs in a chunk."""

    def simulator_parameters(self, estimator: Estimator) -> Array:
        """Which entries (D,) of the parameters the outputs depend on."""

    def score(self, outputs: Array, values: Array, estimator: Estimator) -> Array:
        """The terms (m, blocks) of any outputs (m, M), with no run of the simulator."""

    def scored(self, runs: Sequence[Evaluation], values: Array, estimator: Estimator) -> list[Evaluation]:
        """Runs that have outputs, with their terms at these values. Only what the measurement reads may be new."""

    def reuses_paths(self, estimator: Estimator) -> bool:
        """Whether a run's outputs may stand for a later run at the same parameters of the simulator."""

    def shortcuts_taken(self, estimator: Estimator) -> list[Shortcut]:
        """Those that plain calls must confirm."""

    def without(self, shortcut: Shortcut) -> "Likelihood": ...

    def residuals(self, outputs: Array, values: Array, estimator: Estimator) -> Array | None:
        """(m, R), standardised, and NaN where they are impossible. None unless the noise is Gaussian."""

    def first_estimator(self, try_out: TryOut) -> Estimator:
        """The cheapest that may do."""

    def next_estimator(self, estimator: Estimator, variance: float) -> Estimator | None:
        """One with less than this variance of the log-likelihood, or None if nothing is left to try."""

    def guided(self, estimator: Estimator, variance: float) -> Estimator | None:
        """The same with a pilot run, where that may pay at this variance."""


class RepeatedLikelihoods(NamedTuple):
    """Of an estimator: a pair of log-likelihoods (m, 2) at each of some points."""

    pairs: Array

    @property
    def variance(self) -> float:
        """The worst pair may lie far out, and is left out."""
        pairs = self.pairs[np.isfinite(self.pairs).any(axis=1)]
        halves = (pairs[:, 0] - pairs[:, 1]) ** 2 / 2
        # The largest of a dozen squared Gaussians holds about a third of their sum.
        return float(1.4 * np.sort(halves)[:-1].mean()) if len(halves) > 1 else 0.0

    def improves_on(self, other: "RepeatedLikelihoods") -> bool:
        """The better of two unbiased estimators has the higher mean logarithm. One that is steady because it keeps
        missing a mode has the lower."""
        both = np.isfinite(self.pairs).all(axis=1) & np.isfinite(other.pairs).all(axis=1)
        if len(gains := (self.pairs[both] - other.pairs[both]).ravel()) < 4:
            return self.variance < other.variance
        return self.variance < other.variance and bool(gains.mean() > -2 * gains.std() / np.sqrt(len(gains)))


class BudgetSpent(Exception):
    """The next round would take more runs than are left."""


class ShortcutFailed(Exception):
    """Plain calls contradict a shortcut, so the fit's runs so far cannot be trusted."""

    def __init__(self, shortcut: Shortcut) -> None:
        self.shortcut = shortcut


class Target:
    """`ledger` holds the runs of an earlier attempt, and gets the new ones. `earlier_paths` are runs that an earlier
    release stored. Each stands in for a new run, if the fit asks for its point again.

    After each new chunk, `after_runs` is told the seconds that one of its runs took.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        priors: Mapping[str, Prior],
        seed: int,
        budget: int,
        executor: Executor | None = None,
        ledger: list[LedgerEntry] | None = None,
        after_runs: Callable[[float], object] = lambda seconds: None,
        earlier_paths: Sequence[LedgerEntry] = (),
    ) -> None:
        self.likelihood, self._priors, self._executor, self._after_runs = likelihood, priors, executor, after_runs
        self._layout = Layout.of(priors)
        self._ledger = [] if ledger is None else ledger
        self._first_seed = int(generator(seed, Stream.FIT, 1).integers(2**31))
        self.dimension, self.budget = self._layout.size, budget
        self.is_discrete = any(prior.pdf is None for prior in priors.values())
        #: The runs so far, replayed ones included.
        self.count = 0
        self._reserved = 0
        self._scoring_failures: list[LedgerEntry] = []
        self._earlier_paths = earlier_paths
        #: A shortcut that failed when too few runs were left to start again.
        self.failed_shortcut: Shortcut | None = None

    @property
    def entries(self) -> list[LedgerEntry]:
        return self._ledger[: self.count]

    @property
    def failed_entries(self) -> list[LedgerEntry]:
        """The runs in which the simulator or the measurement failed."""
        return [entry for entry in self.entries if entry.run.failure] + self._scoring_failures

    @property
    def runs_left(self) -> int:
        return max(self.budget - self._reserved - self.count, 0)

    @contextlib.contextmanager
    def reserving(self, runs: int) -> Iterator[None]:
        """Within this, the budget ends so many runs sooner."""
        self._reserved += runs
        try:
            yield
        finally:
            self._reserved -= runs

    def values(self, points: Array) -> Array:
        """The parameters (m, d) at points (m, d)."""
        values = np.empty_like(points)
        for name, entries in self._layout.slices.items():
            values[:, entries] = self._priors[name].values(points[:, entries])
        return values

    def begin(self, points: Array) -> None:
        """Choose the first estimator, from runs at a few points. Earlier runs are forgotten, but still count."""
        #: Runs with outputs, by a digest of the simulator's parameters.
        self._reusable: dict[bytes, Evaluation] = {}
        self._history: list[tuple[Estimator, EvaluatedPoints]] = []
        self._first_count, self._free_points = self.count, 0
        #: The runs that have gone into confirmations, and the count of runs at which the next early one is due.
        self._confirming_runs, self._confirmation_due = 0, self.count + FIRST_CONFIRMATION
        self._has_confirmed_failure = False

        def try_out(estimator: Estimator, chosen: Sequence[int] | None) -> list[Evaluation]:
            return self._evaluated(points if chosen is None else points[list(chosen)], estimator)

        self.estimator = self._first_estimator = self.likelihood.first_estimator(try_out)
        self.simulator_parameters = self.likelihood.simulator_parameters(self.estimator)
        # They serve once only, since a shortcut that fails may have spoilt them too.
        earlier, self._earlier_paths = self._earlier_paths, ()
        is_whole = self.estimator.traits.measured_states is None and self.dimension <= LEDGER_COORDINATES
        if earlier and is_whole and self.has_outputs and self.likelihood.reuses_paths(self.estimator):
            digests = self._digests(np.array([entry.point for entry in earlier]))
            self._reusable = {digest: entry.run for digest, entry in zip(digests, earlier, strict=True)}

    @property
    def has_outputs(self) -> bool:
        """Whether runs give outputs that `score` takes. The likelihood is then exact."""
        return self.estimator.method == "single" and self.estimator.is_exact

    @property
    def shares_calls(self) -> bool:
        """Whether several runs go into one call of the model."""
        return self.likelihood.chunk_size(self.estimator) > 1

    def score(self, outputs: Array, points: Array) -> Array:
        """The terms (m, blocks) of any outputs (m, M). This takes no runs."""
        return self.likelihood.score(outputs, self.values(points), self.estimator)

    def residuals(self, outputs: Array, points: Array) -> Array | None:
        return self.likelihood.residuals(outputs, self.values(points), self.estimator)

    def runs(self, points: Array, estimator: Estimator | None = None) -> EvaluatedPoints:
        """One batch. Points that differ only in what `observe` reads share a run."""
        estimator = estimator or self.estimator
        if estimator == self.estimator and self.has_outputs and self.likelihood.reuses_paths(estimator):
            found = self._shared(points)
        else:
            found = self._evaluated(points, estimator)
        runs = EvaluatedPoints(points, np.array([run.terms for run in found]), [run.outputs for run in found])
        if self.dimension <= LEDGER_COORDINATES:
            self._history.append((estimator, runs))
        else:
            # The points of a large fit would fill the memory, so only the best of each batch is kept.
            best = [int(runs.log_posteriors.argmax())]
            self._history.append((estimator, EvaluatedPoints(points[best], runs.terms[best], [None])))
        if not self._has_confirmed_failure and (failed := [index for index, run in enumerate(found) if run.failure]):
            self._confirm_failure(points[failed[:1]])
        if self.count >= self._confirmation_due:
            self._confirm_early(runs)
        return runs

    @property
    def confirmation_runs(self) -> int:
        """The most that the last confirmation may take, for a fit that uses its whole budget."""
        return self._confirmation_size(self.budget)

    def confirm(self, points: Array) -> None:
        """Test the shortcuts with plain calls, at as many of the first of these points as is affordable.

        Raises:
            ShortcutFailed: unless too few runs are left to start again. `failed_shortcut` then says so.
        """
        if count := self._confirmation_size(self.count - self._first_count):
            self._confirm(points[: max(1, min(count, self.runs_left))])

    def _confirmation_size(self, runs: int) -> int:
        if not self.likelihood.shortcuts_taken(self.estimator):
            return 0
        if self.shares_calls:
            return min(STACKED_CONFIRMATIONS, self.budget // 10)
        return max(1, min(SEPARATE_CONFIRMATIONS, int(CONFIRMING_SHARE * runs) - self._confirming_runs))

    def _confirm_failure(self, point: Array) -> None:
        """The first failure of a stacked path may be the stack's doing, and would then rule out sound parameters."""
        self._has_confirmed_failure = True
        if (
            self.shares_calls
            and self.estimator.method == "single"
            and self.likelihood.shortcuts_taken(self.estimator)
            and self.runs_left
        ):
            (plain,) = self._evaluated(point, self.estimator._replace(purpose="confirmation"))
            if not np.isneginf(plain.terms).any():
                self._refute(Shortcut.STACKING)

    def _confirm_early(self, latest: EvaluatedPoints) -> None:
        """A wrong likelihood can keep a fit from ever ending. So the best of the latest runs is confirmed each time
        that the count of runs has doubled, if the simulator's own calls rest on a shortcut."""
        self._confirmation_due = 2 * self.count - self._first_count
        taken = self.likelihood.shortcuts_taken(self.estimator)
        if self.runs_left > FEWEST_RUNS and (Shortcut.UNUSED_DRAWS in taken or (taken and self.shares_calls)):
            self._confirm(latest.points[np.argsort(-latest.log_posteriors)[: 1 + self.shares_calls]])

    def _confirm(self, points: Array) -> None:
        if not self.runs_left:
            return
        plain = self._evaluated(points, self.estimator._replace(purpose="confirmation"))
        self._confirming_runs += len(points)
        stored = self.runs_at(points)
        if not (chosen := [i for i, run in enumerate(stored) if run and not np.isnan(plain[i].terms).any()]):
            return
        rescored = self.score(
            np.array([run.outputs for i, run in enumerate(stored) if run and i in chosen]), points[chosen]
        )
        totals = np.array([plain[index].terms.sum() for index in chosen])
        if not log_likelihoods_agree(rescored.sum(axis=1), totals, CONFIRMING_TOLERANCE).all():
            suspects = [Shortcut.UNUSED_DRAWS, Shortcut.STACKING] if self.shares_calls else [Shortcut.UNUSED_DRAWS]
            taken = self.likelihood.shortcuts_taken(self.estimator)
            self._refute(next((one for one in suspects if one in taken), Shortcut.PATH_REUSE))

    def _refute(self, shortcut: Shortcut) -> None:
        if self.budget - self.count >= FEWEST_RUNS:
            raise ShortcutFailed(shortcut)
        self.failed_shortcut = self.failed_shortcut or shortcut

    def history(self) -> EvaluatedPoints:
        """All that `runs` has given with the present method."""
        parts = [runs for estimator, runs in self._history if estimator.method == self.estimator.method]
        points, terms, outputs = zip(*parts, strict=True)
        return EvaluatedPoints(np.concatenate(points), np.concatenate(terms), list(itertools.chain(*outputs)))

    def best_runs(self) -> tuple[Array, Array]:
        """The points (m, d) of the highest runs, and their log-likelihoods (m,)."""
        history = self.history()
        chosen = np.argsort(-history.log_posteriors, kind="stable")[:BEST_RUNS]
        return history.points[chosen], history.log_likelihoods[chosen]

    def runs_at(self, points: Array) -> list[Evaluation | None]:
        """For each point, a run whose outputs hold there, if there has been one."""
        return [self._reusable.get(digest) for digest in self._digests(points)]

    def noise(
        self, points: Array, total: Callable[[Array], Array], estimator: Estimator | None = None
    ) -> RepeatedLikelihoods:
        """Of `total(terms)`."""
        terms = self.runs(np.repeat(points, 2, axis=0), estimator).terms
        possible = np.isfinite(terms.sum(axis=1))
        return RepeatedLikelihoods(
            np.where(possible, total(np.where(possible[:, None], terms, 0)), -np.inf).reshape(-1, 2)
        )

    def reduce_variance(self, points: Array, total: Callable[[Array], Array], is_final: bool = False) -> float:
        """Take dearer estimators until that variance is small enough, or else keep the best. Returns the variance.

        At the `is_final` points the cheaper ones get another chance: the posterior may suit them, though the way there
        did not.
        """
        tried: dict[Estimator, float] = {}
        estimator: Estimator | None = self.estimator
        if is_final:
            estimator = self._first_estimator
        while estimator:
            noise = self.noise(points, total, estimator)
            guided = self.likelihood.guided(estimator, noise.variance)
            if guided and (of_guided := self.noise(points, total, guided)).improves_on(noise):
                estimator, noise = guided, of_guided
            tried[estimator] = variance = noise.variance
            is_enough = variance <= (ENOUGH_IF_GUIDED if estimator.is_guided else ENOUGH_VARIANCE)
            estimator = None if is_enough else self.likelihood.next_estimator(estimator, variance)
        self.estimator = min(tried, key=tried.__getitem__)
        return tried[self.estimator]

    def nothing_possible(self) -> ModelError:
        failure = next((entry.run.failure for entry in self.failed_entries), None)
        advice = "Check the priors, the model's noise and the data's units."
        cause = f"The first failure: {failure}" if failure else advice
        return ModelError(
            f"None of {self.count} sets of parameters from the priors could have given the data.\n{cause}"
        )

    def _digests(self, points: Array) -> list[bytes]:
        """Many scores give one value of a discrete prior."""
        keys = (self.values(points) if self.is_discrete else points)[:, self.simulator_parameters]
        return [hashlib.blake2b(key.tobytes(), digest_size=16).digest() for key in keys]

    def _shared(self, points: Array) -> list[Evaluation]:
        """Simulates once for each new set of the simulator's parameters, and then scores all the points together."""
        digests = self._digests(points)
        new = {digest: index for index, digest in enumerate(digests) if digest not in self._reusable}
        simulated = dict(zip(new, self._evaluated(points[list(new.values())], self.estimator), strict=True))
        self._free_points += len(points) - len(new)
        if self._free_points > MOST_FREE_POINTS:
            raise BudgetSpent
        found = [simulated.get(digest) or self._reusable[digest] for digest in digests]
        if usable := [index for index, run in enumerate(found) if run.outputs is not None]:
            scored = self.likelihood.scored([found[i] for i in usable], self.values(points[usable]), self.estimator)
            for index, run in zip(usable, scored, strict=True):
                self._reusable[digests[index]], found[index] = found[index], run
                if run.failure:
                    self._scoring_failures.append(LedgerEntry(points[index, :LEDGER_COORDINATES], self.estimator, run))
        return found

    def _evaluated(self, points: Array, estimator: Estimator) -> list[Evaluation]:
        """From the ledger as far as it goes, and then from the model. A chunk is recorded and replayed as a whole."""
        if not len(points):
            return []
        if len(points) > self.runs_left:
            raise BudgetSpent
        first, likelihood, size = self.count, self.likelihood, self.likelihood.chunk_size(estimator)
        marks = points[:, :LEDGER_COORDINATES].copy()
        while self.count < first + len(points) and self.count < len(self._ledger):
            chunk = marks[self.count - first :][:size]
            stored = self._ledger[self.count : self.count + len(chunk)]
            if len(stored) == len(chunk) and all(
                entry.estimator == estimator and np.allclose(entry.point, point, rtol=0, atol=1e-9)
                for entry, point in zip(stored, chunk, strict=True)
            ):
                self.count += len(chunk)
            else:
                # A smaller budget, or another machine, took another way from here.
                del self._ledger[self.count :]

        def record(_: object, outcome: tuple[list[Evaluation], float]) -> None:
            runs, seconds = outcome
            self._ledger.extend(map(LedgerEntry, marks[self.count - first :], itertools.repeat(estimator), runs))
            self.count += len(runs)
            self._after_runs(seconds / len(runs))

        values = self.values(points[self.count - first :])
        seeds = range(self._first_seed + self.count, self._first_seed + first + len(points))
        map_tasks(
            lambda task: _timed(likelihood, task[0], estimator, task[1]),
            [(values[start : start + size], seeds[start : start + size]) for start in range(0, len(values), size)],
            self._executor,
            chunks=CHUNKS,
            after_each=record,
        )
        runs = [entry.run for entry in self._ledger[first : self.count]]
        if refuted := next((run.findings.refuted for run in runs if run.findings.refuted), None):
            self._refute(refuted)
        return runs


def _timed(
    likelihood: Likelihood, values: Array, estimator: Estimator, seeds: Sequence[int]
) -> tuple[list[Evaluation], float]:
    began = time.perf_counter()
    return likelihood.evaluate(values, estimator, seeds), time.perf_counter() - began
