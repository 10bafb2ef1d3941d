"""The fallback observation model, for noise of any form, such as counts or a clipped sensor. It needs only draws."""

from functools import cached_property

from ccdm_runner.arrays import Array
from ccdm_runner.numerics.histogram_density import log_densities
from ccdm_runner.observation.kernel_likelihood import kernel_log_likelihood
from ccdm_runner.observation.protocol import ObservationModel
from ccdm_runner.observation.sampler import Sampler

# The likelihood is evaluated at new states only if the budget allows this many draws for each. Fewer are too noisy.
FEWEST_REPEATS = 12


class Drawn(ObservationModel):
    """Estimates each member's likelihood by a kernel density of its own draws.

    The kernels widen until they reach the observed value. That gives usable weights for an update, but not the true
    density, so `forecast_log_density` uses a histogram estimate instead.
    """

    is_smoothed = True

    def __init__(self, sampler: Sampler) -> None:
        super().__init__(sampler)
        #: (count, n, q): `count` draws of the q observed components for each of the n forecast members.
        self.repeats = sampler.repeats(sampler.members)

    def forecast_log_likelihood(self) -> Array:
        return self._of_forecast

    def log_likelihood(self, x: Array) -> Array:
        return kernel_log_likelihood(self.sampler.repeats(x), self.sampler.observation.values)

    def affords(self, calls: int) -> bool:
        return self.sampler.affords(FEWEST_REPEATS * calls)

    def forecast_log_density(self) -> Array:
        return log_densities(self.repeats, self.sampler.observation.values)

    @cached_property
    def _of_forecast(self) -> Array:
        return kernel_log_likelihood(self.repeats, self.sampler.observation.values)
