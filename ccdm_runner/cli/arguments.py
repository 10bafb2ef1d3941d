"""Splits a command line into flags and the values of each key.

Hydra's grammar rejects many paths and column names, and lets a repeated key pass. Those are handled here,
and the rest goes to Hydra's parser.
"""

import itertools
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ccdm_runner import catalogue
from ccdm_runner.checks import suggestion
from ccdm_runner.errors import InputError

TEXT_KEYS = ("out", "config", "model", "data", "time", "dates", "decimal", "encoding", "sheet")
GROUPS = ("system", "observation", "filter", "experiment")
#: Groups that also take numbers, by the key that they set.
NUMBER_GROUPS = {"N": "ensemble_size", "seed": "seed"}
ALIASES = {"ensemble_size": "N", "hydra.run.dir": "out", "hydra.sweep.dir": "out"}
SWITCHES = {"-m": "multirun", "--multirun": "multirun", "-h": "help", "--help": "help", "--version": "version"}
OPTIONS = {
    "--cfg": "cfg",
    "-c": "cfg",
    "--config-dir": "config-dir",
    "-cd": "config-dir",
    "--config-path": "config-path",
    "-cp": "config-path",
    "--config-name": "config-name",
    "-cn": "config-name",
}
MOST_RUNS = 100_000


@dataclass
class Arguments:
    flags: dict[str, str] = field(default_factory=dict)
    #: Each key's values: one, or several in a sweep.
    values: dict[str, list[Any]] = field(default_factory=dict)
    #: Each key's word as it was typed.
    words: dict[str, str] = field(default_factory=dict)
    #: The words for Hydra's launcher.
    launcher: list[str] = field(default_factory=list)

    def take(self, key: str, default: Any = None) -> Any:
        """Remove a key that cannot be swept, and return its value."""
        values = self.values.pop(key, [default])
        if len(values) > 1:
            raise InputError(f"{self.words[key]} is not allowed: {key} takes one value, even in a sweep.")
        return values[0]


def parse(words: Sequence[str], always_sweep: bool = False) -> Arguments:
    arguments = Arguments()
    remaining = iter(words)
    for word in remaining:
        key, equals, text = word.partition("=")
        if word in SWITCHES:
            arguments.flags[SWITCHES[word]] = ""
        elif key in OPTIONS:
            arguments.flags[OPTIONS[key]] = text or next(remaining, "")
        elif word.startswith("-"):
            raise InputError(f"{key} is not a known option.{_meant_by_option(key)}\nSettings are written key=value.")
        elif not (key and equals):
            raise InputError(f"{word} is not of the form key=value.{_meant_by_file(word)} See --help for the keys.")
        elif key.lstrip("+").startswith(("hydra/launcher", "hydra.launcher.")):
            arguments.launcher.append(word)
        else:
            key = ALIASES.get(key.lstrip("+"), key.lstrip("+"))
            if key in arguments.words:
                raise InputError(f"{key} is given twice: {arguments.words[key]} and {word}. Give it once.")
            arguments.words[key] = word
    if "help" in arguments.flags or "version" in arguments.flags:
        return arguments

    sweeps = always_sweep or "multirun" in arguments.flags
    for key, word in arguments.words.items():
        arguments.values[key] = _values(key, word, sweeps)
    if "config-path" in arguments.flags:
        name = arguments.flags.get("config-name", "config").removesuffix(".yaml")
        arguments.values["config"] = [str(Path(arguments.flags["config-path"], f"{name}.yaml"))]
    elif "config-name" in arguments.flags:
        raise InputError("--config-name needs --config-path. The short form of both is config=FILE.")
    return arguments


def _meant_by_option(option: str) -> str:
    key = option.lstrip("-")
    if key in (*catalogue.read("config"), *GROUPS, *NUMBER_GROUPS):
        return f" Did you mean {key}=...?"
    return suggestion(option, [*SWITCHES, *OPTIONS])


def _meant_by_file(word: str) -> str:
    key = {".py": "model", ".yaml": "config"}.get(Path(word).suffix, "data")
    return f" Did you mean {key}={word}?" if os.path.isfile(word) else ""


def _values(key: str, word: str, sweeps: bool) -> list[Any]:
    text = word.partition("=")[2]
    if not text:
        raise InputError(f"{word} has no value.")
    if key == "columns":
        listed = text[1:-1] if text.startswith("[") and text.endswith("]") else _unquoted(text)
        return [[_unquoted(name.strip()) for name in listed.split(",")]]
    if key in TEXT_KEYS:
        several = sweeps and key in ("model", "data") and not os.path.exists(_unquoted(text))
        parts = [_unquoted(part) for part in (text.split(",") if several else [text])]
        return [None if part == "null" else os.path.expanduser(part) for part in parts]

    values, is_sweep = _parsed_by_hydra(word, text)
    if is_sweep and not sweeps:
        raise InputError(f"{word} gives several values. To sweep over them, add --multirun.")
    return values


def _unquoted(text: str) -> str:
    quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" and text[0] not in text[1:-1]
    return text[1:-1] if quoted else text


def _parsed_by_hydra(word: str, text: str) -> tuple[list[Any], bool]:
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.core.override_parser.types import Override
    from hydra.errors import HydraException

    try:
        override = OverridesParser.create().parse_override(f"key={text}")
        if not override.is_sweep_override():
            return [override.value()], False
        values = list(itertools.islice(override.sweep_iterator(Override._convert_value), MOST_RUNS + 1))
    except (HydraException, AssertionError, ValueError):
        raise InputError(
            f"{word} cannot be read. A value is a number, a word or a list [a,b]; a sweep is a,b or range(n)."
        ) from None
    if not values:
        raise InputError(f"{word} gives no values.")
    return values, True
