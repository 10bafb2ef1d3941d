"""Censored values as people write them: `<0.05` lies below the limit 0.05, and `> 100` above 100.

A table keeps such a value as its limit and its side, which is -1 for below and 1 for above. A measured value has 0.
"""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from ccdm_runner.arrays import Array

#: Each sign's side, and whether the value may equal the limit.
SIGNS = {
    **dict.fromkeys(("<", "＜"), (-1, False)),
    **dict.fromkeys((">", "＞"), (1, False)),
    **dict.fromkeys(("<=", "≤", "≦"), (-1, True)),
    **dict.fromkeys((">=", "≥", "≧"), (1, True)),
}
SIGN = re.compile("|".join(sorted(SIGNS, key=len, reverse=True)))
CENSORED = re.compile(rf"({SIGN.pattern})\s*([-+−]?[.,]?\d.*)")


class Limits(NamedTuple):
    """Values, with each censored one given by its limit."""

    values: Array
    #: In the shape of the values, or None if none is censored.
    sides: Array | None


def with_signs(values: Array, signs: Array) -> Limits:
    """From numbers, and the sign that stood before each. That of a measured value is empty."""
    sides = np.zeros(values.shape, dtype=np.int8)
    for sign in set(signs[signs != ""].tolist()):
        side, is_included = SIGNS[sign]
        sides[marked := signs == sign] = side
        if is_included:
            # It matters for counts, where ≤5 includes 5. Moving the limit by the least step makes it strict.
            values = np.where(marked, np.nextafter(values, -side * np.inf), values)
    return Limits(values, if_any(sides))


def if_any(sides: Array | None) -> Array | None:
    return sides if sides is not None and sides.any() else None


def without_signs(given: Any) -> tuple[Any, Array | None]:
    """An array's or a list's entries without the signs of those such as "<0.05", and the signs if there are any."""
    if isinstance(given, np.ndarray) and given.dtype.kind not in "OUT":
        return given, None
    cells = np.array(given, dtype=object)
    signs = np.full(cells.shape, "", dtype=object)
    for place, cell in np.ndenumerate(cells):
        if isinstance(cell, str) and (found := CENSORED.fullmatch(cell.strip())):
            signs[place], cells[place] = found.groups()
    return (cells, signs) if signs.any() else (given, None)


def written(limit: float, side: int) -> str:
    """A censored value as text, from which the same one is read."""
    included = math.nextafter(limit, side * math.inf)
    is_included = len(repr(included)) + 3 < len(repr(float(limit)))
    return "<>"[side > 0] + "=" * is_included + repr(included if is_included else float(limit)).removesuffix(".0")


def as_cells(values: Array, sides: Array) -> Array:
    """Numbers, with text such as "<0.05" for the censored ones. No arithmetic can take that for a measurement."""
    cells = values.astype(object)
    cells[sides != 0] = list(map(written, values[sides != 0].tolist(), sides[sides != 0].tolist()))
    return cells
