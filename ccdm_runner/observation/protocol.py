"""What an observation model offers."""

from abc import ABC, abstractmethod
from typing import Protocol

from ccdm_runner.arrays import Array
from ccdm_runner.observation.sampler import Sampler


class ObservationModel(ABC):
    """The likelihood of one row. It is made for the forecast's members, and can be asked about other states."""

    #: Whether the likelihood is so smoothed that its mean over the members is no density of the row.
    is_smoothed = False

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler

    @abstractmethod
    def forecast_log_likelihood(self) -> Array:
        """(n,), of the forecast's members. It is worked out only once."""

    @abstractmethod
    def log_likelihood(self, x: Array) -> Array:
        """(n,), of other states (n, d)."""

    @abstractmethod
    def affords(self, calls: int) -> bool:
        """Whether the budget of draws allows so many more evaluations."""

    def log_constant(self) -> float:
        """What a log-likelihood lacks of being the row's log density. Finding out may take draws."""
        return 0.0

    def forecast_log_density(self) -> Array:
        """(n,): the row's log density for each of the forecast's members."""
        return self.forecast_log_likelihood() + self.log_constant()

    def gaussian_form(self) -> "GaussianForm | None":
        """The same model as a function plus Gaussian noise, if it is one. Finding out may take draws."""
        return None


class MisfitModel(Protocol):
    """A row as the Kalman algebra wants it: 0 = misfit + N(0, I), for the state that is true.

    A misfit (n, m) is each state's noise-free observation less the real one, in units of the noise.
    """

    forecast_misfit: Array
    #: Where each of the m features is kept in running averages: j for component j, or p + j for the size of its noise.
    slots: Array
    #: The row's log density at a misfit of 0, or NaN if the misfit gives no density.
    log_peak: float

    def misfit(self, x: Array) -> Array: ...

    def affords(self, calls: int) -> bool:
        """Whether the misfit of other states can be had exactly, so many more times."""


class GaussianForm(MisfitModel, Protocol):
    """A misfit that is exact, and so gives the likelihood too."""

    def forecast_log_likelihood(self) -> Array: ...
