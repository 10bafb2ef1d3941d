"""Large fields: the cold start of `l96_ensf` up to a million states, and `adaptive` against a tuned `letkf`."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.measure import run_in
from ccdm_runner.report.aggregate import Group, Mean
from studies.common import TUNING_SEEDS, Study, describe_winner, paired_difference

COLD_START = "experiment=l96_ensf filter=adaptive N=20"
# A run that has lost the truth in any patch is far above this, and one that has not is near 0.04.
LOST_RMSE = 0.1
L96_GRID = "filter.inflation=1.06,1.08,1.11 filter.radius=3.0,4.0,6.0"
FLOW_GRID = "filter.inflation=1.1,1.15,1.2 filter.radius=5.0,7.0,9.0"
#: The problem, its usual and its tiny d, and the search for `letkf`. A long ring averages over many patches, so two
#: seeds rank its settings. The flow is lost as a whole or not at all, and needs ten.
COMPARISONS = {
    "l96": ("system=l96 N=20", 1000, 30, f"{L96_GRID} seed=[1000,1001]"),
    "flow": ("system=flow N=20 burn_in=50", 4096, 576, f"{FLOW_GRID} {TUNING_SEEDS}"),
}
TINY_SEARCH = "filter.inflation=1.05 filter.radius=3.0,4.0 seed=1000"
CAPTION = (
    "Means ± standard errors over seeds 0 to 9, and seed 0 alone at a million states. "
    "letkf is tuned on the true error of seeds from 1000: two for Lorenz-96, and ten for the flow. "
    "A difference is adaptive's RMSE less letkf's, seed by seed."
)


class Finding(NamedTuple):
    problem: str
    filter: str
    measure: str
    value: float | None
    value_se: float | None = None

    def row(self) -> list[str]:
        value = f"{self.value:.3g}" if self.value_se is None else str(Mean(self.value, self.value_se))
        return [self.problem, self.filter, self.measure, value]


def table_fields(study: Study) -> None:
    found = [*cold_starts(study), *comparisons(study), *million(study)]
    table = [["problem", "filter", "measure", "value"], *(finding.row() for finding in found)]
    study.write("fields", [finding._asdict() for finding in found], table, CAPTION)


def cold_starts(study: Study) -> Iterator[Finding]:
    for d in 100, 1000:
        (group,) = study.means(f"fields/cold_{d}", f"{COLD_START} d={d} seed=paper").groups
        problem, errors = f"l96_ensf, d={d:,}", _errors(group)
        yield from _scores(problem, "adaptive", group)
        yield Finding(problem, "adaptive", "seeds lost", sum(error > LOST_RMSE for error in errors))


def comparisons(study: Study) -> Iterator[Finding]:
    for name, (problem, d, tiny_d, grid) in COMPARISONS.items():
        keys, grid = (f"{problem} d={tiny_d}", TINY_SEARCH) if study.tiny else (f"{problem} d={d}", grid)
        (ours,) = study.means(f"fields/{name}", f"{keys} filter=adaptive seed=paper").groups
        tuned, search = study.tuned(f"fields/{name}_letkf", f"{keys} filter=letkf", grid)
        yield from _scores(keys, "adaptive", ours)
        yield from _scores(keys, f"letkf, {describe_winner(search)}", tuned)
        if (difference := paired_difference(ours, tuned, "rmse")).value is not None:
            yield Finding(keys, "both", "difference", *difference)


def million(study: Study) -> Iterator[Finding]:
    """In a process of its own, for its peak memory."""
    d, cycles = (3000, " K=4 burn_in=0") if study.tiny else (1_000_000, "")
    summary = run_in(study.outputs / "runs/fields/million", f"{COLD_START} d={d}{cycles}")
    costs = {"peak GB": summary["megabytes"] * 2**20 / 1e9, "CPU minutes": summary["cpu"] / 60}
    for measure, value in ({"rmse": summary["rmse"], "coverage90": summary["coverage90"]} | costs).items():
        yield Finding(f"l96_ensf, d={d:,}", "adaptive", measure, value)


def _scores(problem: str, filter: str, group: Group) -> Iterator[Finding]:
    if diverged := group.count("diverged"):
        yield Finding(problem, filter, "seeds diverged", diverged)
        yield Finding(problem, filter, "median rmse", group.typical("rmse"))
    else:
        yield Finding(problem, filter, "rmse", *group.mean("rmse"))
        yield Finding(problem, filter, "median rmse", group.median("rmse"))
        yield Finding(problem, filter, "worst rmse", max(_errors(group)))
        yield Finding(problem, filter, "coverage90", *group.mean("coverage90"))


def _errors(group: Group) -> list[float]:
    """The RMSE of each seed, infinite for a run that did not reach its end."""
    return [run.summary["rmse"] if run.summary and run.status == "ok" else math.inf for run in group.runs]
