"""Records which parameters a model reads. A change in one that only the measurement reads needs no new simulation."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from ccdm_runner.model.adapter import adapter_of
from ccdm_runner.model.binding import MEASURING
from ccdm_runner.model.definition import Model


class ParameterReads:
    """Pass this as a `Stack`'s `wrap_parameters` to record the reads of the simulator and of the measurement."""

    def __init__(self) -> None:
        self._by_simulator, self.by_measurement = set[str](), set[str]()

    def __call__(self, values: dict[str, Any], function: str) -> dict[str, Any]:
        return ReadRecordingDict(values, self.by_measurement if function in MEASURING else self._by_simulator)

    def by_simulator(self, model: Model, names: Collection[str]) -> set[str]:
        """Those of the names that the simulator reads. An adapter receives all parameters, so it is asked instead."""
        if adapter := adapter_of(model):
            return set(names) - set(adapter.unused("parameters", list(names)))
        return self._by_simulator.intersection(names)


class ReadRecordingDict(dict[str, Any]):
    """A dict that adds each key that is looked up to `read`. Methods that expose all values count as reading all."""

    def __init__(self, values: Mapping[str, Any], read: set[str]) -> None:
        super().__init__(values)
        self._read = read

    def __getitem__(self, name: str) -> Any:
        self._read.add(name)
        return super().__getitem__(name)

    def __iter__(self) -> Iterator[str]:
        # Overriding this disables dict's fast path, so that `dict(self)` and `**self` go through `__getitem__`.
        return super().__iter__()

    def get(self, name: str, default: Any = None) -> Any:
        self._read.add(name)
        return super().get(name, default)

    def pop(self, name: str, *default: Any) -> Any:
        self._read.add(name)
        return super().pop(name, *default)

    def setdefault(self, name: str, default: Any = None) -> Any:
        self._read.add(name)
        return super().setdefault(name, default)

    def copy(self) -> dict[str, Any]:
        return {name: self[name] for name in self}

    def values(self) -> Any:
        return self.copy().values()

    def items(self) -> Any:
        return self.copy().items()

    def __repr__(self) -> str:
        return repr(self.copy())

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return dict, (self.copy(),)
