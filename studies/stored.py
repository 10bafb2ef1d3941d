"""Pieces of a study's work: stored so that it resumes, and run in another library's environment if need be."""

import json
import os
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ccdm_runner.store.files import write_text

Record = dict[str, Any]


def stored(path: Path, stamp: str, work: Callable[[], Record]) -> Record:
    """What `work` gives. It is done again only if the `stamp`, which stands for all that it depends on, has changed."""
    record = json.loads(path.read_text()) if path.is_file() else {}
    if record.get("stamp") != stamp:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, text := json.dumps({"stamp": stamp} | work()))
        # Through JSON, so that a fresh record has the same types as a stored one.
        record = json.loads(text)
    del record["stamp"]
    return record


def printed_by(python: str, module: str, *arguments: object) -> str:
    """The output of one of the studies' modules, run with this Python."""
    words = [os.path.abspath(python), "-m", module, *map(str, arguments)]
    ended = subprocess.run(
        words, stdin=subprocess.DEVNULL, capture_output=True, text=True, cwd=Path(__file__).parents[1]
    )
    if ended.returncode:
        raise SystemExit(f"{' '.join(words)} failed:\n{ended.stderr}")
    return ended.stdout
