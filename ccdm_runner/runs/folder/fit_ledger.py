"""A fit's runs on disk."""

from pathlib import Path
from typing import Any

import numpy as np

from ccdm_runner.fitting.target import Estimator, Evaluation, LedgerEntry
from ccdm_runner.store.checkpoint import load_checkpoint, save_checkpoint

NUMBERS = ("terms", "simulations")


def save_ledger(path: Path, entries: list[LedgerEntry], fingerprints: dict[str, str]) -> None:
    if not entries:
        return
    estimators = {estimator: index for index, estimator in enumerate({entry.estimator: None for entry in entries})}
    failed = np.array([bool(entry.run.failure) for entry in entries])
    arrays = {name: np.array([getattr(entry.run, name) for entry in entries]) for name in NUMBERS}
    arrays |= {"failed": failed, "points": np.array([entry.point for entry in entries])}
    arrays["efforts"] = np.array([estimators[entry.estimator] for entry in entries])
    # Only the first failure's words are ever shown.
    facts = {"efforts": list(estimators), "failure": entries[failed.argmax()].run.failure, "fingerprints": fingerprints}
    facts["traits"] = {str(index): entry.run.traits for index, entry in enumerate(entries) if entry.run.traits}
    arrays["has_outputs"] = np.array([entry.run.outputs is not None for entry in entries])
    arrays["outputs"] = np.array([entry.run.outputs for entry in entries if entry.run.outputs is not None])
    save_checkpoint(path, facts, {"runs": arrays})


def load_ledger(path: Path, accepted: list[dict[str, str]]) -> list[LedgerEntry]:
    """Empty unless the file is there and belongs to a fit with one of these sets of fingerprints."""
    if not path.is_file():
        return []
    facts, groups = load_checkpoint(path)
    if facts.get("fingerprints") not in accepted:
        return []
    arrays, estimators = groups["runs"], [Estimator(*_as_tuples(estimator)) for estimator in facts["efforts"]]
    columns = (arrays[name] for name in ("points", "efforts", "failed", "has_outputs", *NUMBERS))
    outputs, entries = iter(arrays["outputs"]), []
    for index, (point, estimator, failed, has_outputs, terms, calls) in enumerate(zip(*columns, strict=True)):
        failure, kept = facts["failure"] if failed else "", next(outputs) if has_outputs else None
        run = Evaluation(terms, int(calls), failure, kept, facts["traits"].get(str(index)))
        entries.append(LedgerEntry(point, estimators[estimator], run))
    return entries


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
