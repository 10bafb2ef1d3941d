"""Checks of settings, with messages that name the key and what is allowed."""

import dataclasses
import difflib
import math
import re
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

from ccdm_runner.errors import InputError


def suggestion(word: object, known: Iterable[str]) -> str:
    """A sentence naming the nearest known word, or nothing when none is near."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(str(word).lower(), by_lower_case, n=5, cutoff=0.5)
    # Swapped letters are the likeliest slip.
    nearest.sort(key=lambda name: sorted(name) != sorted(str(word).lower()))
    return f" Did you mean {by_lower_case[nearest[0]]}?" if nearest else ""


def require_choice(key: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{key}={value} is not known.{suggestion(value, choices)}\nAllowed: {', '.join(choices)}.")


def require_integer(key: str, value: object, minimum: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{key}={_typed(value)} is not allowed: {key} must be an integer of at least {minimum}.")


def require_number(
    key: str,
    value: object,
    *,
    above: float = -math.inf,
    minimum: float = -math.inf,
    maximum: float = math.inf,
    or_word: str | None = None,
) -> None:
    """Require a finite number within the limits, or else the one word `or_word`."""
    if isinstance(value, str) and value == or_word:
        return
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if math.isfinite(number) and number > above and minimum <= number <= maximum:
        return
    limits = {"above": above, "of at least": minimum, "of at most": maximum}
    allowed = " and".join(f" {words} {limit:g}" for words, limit in limits.items() if math.isfinite(limit))
    alternative = f", or {or_word}" if or_word else ""
    raise InputError(f"{key}={_typed(value)} is not allowed: {key} must be a finite number{allowed}{alternative}.")


def require_flag(key: str, value: object) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{key}={_typed(value)} is not allowed: {key} must be true or false.")


def construct(section: str, kind: Any, values: Mapping[str, Any]) -> Any:
    """The dataclass `kind` from one section of a configuration, whose keys are its fields."""
    fields = dataclasses.fields(kind)
    for key in values:
        require_choice(f"{section} key", key, [field.name for field in fields])
    if missing := [field.name for field in fields if field.name not in values and field.default is dataclasses.MISSING]:
        raise InputError(f"The configuration lacks {', '.join(f'{section}.{key}' for key in missing)}.")
    return kind(**values)


def _typed(value: object) -> str:
    """A number or a flag that was given as text keeps its quotes, or the message would make no sense."""
    mistakable = isinstance(value, str) and re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?|true|false", value, re.IGNORECASE)
    return f"{value!r} (text)" if mistakable else str(value)
