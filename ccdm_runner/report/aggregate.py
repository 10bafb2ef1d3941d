"""Means and standard errors over seeds, for each configuration of a sweep."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ccdm_runner.report.formats import TextTable, log_likelihood_text, one_line, plus_minus
from ccdm_runner.store.names import distinct_names
from ccdm_runner.store.run_folder import StoredRun
from ccdm_runner.support.dotted import flattened, varying_keys

TRUTH_METRICS = ("w2", "rmse", "spread", "crps", "coverage90", "smoothed_rmse", "smoothed_coverage90")
FORECAST_METRICS = ("forecast_score", "forecast_crps", "forecast_coverage90")
COVERAGES = ("coverage90", "smoothed_coverage90", "forecast_coverage90")
STATUSES = ("diverged", "failed", "unfinished")
NOT_GROUPED_BY = ("seed", "plots", "estimate", "ensembles", "smooth")
#: The column that appears when the runs come from several versions of one filter.
VERSION = "method_version"
OPEN_MAPPINGS = ("parameters.", "where.", "missing.", "input_options.")
PATH_KEYS = ("model", "data", "inputs", "posterior")
WIDENED = "A widened run's log-likelihood is not that of the model as written. For that, set filter.widen=false."


class Mean(NamedTuple):
    value: float | None
    #: The standard error; None with fewer than two values.
    error: float | None

    @classmethod
    def of(cls, values: Sequence[float]) -> "Mean":
        error = statistics.stdev(values) / math.sqrt(len(values)) if len(values) > 1 else None
        return cls(statistics.fmean(values) if values else None, error)

    def __str__(self) -> str:
        return plus_minus(*self)


@dataclass(frozen=True)
class Group:
    """The runs of one configuration."""

    settings: dict[str, Any]
    runs: list[StoredRun]

    @property
    def scored(self) -> list[dict[str, Any]]:
        """The summaries that go into the means. A diverged run counts with the cycles that it reached."""
        return [run.summary for run in self.runs if run.summary and run.status != "failed"]

    @property
    def widened(self) -> int:
        """How many of the runs have a log-likelihood that is not that of the model as written."""
        return sum(bool(row.get("widened")) and row.get("log_likelihood") is not None for row in self.scored)

    def values(self, metric: str) -> list[float]:
        return [summary[metric] for summary in self.scored if summary.get(metric) is not None]

    def mean(self, metric: str) -> Mean:
        return Mean.of(self.values(metric))

    def median(self, metric: str) -> float | None:
        """For an error, a diverged run ranks last whatever it had reached, so this is infinite if half of them did."""
        values = self.values(metric)
        if values and metric not in (*COVERAGES, "log_likelihood", "seconds"):
            values = [row[metric] for row in self.scored if row["status"] == "ok" and row.get(metric) is not None]
            values += [math.inf] * self.count("diverged")
        return statistics.median(values) if values else None

    def typical(self, metric: str) -> float:
        """The mean, or the median if a run diverged: one such run can be the whole of a mean."""
        value = self.median(metric) if self.count("diverged") else self.mean(metric).value
        return math.nan if value is None else value

    def with_error(self, metric: str) -> Mean:
        """`typical`, with the standard error where it is a mean."""
        return Mean(self.typical(metric), None if self.count("diverged") else self.mean(metric).error)

    def cell(self, metric: str) -> str:
        """`typical` as a table shows it."""
        mark = " (widened)" * bool(metric == "log_likelihood" and self.widened)
        written = log_likelihood_text if metric == "log_likelihood" else plus_minus
        if not self.count("diverged") or (median := self.median(metric)) is None:
            return f"{written(*self.mean(metric))}{mark}"
        survived = math.isfinite(median) and 2 * self.count("diverged") < len(self.scored)
        return f"median {written(median, None)}{mark}" if survived else "diverged"

    def count(self, status: str) -> int:
        return sum(run.status == status for run in self.runs)


@dataclass(frozen=True)
class Means:
    #: The keys that tell the groups apart.
    keys: list[str]
    groups: list[Group]

    def shown(self, group: Group, key: str) -> str:
        """A group's setting as a label. A file has as many of its folders as tell it from the others."""
        value = group.settings.get(key)
        if value is None:
            return ""
        if key in PATH_KEYS:
            value = distinct_names(path for other in self.groups if (path := other.settings.get(key)))[value]
        return one_line(str(value))

    def legend(self) -> str:
        medians = " Where a run diverged, the median, with that run ranked last."
        has_diverged = any(group.count("diverged") for group in self.groups)
        is_marked = "log_likelihood" in self.display()[0] and any(group.widened for group in self.groups)
        return "Means ± standard errors over seeds." + medians * has_diverged + f"\n{WIDENED}" * is_marked

    def has(self, metric: str) -> bool:
        return any(group.values(metric) for group in self.groups)

    @property
    def error_metric(self) -> str:
        """The measure of error that every scored group has: W2, else RMSE, else the forecast score."""
        scored = [group for group in self.groups if group.values("spread")]
        return next(
            (name for name in ("w2", "rmse") if scored and all(g.values(name) for g in scored)), "forecast_score"
        )

    def records(self) -> list[dict[str, Any]]:
        metrics = [name for name in (*TRUTH_METRICS, *FORECAST_METRICS, "log_likelihood", "seconds") if self.has(name)]
        return [
            {key: group.settings.get(key) for key in self.keys}
            | {
                name + suffix: part
                for name in metrics
                for suffix, part in zip(("", "_se"), group.mean(name), strict=True)
            }
            | {"seeds": len(group.scored)}
            | {status: group.count(status) for status in STATUSES}
            | {f"{name}_median": group.median(name) for name in metrics}
            | ({"widened": group.widened} if "log_likelihood" in metrics else {})
            for group in self.groups
        ]

    def display(self) -> TextTable:
        metrics = [name for name in (TRUTH_METRICS if self.has("rmse") else FORECAST_METRICS) if self.has(name)]
        if self.has("rmse") and self.has("forecast_score"):
            metrics.append("forecast_score")
        if self.has("log_likelihood") and (not self.has("rmse") or any("parameters." in key for key in self.keys)):
            metrics.append("log_likelihood")
        counts = [status for status in STATUSES if status == "diverged" or any(g.count(status) for g in self.groups)]
        rows = [
            [
                *(self.shown(group, key) for key in self.keys),
                *(group.cell(name) for name in metrics),
                str(len(group.scored)),
                *(str(group.count(status)) for status in counts),
            ]
            for group in self.groups
        ]
        return [[*(key.removeprefix("filter.") for key in self.keys), *metrics, "seeds", *counts], *rows]


def aggregate(runs: Sequence[StoredRun], mix_versions: bool = False) -> Means:
    """Two versions of one filter get rows of their own, unless `mix_versions` asks for one."""
    versions = {(run.settings["filter"]["name"], run.method_version) for run in runs}
    by_version = not mix_versions and len(versions) > len({name for name, _ in versions})
    grouped: dict[frozenset[tuple[str, Any]], Group] = {}
    for run in runs:
        settings = dict(flattened(run.settings)) | ({VERSION: run.method_version} if by_version else {})
        shared = frozenset(item for item in settings.items() if item[0] not in NOT_GROUPED_BY)
        grouped.setdefault(shared, Group(settings, [])).runs.append(run)
    groups = list(grouped.values())
    # In a mapping of the user's own names, a name that some runs lack tells them apart as well.
    named = {key: None for group in groups for key in group.settings if key.startswith(OPEN_MAPPINGS)}
    varying = [key for key in varying_keys([named | group.settings for group in groups]) if key not in NOT_GROUPED_BY]
    # What a system or an experiment brings with it needs no column of its own.
    for leader in ("experiment", "system", "observation"):
        if leader in varying:
            varying = [key for key in varying if key in (leader, "N", "filter") or not _follows(key, leader, groups)]
    keys = [key for key in varying if key not in ("filter", "N", VERSION) and not key.startswith("filter.")]
    method = ["filter", VERSION] if by_version else ["filter"]
    return Means([*keys, *method, "N", *(key for key in varying if key.startswith("filter."))], groups)


def _follows(key: str, leader: str, groups: list[Group]) -> bool:
    pairs = {(group.settings.get(leader), group.settings.get(key)) for group in groups}
    return len(pairs) == len({first for first, _ in pairs})
