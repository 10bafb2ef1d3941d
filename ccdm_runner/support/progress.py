"""Progress bars."""

import sys
from collections.abc import Iterable
from typing import Any, TypeVar

Item = TypeVar("Item")

# Seconds before the bar appears, so that short runs stay silent.
DELAY = 1.0
# Seconds between two showings of long work's progress, on a terminal and in a log.
REFRESH_ON_TERMINAL, REFRESH_IN_LOG = 0.2, 30.0


def _is_watched() -> bool:
    """Whether stderr is a terminal or a notebook, as opposed to a log."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def with_bar(items: Iterable[Item], total: int, unit: str, done: int = 0) -> Iterable[Item]:
    """Counts the items for a person who is waiting. A log gets nothing."""
    if total < 2 or not _is_watched():
        return items
    from tqdm import tqdm

    return tqdm(items, total=total, initial=done, unit=unit, leave=False, delay=DELAY)


def long_work_bar(form: str, **options: Any) -> Any:
    """A bar for work so long that even a log gets a line now and then."""
    from tqdm import tqdm

    refresh = REFRESH_ON_TERMINAL if _is_watched() else REFRESH_IN_LOG
    return tqdm(bar_format=form, leave=False, mininterval=refresh, maxinterval=2 * refresh, delay=refresh, **options)


def duration(seconds: float) -> str:
    """In words, and no more exactly than it is known.

    >>> duration(0.3), duration(200)
    ('about 1 second', 'about 3 minutes')
    """
    units = {"day": 86_400, "hour": 3600, "minute": 60}
    unit, length = next(((unit, length) for unit, length in units.items() if seconds >= 2 * length), ("second", 1))
    count = max(round(seconds / length), 1)
    return f"about {count} {unit}{'s' * (count > 1)}"
