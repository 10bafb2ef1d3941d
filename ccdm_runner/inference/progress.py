"""Shows a person who is waiting how far the work has come."""

import sys
from collections.abc import Iterable
from typing import Any

from ccdm_runner.data.series import Row

# Seconds before the bar appears, so that short runs stay silent.
DELAY = 1.0
# Seconds between two showings of long work's progress, on a terminal and in a log.
REFRESH_ON_TERMINAL, REFRESH_IN_LOG = 0.2, 30.0


def is_watched() -> bool:
    """Whether stderr is a terminal or a notebook, as opposed to a log."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def with_bar(rows: Iterable[Row], total: int, done: int = 0) -> Iterable[Row]:
    if not is_watched():
        return rows
    from tqdm import tqdm

    return tqdm(rows, total=total, initial=done, unit="cycle", leave=False, delay=DELAY)


def long_work_bar(form: str, **options: Any) -> Any:
    """A bar for work so long that even a log gets a line now and then."""
    from tqdm import tqdm

    refresh = REFRESH_ON_TERMINAL if is_watched() else REFRESH_IN_LOG
    return tqdm(bar_format=form, leave=False, mininterval=refresh, maxinterval=2 * refresh, delay=refresh, **options)
