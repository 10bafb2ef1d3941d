"""Reads a command line into flags and the values of each key."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ccdm_runner.cli.flags import split_flags
from ccdm_runner.cli.hydra.sources import Sources, find_sources
from ccdm_runner.cli.text_values import TEXT_KEYS, text_values
from ccdm_runner.errors import InputError
from ccdm_runner.support.catalogue import NUMBER_GROUPS

RUN_DIR, SWEEP_DIR = "hydra.run.dir", "hydra.sweep.dir"
ALIASES = {"ensemble_size": "N", RUN_DIR: "out", SWEEP_DIR: "out"}
#: With one of these flags, the other words are not read.
WITHOUT_SETTINGS = {"help", "version", "shell-completion"}


@dataclass(frozen=True)
class Removal:
    """The value of `~key`. As `~key=value` it requires that the key has that value."""

    required: tuple[Any, ...] = ()


@dataclass
class Arguments:
    flags: dict[str, str] = field(default_factory=dict)
    #: Each key's values: one, or several in a sweep.
    values: dict[str, list[Any]] = field(default_factory=dict)
    #: Each key's word as it was typed.
    words: dict[str, str] = field(default_factory=dict)
    #: The words for Hydra's launcher.
    launcher: list[str] = field(default_factory=list)
    sources: Sources = field(default_factory=Sources)

    def take(self, key: str, default: Any = None) -> Any:
        """Remove a key that cannot be swept, and return its value."""
        values = self.values.pop(key, [default])
        if len(values) > 1:
            raise InputError(f"{self.words[key]} is not allowed: {key} takes one value, even in a sweep.")
        return values[0]

    @property
    def out_is_template(self) -> bool:
        """Whether `${key}` in the folder's name is filled in. After `out=` it is text."""
        return not self.words.get("out", "").lstrip("+").startswith("out=")


def parse(words: Sequence[str], always_sweep: bool = False) -> Arguments:
    flags, settings = split_flags(words)
    if flags.keys() & WITHOUT_SETTINGS:
        return Arguments(flags)
    typed = _by_key(settings)
    config = typed.pop("config", None)
    sources = find_sources(flags, config and _text_values("config", config, sweeps=False)[0])
    written = _by_key(sources.hand_written.words if sources.hand_written else [])
    mode = (written | typed).get("hydra.mode", "").partition("=")[2]
    if mode not in ("", "RUN", "MULTIRUN"):
        raise InputError(f"hydra.mode={mode} is not allowed: it is RUN or MULTIRUN.")
    sweeps = always_sweep or "multirun" in flags or mode == "MULTIRUN"
    if not sweeps and sources.hand_written:
        written = {key: word for key, word in written.items() if word not in sources.hand_written.sweep}

    arguments = Arguments(flags, sources=sources)
    for key, word in (_without_aliases(written, sweeps) | _without_aliases(typed, sweeps)).items():
        if key.startswith(("hydra/launcher", "hydra.launcher.")):
            arguments.launcher.append(word)
        elif key != "hydra.mode":
            arguments.words[key] = word
    arguments.values = _values(arguments.words, sweeps, sources)
    return arguments


def _by_key(words: Sequence[str]) -> dict[str, str]:
    """Hydra lets a repeated key pass, which hides a slip."""
    found: dict[str, str] = {}
    for word in words:
        key, equals, _ = word.partition("=")
        if not (key.lstrip("+~") and equals) and not re.fullmatch(r"~\w[\w./-]*", word):
            raise InputError(f"{word} is not of the form key=value.{_meant_by_file(word)} See --help for the keys.")
        _add_once(found, key.lstrip("+~"), word)
    return found


def _without_aliases(words: dict[str, str], sweeps: bool) -> dict[str, str]:
    # Given both folders, Hydra takes the one for its mode.
    unused = (RUN_DIR if sweeps else SWEEP_DIR) if RUN_DIR in words and SWEEP_DIR in words else None
    found: dict[str, str] = {}
    for key, word in words.items():
        if key != unused:
            _add_once(found, ALIASES.get(key, key), word)
    return found


def _add_once(words: dict[str, str], key: str, word: str) -> None:
    if key in words:
        raise InputError(f"{key} is given twice: {words[key]} and {word}. Give it once.")
    words[key] = word


def _meant_by_file(word: str) -> str:
    key = {".py": "model", ".yaml": "config"}.get(Path(word).suffix, "data")
    return f" Did you mean {key}={word}?" if os.path.isfile(word) else ""


def _values(words: dict[str, str], sweeps: bool, sources: Sources) -> dict[str, list[Any]]:
    from ccdm_runner.cli.hydra import grammar

    with_value = {key: word for key, word in words.items() if word.partition("=")[2]}
    overrides = {
        key: grammar.parsed(word) for key, word in with_value.items() if key.partition(".")[0] not in TEXT_KEYS
    }
    grammar.require_few_runs(math.prod(max(1, grammar.size(override)) for override in overrides.values()))

    found: dict[str, list[Any]] = {}
    for key, word in words.items():
        if key in overrides:
            is_sweep = overrides[key].is_sweep_override()
            values = grammar.values_of(overrides[key], sources.options(NUMBER_GROUPS.get(key, key)))
        else:
            values = _text_values(key, word, sweeps) if key in with_value or not word.startswith("~") else []
            is_sweep = len(values) > 1
        if is_sweep and not sweeps:
            raise InputError(f"{word} gives several values. To sweep over them, add --multirun.")
        found[key] = [Removal(tuple(values))] if word.startswith("~") else values
        if not found[key]:
            raise InputError(f"{word} gives no values.")
    return found


def _text_values(key: str, word: str, sweeps: bool) -> list[Any]:
    if not (text := word.partition("=")[2]):
        raise InputError(f"{word} has no value.")
    return text_values(key, text, sweeps)
