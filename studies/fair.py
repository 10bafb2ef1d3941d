"""All filters on the paper's three problems, each with what it needs and a real search."""

from collections import defaultdict

import numpy as np

from ccdm_runner.io.files import read_records
from ccdm_runner.report.aggregate import Group
from ccdm_runner.report.formats import Bold
from ccdm_runner.report.style import BLUE, figure, shared_legend
from ccdm_runner.report.sweep_plots import plot_against_size
from studies.common import PROBLEMS, Study, describe_winner, error_cell, error_columns

#: The keys of each entry, and what the filter is told besides samples.
UNTUNED = {
    "adaptive": ("filter=adaptive", "nothing"),
    "ccdm": ("filter=ccdm filter.sampler=exact", "the paper's bandwidths, tuned on the truth"),
    "ccdm auto": ("filter=ccdm filter.sampler=exact filter.sigma_x=auto filter.sigma_y=auto", "nothing"),
    "enkf": ("filter=enkf", "nothing"),
    "sir": ("filter=sir", "the likelihood"),
    "climatology": ("filter=climatology", "no data"),
}
TUNED = {
    "perturbed_enkf": ("h and R", ""),
    "etkf": ("h and R", ""),
    "letkf": ("h, R and distances", "filter.inflation=1.0,1.02,1.04,1.08 filter.radius=2.0,4.0,8.0,16.0"),
    "regularised_pf": ("the likelihood", ""),
}
Curves = dict[str, list[Group]]


def table_fair(study: Study) -> None:
    records, rows = [], [["problem", "N", "filter", "error", "coverage90", "told", "tuning"]]
    curves: dict[str, Curves] = {problem: defaultdict(list) for problem in ("l96_d10", "l96_d20", "l63")}
    for problem in curves:
        metric, keys = ("w2", "system=l63 reference=converged") if problem == "l63" else ("rmse", PROBLEMS[problem])
        for size in (20,) if study.tiny else (100, 500) if problem == "l63" else (20, 100, 1000):
            entries = _entries(study, f"fair/{problem}_{size}", f"{keys} N={size}")
            best = min(group.mean(metric).value or 0 for _, group, _, _ in entries)
            for name, group, told, tuning in entries:
                curves[problem][name].append(group)
                coverage = group.mean("coverage90")
                records.append(
                    {"problem": problem, "N": size, "filter": name, **error_columns(group, metric)}
                    | {"coverage90": coverage.value, "coverage90_se": coverage.error, "told": told, "tuning": tuning}
                )
                cell = error_cell(group, metric)
                rows.append(
                    [
                        problem,
                        str(size),
                        name,
                        Bold(cell) if group.mean(metric).value == best else cell,
                        str(coverage),
                        told,
                        tuning,
                    ]
                )
    caption = (
        "RMSE (l63: W2 to the converged reference), mean ± standard error over seeds 0 to 9. ccdm uses the exact "
        "sampler. Searches use the true error on seeds 1000 and 1001."
    )
    study.write("fair", records, rows, caption)
    _draw(study, curves)


def _entries(study: Study, folder: str, keys: str) -> list[tuple[str, Group, str, str]]:
    entries = [
        (name, study.means(f"{folder}/{name.replace(' ', '_')}", f"{keys} {filter} seed=paper").groups[0], told, "none")
        for name, (filter, told) in UNTUNED.items()
    ]
    for name, (told, grid) in TUNED.items():
        group, search = study.tuned(f"{folder}/{name}", f"{keys} filter={name}", f"seed=[1000,1001] {grid}")
        entries.append((name, group, told, f"best of {len(search.candidates)}: {describe_winner(search)}"))
    return entries


def _draw(study: Study, curves: dict[str, Curves]) -> None:
    with figure(study.figure("fair_error_against_n"), 10, 4.4) as drawing:
        for axes, (problem, named) in zip(drawing.subplots(1, 3), curves.items(), strict=True):
            metric = "w2" if problem == "l63" else "rmse"
            # One run that blows up puts its mean far off the scale, so such a curve is named and left out.
            top = 1.6 * (named["climatology"][0].mean(metric).value or 1)
            off = [name for name, groups in named.items() if all((g.mean(metric).value or 0) > top for g in groups)]
            plot_against_size(axes, {name: [] if name in off else groups for name, groups in named.items()}, metric)
            axes.set(title=problem + (f"\noff the scale: {', '.join(off)}" if off else ""), ylim=(0, top))
        shared_legend(drawing)
    with figure(study.figure("fair_rank_histograms"), 10, 4.4) as drawing:
        for axes, (name, groups) in zip(
            drawing.subplots(2, 5, sharex=True, sharey=True).flat, curves["l96_d20"].items(), strict=True
        ):
            group = groups[len(groups) // 2]
            counts = np.sum(
                [[row["count"] for row in read_records(run.folder / "ranks.csv")] for run in group.runs], axis=0
            )
            axes.bar(np.arange(1, 11), counts / counts.sum(), color=BLUE)
            axes.axhline(0.1, color="black", linestyle="--", linewidth=0.8)
            axes.set_title(name)
        drawing.supxlabel(
            f"decile of the truth's rank among the members (Lorenz-96, d=20, N={group.settings['N']}); "
            "flat is calibrated"
        )
        drawing.supylabel("share")
