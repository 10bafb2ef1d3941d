"""Finds filters and systems by name, so that adding one edits no list."""

import functools
import importlib
from collections.abc import Mapping
from importlib import resources
from typing import Any

from ccdm_runner.support.validation import construct, require_choice
from ccdm_runner.support.yaml_text import yaml_content

GROUPS = ("system", "observation", "filter", "experiment")
#: Groups that also take numbers, by the key that they set.
NUMBER_GROUPS = {"N": "ensemble_size", "seed": "seed"}
_CONF = resources.files("ccdm_runner.conf")


@functools.cache
def names(group: str) -> list[str]:
    """The options of a configuration group, such as `filter`."""
    files = _CONF.joinpath(group).iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files if file.name.endswith(".yaml"))


def find_class(group: str, name: str) -> Any:
    """For `filter` and `perturbed_enkf`, the class `PerturbedEnKF` in `filters/perturbed_enkf.py`."""
    require_choice(group, name, names(group))
    module = importlib.import_module(f"ccdm_runner.{group}s.{name}")
    wanted = name.replace("_", "")
    return next(value for key, value in vars(module).items() if key.lower() == wanted and isinstance(value, type))


def build(group: str, settings: Mapping[str, Any]) -> Any:
    """The object that a group's settings describe: its `name` and its class's arguments."""
    kind = find_class(group, settings["name"])
    return construct(group, kind, {key: value for key, value in settings.items() if key != "name"})


@functools.cache
def read(name: str) -> Any:
    """The content of one file of the configuration, such as `observation/x3`."""
    return yaml_content(name, _CONF.joinpath(f"{name}.yaml").read_bytes())
