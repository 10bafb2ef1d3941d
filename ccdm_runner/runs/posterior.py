"""What `posterior=` names: the folder of a fit, or a table of draws."""

import contextlib
import csv
import functools
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ccdm_runner.data.options import READ_KEYS, ReadOptions
from ccdm_runner.errors import InputError
from ccdm_runner.fitting.states.at_each_draw import MOST_MEMBERS
from ccdm_runner.fitting.states.pooling import SINGLE_DRAWS, affordable_draws
from ccdm_runner.loop.problem import Problem
from ccdm_runner.model.draws import Draws
from ccdm_runner.runs.model_file.loading import load_model
from ccdm_runner.runs.settings import Settings
from ccdm_runner.store.defaults import with_defaults
from ccdm_runner.store.files import plain_text
from ccdm_runner.store.fit_folder import FIT, StoredFit, open_fit

#: The settings that a fit's folder hands on. Its seed and its choice of results are its own.
INHERITED_KEYS = (
    *("model", "data", *READ_KEYS, "time_unit", "inputs", "input_options", "parameters"),
    *("filter", "screen", "max_failed", "threads", "shortcuts"),
)


class GivenPosterior(NamedTuple):
    draws: Draws
    #: The file that the draws were read from, and the fit that wrote it, if its folder was named.
    file: Path
    fit: StoredFit | None

    def is_of_model(self, model: str) -> bool:
        """Draws without a fit are taken to be of any model that has their names."""
        return not self.fit or load_model(Path(model)).matches(self.fit.content["fingerprints"].get("model"))

    def warnings(self, settings: Settings, problem: Problem) -> list[str]:
        """Why results that rest on these draws may mislead."""
        found = []
        if self.fit and (summary := self.fit.summary):
            fit = f"The fit in {self.fit.folder}"
            if summary["status"] == "approximate":
                found.append(f"{fit} is only approximate, and so are these results. Raise its runs to go on with it.")
            elif summary["status"] != "ok":
                found.append(f"{fit} did not converge, so do not rely on these results. See its own warnings.")
            if self.fit.contradicts_data:
                found.append(
                    f"{fit} has residuals that contradict the model, so these intervals may be far too narrow."
                )
            if not self.is_of_model(str(settings.model)):
                found.append(
                    f"{fit} is of another model, or an earlier form of it. Its draws may not hold for this one."
                )
            found += _about_another_start(self.fit, problem)
        drawn = {label.partition("[")[0] for label in self.draws.labels}
        if replaced := [name for name in settings.fixed_parameters if name in drawn]:
            found.append(
                f"parameters.{replaced[0]} takes the place of its draws, in the data's period too. "
                "The other parameters keep their draws, whatever their correlation with it."
            )
        return found


def _about_another_start(fit: StoredFit, problem: Problem) -> list[str]:
    """Unless `t0` fixes the model's start, later data alone put the fitted start, and every fitted date, elsewhere."""
    import pandas as pd

    clock = problem.clock
    follows_data = problem.model.t0 is None if clock.origin is None else clock.times[0] == 0
    if not follows_data or fit.content["settings"].get("by") or not fit.has("predicted.csv"):
        return []
    now, parsed = clock.written(clock.times[:1])[0], float if clock.origin is None else pd.Timestamp
    try:
        then = pd.read_csv(fit.path_of("predicted.csv"), usecols=["time"], dtype=str, nrows=1)["time"][0]
        if then == now or parsed(then) == parsed(now):
            return []
    except (OSError, ValueError, LookupError):
        return []
    return [
        f"These data begin at {now}, and those of the fit at {then}, so the model now starts afresh at {now}. "
        "If they continue the fit's series, give both files, as in data=[old.csv,new.csv]."
    ]


def inherited_settings(path: str) -> dict[str, Any]:
    """The defaults that `posterior=path` gives a command. A table of draws gives none."""
    if not (fit := _finished_fit(Path(path))):
        return {}
    settings = with_defaults(fit.content["settings"])
    return {key: settings[key] for key in INHERITED_KEYS} | _size_of_states(fit)


def _size_of_states(fit: StoredFit) -> dict[str, int]:
    """N as the fit would choose it for its own states: the paths to run again, or else the members at each draw."""
    summary = fit.summary or {}
    if members := re.search(r"N=(\d+)", summary["method"]):
        return {"N": min(int(members[1]), MOST_MEMBERS)}
    return {"N": min(affordable_draws(summary["runs"]), SINGLE_DRAWS)} if summary["method"] == "one member" else {}


def load_posterior(path: str) -> GivenPosterior:
    fit = _finished_fit(Path(path))
    file = fit.path_of("draws.csv") if fit else Path(path)
    if not file.is_file():
        raise InputError(f"{file} is gone. Repeat the fit's command, which writes it again from the stored runs.")
    if fit and not (fit.summary or {})["fitted_parameters"]:
        raise InputError(f"The fit in {path} has no unknown parameters. Run its model without posterior=.")
    status = file.stat()
    try:
        return GivenPosterior(_read_draws(file, bool(fit), (status.st_mtime_ns, status.st_size)), file, fit)
    except InputError as error:
        raise InputError(f"{error}\n(posterior={path})") from None


def _finished_fit(path: Path) -> StoredFit | None:
    """None for a table of draws."""
    if not path.exists():
        raise InputError(f"posterior={path} does not exist. Give the out of ccdm-fit, or a CSV file of draws.")
    if path.is_file() and path.name != FIT:
        return None
    if not (fit := open_fit(path if path.is_dir() else path.parent)):
        raise InputError(f"posterior={path} holds no fit. Give the out of ccdm-fit, or a CSV file of draws.")
    if not fit.summary:
        raise InputError(f"The fit in {path} is unfinished. To go on with it, repeat its command.")
    return fit


@functools.lru_cache(maxsize=8)
def _read_draws(file: Path, is_of_fit: bool, version: tuple[int, int]) -> Draws:
    """`version` tells one content of the file from another, for the cache."""
    from ccdm_runner.data.reading import read_series

    if is_of_fit and (draws := _as_written(file)):
        return draws
    series, _ = read_series(str(file), ReadOptions(time="none"), None, "days")
    return Draws([plain_text(name) for name in series.names], np.array(series.values))


def _as_written(file: Path) -> Draws | None:
    """A fit's own table, unless a spreadsheet has saved it in another form. This is quicker than the general reader."""
    with contextlib.suppress(ValueError, csv.Error), file.open(encoding="utf-8-sig", newline="") as text:
        header, *rows = csv.reader(text)
        return Draws([plain_text(name) for name in header], np.array(rows, dtype=float).reshape(len(rows), len(header)))
    return None
