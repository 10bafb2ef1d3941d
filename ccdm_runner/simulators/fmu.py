"""Functional Mock-up Units of FMI 2 and 3, through FMPy. `co_simulation.py` and `model_exchange.py` make the calls."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ccdm_runner.model.adapter import Driving, Writing
from ccdm_runner.simulators.adapter import Adapter, ByName, Names, require_library
from ccdm_runner.simulators.communication_steps import CommunicationSteps
from ccdm_runner.simulators.dependencies import required_file
from ccdm_runner.simulators.fmu_description import Unit
from ccdm_runner.simulators.source import Instance, SimulatorSource, Values
from ccdm_runner.support.validation import require_number


def fmu(
    path: str | os.PathLike[str],
    states: Names = None,
    start: ByName = None,
    noise: ByName = None,
    outputs: Names = None,
    step: float | None = None,
) -> Callable[..., Any]:
    """A model's `simulator` from an FMU, for co-simulation or model exchange. It needs the extra `fmu`.

    An FMU is code, and runs with your rights.

    Args:
        path: the file. The data's times must be in its unit of time.
        states: the variables that a filter may change; by default the continuous states.
        start: by name, a number, a distribution or a function of `rng`. The rest start as the FMU has them.
        noise: by name, the deviation that is added after a unit of time, or a function of `rng` and the interval.
        outputs: further variables, which are only read.
        step: the longest communication step in co-simulation; by default the FMU's own, or else one for each row.

    Example:
        >>> from ccdm_runner.simulators import fmu
        >>> simulator = fmu("tank.fmu", noise={"level": 0.02}, outputs=["outflow"])  # doctest: +SKIP
    """
    require_library("fmpy", "fmu")
    if step is not None:
        require_number("step", step, above=0)
    source = _FmuSource(required_file("The FMU", path), step)
    adapter = Adapter(source, states, start, noise, outputs)
    source.outputs = tuple(name for name in adapter.names if name not in adapter.states)
    return adapter


class _FmuSource(SimulatorSource):
    def __init__(self, path: Path, step: float | None) -> None:
        self._unit = unit = Unit(path)
        self._steps = CommunicationSteps.of(unit, step)
        self.label, self.start_time, self.time_unit = unit.label, unit.start_time, unit.time_unit
        self.variables, self.default_states = unit.variables, unit.default_states
        self.remembered = unit.default_states
        #: The variables that the model only reads. `fmu` fills them in.
        self.outputs: tuple[str, ...] = ()
        if not unit.is_model_exchange:
            by_model_exchange = (Writing.MODEL_EXCHANGE,) if unit.description.modelExchange else ()
            self.other_writings = (*by_model_exchange, Writing.NEVER, Writing.BETWEEN_STEPS)

    @functools.cached_property
    def _as_model_exchange(self) -> Unit:
        return Unit(self._unit.path, wants_model_exchange=True)

    def _unit_for(self, driving: Driving) -> Unit:
        return self._as_model_exchange if driving.writing is Writing.MODEL_EXCHANGE else self._unit

    def open(self, time: float, values: Values, driving: Driving) -> Instance:
        from ccdm_runner.simulators.co_simulation import CoSimulation
        from ccdm_runner.simulators.model_exchange import ModelExchange

        unit = self._unit_for(driving)
        if unit.is_model_exchange:
            return ModelExchange(unit, time, values, driving)
        return CoSimulation(unit, time, values, driving, self._steps._replace(origin=time), self.outputs)

    def longest_step(self, interval: float, driving: Driving) -> float | None:
        steps = self._steps
        if self._unit_for(driving).is_model_exchange or steps.internal or not steps.may_vary:
            return None
        return min(steps.longest or interval, interval)

    def warnings(self, states: tuple[str, ...], read: tuple[str, ...], driving: Driving) -> list[str]:
        unit = self._unit_for(driving)
        return _about_resets(unit, states, read, driving) + _about_late_outputs(unit, read)


def _about_resets(unit: Unit, states: tuple[str, ...], read: tuple[str, ...], driving: Driving) -> list[str]:
    """A trial may end before a counter or a mode first changes, so this goes by the FMU's description."""
    states = tuple(unit.variables[name].alias_of or name for name in states)
    if unit.is_model_exchange:
        causes = [name for name in states if name not in unit.continuous_states and not unit.is_tunable(name)]
        remedy = f"leave {', '.join(causes[:5])} out of the states, or export that as a tunable parameter"
        watched = read
    else:
        causes = list(states)
        remedy = 'export it with initial="exact", or for model exchange'
        # Most discrete variables follow from the states. One that the user reads is likely to be a counter or a mode.
        watched = (*unit.continuous_states, *read)
    lost = [name for name in unit.lost_by_reset if name in watched and name not in states]
    if not (causes and lost) or driving.writing in (Writing.NEVER, Writing.BETWEEN_STEPS):
        return []
    return [
        f"Each update resets {unit.label}, which then computes {', '.join(lost[:5])} afresh. Unless that follows "
        f"from the states, the estimate is wrong: {remedy}."
    ]


def _about_late_outputs(unit: Unit, read: tuple[str, ...]) -> list[str]:
    if unit.is_model_exchange or unit.interface.canHandleVariableCommunicationStepSize:
        return []
    inputs = {name for name, one in unit.declared.items() if one.causality == "input"}
    if not (late := [name for name in read if inputs & unit.dependencies.get(name, set())]):
        return []
    return [
        f"In {unit.label}, {', '.join(late[:5])} depends directly on an input, but may show a new value of that input "
        "only one step later. Export the FMU with a variable communication step, or for model exchange."
    ]
