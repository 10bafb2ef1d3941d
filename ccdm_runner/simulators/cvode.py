"""FMPy's CVODE for a model exchange FMU, with errors carried across the solver's C code, which would drop them."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from fmpy.fmi1 import FMICallException
from fmpy.sundials import CVodeSolver

from ccdm_runner.simulators.fmu_description import Unit

# Where the FMU states no tolerance. The solver starts again in each interval, so its errors add up.
TOLERANCE, MOST_STEPS = 1e-7, 100_000
# The FMU's status for a point at which it cannot be evaluated, and the solver's for "try a shorter step" and "stop".
DISCARD, RECOVERABLE, UNRECOVERABLE = 2, 1, -1


class Solver(CVodeSolver):
    def __init__(self, fmu: Any, unit: Unit, time: float) -> None:
        self._fmu = fmu
        self._error: BaseException | None = None
        super().__init__(
            nx=sum(unit.variables[name].size for name in unit.continuous_states),
            nz=unit.description.numberOfEventIndicators,
            get_x=fmu.getContinuousStates,
            set_x=self._set_states,
            get_dx=fmu.getContinuousStateDerivatives if unit.is_fmi3 else fmu.getDerivatives,
            get_z=fmu.getEventIndicators,
            get_nominals=fmu.getNominalsOfContinuousStates,
            set_time=fmu.setTime,
            input=SimpleNamespace(apply=lambda time: None),  # they are held
            startTime=time,
            relativeTolerance=unit.tolerance or TOLERANCE,
            maxNumSteps=MOST_STEPS,
        )

    def f(self, *arguments: Any) -> int:
        return self._guarded(super().f, arguments)

    def g(self, *arguments: Any) -> int:
        return self._guarded(super().g, arguments)

    def step(self, t: float, end: float) -> Any:
        try:
            return super().step(t, end)
        finally:
            if self._error:
                raise self._error from None

    def _guarded(self, evaluate: Callable[..., int], arguments: tuple[Any, ...]) -> int:
        try:
            return UNRECOVERABLE if self._error else evaluate(*arguments)
        except BaseException as error:
            if isinstance(error, FMICallException) and error.status == DISCARD:
                return RECOVERABLE
            self._error = error
            return UNRECOVERABLE

    def _set_states(self, states: Any, count: int) -> None:
        if not self._error:
            self._fmu.setContinuousStates(states, count)
