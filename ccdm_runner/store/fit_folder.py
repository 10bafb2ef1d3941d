"""The folder of a fit, and reopening it."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from ccdm_runner.store.files import Damaged
from ccdm_runner.store.run_folder import MESSAGES, read_messages, read_versioned

#: The settings, what the numbers depend on, and once the fit has ended its `summary` and its `files`.
FIT = "fit.yaml"
#: Every run so far, from which the fit goes on.
FIT_RUNS = "fit.npz"
#: The runs of an unfinished fit that an earlier release stored, whose paths this one uses again.
EARLIER_FIT_RUNS = "earlier_fit.npz"


class StoredFit(NamedTuple):
    folder: Path
    content: dict[str, Any]

    @property
    def summary(self) -> dict[str, Any] | None:
        """None while the fit is unfinished."""
        return self.content.get("summary")

    @property
    def contradicts_data(self) -> bool:
        """Whether its residuals were tested, and failed. Earlier releases did not test them."""
        return (self.summary or {}).get("fits_data") is False

    @property
    def files(self) -> list[str]:
        """The results, under the names that they got."""
        return self.content.get("files", [])

    @property
    def messages(self) -> list[str]:
        return read_messages(self.path_of(MESSAGES)) if self.has(MESSAGES) else []

    def has(self, usual: str) -> bool:
        """Whether the fit wrote this result, and it is still there."""
        return self.path_of(usual).name in self.files and self.path_of(usual).is_file()

    def path_of(self, usual: str) -> Path:
        """Where a result is. It has a number, as in draws-2.csv, if a user's file had its usual name."""
        return self.folder / next((name for name in self.files if re.sub(r"-\d+\.", ".", name) == usual), usual)


def open_fit(folder: Path) -> StoredFit | None:
    path = folder / FIT
    if not path.is_file():
        return None
    content = read_versioned(path, ("fingerprints", "settings"))
    # A file that was cut short may still be YAML. These are the last keys of their sections.
    for section, key in ("settings", "runs"), ("summary", "status"):
        if section in content and not (isinstance(content[section], dict) and content[section].get(key)):
            raise Damaged(path, f"it lacks {key}")
    return StoredFit(folder, content)
