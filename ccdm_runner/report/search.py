"""Finds the searches in a sweep: configurations that differ only in their filter's numbers."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from ccdm_runner.report.aggregate import Group, Means

# A setting at its natural limit cannot be improved by a wider grid.
NATURAL_LIMITS = {"filter.inflation": 1.0, "filter.epsilon_beta": 1.0}


@dataclass(frozen=True)
class GridSearch:
    #: What the candidates share, as `key=value` words.
    title: str
    keys: list[str]
    candidates: list[Group]
    metric: str

    @property
    def ranked(self) -> list[Group]:
        """By the number of broken runs and then by the mean: a run that ended early can look good."""
        return sorted(self.candidates, key=lambda g: (g.count("diverged") + g.count("failed"), g.typical(self.metric)))

    @property
    def best(self) -> Group:
        return self.ranked[0]

    @property
    def winner(self) -> dict[str, Any]:
        return {key: self.best.settings[key] for key in self.keys}

    def grid(self, key: str) -> list[Any]:
        values = {group.settings[key] for group in self.candidates}
        return sorted(values, key=lambda value: (value is None, isinstance(value, str), value))

    @property
    def edges(self) -> list[str]:
        """The keys whose best value is the least or the greatest tried."""
        found = []
        for key, value in self.winner.items():
            numbers = [tried for tried in self.grid(key) if not isinstance(tried, str | None)]
            if value in numbers[:1] + numbers[-1:] and value != NATURAL_LIMITS.get(key):
                found.append(key)
        return found

    def verdict(self) -> str:
        settings = " ".join(f"{key}={value}" for key, value in self.winner.items())
        return f"Best for {self.title}: {settings} ({self.metric} {self.best.cell(self.metric)})"

    def edge_warning(self) -> str | None:
        keys = " and ".join(self.edges)
        return (
            f"For {self.title}, the best {keys} lies on the edge of the grid. Widen the grid there." if keys else None
        )


def find_grid_searches(means: Means, metric: str) -> list[GridSearch]:
    tuned = [key for key in means.keys if key.startswith("filter.") and key != "filter.sampler"]
    families: dict[str, list[Group]] = defaultdict(list)
    for group in means.groups:
        if group.values(metric):
            shared = [key for key in means.keys if key not in tuned and group.settings.get(key) is not None]
            families[" ".join(f"{key}={means.shown(group, key)}" for key in shared)].append(group)
    return [
        GridSearch(title, keys, groups, metric)
        for title, groups in families.items()
        if (keys := [key for key in tuned if len({group.settings.get(key) for group in groups}) > 1])
    ]
