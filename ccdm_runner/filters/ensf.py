"""The ensemble score filter (Bao, Zhang and Zhang, arXiv:2309.00983).

A diffusion turns a forecast member x_i into N(alpha x_i, beta² I) at the time t, where
alpha = 1 - (1 - epsilon_alpha) t and beta² = epsilon_beta + (1 - epsilon_beta) t. The update runs it backwards:

1. Start each member from a standard normal draw at t = 1.
2. Take as its score that of its own forecast, -(x - alpha x_i) / beta², plus (1 - t) times the gradient of the
   log-likelihood.
3. Integrate the reverse stochastic differential equation to t = 0 by the Euler-Maruyama method.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.filters.gradient import LikelihoodGradient
from ccdm_runner.filters.protocol import Memory, SearchSpace, Update
from ccdm_runner.observation.row import Observation
from ccdm_runner.support.validation import require_integer, require_number

# The score is clipped to this, so that a sharp likelihood cannot make the explicit steps blow up.
LARGEST_SCORE = 1000.0


@dataclass(frozen=True)
class EnSF:
    """The ensemble score filter of Bao, Zhang and Zhang. Its defaults suit `experiment=l96_ensf`.

    The diffusion ends with the forecast scaled by `epsilon_alpha`, and starts with noise of variance `epsilon_beta`,
    in the states' own units. So the states should be of order 1 to 10. It is reversed in `steps` steps.

    Example:
        >>> from ccdm_runner.filters import EnSF
        >>> EnSF(epsilon_beta=0.1).needs
        ('observe_mean', 'noise_covariance')
    """

    epsilon_alpha: float = 0.5
    epsilon_beta: float = 0.025
    steps: int = 200
    needs: ClassVar[tuple[str, ...]] = ("observe_mean", "noise_covariance")
    search: ClassVar[SearchSpace] = {
        "epsilon_alpha": (0.03, 0.1, 0.5, 0.8),
        "epsilon_beta": (0.01, 0.025, 0.1, 0.3, 1.0),
    }

    def __post_init__(self) -> None:
        require_number("filter.epsilon_alpha", self.epsilon_alpha, above=0, maximum=1)
        require_number("filter.epsilon_beta", self.epsilon_beta, above=0, maximum=1)
        require_integer("filter.steps", self.steps, 1)

    def update(self, members: Array, observation: Observation, memory: Memory, rng: Generator) -> Update:
        x = rng.standard_normal(members.shape)
        gradient = LikelihoodGradient(observation, np.concatenate([members, x]), rng)
        dt = 1 / self.steps
        for t in np.linspace(1, dt, self.steps).tolist():
            alpha = 1 - (1 - self.epsilon_alpha) * t
            beta_squared = self.epsilon_beta + (1 - self.epsilon_beta) * t
            drift_rate = -(1 - self.epsilon_alpha) / alpha
            diffusion_squared = 1 - self.epsilon_beta - 2 * drift_rate * beta_squared
            score = (alpha * members - x) / beta_squared + (1 - t) * gradient(x)
            x = (1 - dt * drift_rate) * x + dt * diffusion_squared * score.clip(-LARGEST_SCORE, LARGEST_SCORE)
            x += rng.normal(0.0, math.sqrt(dt * diffusion_squared), x.shape)
        return Update(x, {})
