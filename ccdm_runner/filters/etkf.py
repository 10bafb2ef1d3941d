"""The ensemble transform Kalman filter, with a symmetric root and a random rotation (Sakov and Oke, 2008)."""

from dataclasses import dataclass

from ccdm_runner.arrays import Array, Generator, mean_row
from ccdm_runner.filters.gaussian import KalmanSettings, signal_and_innovation
from ccdm_runner.filters.protocol import Memory, Update
from ccdm_runner.numerics.kalman import global_analysis, rotate
from ccdm_runner.observation.row import Observation


@dataclass(frozen=True)
class ETKF(KalmanSettings):
    """A square-root Kalman filter, for Gaussian noise of known size.

    `inflation` multiplies each member's distance from the mean after the update.

    Example:
        >>> from ccdm_runner.filters import ETKF
        >>> ETKF(inflation=1.05).needs
        ('observe_mean', 'noise_covariance')
    """

    def update(self, members: Array, observation: Observation, memory: Memory, rng: Generator) -> Update:
        signal, innovation = signal_and_innovation(members, observation)
        mean = mean_row(members)
        gain, anomalies = global_analysis(members - mean, signal)
        return Update(mean + innovation @ gain + self.inflation * rotate(anomalies, rng), {})
