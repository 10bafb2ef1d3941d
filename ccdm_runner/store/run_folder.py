"""The layout of run and sweep folders, and reopening them."""

import csv
import functools
from codecs import BOM_UTF8
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ccdm_runner
from ccdm_runner.errors import InputError
from ccdm_runner.store.atomic import remove_leftovers
from ccdm_runner.store.defaults import with_defaults
from ccdm_runner.store.files import Damaged, plain_text, read_records, write_text
from ccdm_runner.support.yaml_text import yaml_content

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 2

CONFIG = "config.yaml"
#: Written last: a run is finished only if this is there.
SUMMARY = "summary.csv"
CHECKPOINT = "checkpoint.npz"
#: What the smoother needs of each cycle. It is kept along with the checkpoint.
SMOOTHER_ARCHIVE = "smoother.bin"
#: In place of those two, while a run over draws of the parameters is unfinished.
DRAWS_CHECKPOINT = "draws_checkpoint.npz"
MESSAGES = "messages.txt"
OVERVIEW = "overview.png"
ENSEMBLES = "ensembles.npz"
SWEEP = "sweep.yaml"
#: Locked by the command that plans a folder's runs, and by the process that carries out one of them.
LOCK, RUNNING = ".lock", ".running"
TABLES = ("metrics", "steps", "estimate", "smoothed", "predicted", "forecast", "forecast_predicted", "ranks")
RESULT_FILES = (SUMMARY, MESSAGES, OVERVIEW, ENSEMBLES, *(f"{table}.csv" for table in TABLES))
FORECASTS = ("forecast.csv", "forecast_predicted.csv")
RUN_FILES = (*RESULT_FILES, CHECKPOINT, SMOOTHER_ARCHIVE, DRAWS_CHECKPOINT, CONFIG)
#: With a `state_grid` these take the place of the tables. Beside any other run, such files are the user's.
GROWING_FIELDS, SMOOTHED_FIELDS = ("estimate.nc", "predicted.nc"), "smoothed.nc"
FORECAST_FIELDS = ("forecast.nc", "forecast_predicted.nc")
FIELD_FILES = (*GROWING_FIELDS, SMOOTHED_FIELDS, *FORECAST_FIELDS)
#: The keys of config.yaml that describe the run but are not settings.
STAMPS = ("format_version", "version", "fingerprints")
#: What the command said of the files that it read. Earlier releases did not store it.
READING = "reading"
#: Of a sweep: the words of a command that makes its runs, and the folder from which its paths count.
COMMAND, WORKING_FOLDER = "command", "working_folder"
#: Every release's config.yaml has these, so one without them was cut short. The last is its last line in format 1.
ALWAYS_IN_CONFIG = (*STAMPS, "filter", "ensembles")
#: How each of our YAML files begins, and what a crash may leave in place of its text.
OPENING, PADDING = b"format_version: ", b"\0 \r\n"


@dataclass(frozen=True)
class StoredRun:
    folder: Path
    config: dict[str, Any]
    #: None while the run is unfinished.
    summary: dict[str, Any] | None

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        """With the defaults of the keys that are newer than the run."""
        return with_defaults(settings_in(self.config))

    @property
    def method_version(self) -> str:
        """The version of the filter, such as `2`, or `1+2` for a run on data that went on across a change."""
        return str(self.config["fingerprints"].get("method", 1))

    @property
    def is_gridded(self) -> bool:
        return "grid" in self.config["fingerprints"]

    @property
    def release(self) -> str:
        return f"ccdm-runner {self.config['version']}, code {self.config['fingerprints']['code']}"

    @property
    def status(self) -> str:
        return self.summary["status"] if self.summary else "unfinished"

    @property
    def messages(self) -> list[str]:
        return read_messages(self.folder / MESSAGES)

    def lost_files(self) -> list[str]:
        """The tables and arrays that this finished run wrote, and that are gone or empty."""
        summary = self.summary or {}
        cycles = summary.get("cycles") or 0
        absent = {
            "steps.csv": summary.get("steps_min") is None,
            "ranks.csv": cycles <= self.config["burn_in"],
            ENSEMBLES: not cycles,
            "smoothed.csv": not cycles or self.status == "diverged",
            **dict.fromkeys(FORECASTS, self.status != "ok"),
        }
        written = [
            name for name in self._possible_results() if name not in (MESSAGES, OVERVIEW) and not absent.get(name)
        ]
        return [name for name in map(self.file_for, written) if not has_content(self.folder / name)]

    def file_for(self, name: str) -> str:
        """The NetCDF file that a gridded run has in place of a table, or else the same name."""
        fields = name.replace(".csv", ".nc")
        return fields if self.is_gridded and fields in FIELD_FILES else name

    def foreign_files(self) -> list[str]:
        """Files under the name of a result that this run's settings never write. They are the user's."""
        names = (*RESULT_FILES, SMOOTHER_ARCHIVE, *FIELD_FILES * self.is_gridded)
        return [name for name in names if (self.folder / name).exists() and not self.writes(name)]

    def writes(self, name: str) -> bool:
        """Whether a run with these settings may write this file."""
        return (
            self.settings["smooth"]
            if name == SMOOTHER_ARCHIVE
            else name in map(self.file_for, self._possible_results())
        )

    def _possible_results(self) -> list[str]:
        config = self.config
        wanted = {
            "ranks.csv": not config["data"],
            ENSEMBLES: config["ensembles"],
            "smoothed.csv": self.settings["smooth"] and (config["estimate"] or config["plots"] or config["data"]),
            **dict.fromkeys(FORECASTS, config["forecast"] or self.settings["forecast_to"] is not None),
            **dict.fromkeys(("estimate.csv", "predicted.csv", OVERVIEW), config["estimate"] or config["plots"]),
        }
        return [name for name in RESULT_FILES if wanted.get(name, True)]

    def table(self, name: str) -> "pd.DataFrame | None":
        import pandas as pd

        path = self.folder / f"{name}.csv"
        return pd.read_csv(path).rename(columns=plain_text) if path.is_file() else None


def stamps(fingerprints: dict[str, Any]) -> dict[str, Any]:
    """The `STAMPS`, with which the settings of a run or a fit are stored."""
    return dict(zip(STAMPS, (FORMAT_VERSION, ccdm_runner.__version__, fingerprints), strict=True))


def settings_in(config: Mapping[str, Any]) -> dict[str, Any]:
    """What a config.yaml holds apart from its description of the run."""
    return {key: value for key, value in config.items() if key not in (*STAMPS, READING)}


def write_messages(path: Path, messages: Sequence[str]) -> None:
    """A paragraph for each, and no file for none."""
    if messages:
        write_text(path, "\n\n".join(message.strip().replace("\n\n", "\n") for message in messages) + "\n")


def read_messages(path: Path) -> list[str]:
    return path.read_bytes().decode(errors="replace").strip().split("\n\n") if path.is_file() else []


def has_content(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def is_versioned(path: Path) -> bool:
    """Whether this is a YAML file of ours, sound or damaged, and not a user's file of the same name."""
    if not path.is_file():
        return False
    left = path.read_bytes().strip(PADDING)
    # An editor may have put a comment or another key first.
    return OPENING.startswith(left) or any(
        line.startswith(OPENING) for line in left.removeprefix(BOM_UTF8).splitlines()
    )


def read_versioned(path: Path, required: tuple[str, ...] = ()) -> dict[str, Any]:
    """The content of a config.yaml or a sweep.yaml, which is damaged if it lacks a `required` key."""
    try:
        text = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    # What is left of a file of ours begins as it did, or is empty, or is zeros. Anything else may be the user's.
    left = text.strip(PADDING)
    if OPENING.startswith(left):
        raise Damaged(path, "it is empty or cut short")
    try:
        content = yaml_content(path, text)
    except InputError as error:
        if required and left.startswith(OPENING):
            raise Damaged(path, "it is no longer YAML") from error
        raise
    if not isinstance(content, dict) or not isinstance(content.get("format_version"), int):
        raise InputError(f"{path} was not written by ccdm-run: it has no whole number as its format_version.")
    require_known_format(path, content["format_version"])
    if lacking := [key for key in required if content.get(key) is None]:
        raise Damaged(path, f"it lacks {lacking[0]}")
    return content


def require_known_format(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade ccdm-runner."
        )


def open_run(folder: Path) -> StoredRun | None:
    if not (folder / CONFIG).is_file():
        return None
    config = read_versioned(folder / CONFIG, ALWAYS_IN_CONFIG)
    try:
        rows = read_records(folder / SUMMARY)
    except (FileNotFoundError, UnicodeDecodeError, csv.Error):
        rows = []
    # A summary that something else has cut short counts as none, so the run is made again.
    whole = len(rows) == 1 and rows[0].get("status") in ("ok", "diverged", "failed")
    return StoredRun(folder, config, rows[0] if whole else None)


def sweep_description(folder: Path) -> dict[str, Any]:
    """The content of sweep.yaml. It is empty if the folder holds no sweep."""
    return read_versioned(folder / SWEEP, ("runs",)) if (folder / SWEEP).is_file() else {}


def planned_labels(folder: Path) -> list[str]:
    """The sub-folders that the sweep in `folder` is meant to have."""
    return sweep_description(folder).get("runs", [])


def remove_files(folder: Path, names: tuple[str, ...]) -> None:
    """Remove these files and any half-written ones, and nothing that a user may have put there."""
    for name in names:
        (folder / name).unlink(missing_ok=True)
    remove_leftovers(folder)
