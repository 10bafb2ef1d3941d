"""Decides what a results folder already holds of a planned run, and whether it can be used."""

import dataclasses
from enum import Enum, auto
from typing import NamedTuple

from ccdm_runner.experiments.problem import read_data
from ccdm_runner.experiments.run import current_fingerprints
from ccdm_runner.experiments.settings import OUTPUT_KEYS, Settings, defining
from ccdm_runner.io.runs import CHECKPOINT, StoredRun


class Standing(Enum):
    FINISHED = auto()
    #: The same run, to be taken up at its checkpoint if it has one.
    RESUMABLE = auto()
    #: The same run, but to be made again because more is asked of it than it recorded.
    INCOMPLETE = auto()
    DIFFERENT = auto()


class Verdict(NamedTuple):
    standing: Standing
    reason: str = ""


def judge(stored: StoredRun, settings: Settings, across_releases: bool) -> Verdict:
    """`across_releases` lets a run on data go on from a checkpoint that other code wrote."""
    before, now = defining(stored.settings), defining(settings.as_dict())
    if changed := [key for key in {**now, **before} if before.get(key) != now.get(key)]:
        listed = ", ".join(f"{key}={before.get(key)} there and {now.get(key)} here" for key in changed[:3])
        return Verdict(Standing.DIFFERENT, f"its settings differ: {listed}")

    old, new = stored.config["fingerprints"], current_fingerprints(settings)
    if old.get("model") != new.get("model"):
        return Verdict(Standing.DIFFERENT, "the model has changed since it was run")
    rows = old.get("rows", 0)
    if old.get("data") != (read_data(settings)[0].digest(rows) if settings.data else None):
        return Verdict(Standing.DIFFERENT, f"the data's earlier rows (the first {rows}) have changed")
    asked_before = dataclasses.replace(settings, **{key: stored.config[key] for key in OUTPUT_KEYS})
    if settings.ensembles > asked_before.ensembles or settings.records_estimates > asked_before.records_estimates:
        standing = Standing.INCOMPLETE
    else:
        done = stored.status in ("ok", "diverged") and asked_before == settings and old == new
        standing = Standing.FINISHED if done else Standing.RESUMABLE

    if old["code"] == new["code"]:
        return Verdict(standing)
    origin = f"other code (version {stored.config['version']}, fingerprint {old['code']})"
    if across_releases and settings.data and (stored.folder / CHECKPOINT).is_file():
        return Verdict(standing, f"Its earlier cycles come from {origin}; overwrite=true computes them again.")
    return Verdict(Standing.DIFFERENT, f"it comes from {origin}")
