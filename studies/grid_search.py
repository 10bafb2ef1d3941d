"""The paper's search for the bandwidths."""

from ccdm_runner import catalogue
from studies.common import PROBLEMS, Study, error_cell, error_columns

GRID = "filter.sigma_x=0.025,0.05,0.1,0.15,0.2 filter.sigma_y=0.25,0.5,0.75,1.0,1.5"
TINY_GRID = "filter.sigma_x=0.1,0.2 filter.sigma_y=0.5,1.0,1.5"


def grid_search(study: Study) -> None:
    records = []
    rows = [["problem", "N", "best σx, σy", "error", "paper's σx, σy", "error at the paper's", "on the edge"]]
    for problem, keys in PROBLEMS.items():
        command = f"{keys} {study.sizes('paper')} {TINY_GRID if study.tiny else GRID} seed=[1000,1001]"
        for search in study.searches(f"grid/{problem}", command):
            best, ours = search.best.settings, list(search.winner.values())
            published = catalogue.read("paper_bandwidths")[f"{best['system']}/{best['observation']}/{best['d']}"]
            theirs = published[best["N"]]
            at_theirs = next(g for g in search.candidates if [g.settings[key] for key in search.keys] == theirs)
            edges = " ".join(key.removeprefix("filter.") for key in search.edges)
            records.append(
                {"problem": problem, "N": best["N"], "sigma_x": ours[0], "sigma_y": ours[1]}
                | error_columns(search.best, search.metric)
                | {"paper_sigma_x": theirs[0], "paper_sigma_y": theirs[1], "edge": edges}
                | dict(zip(("error_at_paper", "error_at_paper_se"), at_theirs.mean(search.metric), strict=True))
            )
            row = [problem, str(best["N"])]
            for pair, group in ((ours, search.best), (theirs, at_theirs)):
                row += [", ".join(map(str, pair)), error_cell(group, search.metric)]
            rows.append([*row, edges])
    caption = "The best of 25 pairs by W2 (l63) or RMSE, with the exact sampler, on seeds 1000 and 1001."
    study.write("grid_search", records, rows, caption)
