"""One instance of an FMU: its making, its variables, its reset and its copy, whichever interface moves it."""

import contextlib
import os
import threading
from collections import deque
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from fmpy import instantiate_fmu
from fmpy.fmi1 import FMICallException

from ccdm_runner.arrays import Array
from ccdm_runner.model.adapter import Driving
from ccdm_runner.simulators.fmu_description import Unit, unpacked
from ccdm_runner.simulators.source import Values

WARNING, FATAL = 1, 4
TROUBLE = ("logStatusWarning", "logStatusDiscard", "logStatusError", "logStatusFatal")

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


class FmuInstance:
    def __init__(self, unit: Unit, time: float, values: Values, driving: Driving) -> None:
        self._unit, self._time, self._driving, self._status = unit, time, driving, 0
        values = unit.without_aliases(values)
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
        carried = self._unit.carried
        kept = self._values(tuple(name for name in carried if name not in changes))
        self._given |= {name: value for name, value in changes.items() if name not in carried}
        self._fmu.reset()
        self._initialise(self._given | kept | changes)

    def _values(self, names: tuple[str, ...]) -> Values:
        found = {}
        for name in names:
            getter, _, references, count, _ = self._unit.access[name]
            found[name] = np.array(getattr(self._fmu, getter)(references, *count), dtype=float)
        return found

    def _put(self, values: Values) -> None:
        for name, numbers in values.items():
            _, setter, references, _, is_real = self._unit.access[name]
            getattr(self._fmu, setter)(references, numbers.tolist() if is_real else [round(x) for x in numbers])

    def get(self, names: tuple[str, ...]) -> Array:
        with self._explained():
            return np.concatenate(list(self._values(names).values()))

    @property
    def _can_serialise(self) -> bool:
        return bool(self._unit.interface.canGetAndSetFMUstate and self._unit.interface.canSerializeFMUstate)

    def _take_state_of(self, original: Self) -> None:
        with self._explained():
            state = original._fmu.getFMUState()
            content = original._fmu.serializeFMUState(state)
            original._fmu.freeFMUState(state)
            state = self._fmu.deserializeFMUState(content)
            self._fmu.setFMUState(state)
            self._fmu.freeFMUState(state)

    def _opened_alike(self, time: float, values: Values) -> Self:
        return type(self)(self._unit, time, values, self._driving)

    def copy(self) -> Self:
        if not self._can_serialise:
            raise TypeError(f"{self._unit.label} cannot serialise its state.")
        with contextlib.ExitStack() as on_error:
            copied = on_error.enter_context(contextlib.closing(self._opened_alike(self._time, self._given)))
            copied._take_state_of(self)
            on_error.pop_all()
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
