"""What a run carries from one cycle to the next, and typed records that live in it."""

from typing import Any, Generic, TypeVar

import numpy as np

from ccdm_runner.arrays import Array

#: It holds only arrays, so that a checkpoint needs no pickle. Its keys are part of the checkpoint format.
Memory = dict[str, Array]

Value = TypeVar("Value")


class Record:
    """A typed view of some of the memory's entries. Reading and assigning its `Stored` fields goes to the memory."""

    def __init__(self, memory: Memory, prefix: str = "") -> None:
        self.memory, self.prefix = memory, prefix


class Stored(Generic[Value]):
    """A field of a `Record`, under `key`. It has the type of its `default`: a number, a flag or a tuple of them.

    A default of None makes it an array, and assigning None removes that.
    """

    def __init__(self, key: str, default: Value) -> None:
        self._key, self._default = key, default

    def __get__(self, record: Record, owner: type | None = None) -> Value:
        stored: Any = record.memory.get(record.prefix + self._key)
        if stored is None or self._default is None:
            return self._default if stored is None else stored
        kind: Any = type(self._default)
        # An earlier release may have stored more of a tuple than is still used.
        return kind(*stored.tolist()[: len(kind._fields)]) if stored.ndim else kind(stored)

    def __set__(self, record: Record, value: Value) -> None:
        if value is None:
            record.memory.pop(record.prefix + self._key, None)
        else:
            record.memory[record.prefix + self._key] = np.asarray(value)


def stored_array(key: str) -> Stored[Array | None]:
    return Stored(key, None)
