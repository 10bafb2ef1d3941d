"""What tells one run from another, in summary.csv and in a folder's name."""

import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ccdm_runner.model.priors import entries_of
from ccdm_runner.runs.settings import SOURCE_KEYS, Settings, defining
from ccdm_runner.store import fingerprints
from ccdm_runner.store.defaults import with_defaults
from ccdm_runner.support.dotted import flattened

LABEL = re.compile(r".+_N\d+_seed\d+_[0-9a-f]{8}")
# At up to four bytes a character, this leaves room for the rest in a folder name's 255 bytes.
LONGEST_SYSTEM = 40


def describe_run(settings: Settings, d: int | None, names: Mapping[str, str]) -> dict[str, Any]:
    """The columns of summary.csv that say which run it was. `names` has short names for a sweep's files."""

    def named(path: str | None) -> str:
        return names.get(str(path)) or Path(str(path)).name

    options = dict(flattened(settings.filter, "filter."))
    return {
        "system": settings.system["name"] if settings.system else named(settings.model).removesuffix(".py"),
        "observation": settings.observation["name"] if settings.observation else settings.data and named(settings.data),
        "d": d,
        "filter": options.pop("filter"),
        "N": settings.N,
        "seed": settings.seed,
        "sigma_x": options.pop("filter.sigma_x", None),
        "sigma_y": options.pop("filter.sigma_y", None),
        **options,
        **parameter_columns(settings.parameters),
    }


def parameter_columns(values: Mapping[str, Any]) -> dict[str, Any]:
    return {f"parameters.{name}": value for name, value in entries_of(values).items()}


def identity(settings: Mapping[str, Any]) -> str:
    """The same for a planned run and for a stored one of any release, if they are the same run."""
    complete = with_defaults(settings)
    return fingerprints.of_value([defining(complete), [complete[key] for key in SOURCE_KEYS]])


def label(settings: Settings, names: Mapping[str, str] | None = None) -> str:
    """A readable folder name that no other settings share. Its last eight characters may differ between releases."""
    described = describe_run(settings, None, names or {})
    scenario = (names or {}).get(str(settings.inputs)) if settings.posterior else None
    subject = "_".join(filter(None, [described["system"], settings.series_label, scenario and Path(scenario).stem]))
    words = f"{subject[-LONGEST_SYSTEM:]}_{described['filter']}_N{settings.N}_seed{settings.seed}"
    # Under an ASCII locale, a folder's name cannot hold every letter.
    words = words.encode(sys.getfilesystemencoding(), "replace").decode(sys.getfilesystemencoding())
    return re.sub(r"[^\w-]", "-", words).strip("-") + f"_{identity(settings.as_dict())[:8]}"
