"""What a cell looks like, for telling data from the text around it."""

import re

from ccdm_runner.data.sheets.cells import comparable
from ccdm_runner.data.sheets.dates import CLOCK, is_date
from ccdm_runner.data.sheets.elapsed import ELAPSED
from ccdm_runner.data.sheets.numbers import MISSING, is_number

TIME_NAME = re.compile(
    r"(time|date|date ?time|time ?(stamp|step)|year|yr|month|week|day|hour|minute|second|step|cycle"
    r"|zeit|datum|jahr|temps|année|fecha|tiempo|año|tijd|jaar)s?( (in )?(s|sec|ms|min|h|hr|d|days|yr|utc))?"
)
#: The parts of a date, coarsest first, and their short names. Those may also mean something else, as mm does.
CALENDAR = {
    "year": ("yr", "yyyy", "yy"),
    "month": ("mo", "mon", "mnth", "mth", "mm", "mn"),
    "day": ("dy", "dd", "da"),
    "hour": ("hr", "hh"),
    "minute": ("min", "mi", "mm", "mn"),
    "second": ("sec", "ss"),
}
UNIT = re.compile(
    r"[(\[].*[)\]]|(?!n/)\S*[/°%^²³µμ]\S*|.*(yy|hh:).*|units?|utc|deg ?[cfk]?|[kcmn]?[mgsl]\d?"
    r"|[hk]?pa|[km]?[wv]|k|h|d|sec|min|yr|ft|cfs|pp[mb]|m?bar|psu|(count|year|day|hour|second|metre|meter|volt)s?",
    re.IGNORECASE,
)
DAMAGED_NUMBER = re.compile(r"\W*\d(?!.*[^\W\d_]{3})|#[A-Z/0]+[!?]|#+$|=[A-Z]+[\d(]")


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell) or bool(CLOCK.fullmatch(cell) or ELAPSED.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Text that could be a name or a note, unlike 12.5x, <0.1 or #DIV/0!."""
    return cell not in MISSING and not is_value(cell) and not DAMAGED_NUMBER.match(cell)


def is_unit(cell: str) -> bool:
    return bool(UNIT.fullmatch(cell))


def bare_name(title: str | None) -> str:
    """A column's name without its case, its punctuation and a unit in brackets."""
    return comparable(re.sub(r"[(\[].*|[_./-]", " ", title or ""))


def is_calendar_name(title: str | None) -> bool:
    return any(bare_name(title) in (part, *short) for part, short in CALENDAR.items())


def is_time_name(title: str | None) -> bool:
    # A capital T is as often a temperature.
    return bool(TIME_NAME.fullmatch(bare_name(title))) or (bare_name(title) == "t" and str(title)[0] == "t")
