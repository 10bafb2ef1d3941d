"""What `fmu`, `sbml` and `bmi` have in common: members made of a simulator's named variables.

Each of them supplies a `SimulatorSource`, which describes the variables and opens `Instance`s. The rest is here: the
checks of the names, the random start, the noise, and the parameters and inputs.
"""

import difflib
import functools
import importlib
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from ccdm_runner.arrays import Array, Generator, end_to_end
from ccdm_runner.errors import InputError, install_advice
from ccdm_runner.model.adapter import SimulatorAdapter
from ccdm_runner.model.calls import further_arguments
from ccdm_runner.model.declarations import listed_names
from ccdm_runner.model.inputs.series import Inputs

#: Flat arrays, by the name of their variable.
Values = dict[str, Array]
Names = Sequence[str] | None
ByName = Mapping[str, Any] | None


class Variable(NamedTuple):
    size: int = 1
    #: Why it cannot be set at the start, by a filter, or as an input. Empty if it can.
    no_start: str = ""
    no_state: str = ""
    no_input: str = ""


class Instance(Protocol):
    """One running copy of a simulator."""

    def get(self, names: tuple[str, ...]) -> Array:
        """The variables' numbers, one after another."""

    def set(self, states: Values) -> None:
        """Change states at the present time, so that the outputs follow if the simulator allows."""

    def advance(self, t0: float, t1: float, inputs: Values) -> None:
        """With the inputs held at these values."""

    def copy(self) -> "Instance":
        """Raises `TypeError` if the simulator cannot be copied exactly."""

    def close(self) -> None: ...


class SimulatorSource(Protocol):
    #: As messages call it, such as `tank.fmu`.
    label: str
    #: The time that the simulator's own start values are for.
    start_time: float
    variables: dict[str, Variable]
    default_states: list[str]

    def open(self, time: float, values: Values, inputs: Values) -> Instance:
        """An instance at this time, with these start values and parameters."""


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


class Adapter(SimulatorAdapter):
    """A model's `simulator`: calling it makes one member."""

    takes_start_time = True

    def __init__(self, source: SimulatorSource, states: Names, start: ByName, noise: ByName, outputs: Names) -> None:
        self.source, self.start, self.noise = source, _by_name("start", start), _by_name("noise", noise)
        self.warnings: list[str] = []
        chosen = listed_names("states", states)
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

    @functools.cached_property
    def _state_spans(self) -> dict[str, slice]:
        return end_to_end({name: self.source.variables[name].size for name in self.states})

    @functools.cached_property
    def variable_names(self) -> list[str]:
        """The model's `state_names`."""
        sizes = {name: self.source.variables[name].size for name in self.names}
        return [name if size == 1 else f"{name}[{i}]" for name, size in sizes.items() for i in range(size)]

    @property
    def is_random(self) -> bool:
        return bool(self.noise) or any(map(_is_drawn, self.start.values()))

    @property
    def restarts_on_write(self) -> bool:
        return getattr(self.source, "restarts_on_write", False)

    def __call__(
        self,
        rng: Generator,
        parameters: Mapping[str, Any] | None = None,
        inputs: Inputs | None = None,
        start_time: float | None = None,
    ) -> "Member":
        parameters, variables = parameters or {}, self.source.variables
        values = {}
        for name in filter(variables.__contains__, parameters):
            if name in self.start:
                raise InputError(f"{name} is both a parameter and in start=. Leave it out of one.")
            self._require_start(name)
            values[name] = self._flat("parameter", name, parameters[name])
        for name, given in self.start.items():
            values[name] = self._flat("start", name, _drawn(given, variables[name].size, rng, parameters))
        kind = WritableMember if self.states else Member
        return kind(self, self.source.start_time if start_time is None else start_time, values, parameters, inputs)

    def unused(self, argument: str, names: Collection[str]) -> dict[str, str]:
        functions = filter(callable, [*self.start.values(), *self.noise.values()])
        if argument == "parameters" and any(argument in further_arguments(function, 1) for function in functions):
            return {}
        known = self.source.variables
        hint = f"{self.source.label} has no variable of that name."
        return {name: f"{hint} {nearest_names(name, known)}" for name in names if name not in known}

    def warnings_for(self, time: float, is_stated: bool) -> list[str]:
        """For a run that starts at this time, which may not be the one that the simulator's start values are for."""
        if is_stated or time <= (own := self.source.start_time) or set(self.states) <= set(self.start):
            return self.warnings
        return [
            *self.warnings,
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

    def drawn_noise(self, rng: Generator, interval: float, parameters: Mapping[str, Any]) -> Values:
        drawn = {}
        for name, size in self.noise.items():
            if callable(size):
                drawn[name] = self._flat("noise", name, _called(size, parameters, rng, interval))
            else:
                drawn[name] = size * math.sqrt(interval) * rng.standard_normal(len(size))
        return drawn

    def split_states(self, numbers: Array) -> Values:
        return {name: numbers[span] for name, span in self._state_spans.items()}

    def _require_start(self, name: str) -> None:
        if reason := self.source.variables[name].no_start:
            raise InputError(f"{name} cannot be set in {self.source.label}: {reason}")

    def _flat(self, role: str, name: str, given: Any) -> Array:
        size = self.source.variables[name].size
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
        self, adapter: Adapter, time: float, start: Values, parameters: Mapping[str, Any], inputs: Inputs | None
    ) -> None:
        self._adapter, self._parameters, self._inputs = adapter, parameters, inputs
        #: Until the first step.
        self._start: Values | None = start
        self._open(time, start)

    def _open(self, time: float, start: Values) -> None:
        self._instance = self._adapter.source.open(time, start, self._adapter.inputs_at(self._inputs, time))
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
        for first, last, held in adapter.stretches(self._inputs if inputs is None else inputs, t0, t1):
            self._instance.advance(first, last, held)
        self._time = t1
        if adapter.noise:
            states = adapter.split_states(self._instance.get(adapter.states))
            noise = adapter.drawn_noise(rng, t1 - t0, self._parameters)
            self._instance.set({name: states[name] + noise[name] for name in noise})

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
