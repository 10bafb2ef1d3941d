"""The finished work of a run over draws of the parameters, from which a killed one goes on."""

from pathlib import Path

from ccdm_runner.fitting.states.at_each_draw import Chunk, Members
from ccdm_runner.fitting.states.over_draws import Finished
from ccdm_runner.store.checkpoint import load_checkpoint, save_checkpoint
from ccdm_runner.store.files import Damaged

ARRAYS = ("states", "predicted", "smoothed")


def save_finished(path: Path, finished: Finished, fingerprint: str) -> None:
    """Each draw's arrays are a group. Its warnings, or the message of its failure, are among the facts."""
    chunks, groups = [], {}
    for (attempt, first), chunk in finished.items():
        outcomes = [draw if isinstance(draw, str) else draw.warnings for draw in chunk.draws]
        chunks.append([attempt, first, outcomes, chunk.simulations, chunk.is_random])
        for index, draw in enumerate(chunk.draws, start=first):
            arrays = {name: getattr(draw, name, None) for name in ARRAYS}
            groups[f"{attempt}_{index}"] = {name: values for name, values in arrays.items() if values is not None}
    save_checkpoint(path, {"fingerprint": fingerprint, "chunks": chunks}, groups)


def load_finished(path: Path, fingerprint: str) -> Finished:
    """Empty unless the file is there, is sound, and was saved with this fingerprint."""
    try:
        facts, groups = load_checkpoint(path) if path.is_file() else ({}, {})
    except Damaged:
        return {}
    finished: Finished = {}
    for attempt, first, outcomes, simulations, is_random in (
        facts["chunks"] if facts.get("fingerprint") == fingerprint else ()
    ):
        draws = [
            outcome if isinstance(outcome, str) else Members(**groups[f"{attempt}_{index}"], warnings=tuple(outcome))
            for index, outcome in enumerate(outcomes, start=first)
        ]
        finished[attempt, first] = Chunk(draws, simulations, is_random)
    return finished
