"""A fit's runs on disk."""

from pathlib import Path

import numpy as np

from ccdm_runner.fitting.estimator import Estimator, Evaluation, RunFindings
from ccdm_runner.fitting.target import LedgerEntry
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
    facts = {
        "efforts": [one.as_json() for one in estimators],
        "failure": entries[failed.argmax()].run.failure,
        "fingerprints": fingerprints,
    }
    findings = {str(index): entry.run.findings for index, entry in enumerate(entries)}
    facts["findings"] = {index: found.as_json() for index, found in findings.items() if any(found)}
    arrays["has_outputs"] = np.array([entry.run.outputs is not None for entry in entries])
    # After a shortcut has been dropped, the outputs may have another length.
    outputs = [entry.run.outputs for entry in entries if entry.run.outputs is not None]
    arrays["outputs"], arrays["output_sizes"] = np.concatenate([[], *outputs]), np.array(list(map(len, outputs)), int)
    save_checkpoint(path, facts, {"runs": arrays})


def load_ledger(path: Path, accepted: list[dict[str, str]]) -> list[LedgerEntry]:
    """Empty unless the file is there and belongs to a fit with one of these sets of fingerprints."""
    if not path.is_file():
        return []
    facts, groups = load_checkpoint(path)
    if facts.get("fingerprints") not in accepted:
        return []
    arrays, estimators = groups["runs"], [Estimator.from_json(estimator) for estimator in facts["efforts"]]
    columns = (arrays[name] for name in ("points", "efforts", "failed", "has_outputs", *NUMBERS))
    outputs, entries = iter(np.split(arrays["outputs"], arrays["output_sizes"].cumsum())), []
    for index, (point, estimator, failed, has_outputs, terms, calls) in enumerate(zip(*columns, strict=True)):
        failure, kept = facts["failure"] if failed else "", next(outputs) if has_outputs else None
        findings = facts["findings"].get(str(index))
        run = Evaluation(
            terms, int(calls), failure, kept, RunFindings.from_json(findings) if findings else RunFindings()
        )
        entries.append(LedgerEntry(point, estimators[estimator], run))
    return entries


def load_earlier_paths(path: Path) -> list[LedgerEntry]:
    """The simulated paths in a ledger that version 2 of the fit wrote. Its other runs are of no use to this version."""
    _, groups = load_checkpoint(path)
    arrays = groups["runs"]
    if "has_outputs" not in arrays or "output_sizes" in arrays:
        return []
    kept = np.flatnonzero(arrays["has_outputs"])
    return [
        LedgerEntry(arrays["points"][index], Estimator("single", 1), Evaluation(arrays["terms"][index], 0, "", outputs))
        for index, outputs in zip(kept, arrays["outputs"], strict=True)
    ]
