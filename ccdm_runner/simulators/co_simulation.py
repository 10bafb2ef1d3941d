"""An FMU for co-simulation, which brings its own solver.

FMI 2.0, section 4.2.4 (the state machine), lets a state be set only before the end of initialisation. So a write resets
the instance, and initialises it with the values that it had, at the time that its own steps had reached.

That section also forbids reading between the setting of an input and the next step. So new inputs wait for that step,
and the outputs that depend on them directly come from a second instance, which takes a step of almost no length.
"""

import contextlib
from typing import Self

import numpy as np
from fmpy.fmi1 import FMICallException

from ccdm_runner.arrays import Array
from ccdm_runner.errors import InputError
from ccdm_runner.model.adapter import Driving, Writing
from ccdm_runner.simulators.communication_steps import CommunicationSteps
from ccdm_runner.simulators.fmi import FmuInstance
from ccdm_runner.simulators.fmu_description import Unit
from ccdm_runner.simulators.source import Values, changes

# The second instance's step, as a share of the last real one: too short to move the states, yet one that solvers take.
SHORT_STEP = 1e-6
# The shares by which an output may change through the FMU's solver alone: at a reset, and in so short a step.
RESET_ERROR, SHORT_STEP_ERROR = 1e-4, 1e-5


class CoSimulation(FmuInstance):
    def __init__(
        self,
        unit: Unit,
        time: float,
        values: Values,
        driving: Driving,
        steps: CommunicationSteps,
        outputs: tuple[str, ...],
    ) -> None:
        self._steps, self._outputs = steps, outputs
        #: The time of the FMU's values. It is before the communication point if an internal step is unfinished.
        self._reached, self._last_step = time, 0.0
        #: The inputs that have changed since the last step.
        self._waiting: Values = {}
        #: The outputs that initialisation does not compute, as the last step left them.
        self._lagging: Values = {}
        self._has_stepped, self._writes = False, 0
        super().__init__(unit, time, values, driving)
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
        return np.concatenate(list(self._with_waiting_inputs(values).values()))

    def hold(self, inputs: Values) -> None:
        self._waiting = changes(self._unit.without_aliases(inputs), self._given)

    def set(self, states: Values) -> None:
        states = self._unit.without_aliases(states)
        with self._explained():
            if self._driving.writing is Writing.BETWEEN_STEPS:
                self._put(states)
                return
            self._time = self._reached
            if self._has_stepped:
                self._keep_lagging_outputs()
            self._restart(self._waiting | states)
            self._require_taken(states)
        self._waiting, self._has_stepped = {}, False

    def advance(self, t0: float, t1: float, inputs: Values) -> None:
        if not (self._steps.may_vary or self._steps.longest):
            self._steps = self._steps._replace(longest=t1 - t0)
        self.hold(inputs)
        # An internal step may have taken the FMU past this row already.
        if t1 <= self._time:
            return
        ends = self._steps.ends(self._time, t1, self._driving.step_parts)
        with self._explained():
            self._put(self._waiting)
            self._given, self._waiting = self._given | self._waiting, {}
            self._last_step, do_step, is_fmi3 = ends[0] - self._time, self._fmu.doStep, self._unit.is_fmi3
            for end in ends:
                answer = do_step(self._time, end - self._time)
                if is_fmi3 and (answer[1] or answer[2]):
                    answer = self._finish_step(answer, end)
                self._time = end
            reported = answer[3] if is_fmi3 else self._own_time()
        self._reached, self._has_stepped = self._steps.reached(t1, reported, self._reached, is_fmi3), True

    def _finish_step(self, answer: tuple[bool, bool, bool, float], end: float) -> tuple[bool, bool, bool, float]:
        """After an early return from fmi3DoStep, the next step begins at lastSuccessfulTime."""
        while True:
            _, has_ended, is_early, reached = answer
            if has_ended or (is_early and reached <= self._time):
                raise RuntimeError(f"{self._unit.label} ended the simulation at time {reached:g}.")
            if not is_early or reached >= end:
                return answer
            self._time = reached
            answer = self._fmu.doStep(reached, end - reached)

    def _own_time(self) -> float:
        """FMI 2 tells the last successful time only after a failure, but the FMU may show its clock."""
        name = self._unit.time_variable
        return float(self._values((name,))[name][0]) if name and self._steps.longest else self._time

    def _keep_lagging_outputs(self) -> None:
        """Some FMUs compute their outputs only in a step, and show a mere start value after a reset.

        A reset with no change shows which. It is tried at the first, second, fourth, ... write, since an output may
        stay at its start value for a while.
        """
        lagging = self._values(tuple(self._lagging))
        self._writes += 1
        if self._writes & (self._writes - 1) == 0 and (computed := self._computed_outputs):
            before = self._values(computed)
            self._restart({})
            after = self._values(computed)
            lagging |= {name: value for name, value in before.items() if not _same(after[name], value)}
        self._lagging = self._with_waiting_inputs(lagging)

    @property
    def _computed_outputs(self) -> tuple[str, ...]:
        declared, carried = self._unit.declared, self._unit.carried
        is_given = ("input", "parameter")
        return tuple(name for name in self._outputs if name not in carried and declared[name].causality not in is_given)

    def _with_waiting_inputs(self, values: Values) -> Values:
        """The values as they are once the waiting inputs have taken effect."""
        if not (self._waiting and values):
            return values
        values = {name: self._waiting.get(self._unit.variables[name].alias_of or name, values[name]) for name in values}
        direct = {name: value for name, value in values.items() if self._may_follow_inputs(name)}
        if direct and self._steps.may_vary:
            # An FMU that refuses so short a step shows its outputs as it does alone: with the last step's inputs.
            with contextlib.suppress(FMICallException):
                values |= self._direct_outputs(direct)
        return values

    def _may_follow_inputs(self, name: str) -> bool:
        dependencies = self._unit.dependencies.get(name)
        is_declared_free = dependencies is not None and dependencies.isdisjoint(self._waiting)
        return name in self._outputs and name not in self._waiting and not is_declared_free

    def _direct_outputs(self, present: Values) -> Values:
        """Those of the outputs that the waiting inputs change at once, with their new values."""
        new = self._after_short_step(self._waiting, tuple(present))
        if not (moved := tuple(name for name in present if not _same(new[name], present[name], SHORT_STEP_ERROR))):
            return {}
        # With the old inputs the second instance must show the present values, or something else has moved them.
        old = self._after_short_step({}, moved)
        confirmed = {name: new[name] for name in moved if _same(old[name], present[name])}
        # The second instance may lack a hidden state. The change of a declared dependant is then the best there is.
        declared = (name for name in moved if name in self._unit.dependencies)
        return {name: present[name] + new[name] - old[name] for name in declared} | confirmed

    def _after_short_step(self, inputs: Values, names: tuple[str, ...]) -> Values:
        if self._can_serialise:
            second = self.copy()
        else:
            second = self._opened_alike(self._reached, self._given | self._values(self._unit.carried))
        with contextlib.closing(second), second._explained():
            second._put(inputs)
            second._fmu.doStep(second._time, SHORT_STEP * self._last_step)
            return second._values(names)

    def _require_taken(self, values: Values) -> None:
        """The value of a variable with initial="approx" is only a guess, which the FMU may overrule."""
        if not self._unit.guesses:
            return
        for name, taken in self._values(tuple(name for name in values if name in self._unit.guesses)).items():
            if not np.allclose(taken, values[name], 1e-6, 0):
                raise InputError(
                    f"{self._unit.label} computes {name} anew whenever it is initialised, so it cannot be set. "
                    'Export it with initial="exact" (fixed=true in Modelica), or for model exchange.'
                )

    def _opened_alike(self, time: float, values: Values) -> Self:
        return type(self)(self._unit, time, values, self._driving, self._steps, self._outputs)

    def copy(self) -> Self:
        copied = super().copy()
        for name in ("_reached", "_last_step", "_waiting", "_lagging", "_has_stepped", "_writes"):
            setattr(copied, name, getattr(self, name))
        return copied


def _same(one: Array, other: Array, share: float = RESET_ERROR) -> bool:
    return bool((abs(one - other) <= share * abs(other)).all())
