"""The first few runs of a fit, which show what kind of model it has, and so which shortcuts it may take.

A probe's findings go into its `Evaluation`, and the choice follows from those alone. So a fit that replays its stored
runs makes the same choice, with no run of the simulator.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ccdm_runner.arrays import Array, Stream, generator, shared_generators
from ccdm_runner.errors import ModelError
from ccdm_runner.filters.protocol import Memory
from ccdm_runner.fitting.likelihood import deterministic, particle
from ccdm_runner.fitting.likelihood.deterministic import Measured
from ccdm_runner.fitting.likelihood.kalman import kalman_terms, may_be_linear
from ccdm_runner.fitting.likelihood.parameter_sets import ParameterSets, Terms, Traits, agree, has_density, settled
from ccdm_runner.fitting.likelihood.paths import simulated
from ccdm_runner.fitting.target import Estimator, Evaluation, TryOut
from ccdm_runner.introspection.snapshot import Snapshot
from ccdm_runner.loop.cycle import Cycle
from ccdm_runner.model.adapter import adapter_of
from ccdm_runner.model.binding import MEASURING, takers
from ccdm_runner.model.calls import as_rows, call
from ccdm_runner.model.definition import Model, restarts, underlying
from ccdm_runner.model.gaussian_measurement import is_default
from ccdm_runner.observation.normalising import lacks_constant
from ccdm_runner.observation.sampler import NoiseRecord, Sampler
from ccdm_runner.propagation.stack import Stack

# Draws can misjudge a density now and then. A constant that is left out shows in most tests.
SHARE_OF_TESTS = 0.3
#: The paths of a run are its outputs if they have up to this many numbers. Otherwise only what is measured is.
MOST_OUTPUTS = 4000
# The search for the states that are measured scores the probes at most this often.
MOST_TRIES = 24
# Where a run has many members and cannot be stacked, only this many probes are repeated with them.
DEAR_PROBES = 2
#: The `Estimator.traits` of a probe whose model gets a plain dict of parameters.
UNWATCHED = Traits(measurement_parameters=("",))

Findings = dict[str, Any]
#: These findings hold if they do in any probe or series. The others must hold in all.
HOLDS_IF_ANY = frozenset({"is_random", "has_spread", "has_random_step", "finished", "possible", "is_long"})


def chosen_estimator(model: Model, try_out: TryOut, n: int, fixed_n: int | None) -> Estimator:
    """`n` is the first number of particles, unless the user has fixed it."""
    is_stated = model.log_likelihood is not None
    first = Estimator("probe", 1, is_stated)
    probes = try_out(first, None)
    if _is_watched(model) and all(run.failure for run in probes):
        # Some compiled functions take nothing but a plain dict.
        probes = try_out(first := first._replace(traits=UNWATCHED), None)
    findings: Findings = merged([run.traits or {} for run in probes])
    stated = is_stated and bool(np.mean(findings["lacks_constant"] or 0) < SHARE_OF_TESTS)
    has_paths = bool(findings["finished"])
    traits = Traits(
        tuple((name, tuple(forms)) for name, forms in findings["forms"].items()),
        tuple(sorted(set(findings["measurement_reads"]) - set(findings["simulator_reads"]))) if has_paths else (),
        is_gaussian := bool(findings["possible"]) and findings["is_gaussian"] and (findings["agrees"] or not stated),
        is_gaussian and findings["is_time_invariant"],
        tuple(sorted(set(findings["measured_states"]))) if findings["is_long"] and findings["possible"] else None,
    )
    traits = traits._replace(is_counted=has_paths and findings["is_counted"])
    single = Estimator("single", n, stated, False, traits)
    single = single._replace(is_exact=has_paths and has_density(single))
    finished = [index for index, run in enumerate(probes) if (run.traits or {}).get("finished")]
    # Only an adapter knows whether a live member has noise.
    may_be_random = findings["is_random"] or getattr(underlying(model.simulator), "is_random", bool(model.simulator))
    if not may_be_random and (not finished or _repeats(probes[finished[0]], try_out(first, finished[:1])[0])):
        return single

    # Rare noise shows only among many members.
    many = Estimator("probe", fixed_n or n, stated, False, traits)
    probes = try_out(many, None if is_stackable(model, many) else (finished or [0, 1])[:DEAR_PROBES])
    findings = merged([run.traits or {} for run in probes])
    if not findings["has_spread"] and has_paths and (may_be_random or restarts(model)):
        return single._replace(traits=traits._replace(draws_in_vain=True))
    forms = dict(traits.forms) | findings["forms"]
    traits = traits._replace(
        forms=tuple((name, tuple(forms)) for name, forms in forms.items()),
        has_random_start_only=not findings["has_random_step"],
    )
    if findings["is_linear"]:
        return Estimator("kalman", many.n, stated, True, traits)
    return Estimator("particles", many.n, stated, False, traits)


def is_stackable(model: Model, estimator: Estimator) -> bool:
    """Whether a particle filter's runs can go side by side, which needs an exact density of a row."""
    return particle.can_be_stacked(model) and has_density(estimator)


def merged(findings: Sequence[Findings]) -> Findings:
    """Lists are joined, and of forms only those stay that all have."""
    whole: Findings = {}
    for found in findings:
        for key, value in found.items():
            if key not in whole:
                whole[key] = value
            elif key == "forms":
                both = {
                    name: [form for form in whole[key].get(name, own) if form in own] for name, own in value.items()
                }
                whole[key] = whole[key] | both
            elif isinstance(value, list):
                whole[key] = whole[key] + value
            else:
                whole[key] = (whole[key] or value) if key in HOLDS_IF_ANY else (whole[key] and value)
    return whole


def _repeats(first: Evaluation, second: Evaluation) -> bool:
    """Noise that does not come from `rng` shows only in this way. Solvers may differ a little."""
    one, other = ((run.traits or {}).get("path_sums", []) for run in (first, second))
    return len(one) == len(other) and bool(np.allclose(one, other, rtol=1e-7, atol=0))


def _is_watched(model: Model) -> bool:
    """Reads of parameters matter only if the measurement has any, and cannot be seen in another process."""
    is_adapter = adapter_of(model) is not None
    return not takers(model, "parameters").keys().isdisjoint(MEASURING) and (is_adapter or model.timeout is None)


def simulator_reads(stack: Stack, names: Sequence[str]) -> set[str]:
    """An adapter is handed all the parameters, and knows which of them reach its simulator."""
    if adapter := adapter_of(stack.model):
        return set(names) - set(adapter.unused("parameters", list(names)))
    return stack.simulator_reads


def probe_one_member(runs: ParameterSets, is_long: bool, tests_constant: bool) -> tuple[Terms, list[Findings]]:
    """What one path of each set shows of the simulator and of the measurement."""
    problem, is_stated = runs.problem, runs.estimator.stated
    assert problem.open_model
    stack = runs.stack(watch=runs.estimator.traits != UNWATCHED and _is_watched(problem.open_model))
    # An `observe` that is tried with chosen numbers must not end the run.
    shown = runs.using(stated=False, traits=Traits(is_gaussian=True))

    def work(stack: Stack) -> tuple[Any, ...]:
        paths = simulated(runs, stack)
        finished, measured = stack.running, Measured.of(problem, paths.states)
        return paths, finished, measured, deterministic.by_rows(runs if is_stated else shown, stack, measured)

    global_generators = Snapshot(*shared_generators())
    paths, finished, measured, terms = stack.run(work)
    is_random = paths.is_random or global_generators.changed()
    shared: Findings = {
        "is_random": is_random,
        "is_long": is_long,
        "simulator_reads": sorted(simulator_reads(stack, list(runs.layout.shapes))),
        "measurement_reads": sorted(stack.measurement_reads & runs.layout.shapes.keys()),
        "forms": _forms(stack),
        "possible": False,
        "measured_states": [],
        "lacks_constant": [],
    } | dict.fromkeys(("is_gaussian", "is_counted", "agrees", "is_time_invariant"), True)
    if len(finished):
        _require_step_of_several(runs[finished], paths.states[finished[0]])
        stated = terms.rows[finished] if is_stated else None
        shared = merged([shared, _of_measurement(shown[finished], measured.of_runs(finished), stated, is_long)])
        if is_stated and tests_constant and not ((shared["is_gaussian"] or shared["is_counted"]) and shared["agrees"]):
            shared["lacks_constant"] = _constant_tests(runs[finished], measured.of_runs(finished))
    terms = deterministic.with_draws(runs.using(n=2), measured, terms)._replace(simulations=paths.simulations)
    sums = np.abs(paths.states).sum(axis=1)
    own = [{"finished": index in finished, "path_sums": sums[index, :64].tolist()} for index in range(len(runs))]
    return terms, [own[0] | shared, *own[1:]]


def _require_step_of_several(runs: ParameterSets, path: Array) -> None:
    """One member cannot show that `step` returns its members transposed, which every other use would refuse."""
    model, times = runs.problem_at(0).model, runs.problem.clock.times.tolist()
    if particle.can_be_stacked(model) and len(times) > 1:
        members = np.tile(path[0], (3 if path.shape[1] == 2 else 2, 1))
        with contextlib.suppress(ModelError), np.errstate(all="ignore"):
            moved = call("step", model.step, members, times[0], times[1], generator(0, Stream.TRIAL))
            as_rows("step", moved, *members.shape)


def _forms(stack: Stack) -> dict[str, list[str]]:
    """Of the functions that were tried with arrays. Later stacks try the measurement's by themselves."""
    tried = {name: list(forms) for name, forms in stack.forms.items() if stack.has_tried(name)}
    return {"initial": [], "step": []} | tried


def _of_measurement(runs: ParameterSets, paths: Measured, stated: Array | None, is_long: bool) -> Findings:
    """`runs` take the density that `observe` shows, and `stated` (m, K) is that of `log_likelihood`."""
    stack, rows = runs.stack(), deterministic.rows_with_values(runs.problem)
    shown = stack.run(lambda stack: deterministic.by_rows(runs, stack, paths))
    is_gaussian = not shown.unsettled.any() and len(shown.failures) < len(runs)
    if stated is not None and is_default(runs.problem.model.log_likelihood):
        # Its noise may be correlated, which `observe` cannot show.
        is_gaussian, shown = True, shown._replace(rows=stated)
    is_counted = False
    if not is_gaussian:
        runs = runs.using(traits=Traits(is_counted=True))
        shown = (stack := runs.stack()).run(lambda stack: deterministic.by_rows(runs, stack, paths))
        is_counted = not shown.unsettled.any() and len(shown.failures) < len(runs)
    terms = shown.rows if stated is None or (is_gaussian and np.isinf(stated).all()) else stated
    possible: Any = np.isfinite(terms).all(axis=1)
    found: Findings = {
        "possible": bool(possible.any()),
        "is_gaussian": is_gaussian,
        "is_counted": is_counted,
        "agrees": stated is None or bool(agree(stated, shown.rows)[possible].all()),
        "forms": {name: list(forms) for name, forms in stack.forms.items() if stack.has_tried(name)},
    }
    if is_gaussian and len(rows) >= deterministic.FEWEST_ROWS_AT_ONCE:
        at_once = deterministic.all_rows_at_once(runs, paths).log_density
        found["is_time_invariant"] = bool(agree(at_once, shown.rows[:, rows])[possible].all())
    if is_long and possible.any():
        traits = runs.traits._replace(is_time_invariant=found.get("is_time_invariant", False) and found["agrees"])
        runs = runs.using(stated=stated is not None, traits=traits)[possible]
        found["measured_states"] = _states_that_are_read(runs, paths.of_runs(possible))
    return found


def _states_that_are_read(runs: ParameterSets, paths: Measured) -> list[int]:
    """Leaves out ever smaller groups of states, as long as the likelihood stays the same."""
    whole, kept = deterministic.quick_terms(runs, paths), set(range(paths.values.shape[2]))
    groups = [sorted(kept)]
    for _ in range(MOST_TRIES):
        if not groups:
            break
        group = groups.pop(0)
        others = tuple(sorted(kept.difference(group)))
        if agree(deterministic.quick_terms(runs, Measured(paths.values[..., list(others)], others)), whole).all():
            kept = set(others)
        elif len(group) > 1:
            groups += [group[: len(group) // 2], group[len(group) // 2 :]]
    return sorted(kept)


def _constant_tests(runs: ParameterSets, paths: Measured) -> list[bool]:
    """At the rows 1, 2, 4, 8, ... of those with values."""
    rows, tests = deterministic.rows_with_values(runs.problem), []
    for index in range(len(runs)):
        loop = runs.problem_at(index).loop
        for place in 2 ** np.arange(len(rows).bit_length()) - 1:
            k, x = int(rows[place]), paths.values[index, place][None]
            row, time = runs.observed[k], float(runs.problem.clock.times[k])
            observation = loop.observation(time, row, np.empty((0, len(row))), loop.domain(x, Memory()))
            sampler = Sampler(x, observation, NoiseRecord({}), generator(0, Stream.EVIDENCE, k + 1))
            with np.errstate(all="ignore"):
                tests.append(bool(lacks_constant(sampler, x[0])))
    return tests


def probe_many_members(runs: ParameterSets) -> tuple[Terms, list[Findings]]:
    """What a filter's run shows of a model that may have noise."""
    found: Findings = {"has_spread": False, "has_random_step": True, "is_linear": False, "forms": {}}
    problem, n, (_, _, d, p, _) = runs.problem, runs.estimator.n, runs.problem.size

    def watch(cycle: Cycle) -> None:
        members = cycle.forecast.members.reshape(-1, n, d)
        found["has_spread"] |= bool((members != members[:, :1]).any())

    terms = None
    if is_stackable(problem.model, runs.estimator):
        stack = runs.stack()
        terms = stack.run(lambda stack: particle.stacked(runs, stack, watch))
        found |= {"forms": _forms(stack), "has_random_step": "step" in stack.random_functions or terms.unsettled.any()}
        found["has_random_step"] = bool(found["has_random_step"] or problem.model.integer_states is not None)
    terms = settled(runs, terms, lambda others: particle.one_by_one(others, watch))
    if found["has_spread"] and may_be_linear(problem.model, d, p):
        stack = runs.stack()
        linear = stack.run(lambda stack: kalman_terms(runs, stack))
        # A set that the data rule out tells nothing against the others.
        possible = np.isfinite(terms.rows).all(axis=1)
        found["is_linear"] = bool(not linear.unsettled[possible].any() and not linear.unsettled.all())
        if found["is_linear"]:
            found["forms"] = merged([{"forms": found["forms"]}, {"forms": _forms(stack)}])["forms"]
    return terms, [found, *[{}] * (len(runs) - 1)]
