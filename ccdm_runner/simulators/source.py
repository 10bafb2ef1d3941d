"""What `fmu`, `sbml` and `bmi` each supply to `adapter.py`: a simulator's variables, and running instances of it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ccdm_runner.arrays import Array
from ccdm_runner.model.adapter import Driving, Writing

#: Flat arrays, by the name of their variable.
Values = dict[str, Array]

_SECONDS_IN = {
    name: seconds
    for seconds, names in {
        1e-3: "ms millisecond",
        1.0: "s sec second",
        60.0: "min minute",
        3600.0: "h hr hour",
        86_400.0: "d day",
        604_800.0: "wk week",
        31_557_600.0: "a y yr year",
    }.items()
    for name in names.split()
}


class Variable(NamedTuple):
    size: int = 1
    #: Why it cannot be set at the start, by a filter, or as an input. Empty if it can.
    no_start: str = ""
    no_state: str = ""
    no_input: str = ""
    #: The variable that it is another name for, if any.
    alias_of: str = ""


class Instance(Protocol):
    """One running copy of a simulator."""

    def get(self, names: tuple[str, ...]) -> Array:
        """The variables' numbers, one after another."""

    def set(self, states: Values) -> None:
        """Change states at the present time, so that the outputs follow if the simulator allows."""

    def hold(self, inputs: Values) -> None:
        """Give the inputs these values from the present time on."""

    def advance(self, t0: float, t1: float, inputs: Values) -> None:
        """With the inputs held at these values."""

    def copy(self) -> "Instance":
        """Raises `TypeError` if the simulator cannot be copied exactly."""

    def close(self) -> None: ...


class SimulatorSource(ABC):
    #: As messages call it, such as `tank.fmu`.
    label: str
    #: The time that the simulator's own start values are for.
    start_time: float
    #: The length in seconds of its unit of time, if it declares one.
    time_unit: float | None
    variables: dict[str, Variable]
    default_states: list[str]
    #: The variables that keep a value of their own from step to step, which may therefore be uncertain.
    remembered: Sequence[str]
    #: What to try, in order, if the usual way to write changes the simulator's path.
    other_writings: tuple[Writing, ...] = (Writing.NEVER,)

    @abstractmethod
    def open(self, time: float, values: Values, driving: Driving) -> Instance:
        """An instance at this time, with these start values, parameters and inputs."""

    def longest_step(self, interval: float, driving: Driving) -> float | None:
        """The communication step in such an interval, or None if the user has no say in it."""
        return None

    def warnings(self, states: tuple[str, ...], read: tuple[str, ...], driving: Driving) -> list[str]:
        """What the simulator's description says against writing these states and reading these variables."""
        return []


def changes(new: Values, old: Values) -> Values:
    return {name: value for name, value in new.items() if name not in old or value.tolist() != old[name].tolist()}


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time, or None if the text names none.

    >>> seconds_in("s"), seconds_in("Hours since 2020-01-01"), seconds_in("none")
    (1.0, 3600.0, None)
    """
    name = unit.strip().lower().partition(" since ")[0]
    return _SECONDS_IN.get(name) or _SECONDS_IN.get(name.removesuffix("s"))
