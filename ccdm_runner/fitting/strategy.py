"""From the priors to weighted draws of the posterior: a search finds where it is, and importance sampling weighs it."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Generator
from ccdm_runner.errors import InputError
from ccdm_runner.fitting.sampling.diagnostics import FINAL_ESS, LARGEST_ERROR, Posterior, Sample, Status
from ccdm_runner.fitting.sampling.emulator import likelihood_regression, output_emulator
from ccdm_runner.fitting.sampling.importance import Builder, ImportanceSampler
from ccdm_runner.fitting.sampling.proposals import StudentMixture, ess_wanted
from ccdm_runner.fitting.search import many_parameters
from ccdm_runner.fitting.search.modes import Modes, find_modes
from ccdm_runner.fitting.search.tempering import NOISE_POINTS, temper
from ccdm_runner.fitting.target import FEWEST_RUNS, LEDGER_COORDINATES, BudgetSpent, Target
from ccdm_runner.support.validation import require_integer
from ccdm_runner.weights import normalised, resample

#: Goes up when the likelihood of a run changes, so that stored runs are not mixed with new ones.
VERSION = 3
# The model is first tried at this many points near the priors' medians.
PROBES = 6
#: The largest budget that a fit takes by default.
MOST_RUNS = 200_000
# Above this many parameters, a fit linearises where it can. Where it cannot, it takes no more than the second number.
FEW_PARAMETERS, MOST_SAMPLED = 20, LEDGER_COORDINATES
# The search leaves this share of a small budget, and at most so many runs a parameter, to importance sampling.
RESERVED_SHARE, RESERVED_PER_PARAMETER = 0.45, 40
# With more modes than this, one emulator for each would take more runs than it saves.
MOST_EMULATORS = 6
# A draw whose log posterior is this far above the best mode's shows that the searches missed a better one.
REFUTING_GAIN = 3.0
# Where searches have not settled and tempering finds nothing better, their best mode is believed if so many reach it.
TRUSTED_ARRIVALS = 3


def checked_budget(runs: int | None, d: int) -> int:
    """By default about twice what tempering takes, if the posterior has one mode and is tenfold narrower in each."""
    if runs is None:
        return min(10_000 + 3000 * d + 300 * d * d, MOST_RUNS)
    require_integer("runs", runs, FEWEST_RUNS)
    return runs


class Strategy(NamedTuple):
    carry_out: Callable[[Target, Generator, Callable[[str], None]], Posterior]
    #: For a posterior with one mode and no long ridge.
    expected_runs: int


def choose_strategy(target: Target, rng: Generator) -> Strategy:
    """Tries the model at a few points, to see what it allows."""
    d = target.dimension
    target.begin(0.5 * rng.standard_normal((PROBES, d)))
    if not d:
        return Strategy(_evidence_alone, target.count + (1 if target.has_outputs else FINAL_ESS))
    if d > FEW_PARAMETERS and many_parameters.applies(target, rng):
        return Strategy(many_parameters.approximate, many_parameters.expected_runs(target))
    if d > MOST_SAMPLED:
        raise InputError(
            f"This fit has {d} parameters. More than {MOST_SAMPLED} need a model without process noise, whose "
            "measurements have Gaussian or lognormal noise.\nFix some with parameters.NAME=, or make them states "
            "that the model's step leaves alone."
        )
    if target.has_outputs and not target.simulator_parameters.any():
        return Strategy(_by_tempering, target.count + 1)
    if target.has_outputs and not target.is_discrete:
        return Strategy(_by_emulator, 700 + 100 * int(target.simulator_parameters.sum()))
    return Strategy(_by_tempering, 2 * FINAL_ESS + 6 * d * ess_wanted(d))


def _reserve(target: Target) -> int:
    return min(int(RESERVED_SHARE * target.budget), RESERVED_PER_PARAMETER * (target.dimension + 1))


def _by_emulator(target: Target, rng: Generator, tell: Callable[[str], None]) -> Posterior:
    with target.reserving(_reserve(target)):
        modes = find_modes(target, rng, tell)
    # With fewer runs left than this, tempering would add nothing.
    fallback_runs = 2 * FINAL_ESS + 3 * target.dimension * ess_wanted(target.dimension)
    if not modes.mixture or (
        target.runs_left > fallback_runs and (not modes.is_settled or len(modes.mixture.shares) > MOST_EMULATORS)
    ):
        return _by_tempering(target, rng, tell, modes)
    parts = len(modes.mixture.shares)
    sampler = ImportanceSampler(target, modes.mixture, modes.mixture, output_emulator, 0.0, rng)
    sampler.run(tell, fallback_runs)
    if is_refuted := (top := float(target.history().log_posteriors.max())) > modes.height + REFUTING_GAIN:
        both = StudentMixture.joined([modes.mixture, sampler.modes], [0.3, 0.7])
        modes = Modes(both, modes.searches, 0, top, is_settled=False)
    if (sampler.surrogate_failed or is_refuted) and target.runs_left > fallback_runs:
        return _by_tempering(target, rng, tell, modes)
    found = _concluded(target, sampler, 0.0, "" if modes.is_settled else "it had not finished its search for modes")
    is_doubtful = modes.searches > 3 and modes.arrivals < max(2, modes.searches / 3 / parts) and not modes.is_settled
    return _doubted(found, modes) if is_doubtful else found


def _by_tempering(target: Target, rng: Generator, tell: Callable[[str], None], modes: Modes | None = None) -> Posterior:
    """`modes` are those of searches that could not settle the matter alone."""
    known = modes.mixture if modes else None
    searched = len(target.history().points) if known else 0
    with target.reserving(max(_reserve(target), target.runs_left // 2 if known else 0)):
        start, has_arrived = temper(target, rng, tell)
    history = target.history()
    if not np.isfinite(history.log_likelihoods).any():
        raise target.nothing_possible()
    variance = 0.0 if target.has_outputs else _settled_variance(target, rng)
    frames = StudentMixture.joined([known, start], [0.5, 0.5]) if known and has_arrived else known or start
    builders: list[Builder | None] = [None]
    if target.has_outputs and target.simulator_parameters.any() and not target.is_discrete:
        builders.insert(0, output_emulator)
    elif not target.has_outputs and not target.is_discrete and target.runs_left < FINAL_ESS:
        # It makes the most of a few runs. With enough of them it saves little, and holds the draws back on a ridge.
        builders = [likelihood_regression]
    for builder in builders:
        sampler = ImportanceSampler(target, frames, frames.merged(), builder, variance, rng)
        sampler.run(tell, fallback_runs=FINAL_ESS)
        if not sampler.surrogate_failed:
            break
    is_settled = bool(modes and modes.is_settled)
    unfinished = "" if has_arrived or is_settled else "its tempering had not reached the posterior"
    found = _concluded(target, sampler, variance, unfinished)
    if not (modes and known) or is_settled:
        return found
    # Of hundreds of draws around a mode, the best is within about this of its top.
    reach, top = 2 + target.dimension / 3, target.history().log_posteriors.max()
    tempered = history.log_posteriors[searched:].max(initial=-np.inf)
    by_tempering = tempered > max(modes.height - reach, top - 2 * reach)
    by_searches = modes.arrivals >= TRUSTED_ARRIVALS and modes.height > top - REFUTING_GAIN
    return found if has_arrived and (by_tempering or by_searches) else _doubted(found, modes)


def _settled_variance(target: Target, rng: Generator) -> float:
    """Choose the estimator for the final draws. NaN if the budget does not allow for measuring its noise."""
    history = target.history()
    points = history.points[resample(normalised(history.log_posteriors / 2), NOISE_POINTS, rng)]
    with contextlib.suppress(BudgetSpent), target.reserving(max(4 * NOISE_POINTS, target.runs_left // 2)):
        return target.reduce_variance(points, lambda terms: terms.sum(axis=1), is_final=True)
    return math.nan


def _concluded(target: Target, sampler: ImportanceSampler, variance: float, unfinished: str) -> Posterior:
    """`unfinished` says what the search lacked, if anything."""
    if not sampler.rounds or not (runs := sampler.best()).ess:
        # However little the budget left, there is something to report.
        history = target.history()
        if not np.isfinite(history.log_likelihoods).any():
            raise target.nothing_possible()
        runs = Sample(history.points, history.log_posteriors)
        return Posterior(runs, runs, "unconverged", "none of its last runs could have given the data")
    noise = math.sqrt(variance)
    if not (shortfall := runs.shortfall() or unfinished):
        return Posterior(runs, runs, "ok", noise=noise)
    reasons = ", and ".join(dict.fromkeys(filter(None, (unfinished, shortfall))))
    last, answer, error, accuracy = sampler.rounds[-1], runs, runs.error, runs.accuracy()
    is_checked = last.candidates and last.sample.ess > len(last.sample.points) / 3
    measured = last.surrogate_error() if is_checked else math.inf
    if measured < error and (emulated := sampler.surrogate_posterior()) and emulated.ess > runs.ess:
        # The evidence stays that of the true runs.
        log_weights = emulated.log_weights + runs.log_evidence - emulated.log_evidence
        answer, error = Sample(emulated.points, log_weights, runs.log_evidence_se**2), measured
        accuracy = (
            f"Its draws are an emulator's, and {len(last.sample.points)} fresh runs put the error of a mean at about "
            f"{math.hypot(measured, emulated.ess**-0.5):.2g} deviations"
        )
    accuracy += ", unless it has missed a part of the posterior"
    status: Status = "approximate" if error < LARGEST_ERROR else "unconverged"
    return Posterior(answer, runs, status, reasons, accuracy, 0.0 if answer is runs else error, noise)


def _doubted(found: Posterior, modes: Modes) -> Posterior:
    reason = (
        f"its searches disagree: {modes.arrivals} of {modes.searches} reached the best mode, so a better one may exist"
    )
    return dataclasses.replace(found, status="unconverged", shortfall=reason)


def _evidence_alone(target: Target, rng: Generator, tell: Callable[[str], None]) -> Posterior:
    """With every parameter fixed, the evidence is the mean likelihood of repeated runs."""
    variance, logs = 0.0 if target.has_outputs else math.nan, np.empty(0)
    if not target.has_outputs:
        with contextlib.suppress(BudgetSpent), target.reserving(target.runs_left // 2):
            variance = target.reduce_variance(np.empty((NOISE_POINTS, 0)), lambda terms: terms.sum(axis=1))
    size = FINAL_ESS if target.has_outputs else min(FINAL_ESS // 5, target.runs_left)
    while True:
        logs = np.append(logs, target.runs(np.empty((size, 0))).log_likelihoods)
        if not (sample := Sample(np.empty((len(logs), 0)), logs)).ess:
            raise target.nothing_possible()
        needed = len(logs) * FINAL_ESS * sample.log_evidence_se**2
        if needed <= len(logs) and not (sample.heavy_tail() and sample.ess < 0.9 * len(logs)):
            return Posterior(sample, sample, "ok", noise=math.sqrt(variance))
        if max(needed, len(logs)) > 4 * FINAL_ESS or not (size := min(size, target.runs_left)):
            status: Status = "unconverged" if sample.heavy_tail() else "approximate"
            reason = "its likelihood is too noisy to give the evidence closely"
            accuracy = "The log evidence is good to its standard error"
            return Posterior(sample, sample, status, reason, accuracy, noise=math.sqrt(variance))
