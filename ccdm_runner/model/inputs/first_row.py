"""The warning about an event at the very start, such as a first dose, which no interval t0 < time <= t1 holds."""

import numpy as np

from ccdm_runner.data.series import Clock
from ccdm_runner.model.inputs.preparation import STEP_TOLERANCE
from ccdm_runner.model.inputs.series import Inputs, Rows


def lost_first_rows(inputs: Inputs, start: float, clock: Clock, starts_with_measurement: bool) -> list[str]:
    """After a run. A record such as daily rain may well begin with the first measurement, which holds its effect."""
    found = []
    for name, rows in inputs.rows.items():
        values = np.nan_to_num(rows.values)
        if not (inputs[name].has_passed_over(start) and values[rows.times == start].any()):
            continue
        if not (_is_steady_record(rows) and (starts_with_measurement or rows.times[0] < start)):
            found.append(
                f"The input {name} is not 0 at time {clock.written(np.array([start]))[0]}, where the model starts, and "
                "the model never got that row: between(t0, t1) gives only those after t0. If it is an event such as a "
                "first dose, set the model's t0 a little earlier, or add it to the state in initial."
            )
    return found


def _is_steady_record(rows: Rows) -> bool:
    """Whether it has a value at even steps, and varies. Repeated doses come at even steps too, but are alike."""
    steps = np.diff(rows.times)
    if len(steps) < 2 or np.isnan(rows.values).any() or (rows.values == rows.values[0]).all():
        return False
    return bool(np.median(np.abs(steps / np.median(steps) - 1)) < STEP_TOLERANCE)
