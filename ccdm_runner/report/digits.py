"""How many digits an estimate is printed with."""

import math

# The digits of a float that mean anything, and those of a number that has no deviation to go by.
MOST_DIGITS, PLAIN_DIGITS = 15, 6


def to_deviation(value: float, sd: float) -> str:
    """The number ends at the second digit of the standard deviation, or at the units if those are finer.

    >>> to_deviation(15.00600087, 8.5e-7), to_deviation(1234.56, 250), to_deviation(-0.00004, 0.3)
    ('15.00600087', '1235', '0.00')
    """
    if not (value and 0 < sd < math.inf and math.isfinite(value)):
        return f"{value:.{PLAIN_DIGITS}g}"
    place = math.floor(math.log10(sd)) - 1
    # A very large number with a large deviation keeps its exponent, and does not go on to the units.
    last = place if abs(value) >= 10**MOST_DIGITS else min(place, 0)
    if not (rounded := round(value, -last)):
        return f"{0:.{-last}f}" if -PLAIN_DIGITS < last <= 0 else "0"
    first = math.floor(math.log10(abs(rounded)))
    return f"{value:#.{min(first - last + 1, MOST_DIGITS)}g}".removesuffix(".").replace(".e", "e")
