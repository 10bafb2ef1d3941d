"""Decides what a results folder already holds of a planned run, and whether it can be used."""

import contextlib
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ccdm_runner.model.inputs import usage
from ccdm_runner.runs.folder.life_cycle import Judgement, Reuse
from ccdm_runner.runs.model_file.loading import load_model
from ccdm_runner.runs.run import Run
from ccdm_runner.runs.settings import OUTPUT_KEYS, Settings, defining
from ccdm_runner.store.files import Damaged
from ccdm_runner.store.run_folder import CHECKPOINT, StoredRun

#: A release that mends how a file is read gives other rows from the same file.
READ_ANEW = " (or this release reads them differently)"


def judge(stored: StoredRun, run: Run) -> Judgement[StoredRun]:
    """By the settings, the model and the data. Which release made the stored run is `other_method`'s question."""
    settings, found = run.settings, stored.config["fingerprints"]
    if changed := changed_settings(stored.settings, settings):
        return Judgement(stored, Reuse.DIFFERENT, f"its settings differ: {changed}")
    if settings.model and not load_model(Path(settings.model)).matches(found.get("model")):
        return Judgement(stored, Reuse.DIFFERENT, "the model has changed since it was run")
    if stored.is_gridded and found["grid"] != (run.grid and run.grid.digest):
        return Judgement(stored, Reuse.DIFFERENT, "the model's state_grid has changed since it was run")
    if found.get("posterior") != (posterior.draws.digest if (posterior := run.posterior) else None):
        return Judgement(stored, Reuse.DIFFERENT, "its posterior differs, or has other draws since it was run")
    rows = found.get("rows", 0)
    if found.get("data") != (run.series.digest(rows) if run.series else None):
        return Judgement(stored, Reuse.DIFFERENT, f"the data's earlier rows (the first {rows}) have changed{READ_ANEW}")
    new_inputs = run.inputs is not None and found.get("inputs") != usage.digest(run.inputs.rows, run.inputs.clock)
    if new_inputs and (change := _used_inputs_change(stored, run)):
        return Judgement(stored, Reuse.DIFFERENT, change)

    asked_before = dataclasses.replace(settings, **{key: stored.settings[key] for key in OUTPUT_KEYS})
    if settings.ensembles > asked_before.ensembles or settings.records_estimates > asked_before.records_estimates:
        return Judgement(stored, Reuse.INCOMPLETE)
    # A gridded run's checkpoint holds no estimates, so they cannot be written afterwards.
    if settings.smooth > asked_before.smooth or (run.writes_fields and not asked_before.writes_estimates):
        return Judgement(stored, Reuse.INCOMPLETE)
    has_grown = new_inputs or (run.series is not None and len(run.series.values) > rows)
    ended = stored.status in ("ok", "diverged") and not stored.lost_files()
    return Judgement(
        stored, Reuse.FINISHED if ended and asked_before == settings and not has_grown else Reuse.RESUMABLE
    )


def changed_settings(stored: Mapping[str, Any], settings: Settings) -> str:
    """The first few differences that would change the numbers, in words. Empty if there are none."""
    before, now = defining(stored), defining(settings.as_dict())
    changed = [key for key in {**now, **before} if before.get(key) != now.get(key)]
    return ", ".join(f"{key}={before.get(key)} there and {now.get(key)} here" for key in changed[:3])


def _used_inputs_change(stored: StoredRun, run: Run) -> str | None:
    """Only a checkpoint tells which rows were used. Without one, any might have been."""
    assert run.inputs
    checkpoint = stored.folder / CHECKPOINT
    with contextlib.suppress(Damaged):
        if checkpoint.is_file():
            change = usage.change_since(checkpoint, run.inputs.rows, run.inputs.clock)
            return change and f"input rows that it used have changed: {change}{READ_ANEW}"
    return f"the inputs have changed since it was run{READ_ANEW}" if stored.status in ("ok", "diverged") else None


def other_method(stored: StoredRun, run: Run) -> str | None:
    """Where the stored numbers come from, if this release's filter would give other ones."""
    name, version = run.settings.filter["name"], run.settings.method_version
    if stored.method_version == version:
        return None
    return f"version {stored.method_version} of {name} ({stored.release}), and this release has version {version}"
