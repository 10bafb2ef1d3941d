"""The first few runs of a fit, which show what kind of model it has, and the estimator that follows from them.

A probe's findings go into its `Evaluation`, and the choice follows from those alone, never from their timing. So a fit
that replays its stored runs makes the same choice, with no run of the simulator.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from ccdm_runner.arrays import Array, shared_generators
from ccdm_runner.fitting.estimator import Density, Estimator, Evaluation, RunFindings
from ccdm_runner.fitting.likelihood import particle
from ccdm_runner.fitting.likelihood.fitted_series import FittedSeries
from ccdm_runner.fitting.likelihood.kalman import kalman_terms
from ccdm_runner.fitting.likelihood.parameter_sets import ParameterSets
from ccdm_runner.fitting.likelihood.paths import simulated
from ccdm_runner.fitting.target import TryOut
from ccdm_runner.introspection.linearity import may_be_linear
from ccdm_runner.introspection.parameter_reads import ParameterReads
from ccdm_runner.introspection.probes import Probe
from ccdm_runner.introspection.process_noise import process_noise_of
from ccdm_runner.introspection.snapshot import Snapshot
from ccdm_runner.introspection.traits import ModelTraits, Shortcut
from ccdm_runner.model.adapter import adapter_of
from ccdm_runner.model.binding import MEASURING
from ccdm_runner.model.definition import Model, declared_measurement, underlying
from ccdm_runner.model.measurement import is_default
from ccdm_runner.support.threads import on_threads

# Draws can misjudge a density now and then. A constant that is left out shows in more than this share of the tests.
SHARE_OF_TESTS = 0.3
# Where members cannot be simulated together, only this many probes are repeated with many of them.
EXPENSIVE_PROBES = 2
# A path is compared with a second run of it by the sums of at most so many states, to this relative tolerance.
COMPARED_STATES, SOLVER_TOLERANCE = 64, 1e-7


def chosen_estimator(series: FittedSeries, try_out: TryOut, allowed: frozenset[Shortcut], n: int) -> Estimator:
    """The cheapest that the probes allow, with n particles if it needs any."""
    model, sees_reads = series.model, Shortcut.PATH_REUSE in allowed and _can_see_reads(series)
    first = Estimator("single", 1, purpose="probe" if sees_reads else "plain_probe")
    probes = try_out(first, None)
    if sees_reads and all(run.failure for run in probes):
        # Some compiled functions take nothing but a plain dict.
        probes = try_out(first := first._replace(purpose="plain_probe"), None)
    finished = [index for index, run in enumerate(probes) if run.findings.traits]
    traits = merged_traits(probes) or ModelTraits(process_noise="none")
    density = _density(model, traits)
    single = Estimator("single", n, density, bool(finished) and density != "draws", traits)

    # Only an adapter knows whether a live member has noise.
    may_be_random = traits.process_noise != "none" or getattr(
        underlying(model.simulator), "is_random", bool(model.simulator)
    )
    if not may_be_random and finished:
        may_be_random = not _repeats(
            probes[finished[0]], try_out(first._replace(purpose="plain_probe"), finished[:1])[0]
        )
    if not may_be_random and Shortcut.NO_PROCESS_NOISE in allowed:
        return single

    many = Estimator("particles", n, density, traits=traits, purpose="noise_probe")
    chosen = finished or list(range(len(probes)))
    seen = merged_traits(try_out(many, chosen if particle.can_be_stacked(model) else chosen[:EXPENSIVE_PROBES]))
    assert seen
    if seen.process_noise == "unused_draws":
        if finished and Shortcut.UNUSED_DRAWS in allowed:
            return single._replace(traits=dataclasses.replace(traits, process_noise="unused_draws"))
        # Noise that the probes did not meet may well be rare.
        seen = dataclasses.replace(seen, process_noise="rare", is_linear=False)
    traits = dataclasses.replace(traits, process_noise=seen.process_noise, is_linear=seen.is_linear)
    return Estimator("kalman" if traits.is_linear else "particles", n, density, traits.is_linear, traits)


def merged_traits(runs: Sequence[Evaluation]) -> ModelTraits | None:
    found = [run.findings.traits for run in runs if run.findings.traits]
    return functools.reduce(ModelTraits.merged, found) if found else None


def _density(model: Model, traits: ModelTraits) -> Density:
    if declared_measurement(model):
        return "declared"
    if is_default(model.log_likelihood):
        return "covariance"
    tests, lacking = traits.constant_tests
    if model.log_likelihood is not None and lacking < SHARE_OF_TESTS * max(tests, 1):
        return "stated"
    return "recognised" if traits.noise else "draws"


def _can_see_reads(series: FittedSeries) -> bool:
    """Reads of parameters matter only if the measurement has any, and cannot be seen in another process."""
    is_in_this_process = adapter_of(series.model) is not None or series.model.timeout is None
    return is_in_this_process and not series.taking_parameters.isdisjoint(MEASURING)


def _repeats(first: Evaluation, second: Evaluation) -> bool:
    """Noise that does not come from `rng` shows only in this way."""
    one, other = first.findings.path_sums, second.findings.path_sums
    return len(one) == len(other) and bool(np.allclose(one, other, rtol=SOLVER_TOLERANCE, atol=0))


def probe_path(one: ParameterSets, trial_values: Array, is_long: bool) -> Evaluation:
    """What the path of one set of parameters shows. `trial_values` (sets, D) are others to try arrays with."""
    series, reads = one.series, ParameterReads()
    stack = one.stack(reads if one.estimator.purpose == "probe" else None)
    global_generators = Snapshot(*shared_generators())
    paths = simulated(one, stack)
    if stack.failures:
        return Evaluation(np.empty(0), int(paths.simulations[0]), stack.failures[0])
    is_random, path = paths.is_random or global_generators.changed(), paths.states[0]

    trial_sets = dataclasses.replace(one, values=trial_values).stack()
    probe = Probe(stack.model_of(0), series.times, path, series.values)
    traits = probe.traits(trial_sets, one.allowed, is_long, one.seed)
    traits = dataclasses.replace(traits, process_noise="ordinary" if is_random else "none")
    if stack.wrap_parameters:
        names, by_noise = list(one.layout.shapes), series.declared.noise.parameter_names if series.declared else ()
        traits = dataclasses.replace(
            traits,
            read_by_simulator=tuple(sorted(reads.by_simulator(series.model, names))),
            read_by_measurement=tuple(sorted(reads.by_measurement.union(by_noise).intersection(names))),
        )
    sums = tuple(np.abs(path[:, :COMPARED_STATES]).sum(axis=0).tolist())
    return Evaluation(np.empty(0), int(paths.simulations[0]), findings=RunFindings(traits, sums))


def probe_process_noise(one: ParameterSets) -> Evaluation:
    """What many members show of a simulator that may have noise."""
    series, n, loop = one.series, one.estimator.n, one.problem_at(0).loop
    noise = on_threads(loop.threads, process_noise_of, loop.model, series.times, n, one.seed)
    may_be_exact = Shortcut.LINEARITY in one.allowed and may_be_linear(series.model, series.d, series.p)
    is_linear = may_be_exact and noise in ("start_only", "ordinary") and not kalman_terms(one).needs_fallback[0]
    # A set at which the noise does not show tells nothing against the linearity of the others.
    traits = ModelTraits(process_noise=noise, is_linear=is_linear or (may_be_exact and noise == "unused_draws"))
    return Evaluation(np.empty(0), n * series.intervals(len(series.times)), findings=RunFindings(traits))
