"""The part of `make table-problems` that holds the filter, the smoother and the likelihood to the real series."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from ccdm_runner.arrays import Array
from studies.common import Study
from studies.problems import REAL
from studies.problems.trials import Trial, carry_out, scored_exactly
from studies.stored import Record

SIZES = (100, 1000)
METHODS = {"adaptive": "from samples", "likelihood": "with the likelihood"}
#: Each score's title and its format.
COLUMNS = {
    "miss": ("filter's miss", ".3f"),
    "smoothed_miss": ("smoother's miss", ".3f"),
    "worst_sd_ratio": ("deviations / exact", ".2f"),
    "log_likelihood_error": ("log-likelihood's error", ".2f"),
}


def table_real_series(study: Study, seeds: range) -> list[tuple[str, str, str]]:
    """Writes the table, and returns its `verdicts`."""
    problems = [problem.shortened(3) if study.tiny else problem for problem in REAL.values()]
    sizes = (10, 20) if study.tiny else SIZES
    trials = [Trial(*one) for one in product(problems, METHODS, sizes, seeds)]
    records = carry_out(scored_exactly, trials, study.outputs / "runs" / "problems" / "real", study.workers)

    rows = [["series", "given", "N", *(title for title, _ in COLUMNS.values()), "warnings"]]
    for name, method, n in product(REAL, METHODS, sizes):
        runs = _runs(records, name, method, n)
        cells = [format(np.median([run[key] for run in runs]), form) for key, (_, form) in COLUMNS.items()]
        rows.append([name, METHODS[method], str(n), *cells, str(sum(len(run["warnings"]) for run in runs))])
    caption = (
        f"`adaptive` and the smoother on real series, with default settings, as medians of seeds 0 to {seeds[-1]}. A "
        "miss is the RMS distance of the mean from the exact one, in exact standard deviations. The ratio of the "
        "smoothed deviations is a median over time, for the state where it is farthest from 1."
    )
    study.write("problems_real", [run | {"warnings": " ".join(run["warnings"])} for run in records], rows, caption)
    return list(verdicts(records, list(REAL), sizes))


def verdicts(records: Sequence[Record], names: Sequence[str], sizes: Sequence[int]) -> Iterator[tuple[str, str, str]]:
    """Each target, what was found, and whether that meets it both from samples and with the likelihood."""

    def medians(key: str, n: int) -> Array:
        runs = [[_runs(records, name, method, n) for method in METHODS] for name in names]
        return np.array([[np.median([run[key] for run in cell]) for cell in row] for row in runs])

    few, many = sizes
    targets = {
        f"filter's miss at N={many} ≤ 0.15": medians("miss", many) <= 0.15,
        f"smoother's miss at N={many} ≤ 0.2": medians("smoothed_miss", many) <= 0.2,
        f"deviations at N={many} within 15%": np.abs(medians("worst_sd_ratio", many) - 1) <= 0.15,
        f"log-likelihood at N={many} within 2": medians("log_likelihood_error", many) <= 2,
        f"both misses at N={few} ≤ 0.6": np.maximum(medians("miss", few), medians("smoothed_miss", few)) <= 0.6,
    }
    for title, passes in targets.items():
        yield verdict_on_each(title, names, passes.all(axis=1))


def verdict_on_each(title: str, names: Sequence[str], passes: Array) -> tuple[str, str, str]:
    failed = ", ".join(np.array(names)[~passes])
    return (title, f"not on {failed}", "no") if failed else (title, "on all", "yes")


def _runs(records: Sequence[Record], name: str, method: str, n: int) -> list[Record]:
    return [run for run in records if (run["problem"], run["method"], run["n"]) == (name, method, n)]
