"""Functional Mock-up Units of FMI 2 and 3, through FMPy. `fmi.py` makes the calls.

In co-simulation, the standard lets a state be set only before initialisation. So a write resets the instance, and
initialises it at the present time with the values that it had. An FMU that would lose something by that is run as
model exchange if it can be, where states may be set at any time.
"""

import os
from collections.abc import Callable
from typing import Any

from ccdm_runner.simulators.adapter import Adapter, ByName, Instance, Names, Values, require_library
from ccdm_runner.simulators.dependencies import required_file
from ccdm_runner.simulators.fmu_description import Unit


def fmu(
    path: str | os.PathLike[str],
    states: Names = None,
    start: ByName = None,
    noise: ByName = None,
    outputs: Names = None,
) -> Callable[..., Any]:
    """A model's `simulator` from an FMU, for co-simulation or model exchange. It needs the extra `fmu`.

    An FMU is code, and runs with your rights.

    Args:
        path: the file. The data's times must be in its unit of time.
        states: the variables that a filter may change; by default the continuous states.
        start: by name, a number, a distribution or a function of `rng`. The rest start as the FMU has them.
        noise: by name, the deviation that is added after a unit of time, or a function of `rng` and the interval.
        outputs: further variables, which are only read.

    Example:
        >>> from ccdm_runner.simulators import fmu
        >>> simulator = fmu("tank.fmu", noise={"level": 0.02}, outputs=["outflow"])  # doctest: +SKIP
    """
    require_library("fmpy", "fmu")
    unit = _FmuSource(required_file("The FMU", path))
    adapter = Adapter(unit, states, start, noise, outputs)
    unit.computed = tuple(name for name in adapter.names if name not in (*adapter.states, *unit.carried))
    # Most discrete variables follow from the states. One that the user reads is likely to be a counter or a mode.
    lost = [name for name in unit.lost_by_reset if name in (*unit.continuous_states, *adapter.names)]
    if lost := [name for name in lost if name not in adapter.states and adapter.states and unit.restarts_on_write]:
        adapter.warnings.append(
            f"Each update resets {unit.label}, which then computes {', '.join(lost[:5])} afresh. Unless that follows "
            'from the states, the estimate is wrong: export it with initial="exact", or for model exchange.'
        )
    return adapter


class _FmuSource(Unit):
    def open(self, time: float, values: Values, inputs: Values) -> Instance:
        from ccdm_runner.simulators.fmi import CoSimulation, ModelExchange

        return (ModelExchange if self.is_model_exchange else CoSimulation)(self, time, values | inputs)
