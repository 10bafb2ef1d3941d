"""The paper's bootstrap particle filter: the true likelihood, and multinomial resampling in every cycle."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.filters.protocol import ANCESTORS, Memory, Update
from ccdm_runner.observation.row import Observation
from ccdm_runner.weights import reweighted


@dataclass(frozen=True)
class SIR:
    """The paper's particle baseline: it weighs the members by the likelihood, and resamples them in every cycle.

    Example:
        >>> from ccdm_runner.filters import SIR
        >>> SIR().needs
        ('log_likelihood',)
    """

    needs: ClassVar[tuple[str, ...]] = ("log_likelihood",)

    def update(self, members: Array, observation: Observation, memory: Memory, rng: Generator) -> Update:
        weights, _, size = reweighted(None, observation.log_likelihood(members))
        memory[ANCESTORS] = np.arange(len(members)).repeat(rng.multinomial(len(members), weights))
        return Update(members[memory[ANCESTORS]], {"ess": size})
