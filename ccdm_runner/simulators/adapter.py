"""What `fmu`, `sbml` and `bmi` have in common: members made of a simulator's named variables.

Each of them supplies a `SimulatorSource`, which describes the variables and opens instances. The rest is here: the
checks of the names, the random start, the noise, and the parameters and inputs.
"""

import copy
import difflib
import functools
import importlib
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ccdm_runner.arrays import Array, Generator, end_to_end
from ccdm_runner.errors import InputError, install_advice
from ccdm_runner.model.adapter import Driving, MemberAdapter, Writing
from ccdm_runner.model.calls import further_arguments
from ccdm_runner.model.declarations import listed_names
from ccdm_runner.model.inputs.series import Inputs
from ccdm_runner.simulators.source import SimulatorSource, Values

Names = Sequence[str] | None
ByName = Mapping[str, Any] | None


def require_library(module: str, extra: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{extra}() needs the extra {extra}. {install_advice(extra)}\n({error})") from None


def nearest_names(name: str, known: Collection[str]) -> str:
    """A sentence with the names that were most likely meant."""
    by_lower_case = {one.lower(): one for one in known}
    near = difflib.get_close_matches(name.lower(), by_lower_case, n=3, cutoff=0.5)
    near += [one for one in by_lower_case if name.lower() in one and one not in near][:2]
    if near:
        return f"Did you mean {' or '.join(by_lower_case[one] for one in near)}?"
    return f"It has: {', '.join(list(known)[:12]) + ', ...' * (len(known) > 12) or 'none'}."


class Adapter(MemberAdapter):
    """A model's `simulator`: calling it makes one member."""

    takes_start_time = True

    def __init__(self, source: SimulatorSource, states: Names, start: ByName, noise: ByName, outputs: Names) -> None:
        self.source, self.start, self.noise = source, _by_name("start", start), _by_name("noise", noise)
        self.label, self.time_unit, self.other_writings = source.label, source.time_unit, source.other_writings
        chosen = listed_names("states", states)
        self.has_default_states, self.has_noise = chosen is None, bool(self.noise)
        self.states = tuple(source.default_states if chosen is None else chosen)
        outputs = listed_names("outputs", outputs) or []
        self.names = (*self.states, *(name for name in outputs if name not in self.states))
        for role, names in ("states", self.states), ("outputs", outputs), ("start", self.start), ("noise", self.noise):
            for name in names:
                if name not in source.variables:
                    nearest = nearest_names(name, source.variables)
                    raise InputError(f"{role} names {name}, which is no variable of {source.label}. {nearest}")
        if not self.names:
            raise InputError(f"{source.label} declares no states. Name its variables in states= or outputs=.")
        for name in self.states:
            if reason := source.variables[name].no_state:
                raise InputError(f"{name} cannot be a state: {reason}\nTo only read it, list it in outputs=.")
        for name in self.start:
            self._require_start(name)
        for name, size in self.noise.items():
            if name not in self.states:
                raise InputError(f"noise names {name}, which is not among the states: {', '.join(self.states)}.")
            self.noise[name] = size if callable(size) else self._flat("noise", name, size)
            if not (callable(size) or (self.noise[name] >= 0).all()):
                raise InputError(f"The noise of {name} is a standard deviation, and cannot be {size}.")

        #: The adapters that `_with_states` has made.
        self._extended: dict[tuple[str, ...], Adapter] = {}

    def _with_states(self, added: tuple[str, ...]) -> "Adapter":
        if added and added not in self._extended:
            extended = copy.copy(self)
            vars(extended).pop("_spans", None)
            extended.states, extended._extended = (*self.states, *added), {}
            extended.names = (*self.names, *(name for name in added if name not in self.names))
            self._extended[added] = extended
        return self._extended[added] if added else self

    @functools.cached_property
    def _spans(self) -> dict[str, slice]:
        return end_to_end({name: self.source.variables[name].size for name in self.names})

    def labels(self, driving: Driving) -> list[tuple[str, str]]:
        sizes = {name: self.source.variables[name].size for name in self._with_states(driving.added_states).names}
        return [(name, name if size == 1 else f"{name}[{i}]") for name, size in sizes.items() for i in range(size)]

    @property
    def variable_names(self) -> list[str]:
        """The model's `state_names`."""
        return [label for _, label in self.labels(Driving())]

    @property
    def is_random(self) -> bool:
        return self.has_noise or any(map(_is_drawn, self.start.values()))

    def uncorrected(self) -> dict[str, bool]:
        variables = self.source.variables
        states = {variables[name].alias_of or name for name in self.states}
        drawn = [name for name, given in self.start.items() if _is_drawn(given)]
        names = dict.fromkeys(variables[name].alias_of or name for name in (*drawn, *self.source.remembered))
        return {name: not variables[name].no_state for name in names if name not in states}

    def longest_step(self, interval: float, driving: Driving) -> float | None:
        return self.source.longest_step(interval, driving)

    def __call__(
        self,
        rng: Generator,
        parameters: Mapping[str, Any] | None = None,
        inputs: Inputs | None = None,
        start_time: float | None = None,
        driving: Driving | None = None,
    ) -> "Member":
        parameters, variables, driving = parameters or {}, self.source.variables, driving or Driving()
        values = {}
        for name in filter(variables.__contains__, parameters):
            if name in self.start:
                raise InputError(f"{name} is both a parameter and in start=. Leave it out of one.")
            self._require_start(name)
            values[name] = self._flat("parameter", name, parameters[name])
        for name, given in self.start.items():
            values[name] = self._flat("start", name, _drawn(given, variables[name].size, rng, parameters))
        kind = WritableMember if self.states and driving.writing is not Writing.NEVER else Member
        time = self.source.start_time if start_time is None else start_time
        return kind(self._with_states(driving.added_states), driving, time, values, parameters, inputs)

    def unused(self, argument: str, names: Collection[str]) -> dict[str, str]:
        functions = filter(callable, [*self.start.values(), *self.noise.values()])
        if argument == "parameters" and any(argument in further_arguments(function, 1) for function in functions):
            return {}
        known = self.source.variables
        hint = f"{self.source.label} has no variable of that name."
        return {name: f"{hint} {nearest_names(name, known)}" for name in names if name not in known}

    @property
    def warnings(self) -> list[str]:
        """Those that hold for any run that drives the simulator in the usual way."""
        return self.warnings_for(self.source.start_time, True, Driving())

    def warnings_for(self, time: float, is_stated: bool, driving: Driving) -> list[str]:
        extended = self._with_states(driving.added_states)
        found = self.source.warnings(extended.states, extended.names, driving)
        if is_stated or time <= (own := self.source.start_time) or set(self.states) <= set(self.start):
            return found
        return [
            *found,
            f"{self.source.label} starts at time {own:g}, but the model has no t0, so its start was "
            f"moved to the first observation's time, {time:g}. Give the model t0 = {own:g}, "
            f"or t0 = {time:g} if that is meant.",
        ]

    def inputs_at(self, inputs: Inputs | None, time: float) -> Values:
        values = {}
        for name in filter(self.source.variables.__contains__, inputs or ()):
            if reason := self.source.variables[name].no_input:
                raise InputError(f"{name} cannot be an input: {reason}")
            assert inputs
            values[name] = self._flat("input", name, inputs[name].at(time))
        return values

    def stretches(self, inputs: Inputs | None, t0: float, t1: float) -> Iterator[tuple[float, float, Values]]:
        """The interval, cut wherever an input changes. Each holds its value until its next row."""
        driving = [inputs[name] for name in inputs if name in self.source.variables] if inputs else []
        # A row that is the interval's end but for rounding would leave a step too short for a solver.
        margin = 1e-9 * (t1 - t0)
        changes = {time for one in driving for time in one.between(t0, t1)[0].tolist() if margin < time - t0}
        for first, last in pairwise([t0, *sorted(time for time in changes if margin < t1 - time), t1]):
            yield first, last, self.inputs_at(inputs, first)

    def with_noise(self, numbers: Array, rng: Generator, interval: float, parameters: Mapping[str, Any]) -> Values:
        """The variables of `noise`, whose numbers are given one after another, after an interval's process noise."""
        disturbed, first = {}, 0
        for name, size in self.noise.items():
            if callable(size):
                drawn = self._flat("noise", name, _called(size, parameters, rng, interval))
            else:
                drawn = size * math.sqrt(interval) * rng.standard_normal(len(size))
            disturbed[name] = numbers[first : (first := first + len(drawn))] + drawn
        return disturbed

    def split_states(self, numbers: Array) -> Values:
        """The states among the numbers (d,) that a member reads."""
        return {name: numbers[self._spans[name]] for name in self.states}

    def _require_start(self, name: str) -> None:
        if reason := self.source.variables[name].no_start:
            raise InputError(f"{name} cannot be set in {self.source.label}: {reason}")

    def _flat(self, role: str, name: str, given: Any) -> Array:
        size = self.source.variables[name].size
        if size == 1 and isinstance(given, float):
            return np.array([given])
        try:
            numbers = np.asarray(given)
            if numbers.dtype.kind in "biuf" and numbers.size in (1, size):
                return np.full(size, numbers.ravel(), dtype=float)
        except ValueError:
            pass
        expected = "a number" if size == 1 else f"one number or {size}"
        raise InputError(f"The {role} of {name} must be {expected}, but is {str(given)[:100]}.")


class Member:
    def __init__(
        self,
        adapter: Adapter,
        driving: Driving,
        time: float,
        start: Values,
        parameters: Mapping[str, Any],
        inputs: Inputs | None,
    ) -> None:
        self._adapter, self._driving, self._parameters, self._inputs = adapter, driving, parameters, inputs
        #: Until the first step.
        self._start: Values | None = start
        self._open(time, start)

    def _open(self, time: float, start: Values) -> None:
        inputs = self._adapter.inputs_at(self._inputs, time)
        self._instance = self._adapter.source.open(time, start | inputs, self._driving)
        self._time = time

    def advance(self, t0: float, t1: float, rng: Generator, inputs: Inputs | None = None) -> None:
        adapter = self._adapter
        if not math.isclose(t0, self._time, rel_tol=1e-12):
            if self._start is None:
                raise ValueError(f"The member is at time {self._time:g}, and cannot go on from {t0:g}.")
            # Whoever made it did not say when it starts.
            self._instance.close()
            self._open(t0, self._start)
        self._start = None
        inputs = self._inputs if inputs is None else inputs
        for first, last, held in adapter.stretches(inputs, t0, t1):
            self._instance.advance(first, last, held)
        self._time = t1
        # An output may depend directly on an input, and must then show the row of its own time.
        if present := adapter.inputs_at(inputs, t1):
            self._instance.hold(present)
        if adapter.has_noise and not self._driving.is_trial:
            numbers = self._instance.get(tuple(adapter.noise))
            self._instance.set(adapter.with_noise(numbers, rng, t1 - t0, self._parameters))

    def read(self) -> Array:
        return self._instance.get(self._adapter.names)

    def close(self) -> None:
        self._instance.close()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Member":
        """The instance's own copy, which raises if it has none. All else is shared."""
        copied = object.__new__(type(self))
        vars(copied).update(vars(self), _instance=self._instance.copy())
        return copied


class WritableMember(Member):
    def write(self, values: Array) -> None:
        states = self._adapter.split_states(np.asarray(values, dtype=float))
        self._instance.set(states)
        if self._start is not None:
            self._start = self._start | states


def _by_name(role: str, given: ByName) -> dict[str, Any]:
    if given is not None and not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        raise InputError(f'{role} must be a dict by the name of a variable, such as {{"level": 0.5}}, not {given!r}.')
    return dict(given or {})


def _is_drawn(given: Any) -> bool:
    return callable(given) or hasattr(given, "rvs") or hasattr(given, "icdf")


def _drawn(given: Any, size: int, rng: Generator, parameters: Mapping[str, Any]) -> Any:
    """A distribution of one number is drawn from anew for each entry of an array."""
    if hasattr(given, "rvs") or hasattr(given, "icdf"):

        def draw(*shape: int) -> Any:
            is_frozen = hasattr(given, "rvs")
            return given.rvs(*shape, random_state=rng) if is_frozen else given.sample(*shape, rng=rng)

        first = draw()
        return draw(size) if size > 1 == np.size(first) else first
    return _called(given, parameters, rng) if callable(given) else given


def _called(function: Callable[..., Any], parameters: Mapping[str, Any], *arguments: Any) -> Any:
    if "parameters" in further_arguments(function, len(arguments)):
        return function(*arguments, parameters=parameters)
    return function(*arguments)
