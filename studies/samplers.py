"""Why the ODE and the exact sampler give different filters: the ODE again, started from the noised mixture itself."""

from typing import Any

from studies.common import PROBLEMS, Study, error_cell, error_columns, paired_difference

#: The cycles at each N. The ODE's time grows as N², so the larger size gets the start of the paper's 500.
CYCLES = {100: 500, 1000: 150}
SAMPLERS = ("ode", "ode_mixture", "exact")
CAPTION = (
    "ccdm on Lorenz-96 with d=10 and the paper's bandwidths: means ± standard errors over seeds 0 to 9. "
    "The differences from the exact sampler are taken seed by seed."
)


def table_samplers(study: Study) -> None:
    records: list[dict[str, Any]] = []
    rows = [["N", "K", "sampler", "RMSE", "less exact's", "spread", "less exact's"]]
    for size, cycles in ({20: 4} if study.tiny else CYCLES).items():
        command = f"{PROBLEMS['l96_d10']} N={size} K={cycles} filter.sampler={','.join(SAMPLERS)} seed=paper"
        groups = {group.settings["filter.sampler"]: group for group in study.means(f"samplers/{size}", command).groups}
        for sampler in SAMPLERS:
            group, exact = groups[sampler], groups["exact"]
            error_gap, spread_gap = (paired_difference(group, exact, metric) for metric in ("rmse", "spread"))
            record = {"N": size, "K": cycles, "sampler": sampler} | error_columns(group, "rmse")
            for name, mean in ("error_gap", error_gap), ("spread", group.mean("spread")), ("spread_gap", spread_gap):
                record |= {name: mean.value, f"{name}_se": mean.error}
            records.append(record)
            cells = error_cell(group, "rmse"), str(error_gap), group.cell("spread"), str(spread_gap)
            rows.append([str(size), str(cycles), sampler, *cells])
    study.write("samplers", records, rows, CAPTION)
