"""What a filter is."""

from typing import ClassVar, NamedTuple, Protocol

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.errors import InputError
from ccdm_runner.model.coordinates import has_coordinates
from ccdm_runner.model.definition import Model
from ccdm_runner.observation.row import Observation
from ccdm_runner.propagation.trajectories import Trajectories
from ccdm_runner.support import catalogue
from ccdm_runner.support.filter_memory import Memory as Memory

#: A filter whose members are not equally likely keeps their weights (n,), which sum to 1, under this key of its memory.
WEIGHTS = "weights"
#: A weight is never 0, so that its logarithm is finite and a group of such members still has a mean.
LEAST_WEIGHT = 1e-200
#: A filter that resamples whole members leaves their indices (n,) under this key. The loop takes them out again.
ANCESTORS = "ancestors"
#: The detail that holds a cycle's route, as its index in these names. Checkpoints store the index, so new ones go last.
ROUTE = "route_index"
ROUTES = (
    *("kalman", "pooled_kalman", "local_kalman", "field_kalman"),
    *("weights", "tempered_weights", "kernel_mixture", "resimulation"),
)
#: The values that `ccdm-tune` tries for each setting.
SearchSpace = dict[str, tuple[float, ...]]


class Update(NamedTuple):
    #: (n, d), equally weighted unless the memory holds `WEIGHTS`.
    members: Array
    #: Numbers for the cycle's row of metrics, such as `ess`.
    details: dict[str, float]


class Filter(Protocol):
    """A frozen dataclass of settings, whose fields are the keys of its YAML file.

    It may also have `search`, a `SearchSpace`, and `workspace(n, d, p)`, the count of numbers that an
    update holds beyond a few copies of the ensemble. One that uses a model's coordinates has `local_workspace`, the
    same count with them. Its `version`, 1 by default, goes up when its numbers change, so that stored runs of the
    earlier method are not mixed with new ones. With `uses_draws = False` it says that it never looks at
    `observation.predicted`.
    """

    #: The optional attributes of `Model` that the filter uses.
    needs: ClassVar[tuple[str, ...]]

    def update(self, members: Array, observation: Observation, memory: Memory, rng: Generator) -> Update:
        """Condition the forecast `members` (n, d), left unchanged, on the observation."""


class LooksBack(Protocol):
    """A filter that simulates earlier intervals again. The loop keeps trajectories only if it `looks_back`."""

    @property
    def looks_back(self) -> bool: ...

    def update(
        self, members: Array, observation: Observation, memory: Memory, rng: Generator, past: Trajectories
    ) -> Update:
        """As a `Filter`'s. It must also update the segments of `past` that it keeps, and forget the others."""


def require_offered(filter: Filter, model: Model) -> None:
    """Refuse a filter that needs what the model does not offer, and name those that would work."""

    def lacking(needs: tuple[str, ...]) -> list[str]:
        has_substitute = {"distance": has_coordinates(model), "noise_covariance": model.observation_noise is not None}
        return [need for need in needs if getattr(model, need) is None and not has_substitute.get(need)]

    if missing := lacking(filter.needs):
        classes = {name: catalogue.find_class("filter", name) for name in catalogue.names("filter")}
        name = next((name for name, kind in classes.items() if isinstance(filter, kind)), type(filter).__name__)
        usable = [name for name, kind in classes.items() if not lacking(kind.needs)]
        instead = " state_coordinates and observed_coordinates serve in place of distance." * ("distance" in missing)
        instead += " Without filter.radius it needs none of them." * (name == "ccdm")
        raise InputError(
            f"filter={name} needs the model's {' and '.join(missing)}, which this model does not offer.{instead}\n"
            f"Filters that work with it: {', '.join(usable)}."
        )
