"""ccdm-tune."""

import copy
import shlex
from collections.abc import Sequence

from ccdm_runner import catalogue
from ccdm_runner.checks import require_choice
from ccdm_runner.cli.arguments import Arguments, parse
from ccdm_runner.cli.exits import RUN_FAILED, SUCCESS, guarded, status_of, warn
from ccdm_runner.cli.help import TUNE_HELP, VERSION
from ccdm_runner.cli.plan import checked_plan
from ccdm_runner.cli.report import report_searches
from ccdm_runner.cli.session import carry_out
from ccdm_runner.errors import InputError
from ccdm_runner.report.aggregate import aggregate
from ccdm_runner.report.formats import write_table
from ccdm_runner.report.search import Search, find_searches

TUNING_SEEDS = [1000, 1001, 1002]
NOT_IN_COMMAND = ("criterion", "seed", "out", "overwrite", "workers", "jobs")


def main(words: Sequence[str] | None = None) -> int:
    return guarded(_tune, words)


def _tune(words: Sequence[str]) -> int:
    arguments = parse(words, always_sweep=True)
    if arguments.flags.keys() & {"help", "version"}:
        print(TUNE_HELP if "help" in arguments.flags else VERSION)
        return SUCCESS
    criterion = arguments.take("criterion", "forecast")
    require_choice("criterion", criterion, ("forecast", "truth"))
    if criterion == "truth" and "data" in arguments.values:
        raise InputError(
            "criterion=truth needs a twin experiment. With data= there is no truth: use criterion=forecast."
        )

    outcome = carry_out(checked_plan(with_search(arguments, criterion)))
    means = aggregate(outcome.ended)
    searches = find_searches(means, means.error_metric if criterion == "truth" else "forecast_score")
    write_table(outcome.out / "report", means.records(), means.display())
    report_searches(searches, outcome.out)
    print(f"Every candidate is in {outcome.out / 'report.md'}.")
    if not searches:
        warn("Nothing could be ranked: that needs finished runs and at least two different observations.")
        return status_of(outcome.failures) or RUN_FAILED
    print("To run the best:")
    for search in searches:
        print(_command(arguments, search))
    return status_of(outcome.failures)


def with_search(arguments: Arguments, criterion: str) -> Arguments:
    """The arguments with a grid for each setting that the user left open."""
    searched = copy.deepcopy(arguments)
    name = searched.take("filter", "ccdm")
    values = searched.values
    values["filter"] = [name]
    for key, grid in _search_space(name).items():
        values.setdefault(f"filter.{key}", list(grid))
    if not any(key.startswith("filter.") and key != "filter.sampler" and len(grid) > 1 for key, grid in values.items()):
        tunable = ", ".join(name for name in catalogue.names("filter") if _search_space(name))
        raise InputError(f"filter={name} has no setting left to search.\nFilters with settings to search: {tunable}.")
    values.setdefault("seed", [TUNING_SEEDS])
    if name == "ccdm":
        values.setdefault("filter.sampler", ["exact"])
    if criterion == "forecast":
        values.setdefault("reference", ["none"])
    return searched


def _search_space(name: str) -> dict[str, tuple[float, ...]]:
    return getattr(catalogue.find_class("filter", name), "search", {})


def _command(arguments: Arguments, search: Search) -> str:
    best = search.best.settings
    words = {key: word for key, word in arguments.words.items() if key not in NOT_IN_COMMAND}
    swept = [key for key in words if key == "N" or len(arguments.values[key]) > 1]
    words |= {key: f"{key}={best[key]}" for key in (*swept, "filter", *search.keys)}
    folder = ["--config-dir", arguments.flags["config-dir"]] if "config-dir" in arguments.flags else []
    return shlex.join(["ccdm-run", *folder, *words.values()])
