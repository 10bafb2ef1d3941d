"""SBML models, integrated by libroadrunner. `sbml_document.py` prepares the file."""

import contextlib
import math
import os
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.errors import InputError
from ccdm_runner.model.adapter import Driving
from ccdm_runner.simulators.adapter import Adapter, ByName, Names, require_library
from ccdm_runner.simulators.dependencies import required_file
from ccdm_runner.simulators.sbml_document import (
    NEVER,
    NOT_HELD,
    PREFIX,
    RELEASE_TIME,
    Document,
    held_trigger,
    present_trigger,
    start_of,
)
from ccdm_runner.simulators.source import SimulatorSource, Values, Variable
from ccdm_runner.support.lifetime import Shared

# The solver starts again in each interval, so its errors add up. This is a hundredth of libroadrunner's default.
RELATIVE_TOLERANCE = 1e-8
# libroadrunner's default. It is multiplied by each variable's start, or for a start of zero by one.
ABSOLUTE_TOLERANCE = 1e-12


def sbml(
    path: str | os.PathLike[str],
    states: Names = None,
    start: ByName = None,
    noise: ByName = None,
    outputs: Names = None,
) -> Callable[..., Any]:
    """A model's `simulator` from an SBML file. It needs the extra `sbml`.

    A species means what it does in the file's formulas: its concentration, unless it has only substance units.

    Args:
        path: the file.
        states: the variables that a filter may change; by default the floating species.
        start: by name, a number, a distribution or a function of `rng`. The rest start as the file has them.
        noise: by name, the deviation that is added after a unit of time, or a function of `rng` and the interval.
        outputs: further variables, which are only read, such as reactions' rates and what rules assign.

    Example:
        >>> from ccdm_runner.simulators import sbml
        >>> simulator = sbml("pathway.xml", start={"glucose": 5.0}, outputs=["uptake"])  # doctest: +SKIP
    """
    require_library("roadrunner", "sbml")
    require_library("libsbml", "sbml")
    return Adapter(_Network(required_file("The SBML model", path)), states, start, noise, outputs)


def _idle_runners() -> contextlib.AbstractContextManager[dict[frozenset[str], list[Any]]]:
    """Closed members' runners, by the variables whose start they take. Loading costs as much as many steps."""
    return contextlib.nullcontext(defaultdict(list))


class _Network(SimulatorSource):
    start_time = 0.0

    def __init__(self, path: Path) -> None:
        self.label, self.idle, self.document = path.name, Shared(_idle_runners), Document(path)
        self.time_unit, self._texts = self.document.time_unit, {frozenset[str](): self.document.text}
        try:
            runner = self.new_runner(frozenset())
        except RuntimeError as error:
            raise InputError(f"{path} could not be read as SBML: {error}") from None
        model = runner.model
        self.species = dict.fromkeys([*model.getFloatingSpeciesIds(), *model.getBoundarySpeciesIds()])
        parameters = [name for name in model.getGlobalParameterIds() if not name.startswith(PREFIX)]
        others = [*sorted([*parameters, *model.getCompartmentIds()]), *model.getReactionIds()]
        #: What libroadrunner calls each variable.
        self.selectors = {name: name if runner.getHasOnlySubstanceUnits(name) else f"[{name}]" for name in self.species}
        self.selectors |= {name: name for name in others}
        computed = {*runner.getAssignmentRuleIds(), *model.getReactionIds()}
        self.variables = {
            name: Variable(1, *["the model computes it from other variables." * (name in computed)] * 3)
            for name in self.selectors
        }
        self.default_states = [name for name in model.getFloatingSpeciesIds() if name not in computed]
        self.settable = tuple(name for name in self.selectors if name not in computed)
        document = self.document
        remembered = [*self.default_states, *document.rate_rule_targets, *document.initially_assigned]
        self.remembered = [name for name in dict.fromkeys(remembered) if name in self.settable]
        # A pending event cannot be read, and a stoichiometry that changes is none of the variables.
        is_all_shown = {*document.rate_rule_targets, *document.event_targets} <= self.selectors.keys()
        self.can_be_copied = is_all_shown and not document.has_delays
        self._name_local_parameters()
        floating = tuple(model.getFloatingSpeciesIds())
        by_rule = {*computed, *document.rate_rule_targets}
        is_plain = all(self.selectors[name] != name and name not in by_rule for name in floating)
        #: All the floating species, if libroadrunner's quicker calls for all their concentrations serve.
        self.concentrations = floating if floating and is_plain else None

    def _name_local_parameters(self) -> None:
        """A local parameter also goes by its own name, unless another variable or reaction has that too."""
        for name, promoted in self.document.local_parameters.items():
            if name in self.variables:
                continue
            self.selectors[name] = promoted[0]
            if len(promoted) == 1:
                self.variables[name] = Variable(alias_of=promoted[0])
            else:
                reason = f"several reactions have a local parameter of that name. Use {' or '.join(promoted[:5])}."
                self.variables[name] = Variable(1, reason, reason, reason)

    def new_runner(self, started: frozenset[str]) -> Any:
        """One that takes the start of these variables from the parameters `start_of(name)`."""
        import roadrunner

        if started not in self._texts:
            self._texts[started] = self.document.with_starts(started)
        runner = roadrunner.RoadRunner(self._texts[started])
        runner.integrator.relative_tolerance = RELATIVE_TOLERANCE
        return runner

    def open(self, time: float, values: Values, driving: Driving) -> "_SbmlInstance":
        return _SbmlInstance(self, time, {self.variables[name].alias_of or name: values[name] for name in values})


class _SbmlInstance:
    def __init__(self, network: _Network, time: float, start: Values) -> None:
        self._network, self._start, self._closer = network, start, contextlib.ExitStack()
        self._triggers = range(network.document.trigger_count)
        self._idle = self._closer.enter_context(network.idle.used())[frozenset(start)]
        try:
            self._runner = self._idle.pop()
        except IndexError:
            self._runner = network.new_runner(frozenset(start))
        self._model, self._integrator = self._runner.model, self._runner.integrator
        for name, value in start.items():
            self._model.setValue(f"init({start_of(name)})", float(value[0]))
        self._runner.resetAll()
        self._scale_tolerances()
        if self._triggers:
            # The file's start is at time 0. A later start takes that one's events, as libroadrunner's own does.
            self._release_triggers(min(time, 0.0))
        self._model.setTime(time)

    def _scale_tolerances(self) -> None:
        """libroadrunner scales them when they are set. Among tiny concentrations, zero must not count as one."""
        largest = float(np.abs(self._model.getFloatingSpeciesConcentrations()).max(initial=0))
        is_tiny = 0 < largest < ABSOLUTE_TOLERANCE / RELATIVE_TOLERANCE
        self._integrator.absolute_tolerance = ABSOLUTE_TOLERANCE * (largest if is_tiny else 1)

    def get(self, names: tuple[str, ...]) -> Array:
        if names == self._network.concentrations:
            return np.array(self._model.getFloatingSpeciesConcentrations())
        value_of, selectors = self._model.getValue, self._network.selectors
        return np.array([value_of(selectors[name]) for name in names])

    def set(self, states: Values) -> None:
        """An event fires when its trigger turns from false to true (SBML Level 3, 4.12.2), by a jump as by the flow."""
        if not self._triggers:
            self._put(states)
            return
        before = self._trigger_values()
        self._put(states)
        if self._trigger_values() != before:
            for index, value in enumerate(before):
                self._model.setValue(held_trigger(index), value)
            self._release_triggers(self._model.getTime())

    def _put(self, values: Values) -> None:
        model, selectors = self._model, self._network.selectors
        if not self._triggers and tuple(values) == self._network.concentrations:
            model.setFloatingSpeciesConcentrations(np.concatenate(list(values.values())))
            return
        # Species come last, since a new volume would change the concentrations in it.
        for name in sorted(values, key=self._network.species.__contains__):
            selector, value = selectors[name], float(values[name][0])
            # The rounding of a concentration that is set again could carry it over a threshold that it rests on.
            if not self._triggers or model.getValue(selector) != value:
                model.setValue(selector, value)

    def _trigger_values(self) -> list[float]:
        return [self._model.getValue(present_trigger(index)) for index in self._triggers]

    def _release_triggers(self, time: float) -> None:
        """Take the triggers from their held values to their present ones, with the events that this fires.

        A restart compares the triggers at the model's time with those at the integrator's start time. So libroadrunner
        itself carries out the events, with their delays, priorities and cascades.
        """
        model = self._model
        model.setValue(RELEASE_TIME, time)
        self._start_integrator_at(time)
        model.setTime(math.nextafter(time, -math.inf))
        self._integrator.restart(time)
        model.setValue(RELEASE_TIME, -NEVER)

    def _start_integrator_at(self, time: float) -> None:
        self._integrator.setIntegrationStartTime(time)
        # Before the model's own start time, libroadrunner would take each trigger to have its initialValue.
        self._model.setIntegrationStartTime(-NEVER)

    def hold(self, inputs: Values) -> None:
        self.set(inputs)

    def advance(self, t0: float, t1: float, inputs: Values) -> None:
        if inputs:
            self.set(inputs)
        if not self._triggers:
            self._runner.oneStep(t0, t1 - t0, True)
            return
        # A clock that rounding set back or forward could fire an event of a row's time twice, or never.
        now = self._model.getTime()
        length = t1 - now if now + (t1 - now) >= t1 else math.nextafter(t1 - now, math.inf)
        self._start_integrator_at(now)
        self._integrator.restart(now)
        if self._network.document.has_delays:
            self._hide_triggers_before(now)
        self._runner.oneStep(now, length, False)

    def _hide_triggers_before(self, time: float) -> None:
        """After a delayed event libroadrunner restarts, and would fire each trigger that was true at its start time."""
        for index, can_be_called_off in enumerate(self._network.document.can_be_called_off):
            self._model.setValue(held_trigger(index), NOT_HELD if can_be_called_off else 0.0)
        # Clear of the step's start, where the solver's root finder would see the switch.
        release = time - 1e-9 * max(abs(time), 1.0)
        self._model.setValue(RELEASE_TIME, release)
        self._start_integrator_at(math.nextafter(release, -math.inf))

    def copy(self) -> "_SbmlInstance":
        if not self._network.can_be_copied:
            raise TypeError("An SBML model with delayed events or changing stoichiometries cannot be copied.")
        copied, names = _SbmlInstance(self._network, self._model.getTime(), self._start), self._network.settable
        copied._put(dict(zip(names, self.get(names)[:, None], strict=True)))
        return copied

    def close(self) -> None:
        # Pending events outlast a reset.
        if self._runner is not None and not self._network.document.has_delays:
            self._idle.append(self._runner)
        self._runner = self._model = self._integrator = None
        self._closer.close()
