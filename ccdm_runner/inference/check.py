"""The Python entry point of a check."""

import functools
import sys
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from ccdm_runner.checking.examination import examine
from ccdm_runner.checking.schedule import Schedule
from ccdm_runner.filters.protocol import Filter
from ccdm_runner.inference.arguments import checked_draws, checked_loop, checked_problem
from ccdm_runner.inference.verdict import Verdict, verdict_of
from ccdm_runner.loop.preflight import require_correctable, try_step
from ccdm_runner.model.definition import Model
from ccdm_runner.support.validation import require_flag

if TYPE_CHECKING:
    import pandas as pd


def check(
    model: Model,
    observations: Any,
    times: Any = None,
    filter: str | Filter = "adaptive",
    n: int = 100,
    seed: int = 0,
    executor: Executor | None = None,
    *,
    screen: bool = True,
    max_failed: float = 0.5,
    threads: int = 1,
    time_unit: str = "days",
    parameters: "Mapping[str, Any] | pd.DataFrame | None" = None,
    inputs: Any = None,
    burn_in: int = 0,
    progress: bool = True,
    smooth: bool = False,
) -> Verdict:
    """Find out whether the run that `assimilate` makes of the same arguments may be trusted, and what n it needs.

    It repeats the run with other seeds and more members, and tries the filter on data simulated from the model.
    That costs some 20 times the run, and more if the larger runs disagree.

    Args:
        executor: takes whole runs. The numbers are the same without it.
        parameters: of a DataFrame of draws, such as `Fit.draws`, the medians are taken.
        burn_in: how many of the first cycles do not count.
        progress: say on stderr how long it will take, and show how far it has come.
        smooth: judge the smoothed estimate too. The run is then trusted only if both estimates are.

    Raises:
        InputError: for unusable arguments. A run that fails or diverges is no error: it is not trusted.

    Example:
        >>> import ccdm_runner
        >>> walk = ccdm_runner.Model(
        ...     initial=lambda n, rng: rng.normal(size=(n, 1)),
        ...     step=lambda x, t0, t1, rng: x + rng.normal(size=x.shape),
        ...     observe=lambda x, t, rng: x + rng.normal(size=x.shape),
        ... )
        >>> verdict = ccdm_runner.check(walk, [0.3, 0.9, 1.4], n=200, progress=False)
        >>> verdict.trusted, verdict.suggested_n
        (True, 200)
    """
    loop = checked_loop(model, filter, seed, executor, screen, max_failed, threads)
    require_flag("progress", progress)
    require_flag("smooth", smooth)
    _, values = checked_draws(parameters, model)
    problem = checked_problem(loop, n, observations, times, time_unit, values, inputs, burn_in)
    require_correctable(problem.model, "A check judges a filter, which")
    try_step(problem.model, loop.filter, problem.clock, loop.executor)
    say = functools.partial(print, file=sys.stderr, flush=True) if progress else None
    return verdict_of(examine(problem, Schedule(problem, executor, say), bool(smooth)))
