"""The two problems of `make table-dimension`, each of which measures a filter's error at any d and N."""

import functools
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ccdm_runner import Model
from ccdm_runner.arrays import Array, Generator
from ccdm_runner.inference.saving import filter_version
from ccdm_runner.loop.cycle import Loop
from ccdm_runner.report.aggregate import Mean
from ccdm_runner.store import fingerprints
from ccdm_runner.support import catalogue
from studies.common import Study, winning_keys
from studies.problems.formulas import log_normal
from studies.problems.linear import kalman_update
from studies.stored import stored

Settings = dict[str, Any]
Grid = dict[str, tuple[float, ...]]

AUTOMATIC = {"sigma_x": "auto", "sigma_y": "auto"}
#: The settings that are not searched.
FILTERS: dict[str, Settings] = {
    "ccdm": {"name": "ccdm", "sampler": "exact", **AUTOMATIC},
    "sir": {"name": "sir"},
    "ccdm local": {"name": "ccdm", **AUTOMATIC},
    "ensf": {"name": "ensf", "steps": 25},
    "enff": {"name": "enff"},
    "letkf": {"name": "letkf"},
    "adaptive": {"name": "adaptive"},
}
# Settings are searched for each N at one d, and serve for every d. Beyond this N they are those of this N.
SEARCHED_STATES, MOST_SEARCHED_MEMBERS = 100, 100
SEARCH_SEEDS = range(1000, 1002)


class Measured(NamedTuple):
    #: Over the seeds. Where a run diverged, the median, with no standard error.
    error: Mean
    seeds: int
    diverged: int
    #: What the search chose.
    settings: str


@dataclass(frozen=True)
class Lorenz96:
    study: Study
    title: ClassVar[str] = "Lorenz-96"
    measure: ClassVar[str] = "RMSE"
    target: ClassVar[float] = 1.5
    keys: ClassVar[str] = "system=l96 K=100 burn_in=40"
    grids: ClassVar[dict[str, Grid]] = {
        "ccdm local": {"radius": (1.0, 1.5, 2.0, 3.0)},
        "ensf": {"epsilon_alpha": (0.03, 0.1, 0.3), "epsilon_beta": (0.4, 1.0)},
        "enff": {"sigma": (0.2, 0.45, 1.0), "guidance": (1.5, 2.5, 4.0)},
        "letkf": {"inflation": (1.01, 1.03, 1.06, 1.12), "radius": (1.0, 2.0, 4.0, 8.0)},
    }

    def measured(self, name: str, d: int, n: int) -> Measured:
        # An error is a mean over the states, so with many states few seeds settle it.
        seeds = 3 if d >= SEARCHED_STATES else 4
        chosen = self._winner(name, min(n, MOST_SEARCHED_MEMBERS)) if name in self.grids else ""
        command = f"{self._command(name, d, n)} {chosen} seed=range({seeds})"
        (group,) = self.study.means(f"dimension/l96/{name.replace(' ', '_')}_{d}_{n}", command).groups
        return Measured(group.with_error("rmse"), len(group.scored), group.count("diverged"), chosen)

    @functools.cache  # noqa: B019 (there is one instance, which lasts as long as the study)
    def _winner(self, name: str, n: int) -> str:
        grid = " ".join(f"filter.{key}={','.join(map(str, values))}" for key, values in _grid(self, name).items())
        seeds = f"seed=range({SEARCH_SEEDS.start},{SEARCH_SEEDS.stop})"
        folder = f"dimension/l96/{name.replace(' ', '_')}_search_{n}"
        (search,) = self.study.searches(folder, f"{self._command(name, SEARCHED_STATES, n)} {grid} {seeds}")
        return winning_keys(search)

    def _command(self, name: str, d: int, n: int) -> str:
        settings = dict(FILTERS[name])
        return f"{self.keys} d={d} N={n} filter={settings.pop('name')} {_as_keys(settings)}"


@dataclass(frozen=True)
class LinearUpdate:
    """One update of a Gaussian field on a ring, each of whose states is observed with standard normal noise."""

    study: Study
    title: ClassVar[str] = "linear update"
    measure: ClassVar[str] = "miss"
    target: ClassVar[float] = 0.5
    grids: ClassVar[dict[str, Grid]] = {
        "ccdm local": {"radius": (0.35, 0.5, 0.7, 1.0, 1.5, 2.0)},
        "ensf": {"epsilon_alpha": (0.03, 0.1, 0.3, 0.6), "epsilon_beta": (0.1, 0.4, 0.7, 1.0)},
        "enff": {"sigma": (0.01, 0.1, 0.45), "guidance": (0.3, 0.45, 0.7, 1.0)},
        "letkf": {"inflation": (1.0,), "radius": (0.35, 0.5, 0.7, 1.0, 1.5, 2.0, 3.0)},
    }

    def measured(self, name: str, d: int, n: int) -> Measured:
        chosen = self._winner(name, min(n, MOST_SEARCHED_MEMBERS)) if name in self.grids else {}
        misses = self._misses(FILTERS[name] | chosen, d, n, range(2 if self.study.tiny else 10))
        return Measured(Mean.of(misses), len(misses), 0, _as_keys(chosen))

    def _winner(self, name: str, n: int) -> Settings:
        grid = _grid(self, name)
        candidates = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
        return min(candidates, key=lambda one: sum(self._misses(FILTERS[name] | one, SEARCHED_STATES, n, SEARCH_SEEDS)))

    def _misses(self, settings: Settings, d: int, n: int, seeds: range) -> list[float]:
        filter = catalogue.build("filter", settings)

        def miss(seed: int) -> float:
            model, row, mean, deviations = gaussian_ring(d, seed)
            loop = Loop(model, filter, seed, built_in=True)
            members = loop.advance(loop.start(n), 0.0, row)[0].ensemble
            return float(np.sqrt(np.mean(((members.mean(axis=0) - mean) / deviations) ** 2)))

        name = fingerprints.of_value([settings, d, n, list(seeds)])
        path = self.study.outputs / "runs" / "dimension" / "linear" / f"{name}.json"
        stamp = f"{filter_version(filter)} {fingerprints.of_files([Path(__file__)])}"
        return stored(path, stamp, lambda: {"misses": [miss(seed) for seed in seeds]})["misses"]


#: The correlation of the field falls by a factor of e over this many states.
CORRELATION_LENGTH = 2.0


def gaussian_ring(d: int, seed: int) -> tuple[Model, Array, Array, Array]:
    """The model, a row (d,) drawn from it, and the exact posterior's means and deviations (d,)."""
    root, gain, deviations = _ring_matrices(d)

    def initial(n: int, rng: Generator) -> Array:
        return rng.standard_normal((n, d)) @ root.T

    def observe(x: Array, t: float, rng: Generator) -> Array:
        return x + rng.standard_normal(x.shape)

    places = np.arange(float(d))
    model = Model(
        initial,
        lambda x, t0, t1, rng: x,
        observe,
        log_likelihood=lambda x, y, t: log_normal(y - x, 1.0).sum(axis=1),
        observe_mean=lambda x, t: x,
        noise_covariance=1.0,
        state_coordinates=places,
        observed_coordinates=places,
        coordinate_periods=[d],
    )
    rng = np.random.default_rng(seed)
    row = observe(initial(1, rng), 0.0, rng)[0]
    return model, row, gain @ row, deviations


@functools.cache
def _ring_matrices(d: int) -> tuple[Array, Array, Array]:
    """A root of the prior's covariance, the Kalman gain, and the posterior's deviations."""
    gaps = np.abs(np.subtract.outer(range(d), range(d)))
    prior = np.exp(-np.minimum(gaps, d - gaps) / CORRELATION_LENGTH)
    _, posterior = kalman_update(np.zeros(d), prior, np.zeros(d), np.eye(d), 1.0)
    # Since H and R are the identity, the gain is the posterior's covariance.
    return np.linalg.cholesky(prior), posterior, np.sqrt(np.diagonal(posterior))


def _grid(problem: Lorenz96 | LinearUpdate, name: str) -> Grid:
    """A tiny study has two candidates."""
    grid = problem.grids[name]
    if not problem.study.tiny:
        return grid
    *fixed, last = grid
    return {key: grid[key][:1] for key in fixed} | {last: grid[last][:2]}


def _as_keys(settings: Settings) -> str:
    return " ".join(f"filter.{key}={value}" for key, value in settings.items())
