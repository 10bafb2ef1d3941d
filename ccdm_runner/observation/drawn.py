"""An observation model of any form, such as counts or a clipped sensor, known only by each member's draws."""

from functools import cached_property

from ccdm_runner.arrays import Array
from ccdm_runner.numerics.histogram_density import log_densities
from ccdm_runner.observation.kernel_likelihood import kernel_log_likelihood
from ccdm_runner.observation.protocol import ObservationModel
from ccdm_runner.observation.sampler import Sampler

# A likelihood needs at least this many draws for each member.
FEWEST_REPEATS = 12


class Drawn(ObservationModel):
    """Its likelihood has kernels that widen until they reach the value. That serves an update, but is no density."""

    is_smoothed = True

    def __init__(self, sampler: Sampler) -> None:
        super().__init__(sampler)
        #: (count, n, q), for the forecast's members.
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
