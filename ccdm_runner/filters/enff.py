"""The ensemble flow filter (Transue, Chen, Takao and Wang, arXiv:2508.13313), with its filtering-to-predictive flow.

Each member has a straight path from its last analysis a_i at t = 0 to its forecast f_i at t = 1.

1. Start each member at its last analysis, plus noise of standard deviation sigma.
2. Take as its velocity v the mean of all the f_i - a_i, weighted by N(x; t f_i + (1 - t) a_i, sigma² I).
3. Add the localised guidance: a constant times the gradient of the log-likelihood at the predicted end, x + (1 - t) v.
4. Integrate to t = 1 by Euler's method.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.diffusion.score import kernel_means
from ccdm_runner.filters.gradient import LikelihoodGradient
from ccdm_runner.filters.protocol import Memory, SearchSpace, Update
from ccdm_runner.observation.row import Observation
from ccdm_runner.support.validation import require_integer, require_number

#: The key of the memory that holds the members (n, d) after the last update.
LAST_ANALYSIS = "last_analysis"


@dataclass(frozen=True)
class EnFF:
    """The ensemble flow filter of Transue, Chen, Takao and Wang. Its defaults suit `experiment=l96_ensf`.

    `sigma` is the width of the paths, in the states' own units. `guidance` multiplies the gradient of the
    log-likelihood, and so takes the place of the forecast's variance. The flow is followed in `steps` steps.

    Example:
        >>> from ccdm_runner.filters import EnFF
        >>> EnFF(sigma=0.1, guidance=2).needs
        ('observe_mean', 'noise_covariance')
    """

    sigma: float = 0.01
    guidance: float = 0.02
    steps: int = 10
    needs: ClassVar[tuple[str, ...]] = ("observe_mean", "noise_covariance")
    search: ClassVar[SearchSpace] = {
        "sigma": (0.001, 0.01, 0.1, 0.4, 1.0),
        "guidance": (0.005, 0.02, 0.1, 0.5, 2.0, 5.0),
    }

    def __post_init__(self) -> None:
        require_number("filter.sigma", self.sigma, above=0)
        require_number("filter.guidance", self.guidance, minimum=0)
        require_integer("filter.steps", self.steps, 1)

    def update(self, members: Array, observation: Observation, memory: Memory, rng: Generator) -> Update:
        # Before the first update there is no analysis, so the paths stand still at the forecast.
        starts = memory.get(LAST_ANALYSIS, members)
        displacements = members - starts
        x = starts + self.sigma * rng.standard_normal(members.shape)
        gradient = LikelihoodGradient(observation, members, rng)
        for t in (np.arange(self.steps) / self.steps).tolist():
            velocity = kernel_means(x, starts + t * displacements, self.sigma**2, displacements)
            x = x + (velocity + self.guidance * gradient(x + (1 - t) * velocity)) / self.steps
        memory[LAST_ANALYSIS] = x.copy()
        return Update(x, {})
