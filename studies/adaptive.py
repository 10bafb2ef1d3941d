"""The adaptive filter beyond the fair table: many states, published set-ups, many members, and awkward noise."""

from typing import Any, NamedTuple

import numpy as np

from ccdm_runner.report.aggregate import Group
from ccdm_runner.store.run_folder import StoredRun
from studies.common import Study, describe_winner, error_cell, error_columns, with_score

PARTICLES = 20_000
#: The keys, the ensemble sizes and the measure of error.
CASES = {
    "l96_d100": ("system=l96 d=100", "40", "rmse"),
    "l96_sakov": ("experiment=l96_sakov2008", "24", "rmse"),
    "l63_sakov": ("experiment=l63_sakov2012", "100,800", "rmse"),
    "l63": ("system=l63 reference=converged", "1000", "w2"),
}


class Finding(NamedTuple):
    problem: str
    filter: str
    measure: str
    group: Group

    def record(self) -> dict[str, Any]:
        columns = error_columns(self.group, self.measure)
        labels = {"problem": self.problem, "filter": self.filter, "measure": self.measure}
        return labels | {"value": columns["error"], "value_se": columns["error_se"], "diverged": columns["diverged"]}


def table_adaptive(study: Study) -> None:
    found: list[Finding] = []
    for name, (keys, sizes, metric) in CASES.items():
        command = f"{keys} {study.sizes(sizes)} filter=adaptive twin.samples_only=true seed=paper"
        for group in study.means(f"adaptive/{name}", command).groups:
            label = f"{keys} N={group.settings['N']}"
            found += [Finding(label, "adaptive", score, group) for score in (metric, "coverage90")]
    # With 100 states a wide radius loses track only now and then, which takes several seeds to see.
    grid = "seed=range(1000,1005) filter.inflation=1.02,1.04,1.07 filter.radius=2.0,3.0,5.0,8.0"
    group, search = study.tuned("adaptive/letkf", "system=l96 d=100 N=40 filter=letkf", grid)
    found.insert(2, Finding("system=l96 d=100 N=40", f"letkf, {describe_winner(search)}", "rmse", group))

    for observation in ("volatility", "counts", "heavy_tailed"):
        keys = f"system=ar1 observation={observation}"
        shared = f"{keys} seed=paper estimate=true"
        exact = study.runs(f"adaptive/{observation}_sir", f"{shared} filter=sir {study.sizes(str(PARTICLES))}")
        for group in study.means(
            f"adaptive/{observation}", f"{shared} filter=adaptive,enkf twin.samples_only=true {study.sizes('1000')}"
        ).groups:
            runs = [_with_miss(run, reference) for run, reference in zip(group.runs, exact, strict=True)]
            found.append(Finding(f"{keys} N=1000", group.settings["filter"], "miss", Group(group.settings, runs)))

    header = ["problem", "filter", "measure", "value"]
    rows = [[problem, filter, measure, error_cell(group, measure)] for problem, filter, measure, group in found]
    records = [finding.record() for finding in found]
    caption = (
        "Means ± standard errors over seeds 0 to 9. adaptive has only samples. "
        "The miss is the RMS distance of the mean from that of "
        f"{PARTICLES:,} particles, in posterior standard deviations."
    )
    study.write("adaptive", records, [header, *rows], caption)


def _with_miss(run: StoredRun, reference: StoredRun) -> StoredRun:
    ours, exact = run.table("estimate"), reference.table("estimate")
    assert ours is not None and exact is not None
    return with_score(run, "miss", np.sqrt(np.mean(((ours["x1_mean"] - exact["x1_mean"]) / exact["x1_sd"]) ** 2)))
