"""The Python entry point: one filter on one model and its data."""

import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from ccdm_runner.errors import ModelError
from ccdm_runner.estimation import estimate, require_room
from ccdm_runner.filters.protocol import Filter
from ccdm_runner.inference.arguments import checked_draws, checked_loop, checked_outputs, checked_problem
from ccdm_runner.inference.result import Result, result_of
from ccdm_runner.loop.preflight import require_correctable
from ccdm_runner.model.definition import Model
from ccdm_runner.support.validation import require_flag

if TYPE_CHECKING:
    import pandas as pd


def assimilate(
    model: Model,
    observations: Any,
    times: Any = None,
    filter: str | Filter = "adaptive",
    n: int = 100,
    seed: int = 0,
    executor: Executor | None = None,
    *,
    forecast: int = 0,
    screen: bool = True,
    max_failed: float = 0.5,
    threads: int = 1,
    time_unit: str = "days",
    smooth: bool = False,
    ensembles: bool = False,
    parameters: "Mapping[str, Any] | pd.DataFrame | None" = None,
    inputs: Any = None,
    progress: bool = True,
    forecast_to: Any = None,
) -> Result:
    """Estimate the state at the time of each observation, from that observation and the earlier ones.

    Args:
        model: the simulator and its measurements.
        observations: (K, p), (K,), a pandas object, or xarray's fields or stations. NaN means missing.
        times: (K,) numbers or dates; by default a pandas or xarray object's own, else 1...K.
        filter: a name, or an object from `ccdm_runner.filters`.
        n: the number of members.
        seed: fixes every random number.
        executor: runs the members' simulations. The numbers are the same without it.
        forecast: steps to predict past the last observation, for `Result.forecast`.
        screen: set aside values far beyond the forecast.
        max_failed: the share of members whose simulation may fail in one cycle and be replaced.
        threads: BLAS threads for the model's `step`.
        time_unit: in which dates reach the model: days, hours, minutes, seconds or weeks.
        smooth: also estimate each state from all the observations, for `Result.smoothed`. It uses a temporary file.
        ensembles: keep every cycle's members, and with `smooth` whole paths.
        parameters: values for the model's `parameter_priors`, by name. The others take their prior's median.
            Given a DataFrame of draws, such as `Fit.draws`, the results are pooled over runs at some of them. The
            observations do not update the draws. `n` is then the members of each run, or the number of runs where the
            parameters fix the path.
        inputs: the series of the model's `input_names`, with times of their own: a pandas or xarray object, or a
            dict of them. By default they are columns of `observations`.
        progress: on a terminal or in a notebook, show a bar once the run has taken a second.
        forecast_to: in place of `forecast`, the time or date of the forecast's last row.

    Raises:
        InputError: for unusable arguments.
        ModelError: when the model fails. Its `result` holds the cycles so far, unless the run is over draws.

    Example:
        >>> import ccdm_runner
        >>> walk = ccdm_runner.Model(
        ...     initial=lambda n, rng: rng.normal(size=(n, 1)),
        ...     step=lambda x, t0, t1, rng: x + rng.normal(size=x.shape),
        ...     observe=lambda x, t, rng: x + rng.normal(size=x.shape),
        ... )
        >>> ccdm_runner.assimilate(walk, [0.3, 0.9, 1.4]).mean.shape
        (3, 1)
    """
    loop = checked_loop(model, filter, seed, executor, screen, max_failed, threads)
    outputs = checked_outputs(forecast, smooth, ensembles, forecast_to)
    require_flag("progress", progress)
    draws, values = checked_draws(parameters, model)
    problem = checked_problem(loop, n, observations, times, time_unit, values, inputs)
    if smooth and not draws:
        require_correctable(problem.model, "Smoothing")
    require_room(loop.filter, problem.size, outputs.with_steps_counted(problem.clock))

    if draws:
        from ccdm_runner.fitting.states.over_draws import run_over_draws

        estimation = run_over_draws(problem, draws, {}, outputs, progress).estimation
    else:
        estimation = estimate(problem, outputs.collectors(), outputs, show_progress=progress)
    result = result_of(problem, estimation)
    for message in result.warnings + (result.forecast.warnings if result.forecast else []):
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if isinstance(failure := estimation.last.stopped_by, ModelError):
        failure.result = result
        raise failure
    return result
