"""Why the ODE and the exact sampler give different filters: the ODE again, started from the noised mixture itself."""

from typing import Any

from studies.common import PROBLEMS, Study, error_cell, error_columns, paired_difference

SAMPLERS = ("ode", "ode_mixture", "exact")
CAPTION = (
    "ccdm on Lorenz-96 with d=10 and the paper's bandwidths: means ± standard errors over seeds 0 to 9. "
    "The differences from the exact sampler are taken seed by seed."
)


def table_samplers(study: Study) -> None:
    command = f"{PROBLEMS['l96_d10']} {study.sizes('100,1000')} filter.sampler={','.join(SAMPLERS)} seed=paper"
    groups = {(g.settings["N"], g.settings["filter.sampler"]): g for g in study.means("samplers", command).groups}
    records: list[dict[str, Any]] = []
    rows = [["N", "sampler", "RMSE", "less exact's", "spread", "less exact's"]]
    for size in sorted({size for size, _ in groups}):
        for sampler in SAMPLERS:
            group, exact = groups[size, sampler], groups[size, "exact"]
            error_gap, spread_gap = (paired_difference(group, exact, metric) for metric in ("rmse", "spread"))
            record = {"N": size, "sampler": sampler} | error_columns(group, "rmse")
            for name, mean in ("error_gap", error_gap), ("spread", group.mean("spread")), ("spread_gap", spread_gap):
                record |= {name: mean.value, f"{name}_se": mean.error}
            records.append(record)
            cells = error_cell(group, "rmse"), str(error_gap), group.cell("spread"), str(spread_gap)
            rows.append([str(size), sampler, *cells])
    study.write("samplers", records, rows, CAPTION)
