"""Values and sweeps, as Hydra's own parser and sweeper read them."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, Glob, Override, RangeSweep, Sweep
from hydra.errors import HydraException

from ccdm_runner.errors import InputError

MOST_RUNS = 100_000


def require_few_runs(count: int) -> None:
    if count > MOST_RUNS:
        raise InputError(f"This sweep has at least {count:,} runs, and the most is {MOST_RUNS:,}.")


def parsed(word: str) -> Override:
    """The value of `key=value`. Hydra is spared the key, which may be a parameter's name in any script."""
    try:
        override = _parser().parse_override(f"key={word.partition('=')[2]}")
        size(override)  # a range with a step of 0 or a bound of nan fails only when it is counted
    except (HydraException, AssertionError, ValueError, ArithmeticError, RecursionError):
        raise InputError(
            f"{word} cannot be read. A value is a number, a word or a list [a,b]; a sweep is a,b or range(n)."
        ) from None
    if override.is_interval_sweep():
        raise InputError(f"{word} is not allowed: an interval has no list of values. Use range(start,stop,step).")
    value = override.value()
    if _holds_sweep(value.list if isinstance(value, ChoiceSweep) else value):
        raise InputError(f"{word} is not allowed: a range or a glob cannot stand inside a list or a sweep.")
    return override


def _holds_sweep(value: Any) -> bool:
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return any(isinstance(item, Sweep | Glob) or _holds_sweep(item) for item in items)


def size(override: Override) -> int:
    """How many values a range has, up to one too many, without listing them as shuffle would. Otherwise 1."""
    sweep = override.value()
    return sum(1 for _ in itertools.islice(sweep.range(), MOST_RUNS + 1)) if isinstance(sweep, RangeSweep) else 1


def values_of(override: Override, options: Sequence[str]) -> list[Any]:
    """`options` are what a glob chooses from."""
    value: Any = override.value()
    if isinstance(value, Glob):
        return value.filter(list(options))
    if not override.is_sweep_override():
        return [value]
    (jobs,) = BasicSweeper.split_arguments([override], max_batch_size=None)
    return [parsed(word).value() for (word,) in jobs]


@functools.cache
def _parser() -> OverridesParser:
    return OverridesParser.create()
