"""The paper's closed-form conditional diffusion filter."""

from dataclasses import dataclass
from typing import ClassVar

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.diffusion.samplers import ODE_SAMPLERS
from ccdm_runner.diffusion.update import check_settings, diffusion_update
from ccdm_runner.filters.protocol import Memory, SearchSpace, Update
from ccdm_runner.observation.row import Observation


@dataclass(frozen=True)
class CCDM:
    """The paper's closed-form conditional diffusion filter. Its settings are those of `condition`.

    Example:
        >>> from ccdm_runner.filters import CCDM
        >>> CCDM(sigma_x=0.1, sigma_y=0.25, sampler="exact").needs
        ()
    """

    sigma_x: float | str = "auto"
    sigma_y: float | str = "auto"
    sampler: str = "ode"
    needs: ClassVar[tuple[str, ...]] = ()
    search: ClassVar[SearchSpace] = {
        "sigma_x": (0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3),
        "sigma_y": (0.05, 0.1, 0.25, 0.5, 0.75, 1.0, 1.5),
    }

    def __post_init__(self) -> None:
        check_settings(self.sigma_x, self.sigma_y, self.sampler, prefix="filter.")

    def workspace(self, n: int, d: int, p: int) -> int:
        # The solver keeps its seven stages, and the score has working copies.
        return 20 * n * d if self.sampler in ODE_SAMPLERS else 0

    def update(self, members: Array, observation: Observation, memory: Memory, rng: Generator) -> Update:
        pairs = members, observation.predicted
        return Update(*diffusion_update(*pairs, observation.values, self.sigma_x, self.sigma_y, self.sampler, rng))
