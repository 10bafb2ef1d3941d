"""Independent first-order autoregressions: simple states for studying awkward observation noise."""

from dataclasses import dataclass

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.support.validation import require_number


@dataclass(frozen=True)
class AR1:
    persistence: float

    def __post_init__(self) -> None:
        require_number("system.persistence", self.persistence, minimum=0)

    def check_dimension(self, d: int) -> None:
        """Any number of states will do."""

    def centre(self, d: int) -> Array:
        return np.zeros(d)

    def advance(self, x: Array, duration: float) -> Array:
        return self.persistence**duration * x
