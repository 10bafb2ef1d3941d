"""Gaussian noise."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.errors import InputError
from ccdm_runner.noise.base import Argument, GaussianNoise, total_scale


@dataclass(frozen=True, repr=False)
class Normal(GaussianNoise):
    """A value is Gaussian, with mean m and variance sd² + (relative × m)².

    With `correlation_time`, the standardised errors of one column at two times have the correlation
    exp(−|Δt| / that time), in the model's unit of time.

    Example:
        >>> from ccdm_runner.noise import Normal
        >>> Normal("sigma", correlation_time="tau")
        Normal(sd='sigma', correlation_time='tau')
    """

    sd: Argument = 0
    relative: Argument = 0
    correlation_time: Argument = None
    may_be_zero: ClassVar[tuple[str, ...]] = ("sd", "relative")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sd == 0 and self.relative == 0:
            raise InputError("Normal needs sd or relative above 0, as in Normal(0.5) or Normal(relative=0.1).")

    def deviation(self, mean: Array) -> Array:
        return total_scale(self.sd, self.relative, mean)

    def standardised(self, values: Array, mean: Array) -> Array:
        return (values - mean) / self.deviation(mean)

    def log_scale(self, values: Array, mean: Array) -> Array:
        return np.log(self.deviation(mean))

    def value_at(self, errors: Array, mean: Array) -> Array:
        return mean + self.deviation(mean) * errors

    def narrowed(self, factor: Array, mean: Array) -> "Normal":
        return Normal.of_arrays(sd=factor * self.deviation(mean), relative=0)

    def moments(self, mean: Array) -> tuple[Array, Array]:
        return mean, np.square(self.deviation(mean))
