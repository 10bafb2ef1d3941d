"""One instance of an FMU, called only as the state machines of FMI 2 and 3 allow."""

import contextlib
import itertools
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from fmpy import instantiate_fmu
from fmpy.fmi1 import FMICallException

from ccdm_runner.arrays import Array
from ccdm_runner.errors import InputError
from ccdm_runner.simulators.adapter import Values
from ccdm_runner.simulators.fmu_description import Unit, unpacked

WARNING, FATAL = 1, 4
TROUBLE = ("logStatusWarning", "logStatusDiscard", "logStatusError", "logStatusFatal")
# An FMU's preferred communication step may be meant for a far shorter run than the data's.
MOST_STEPS = 1000
# More events than this in one interval, or iterations at one event, will never end.
MOST_EVENTS = 10_000

# FMPy changes the working folder while it loads a library.
_LOADING = threading.Lock()


class _Log(threading.local):
    """The FMUs' latest warnings and errors. FMPy's proxy for FMI 2 has one logger for all instances."""

    def __init__(self) -> None:
        self.lines: deque[str] = deque(maxlen=5)


_log = _Log()


def _logger(*arguments: Any) -> None:
    status, _category, message = arguments[-3:]
    if status >= WARNING and message:
        _log.lines.append(message.decode(errors="replace"))


# That proxy calls whichever logger it was last given, even after that one's instance is gone.
_last_callbacks: list[Any] = [None]


class _FmuInstance:
    def __init__(self, unit: Unit, time: float, values: Values) -> None:
        self._unit, self._time, self._status = unit, time, 0
        #: Parameters and inputs as they were last set, for the next reset.
        self._given = {name: value for name, value in values.items() if name not in unit.carried}
        self._closer = contextlib.ExitStack()
        try:
            # A copy of the library in another folder has global variables of its own.
            is_alone = unit.interface.canBeInstantiatedOnlyOncePerProcess
            folder, idle = self._closer.enter_context(unpacked(unit.path) if is_alone else unit.folder.used())
            kind = "ModelExchange" if unit.is_model_exchange else "CoSimulation"
            with _LOADING, contextlib.chdir(os.getcwd()), self._explained():
                is_used = bool(idle)
                self._fmu = idle.pop() if idle else instantiate_fmu(folder, unit.description, kind, logger=_logger)
                _last_callbacks[0] = _last_callbacks[0] if is_used else self._fmu.callbacks
            self._closer.callback(self._free, idle)
            with self._explained():
                if is_used:
                    self._fmu.reset()
                # Some FMUs explain an error only if its category is switched on.
                if categories := [one.name for one in unit.description.logCategories if one.name in TROUBLE]:
                    self._fmu.setDebugLogging(True, categories)
                self._initialise(values)
        except BaseException:
            self._status = self._status or WARNING
            self.close()
            raise

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        """Adds the FMU's own words to an error."""
        _log.lines.clear()
        try:
            yield
        except Exception as error:
            self._status = max(self._status, error.status if isinstance(error, FMICallException) else WARNING)
            if _log.lines:
                error.add_note(f"{self._unit.label} says: " + "\n    ".join(_log.lines))
                _log.lines.clear()
            raise

    def _initialise(self, values: Values) -> None:
        """From the state Instantiated. Start values go in before initialisation, and inputs within it."""
        fmu, unit = self._fmu, self._unit
        inputs = {name: value for name, value in values.items() if unit.declared[name].causality == "input"}
        starts = [name for name in values if name not in inputs and unit.declared[name].initial != "calculated"]
        self._put({name: values[name] for name in starts})
        if unit.is_fmi3:
            fmu.enterInitializationMode(tolerance=unit.tolerance, startTime=self._time)
        else:
            fmu.setupExperiment(tolerance=unit.tolerance, startTime=self._time)
            fmu.enterInitializationMode()
        self._put(inputs)
        fmu.exitInitializationMode()

    def _restart(self, changes: Values) -> None:
        kept = self._values(self._unit.carried)
        self._given |= {name: value for name, value in changes.items() if name not in kept}
        self._fmu.reset()
        self._initialise(self._given | kept | changes)

    def _access(self, verb: str, variable: Any) -> Callable[..., Any]:
        kind = variable.type if variable.type != "Enumeration" else "Int64" if self._unit.is_fmi3 else "Integer"
        return getattr(self._fmu, verb + kind)

    def _values(self, names: tuple[str, ...]) -> Values:
        found = {}
        for name in names:
            variable = self._unit.declared[name]
            count = (self._unit.variables[name].size,) if self._unit.is_fmi3 else ()
            found[name] = np.array(self._access("get", variable)([variable.valueReference], *count), dtype=float)
        return found

    def _put(self, values: Values) -> None:
        for name, numbers in values.items():
            variable = self._unit.declared[name]
            is_real = variable.type.startswith(("Real", "Float"))
            self._access("set", variable)([variable.valueReference], [x if is_real else round(x) for x in numbers])

    def get(self, names: tuple[str, ...]) -> Array:
        with self._explained():
            return np.concatenate(list(self._values(names).values()))

    def _changed(self, inputs: Values) -> Values:
        changed = {
            name: value for name, value in inputs.items() if not np.array_equal(value, self._given.get(name, ()))
        }
        self._given |= changed
        return changed

    def copy(self) -> Self:
        if not (self._unit.interface.canGetAndSetFMUstate and self._unit.interface.canSerializeFMUstate):
            raise TypeError(f"{self._unit.label} cannot serialise its state. Name its states in states=.")
        with self._explained():
            state = self._fmu.getFMUState()
            content = self._fmu.serializeFMUState(state)
            self._fmu.freeFMUState(state)
            copied = type(self)(self._unit, self._time, self._given)
            state = copied._fmu.deserializeFMUState(content)
            copied._fmu.setFMUState(state)
            copied._fmu.freeFMUState(state)
        return copied

    def close(self) -> None:
        self._closer.close()

    def _free(self, idle: list[Any]) -> None:
        """After an error an instance may only be freed, and after a fatal one not even that."""
        if not self._status:
            with contextlib.suppress(FMICallException), self._explained():
                self._fmu.terminate()
        if not self._status:
            idle.append(self._fmu)
        elif self._status != FATAL:
            self._fmu.freeInstance()


class CoSimulation(_FmuInstance):
    def __init__(self, unit: Unit, time: float, values: Values) -> None:
        #: The outputs that initialisation does not compute, as the last step left them.
        self._lagging: Values = {}
        self._has_stepped, self._writes = False, 0
        self._fixed_step = unit.step
        super().__init__(unit, time, values)
        try:
            self._require_taken(values)
        except BaseException:
            self.close()
            raise

    def get(self, names: tuple[str, ...]) -> Array:
        with self._explained():
            values = self._values(names)
        if self._lagging and not self._has_stepped:
            values |= {name: value for name, value in self._lagging.items() if name in values}
        return np.concatenate(list(values.values()))

    def set(self, states: Values) -> None:
        with self._explained():
            if self._has_stepped:
                self._keep_lagging_outputs()
            self._restart(states)
            self._require_taken(states)
        self._has_stepped = False

    def _keep_lagging_outputs(self) -> None:
        """Some FMUs compute their outputs only in a step, and show a mere start value after a reset.

        A reset with no change shows which. It is tried at the first, second, fourth, ... write, since an output may
        stay at its start value for a while.
        """
        self._lagging = self._values(tuple(self._lagging))
        self._writes += 1
        if self._writes & (self._writes - 1) == 0:
            before = self._values(self._unit.computed)
            self._restart({})
            for name, after in self._values(self._unit.computed).items():
                if not np.allclose(after, before[name], 1e-4, 0):
                    self._lagging[name] = before[name]

    def _require_taken(self, values: Values) -> None:
        """The value of a variable with initial="approx" is only a guess, which the FMU may overrule."""
        guesses = tuple(name for name in values if self._unit.declared[name].initial == "approx")
        for name, taken in self._values(guesses).items():
            if not np.allclose(taken, values[name], 1e-6, 0):
                raise InputError(
                    f"{self._unit.label} computes {name} anew whenever it is initialised, so it cannot be set. "
                    'Export it with initial="exact" (fixed=true in Modelica), or for model exchange.'
                )

    def advance(self, t0: float, t1: float, inputs: Values) -> None:
        count = self._step_count(t1 - t0)
        with self._explained():
            self._put(self._changed(inputs))
            for first, last in itertools.pairwise([t0 + (t1 - t0) * i / count for i in range(count)] + [t1]):
                answer = self._fmu.doStep(first, last - first)
                if self._unit.is_fmi3 and answer[1]:
                    raise RuntimeError(f"{self._unit.label} ended the simulation at time {answer[3]:g}.")
        self._time, self._has_stepped = t1, True

    def _step_count(self, interval: float) -> int:
        if self._unit.interface.canHandleVariableCommunicationStepSize:
            return min(math.ceil(interval / (self._unit.step or interval) * (1 - 1e-9)), MOST_STEPS)
        step = self._fixed_step = self._fixed_step or interval
        if not math.isclose(count := round(interval / step), interval / step, rel_tol=1e-6):
            raise InputError(
                f"{self._unit.label} takes only steps of {step:g}, and cannot go on by {interval:g}. "
                "The times of the data and the inputs must lie on its steps."
            )
        return count

    def copy(self) -> Self:
        copied = super().copy()
        for name in ("_lagging", "_has_stepped", "_writes", "_fixed_step"):
            setattr(copied, name, getattr(self, name))
        return copied


class ModelExchange(_FmuInstance):
    """Integrated by CVODE, with the FMU's events. Between calls it is in continuous-time mode."""

    def __init__(self, unit: Unit, time: float, values: Values) -> None:
        self._solver: Any = None
        self._next_event = math.inf
        super().__init__(unit, time, values)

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
        with self._explained():
            if states.keys() <= set(self._unit.continuous_states):
                self._set_continuous(states)
            else:
                self._restart(self._values(tuple(self._unit.continuous_states)) | states)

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
        with self._explained():
            if changed := self._changed(inputs):
                self._event(changed)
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
