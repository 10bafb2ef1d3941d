"""The map of each component to [-1, 1], in which the bandwidths are measured."""

from typing import NamedTuple

import numpy as np

from ccdm_runner.arrays import Array


class Range(NamedTuple):
    """The centre and half-width (d,) of each component. A constant one maps to 0 and stays constant."""

    centre: Array
    half_width: Array

    @classmethod
    def of(cls, samples: Array) -> "Range":
        low, high = samples.min(axis=0), samples.max(axis=0)
        half_width = high / 2 - low / 2
        return cls(low + half_width, half_width)

    def to_unit(self, values: Array) -> Array:
        unit = values - self.centre
        unit /= np.where(self.half_width > 0, self.half_width, np.inf)
        return unit

    def from_unit(self, unit: Array) -> Array:
        values = unit * self.half_width
        values += self.centre
        return values
