"""The commands that repeat stored work."""

import itertools
import shlex
from pathlib import Path
from typing import Any

from ccdm_runner.cli.text_values import PATH_KEYS, as_typed
from ccdm_runner.data.options import READ_KEYS, typed
from ccdm_runner.report.page.content import Command
from ccdm_runner.runs.settings import defining
from ccdm_runner.store import fingerprints
from ccdm_runner.store.check_folder import CHECK_CONFIG, StoredCheck
from ccdm_runner.store.defaults import with_defaults
from ccdm_runner.store.fit_folder import StoredFit
from ccdm_runner.store.placing import placed_path
from ccdm_runner.store.run_folder import COMMAND, CONFIG, WORKING_FOLDER, StoredRun, sweep_description
from ccdm_runner.support.dotted import flattened

#: The defaults that conf/config.yaml leaves open, as they are for a fit.
USUAL_FOR_A_FIT = {"screen": True, "plots": True, "estimate": True, "seed": 0}
#: A fit has no use for the first of these. The others are written in ways of their own.
NOT_PLAIN_KEYS = ("system", "observation", "twin", "experiment", "K", "filter", "N", "parameters", "input_options")


def of_runs(folder: Path, runs: list[StoredRun]) -> list[Command]:
    """Earlier releases did not store a sweep's command, and a folder of separate runs has none."""
    if COMMAND in (sweep := sweep_description(folder)):
        return [Command("The sweep", f"cd {shlex.quote(sweep[WORKING_FOLDER])}\n{shlex.join(sweep[COMMAND])}")]
    purpose = "The run" if len(runs) == 1 else "The first run. Each of the others has such a file in its own folder"
    return [Command(purpose, shlex.join(["ccdm-run", f"config={(runs[0].folder / CONFIG).resolve()}"]))]


def of_check(check: StoredCheck) -> list[Command]:
    path = placed_path(check.folder, CHECK_CONFIG).resolve()
    return [Command("The check", shlex.join(["ccdm-check", f"config={path}"]))] if check.config else []


def of_fit(fit: StoredFit, purpose: str) -> Command:
    settings = fit.content["settings"]
    usual: dict[str, Any] = with_defaults({"filter": {"name": settings["filter"]["name"]}}) | USUAL_FOR_A_FIT
    chose_size, chose_filter = _choices(fit)
    changed = {key: value for key, value in settings.items() if key not in NOT_PLAIN_KEYS and value != usual.get(key)}
    changed |= {"N": settings["N"]} if chose_size else {}
    changed |= {"filter": settings["filter"]["name"]} if chose_filter else {}
    changed |= {
        f"filter.{key}": value for key, value in settings["filter"].items() if value != usual["filter"].get(key)
    }
    for section in "parameters", "input_options":
        changed |= {f"{section}.{key}": value for key, value in settings[section].items()}
    return Command(purpose, " ".join(["ccdm-fit", *itertools.starmap(_word, changed.items())]))


def _choices(fit: StoredFit) -> tuple[bool, ...]:
    """Whether the fit's command gave N, and the filter. Either changes a fit even at its default value, and only the
    fingerprint of the settings records that."""
    settings = {key: value for key, value in fit.content["settings"].items() if key != "runs"}
    stored_keys = dict(flattened(settings))
    decisive = {key: value for key, value in defining(settings).items() if key in stored_keys}
    for choices in itertools.product((False, True), repeat=2):
        if fingerprints.of_value([decisive, *choices]) == fit.content["fingerprints"].get("settings"):
            return choices
    return False, settings["filter"]["name"] != "adaptive"


def _word(key: str, value: Any) -> str:
    if key in PATH_KEYS:
        return shlex.quote(f"{key}={value}")
    if key.removeprefix("input_options.") in READ_KEYS and not isinstance(value, bool | int | None):
        return typed(key, value)
    return shlex.quote(f"{key}={as_typed(value)}")
