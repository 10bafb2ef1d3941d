"""Warns of each kind of trouble in a live run once, when it begins, in memory that does not grow."""

import re
import sys
import warnings


def kind_of(message: str) -> str:
    """A warning's first sentence without its times and counts, which is the same whenever the same trouble arises."""
    return re.sub(r"time \S+|[^a-z]", "", message.partition(". ")[0].lower())


def warn_caller(message: str) -> None:
    """Warn at the user's line. `warnings.warn` would keep every message for ever, and each has its own time."""
    caller = sys._getframe(2)
    module = caller.f_globals.get("__name__", "")
    warnings.warn_explicit(message, RuntimeWarning, caller.f_code.co_filename, caller.f_lineno, module)
