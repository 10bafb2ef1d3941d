"""The Python entry point for unknown parameters."""

import sys
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from ccdm_runner.arrays import Array, Stream, generator
from ccdm_runner.estimation import Outputs, require_room
from ccdm_runner.filters.protocol import Filter
from ccdm_runner.fitting.case import Case, case_of
from ccdm_runner.fitting.likelihood.estimators import FIRST_PARTICLES
from ccdm_runner.fitting.states.pooling import pooled_states, reserved_runs
from ccdm_runner.fitting.strategy import checked_budget, choose_strategy
from ccdm_runner.fitting.target import LedgerEntry, Target
from ccdm_runner.fitting.warnings import about_outliers, about_priors, about_sampling
from ccdm_runner.inference.arguments import checked_loop, checked_outputs, checked_problem
from ccdm_runner.inference.fit_progress import Announce, FitProgress
from ccdm_runner.inference.fitted import Fit
from ccdm_runner.inference.result import result_of
from ccdm_runner.inference.several_series import checked_problems
from ccdm_runner.loop.preflight import require_sound_simulator
from ccdm_runner.model.definition import Model
from ccdm_runner.support.lifetime import keeping_shared
from ccdm_runner.support.parallel import worker_count
from ccdm_runner.support.threads import blas_threads
from ccdm_runner.support.validation import require_flag
from ccdm_runner.weights import resample

if TYPE_CHECKING:
    import pandas as pd

# The table of draws has this many rows, or fewer where it would have more numbers than the second.
DRAWS, MOST_DRAWN_NUMBERS = 2000, 4_000_000
# In Python, only a fit that will take longer says so beforehand.
ANNOUNCED_SECONDS = 10
METHODS = {
    "single": "one member",
    "kalman": "the Kalman filter",
    "particles": "a particle filter, N={n}",
    "filter": "the filter, N={n}",
}


def fit(
    model: Model,
    observations: Any,
    times: Any = None,
    seed: int = 0,
    executor: Executor | None = None,
    *,
    runs: int | None = None,
    n: int | None = None,
    filter: str | Filter | None = None,
    parameters: Mapping[str, Any] | None = None,
    inputs: Any = None,
    smooth: bool = False,
    forecast: int = 0,
    ensembles: bool = False,
    screen: bool = True,
    max_failed: float = 0.5,
    threads: int = 1,
    time_unit: str = "days",
    progress: bool = True,
    by: str | None = None,
) -> Fit:
    """Find the posterior of the model's `parameter_priors`, at most 10,000 numbers, and the evidence for the model.

    The arguments are those of `assimilate`, but for these:

    Args:
        executor: takes whole runs. The numbers are the same without it.
        runs: the most runs of the simulator. With too few to converge, such as 200, the fit is `approximate`.
        n: the members of each run. By default there are as many as the likelihood needs.
        filter: gives every run's likelihood. By default a particle filter does, or `adaptive` where that cannot.
        parameters: these are fixed at the given values, and the others are fitted.
        screen: leave out fill values, such as -999, that are far from the rest of their column.
        progress: say what a long fit expects to cost, and show how far it has come.
        by: a column of a DataFrame that tells independent series apart, such as subjects. They share the parameters,
            and each has its own times, inputs and states. Their states are in `Fit.results`.

    Raises:
        InputError: for unusable arguments or priors.
        ModelError: when the model fails whatever its parameters.

    Example:
        >>> import ccdm_runner
        >>> from scipy import stats
        >>> level = ccdm_runner.Model(
        ...     initial=lambda n, rng, parameters: [[parameters["level"]]] * n,
        ...     step=lambda x, t0, t1, rng: x,
        ...     observe=lambda x, t, rng: x + rng.normal(size=x.shape),
        ...     parameter_priors={"level": stats.norm(0, 10)},
        ... )
        >>> fitted = ccdm_runner.fit(level, [2.4, 3.9, 2.7])
        >>> round(fitted.draws["level"].mean()), fitted.converged
        (3, True)
    """
    loop = checked_loop(model, "adaptive" if filter is None else filter, seed, executor, screen, max_failed, threads)
    outputs = checked_outputs(forecast, smooth, ensembles)
    require_flag("progress", progress)
    given = loop, FIRST_PARTICLES if n is None else n, observations, times, time_unit, parameters, inputs
    problems = {None: checked_problem(*given)} if by is None else checked_problems(*given, by)
    case = case_of(problems, None if by is None else str(by), parameters, n, keeps_filter=filter is not None)
    for problem in problems.values():
        require_room(loop.filter, problem.size, outputs._replace(ensembles=False))

    fitted = fit_case(
        case, checked_budget(runs, case.layout.size), outputs, executor, _announce_on_stderr if progress else None
    )
    for message in fitted.warnings:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return fitted


def _announce_on_stderr(cost: str, seconds: float) -> None:
    if seconds > ANNOUNCED_SECONDS:
        print(cost, file=sys.stderr, flush=True)


def fit_case(
    case: Case,
    budget: int,
    outputs: Outputs,
    executor: Executor | None,
    announce: Announce | None,
    ledger: list[LedgerEntry] | None = None,
    after_runs: Callable[[], object] = lambda: None,
) -> Fit:
    """`ledger` holds the runs of an earlier attempt. New runs are added to it, and `after_runs` is then called.

    `announce` is told what the fit expects to cost. Without it no progress is shown either.
    """
    import pandas as pd

    seed, labels = case.problem.loop.seed, case.layout.labels
    require_sound_simulator(case.problem.model, case.problem.loop.filter, case.problem.clock, executor)
    with blas_threads(1), keeping_shared(), FitProgress(announce, worker_count(executor)) as progress:

        def count_runs(seconds_a_run: float) -> None:
            progress.count(target.count, seconds_a_run)
            after_runs()

        target = Target(case.likelihood, case.priors, seed, budget, executor, ledger, count_runs)
        strategy = choose_strategy(target, rng := generator(seed, Stream.FIT, 0))
        progress.expect(min(strategy.expected_runs, budget), budget)
        with target.reserving(reserved_runs(case, target, outputs)):
            found = strategy.carry_out(target, rng, progress.tell)
        states, simulations, repeated = pooled_states(case, target, found.runs, outputs, executor, progress.tell)
    results = [result_of(part.problem, own) for part, own in zip(case.parts, states, strict=True)]
    outliers = [about_outliers(part, own.filtered.history) for part, own in zip(case.parts, states, strict=True)]
    sample, rng = found.sample, generator(seed, Stream.FIT, 3)
    values = target.values(sample.points)
    chosen = rng.permutation(resample(sample.weights, min(DRAWS, MOST_DRAWN_NUMBERS // max(len(labels), 1)), rng))
    return Fit(
        parameters=parameter_table(labels, values, sample.weights, found.error),
        draws=pd.DataFrame(values[chosen], columns=labels),
        log_evidence=sample.log_evidence,
        log_evidence_se=sample.log_evidence_se,
        result=None if case.by else results[0],  # type: ignore[arg-type]
        results=dict(zip(case.by_label, results, strict=False)),
        converged=found.status == "ok",
        effective_draws=sample.ess,
        runs=target.count + repeated,
        failed_runs=sum(bool(entry.run.failure) for entry in target.entries),
        simulations=sum(entry.run.simulations for entry in target.entries) + simulations,
        method=METHODS[target.estimator.method].format(n=target.estimator.n) + ", guided" * target.estimator.is_guided,
        warnings=[
            *about_sampling(case, target, found, target.count + repeated),
            *about_priors(case, found, values),
            *case.about_each([own + result.warnings for own, result in zip(outliers, results, strict=True)]),
        ],
        _case=case,
        _states=states,
        status=found.status,
    )


def parameter_table(names: list[str], values: Array, weights: Array, error: float = 0.0) -> "pd.DataFrame":
    """`error` is that of the means beyond what the weights show, in deviations."""
    import pandas as pd

    values, weights = values[weights > 0], weights[weights > 0]
    mean = weights @ values
    squares = (values - mean) ** 2
    low, high = (
        np.quantile(values, [0.05, 0.95], axis=0, weights=weights, method="inverted_cdf") if names else (mean, mean)
    )
    table = {"mean": mean, "sd": np.sqrt(weights @ squares), "q05": low, "q95": high}
    table["mc_error"] = np.sqrt((weights**2 + error**2 * weights) @ squares)
    return pd.DataFrame(table, pd.Index(names, name="parameter"))
