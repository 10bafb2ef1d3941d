"""Our baselines against the scores that DAPPER 1.7.1 lists for three published set-ups."""

from studies.common import Study, error_cell, error_columns

# The particle filters' jitter is DAPPER's `reg` for the same scores.
SCORES = {
    "l63_sakov2012": {
        "filter=perturbed_enkf N=10 filter.inflation=1.04": 0.65,
        "filter=perturbed_enkf N=100 filter.inflation=1.01": 0.56,
        "filter=etkf N=10 filter.inflation=1.02": 0.60,
        "filter=regularised_pf N=100 filter.jitter=2.4": 0.38,
        "filter=regularised_pf N=800 filter.jitter=0.9": 0.28,
        "filter=climatology N=100": 7.6,
    },
    "l96_sakov2008": {
        "filter=perturbed_enkf N=40 filter.inflation=1.06": 0.22,
        "filter=etkf N=24 filter.inflation=1.013": 0.18,
        "filter=letkf N=7 filter.inflation=1.04 filter.radius=4": 0.22,
        "filter=climatology N=100": 3.6,
    },
    "ks_bocquet2019": {
        "filter=letkf N=6 filter.inflation=1.06 filter.radius=13.736": 0.14,
        "filter=etkf N=20 filter.inflation=1.03": 0.115,
        "filter=climatology N=20": 1.3,
    },
}


def table_published(study: Study) -> None:
    compare(study, "published", SCORES)


def compare(study: Study, name: str, listed: dict[str, dict[str, float]]) -> None:
    """Write the table `name`. `listed` has each experiment's settings with their scores."""
    records, rows = [], [["experiment", "settings", "RMSE", "median", "seeds", "published", "difference"]]
    for experiment, scores in listed.items():
        for index, (keys, score) in enumerate(scores.items()):
            (group,) = study.means(f"{name}/{experiment}_{index}", f"experiment={experiment} seed=paper {keys}").groups
            columns = error_columns(group, "rmse")
            columns["median"] = group.median("rmse")
            records.append({"experiment": experiment, "settings": keys, **columns, "published": score})
            rows.append(
                [
                    experiment,
                    keys,
                    error_cell(group, "rmse"),
                    f"{columns['median']:.3f}",
                    str(columns["seeds"]),
                    str(score),
                    f"{columns['error'] / score - 1:+.0%}",
                ]
            )
    study.write(
        name,
        records,
        rows,
        "RMSE after burn-in, mean ± standard error, beside the score that DAPPER 1.7.1 lists. "
        "A mean far above the median holds runs that lost track. The difference is that of the mean.",
    )
