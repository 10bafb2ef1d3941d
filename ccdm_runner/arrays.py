"""The array types, and the random streams that make every run repeatable."""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Generator = np.random.Generator


class Stream(IntEnum):
    """What a generator is for. Renumbering these changes every result."""

    TRUTH = 0
    TRUE_OBSERVATION = 1
    FORECAST = 2
    UPDATE = 3
    REFERENCE = 4
    TRIAL = 5


def generator(seed: int, stream: Stream, *position: int) -> Generator:
    """The generator for one purpose at one position, such as a cycle and a batch.

    Nothing depends on what was drawn before, so a resumed or parallel run repeats a serial one.
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *position)))
