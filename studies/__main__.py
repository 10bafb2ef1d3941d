"""`python -m studies NAME`, which the Makefile calls."""

import argparse
import pkgutil
from functools import partial
from pathlib import Path

from studies.common import PROBLEMS, Study

PAPER_TABLES = {f"table-{problem.replace('_', '-')}": problem for problem in PROBLEMS}
#: Each study's function, by name, since importing them all takes seconds.
STUDIES = {
    **dict.fromkeys(PAPER_TABLES, "paper_tables:table"),
    "grid-search": "grid_search:grid_search",
    "table-samplers": "samplers:table_samplers",
    "figures": "paper_figures:figures",
    "tune-fair": "fair:tune_fair",
    "table-fair": "fair:table_fair",
    "table-dimension": "dimension:table_dimension",
    "table-fit": "fit.table:table_fit",
    "table-fit-suite": "fit.suite.table:table_fit_suite",
    "table-fit-residuals": "fit.wrong_models:table_fit_residuals",
    "table-published": "published:table_published",
    "table-adaptive": "adaptive:table_adaptive",
    "table-check": "check:table_check",
    "table-smoothing": "smoothing:table_smoothing",
    "table-simulations": "simulations:table_simulations",
    "table-simulators": "simulators.table:table_simulators",
    "table-problems": "problems.table:table_problems",
    "table-fields": "fields:table_fields",
    "table-sst": "sst:table_sst",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m studies")
    parser.add_argument("name", choices=STUDIES)
    parser.add_argument("--sampler", choices=("ode", "exact"), default="ode")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--outputs", type=Path, default=Path("outputs"))
    parser.add_argument("--size", choices=("full", "tiny"), default="full")
    options = parser.parse_args()
    carry_out = pkgutil.resolve_name(f"studies.{STUDIES[options.name]}")
    if options.name in PAPER_TABLES:
        carry_out = partial(carry_out, problem=PAPER_TABLES[options.name])
    carry_out(Study(options.outputs, options.workers, options.sampler, options.size == "tiny"))
