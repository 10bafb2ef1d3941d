"""An FMU for model exchange, integrated by CVODE with the FMU's events."""

import math
from typing import Any, Self

import numpy as np

from ccdm_runner.model.adapter import Driving
from ccdm_runner.simulators.fmi import FmuInstance
from ccdm_runner.simulators.fmu_description import Unit
from ccdm_runner.simulators.source import Values, changes

# More events than this in one interval, or iterations at one event, will never end.
MOST_EVENTS = 10_000


class ModelExchange(FmuInstance):
    """Between calls it is in continuous-time mode."""

    def __init__(self, unit: Unit, time: float, values: Values, driving: Driving) -> None:
        self._solver: Any = None
        self._next_event = math.inf
        super().__init__(unit, time, values, driving)

    def _initialise(self, values: Values) -> None:
        super()._initialise(values)
        self._finish_event()
        self._set_continuous(values)

    def _set_continuous(self, values: Values) -> None:
        names = self._unit.continuous_states
        if not values.keys().isdisjoint(names):
            wanted = self._values(tuple(names)) | values
            vector = np.concatenate([wanted[name] for name in names])
            self._fmu.setContinuousStates(np.ctypeslib.as_ctypes(vector), len(vector))
            # The jump may have crossed an event's threshold.
            self._event({})

    def set(self, states: Values) -> None:
        """Continuous states and tunable parameters change in place. Any other change needs a reset."""
        unit, states = self._unit, self._unit.without_aliases(states)
        others = {name: value for name, value in states.items() if name not in unit.continuous_states}
        with self._explained():
            if others and not self._driving.is_trial:
                others = changes(others, self._values(tuple(others)))
            if not all(map(unit.is_tunable, others)):
                self._restart(self._values(tuple(unit.continuous_states)) | states)
                return
            if others:
                self._given |= others
                self._event(others)
            self._set_continuous(states)

    def hold(self, inputs: Values) -> None:
        if changed := changes(self._unit.without_aliases(inputs), self._given):
            self._given |= changed
            with self._explained():
                self._event(changed)

    def _event(self, inputs: Values) -> None:
        self._fmu.enterEventMode()
        self._put(inputs)
        self._finish_event()

    def _finish_event(self) -> None:
        update = self._fmu.updateDiscreteStates if self._unit.is_fmi3 else self._fmu.newDiscreteStates
        for _ in range(MOST_EVENTS):
            is_unsettled, has_ended, _, _, has_next, next_time = update()
            self._require_running(has_ended)
            if not is_unsettled:
                self._next_event = next_time if has_next else math.inf
                return self._fmu.enterContinuousTimeMode()
        raise RuntimeError(f"The event of {self._unit.label} at time {self._time:g} does not settle.")

    def _require_running(self, has_ended: bool) -> None:
        if has_ended:
            raise RuntimeError(f"{self._unit.label} ended the simulation at time {self._time:g}.")

    def advance(self, t0: float, t1: float, inputs: Values) -> None:
        self.hold(inputs)
        with self._explained():
            for _ in range(MOST_EVENTS):
                if self._integrate_to(min(t1, self._next_event)):
                    self._event({})
                if self._time >= t1:
                    return
            raise RuntimeError(f"{self._unit.label} had over {MOST_EVENTS} events between times {t0:g} and {t1:g}.")

    def _integrate_to(self, end: float) -> bool:
        """Stops early at a state event. Returns whether an event is due."""
        crossed = False
        if end - self._time > 1e-12 * abs(end):
            solver = self._started_solver()
            crossed, _, reached = solver.step(self._time, end)
            end = reached if crossed else end
        self._time = end
        self._fmu.setTime(end)
        wants_event = False
        if self._unit.interface.needsCompletedIntegratorStep:
            wants_event, has_ended = self._fmu.completedIntegratorStep()
            self._require_running(has_ended)
        return crossed or wants_event or end >= self._next_event

    def _started_solver(self) -> Any:
        from ccdm_runner.simulators.cvode import Solver

        if self._solver is None:
            self._solver = Solver(self._fmu, self._unit, self._time)
        self._solver.reset(self._time)
        return self._solver

    def copy(self) -> Self:
        copied = super().copy()
        copied._next_event = self._next_event
        return copied
