"""The likelihood of a model's parameters, summed over its series, by the cheapest way that the model allows.

| method | for a model | the way |
|---|---|---|
| `single` | whose parameters fix its path | `paths.py` runs it, and `scoring.py` gives the path's likelihood |
| `kalman` | that is linear and Gaussian | `kalman.py` |
| `particles`, `filter` | of any kind | `particles.py`, perhaps guided by `look_ahead.py` or `random_effects.py` |

`probes.py` chooses, from the runs' results and never from their timing, so that a fit can be repeated. Every run checks
the shortcut again, and one for which it does not hold is made by the next way in the table.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.fitting.likelihood import auxiliary, choice, deterministic, particle, random_effects
from ccdm_runner.fitting.likelihood.deterministic import Measured
from ccdm_runner.fitting.likelihood.kalman import kalman_terms
from ccdm_runner.fitting.likelihood.parameter_sets import ParameterSets, Terms, Traits, agree, settled
from ccdm_runner.fitting.likelihood.paths import Paths, simulated
from ccdm_runner.fitting.target import BEST_VARIANCE, ENOUGH_VARIANCE, Estimator, Evaluation, TryOut
from ccdm_runner.loop.problem import Problem
from ccdm_runner.model.binding import takers
from ccdm_runner.model.priors import Layout
from ccdm_runner.propagation.stack import Stack

FIRST_PARTICLES = 200
MOST_PARTICLES = {"single": 3200, "particles": 6400, "filter": 1600}
# Noisy weights have a long tail, so a new size aims lower. It grows by at least the one factor and at most the other.
AIMED_VARIANCE, LEAST_GROWTH, MOST_GROWTH = 0.5, 2, 8
# Guided draws of a random start cost no more than plain ones, so they are tried from this variance on.
NOTICEABLE_VARIANCE = 0.2
# The rows are summed in at most this many blocks, which grow longer as each new row matters less.
BLOCKS = 32
# A chunk's members have at most so many numbers, which stay in the processor's cache, and its paths at most so many.
NUMBERS_IN_A_CALL, NUMBERS_IN_PATHS = 60_000, 4_000_000
# The runs in a chunk: at most, and for a filter whose model takes no arrays. These still share the work of a row.
LARGEST_CHUNK, SMALL_CHUNKS = 512, {"particles": 8, "kalman": 32}


@dataclass(frozen=True)
class FilterLikelihood:
    #: Independent series of one model. Their `parameters` are those that are fixed.
    problems: Sequence[Problem]
    #: Of the parameters that are fitted.
    layout: Layout
    #: What the user has chosen, if anything: the number of particles, and the problems' filter for every run.
    n: int | None = None
    keeps_filter: bool = False

    @property
    def is_stated(self) -> bool:
        """Whether the model has a `log_likelihood`."""
        return self.problems[0].model.log_likelihood is not None

    def first_estimator(self, try_out: TryOut) -> Estimator:
        model = self.problems[0].open_model
        assert model
        found = choice.chosen_estimator(model, try_out, FIRST_PARTICLES, self.n)
        return Estimator("filter", self.n or FIRST_PARTICLES, found.stated) if self.keeps_filter else found

    def next_estimator(self, estimator: Estimator, variance: float) -> Estimator | None:
        """More particles while they can help, and then the next method."""
        method, n = "particles" if estimator.method == "kalman" else estimator.method, estimator.n
        most = self.n if self.n and method != "single" else MOST_PARTICLES[method]
        # Stratified draws of a random start alone make the variance fall at least as the square of their number.
        traits = Traits(*estimator.traits)
        order = 2 if method == "particles" and traits.has_random_start_only and traits.takes_arrays("initial") else 1
        is_hopeless = method != "filter" and variance * (n / most) ** order > 2 * BEST_VARIANCE
        if n < most and not (is_hopeless and n > FIRST_PARTICLES):
            growth = min(max((variance / AIMED_VARIANCE) ** (1 / order), LEAST_GROWTH), MOST_GROWTH)
            return estimator._replace(n=min(most, 100 * round(growth * n / 100)), is_exact=False)
        # An unbiased likelihood with some noise is better than an approximate one with less.
        if method == "filter" or (method == "particles" and not is_hopeless):
            return None
        following = "particles" if method == "single" else "filter"
        return estimator._replace(method=following, n=self.n or FIRST_PARTICLES, is_exact=False, is_guided=False)  # type: ignore[arg-type]

    def guided(self, estimator: Estimator, variance: float) -> Estimator | None:
        model, traits = self.problems[0].model, Traits(*estimator.traits)
        if estimator.method != "particles" or estimator.is_guided or not choice.is_stackable(model, estimator):
            return None
        if traits.has_random_start_only:
            may_pay = variance > NOTICEABLE_VARIANCE and traits.takes_arrays("initial")
        else:
            may_pay = variance > ENOUGH_VARIANCE and all(map(auxiliary.applies, self.problems))
        return estimator._replace(is_guided=True) if may_pay else None

    def chunk_size(self, estimator: Estimator) -> int:
        """It is 1 wherever a run may be dear, so that workers can share a round."""
        problem, method = self.problems[0], estimator.method
        width = max(problem.size.d, problem.size.p, self.layout.size * any(self.layout.shapes.values()))
        if method == "filter" or not particle.can_be_stacked(problem.model):
            return 1
        if method == "probe":
            return max(1, NUMBERS_IN_PATHS // (width * max(estimator.n, self._rows)))
        takes_arrays = Traits(*estimator.traits).takes_arrays("step")
        if method == "single":
            size = min(NUMBERS_IN_A_CALL // width, NUMBERS_IN_PATHS // (self._rows * width))
            return max(1, min(size, LARGEST_CHUNK)) if takes_arrays else 1
        if method == "particles" and not choice.is_stackable(problem.model, estimator):
            return 1
        members = 2 * width + 5 if method == "kalman" else estimator.n
        if estimator.is_guided and Traits(*estimator.traits).has_random_start_only:
            members = random_effects.final_draws(estimator.n)
        return max(
            1, min(NUMBERS_IN_A_CALL // (members * width), LARGEST_CHUNK if takes_arrays else SMALL_CHUNKS[method])
        )

    def series(self, values: Array, estimator: Estimator, seeds: Sequence[int] | Array) -> Iterator[ParameterSets]:
        for index, problem in enumerate(self.problems):
            own_seeds = np.asarray(seeds, dtype=np.int64) + (index << 33)
            yield ParameterSets(problem, self.layout, self._takers, values, own_seeds, estimator)

    def evaluate(self, values: Array, estimator: Estimator, seeds: Sequence[int]) -> list[Evaluation]:
        m, is_probe = len(values), estimator.method == "probe"
        rows, simulations = np.full((m, self._rows), -np.inf), np.zeros(m, dtype=int)
        failures: dict[int, str] = {}
        outputs: list[list[Array | None]] = [[] for _ in range(m)]
        findings: list[list[choice.Findings]] = [[] for _ in range(m)]
        left, done = np.arange(m), 0
        for number, runs in enumerate(self.series(values, estimator, seeds)):
            runs = runs[left]
            if is_probe:
                terms, found = self._probe(runs, number)
                for index, own in zip(left, found, strict=True):
                    findings[index].append(own)
            elif estimator.method == "single":
                terms, of_series = _single(runs)
                for index, part in zip(left, of_series, strict=True):
                    outputs[index].append(part)
            else:
                terms = _filtered(runs)
                if runs.traits.has_random_start_only and len(self.problems) > 1:
                    # As a guided run does, so that the two can be compared after any number of rows.
                    terms.rows[:] = terms.rows.mean(axis=1, keepdims=True)
            rows[left, done : (done := done + len(runs.observed))] = terms.rows
            simulations[left] += terms.simulations
            failures |= {int(left[place]): failure for place, failure in terms.failures.items()}
            if not len(left := left[np.isfinite(terms.rows).all(axis=1) | is_probe]):
                break
        blocks = self._blocks(rows)
        return [
            Evaluation(
                blocks[index],
                int(simulations[index]),
                failures.get(index, ""),
                _joined(outputs[index]) if len(outputs[index]) == len(self.problems) else None,
                choice.merged(findings[index]) if is_probe else None,
            )
            for index in range(m)
        ]

    def _probe(self, runs: ParameterSets, number: int) -> tuple[Terms, list[choice.Findings]]:
        if runs.estimator.n > 1:
            return choice.probe_many_members(runs)
        is_long = self._rows * runs.problem.size.d > choice.MOST_OUTPUTS
        # The series 1, 2, 4, 8, ... are enough to show that a constant is missing.
        return choice.probe_one_member(runs, is_long, tests_constant=(number + 1).bit_count() == 1)

    def simulator_parameters(self, estimator: Estimator) -> Array:
        return ~self.layout.mask(Traits(*estimator.traits).measurement_parameters)

    def score(self, outputs: Array, values: Array, estimator: Estimator) -> Array:
        rows, is_finite = np.full((len(values), self._rows), -np.inf), np.isfinite(outputs).all(axis=1)
        if is_finite.any():
            parts = self._measured(outputs[is_finite], values[is_finite], estimator)
            rows[is_finite] = np.hstack([deterministic.quick_terms(*part) for part in parts])
        return self._blocks(rows)

    def residuals(self, outputs: Array, values: Array, estimator: Estimator) -> Array | None:
        if not Traits(*estimator.traits).is_gaussian:
            return None
        found = np.hstack([deterministic.residuals(*part) for part in self._measured(outputs, values, estimator)])
        found[~np.isfinite(found).all(axis=1)] = np.nan
        return found

    def paths(self, outputs: Array, estimator: Estimator) -> list[Array] | None:
        """Each series' (m, K, d), if the outputs (m, M) hold them whole."""
        if Traits(*estimator.traits).measured_states is not None:
            return None
        ends = np.cumsum([problem.size.cycles * problem.size.d for problem in self.problems])
        return [
            part.reshape(len(outputs), -1, self.problems[0].size.d) for part in np.split(outputs, ends[:-1], axis=1)
        ]

    def _measured(
        self, outputs: Array, values: Array, estimator: Estimator
    ) -> Iterator[tuple[ParameterSets, Measured]]:
        """With fixed seeds, so that a score is the same at every call."""
        series, m = self.series(values, estimator, np.zeros(len(values))), len(values)
        if (paths := self.paths(outputs, estimator)) is not None:
            yield from ((runs, Measured.of(runs.problem, path)) for runs, path in zip(series, paths, strict=True))
            return
        states, done = Traits(*estimator.traits).measured_states or (), 0
        for runs in series:
            count = len(deterministic.rows_with_values(runs.problem))
            part = outputs[:, done : (done := done + count * len(states))]
            yield runs, Measured(part.reshape(m, count, len(states)), states)

    @functools.cached_property
    def _takers(self) -> frozenset[str]:
        assert self.problems[0].open_model
        return frozenset(takers(self.problems[0].open_model, "parameters"))

    @functools.cached_property
    def _rows(self) -> int:
        return sum(len(problem.clock.times) for problem in self.problems)

    def _blocks(self, rows: Array) -> Array:
        """(m, blocks), from (m, rows). All are -inf where one is."""
        count = rows.shape[1]
        starts = np.unique(np.geomspace(1, count + 1, BLOCKS, endpoint=False).astype(int)) - 1
        with np.errstate(over="ignore", invalid="ignore"):
            blocks = np.add.reduceat(rows, np.arange(count) if count <= BLOCKS else starts, axis=1)
            blocks[~np.isfinite(blocks.sum(axis=1))] = -np.inf
        return blocks


def _joined(parts: list[Array | None]) -> Array | None:
    known = [part for part in parts if part is not None]
    return np.concatenate(known) if len(known) == len(parts) else None


def _single(runs: ParameterSets) -> tuple[Terms, list[Array | None]]:
    """Also each run's outputs, if they give its likelihood at any parameters of the measurement."""
    problem, traits = runs.problem, runs.traits
    stack = runs.stack(watch=bool(traits.measurement_parameters))

    def work(stack: Stack) -> tuple[Paths, Array, Measured, Terms]:
        paths = simulated(runs, stack)
        finished, measured = stack.running, Measured.of(problem, paths.states)
        return paths, finished, measured, deterministic.by_rows(runs, stack, measured)

    paths, finished, measured, terms = stack.run(work)
    if paths.is_random and not traits.draws_in_vain:
        terms = _filtered(runs.using(method="particles"))
        return terms._replace(simulations=terms.simulations + paths.simulations), [None] * len(runs)
    terms = deterministic.with_draws(runs, measured, terms)._replace(simulations=paths.simulations)

    outputs: list[Array | None] = [None] * len(runs)
    reads = choice.simulator_reads(stack, traits.measurement_parameters) if traits.measurement_parameters else set()
    if runs.estimator.is_exact and reads.isdisjoint(traits.measurement_parameters):
        sound = finished[~terms.unsettled[finished]]
        kept = Measured.of(problem, paths.states[sound], traits.measured_states)
        holds = np.ones(len(sound), dtype=bool)
        if len(sound) and (traits.measured_states is not None or deterministic.can_take_all_rows(runs)):
            holds = agree(deterministic.quick_terms(runs[sound], kept).sum(axis=1), terms.rows[sound].sum(axis=1))
        for place in np.flatnonzero(holds):
            whole = paths.states[sound[place]] if traits.measured_states is None else kept.values[place]
            outputs[sound[place]] = whole.flatten()
    return terms, outputs


def _filtered(runs: ParameterSets) -> Terms:
    method = runs.estimator.method
    if method == "kalman":
        terms = runs.stack().run(lambda stack: kalman_terms(runs, stack))
        return settled(runs, terms, lambda others: _filtered(others.using(method="particles")))
    if method == "particles" and choice.is_stackable(runs.problem.model, runs.estimator):
        guided = random_effects.guided if runs.traits.has_random_start_only else auxiliary.guided
        terms = guided(runs) if runs.estimator.is_guided else particle.side_by_side(runs)
        return settled(runs, terms, particle.one_by_one)
    return particle.one_by_one(runs)
