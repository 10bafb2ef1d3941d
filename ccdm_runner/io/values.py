"""The cells of one column as numbers or as dates. What is ambiguous is refused, not guessed."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from ccdm_runner.errors import InputError

MISSING = {"", "na", "nan", "n/a", "#n/a", "<na>", "null", "none", "nat", "-", "."}
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<sign>[,.' \u00a0\u202f])\d{3}((?P=sign)\d{3})*([.,]\d*)?")
MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = re.compile(rf"(\d{{1,4}}([-/.])\d\d?\2\d{{1,4}}|\d{{4}}-\d\d$|(\d\d?[- ])?{MONTH}[-., ]+\d)", re.IGNORECASE)
LOCAL_DATE = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]\d{2,4}")


@dataclass(frozen=True)
class Column:
    path: Path
    #: Counted from 1.
    position: int
    name: str
    lines: list[int]
    cells: list[str]

    def error(self, row: int, problem: str) -> InputError:
        named = f" ({self.name})" if self.name else ""
        return InputError(f"{self.path}, line {self.lines[row]}, column {self.position}{named}: {problem}")

    @property
    def holds_dates(self) -> bool:
        return 2 * sum(DATE.match(cell) is not None for cell in self.cells[:20]) > len(self.cells[:20])


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def looks_like_value(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+−]?[\d.,' ]*\d\.?([eE][-+]?\d+)?", cell) or DATE.match(cell))


def decimal_sign(columns: Sequence[Column], separator: str | None) -> str:
    """The sign that some cell proves. 1,234 alone proves none, unless semicolons separate the cells."""
    doubtful = None
    for column in columns:
        for row, cell in enumerate(column.cells):
            if last := re.search(r"[.,](?=[^.,]*$)", cell):
                grouped = GROUPED.fullmatch(cell)
                if not (grouped and grouped["sign"] == last[0]):
                    if looks_like_value(cell):
                        return last[0]
                elif last[0] == ",":
                    doubtful = doubtful or (column, row)
    if doubtful and separator != ";":
        column, row = doubtful
        raise column.error(
            row, f"the comma in {column.cells[row]} may be a decimal sign or not. Set decimal=, or decimal=."
        )
    return "," if doubtful else "."


def numbers(column: Column, decimal: str) -> list[float]:
    values = []
    for row, cell in enumerate(column.cells):
        text = cell.replace("−", "-")
        if (grouped := GROUPED.fullmatch(text)) and grouped["sign"] != decimal:
            text = text.replace(grouped["sign"], "")
        if decimal == ",":
            text = text.translate({ord(","): ".", ord("."): ","})
        if is_missing(cell):
            values.append(math.nan)
        elif NUMBER.fullmatch(text) and math.isfinite(float(text)):
            values.append(float(text))
        else:
            raise column.error(
                row,
                f"{cell!r} is not a number.\n"
                "Correct it, leave it empty if it is missing, or choose other columns with columns=[a,b].",
            )
    return values


def compact_dates(column: Column) -> bool:
    """Whether the cells are YYYYMMDD, and not just large numbers."""
    return all(re.fullmatch(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", cell) for cell in column.cells)


def parse_dates(column: Column, order: str | None) -> list[datetime]:
    """Dates without time zones; those that have one become UTC. `order` is dmy, mdy or a strptime format."""
    from dateutil import parser

    day_first = order == "dmy" or (order is None and _day_comes_first(column))
    dates = []
    for row, cell in enumerate(column.cells):
        try:
            if order and "%" in order:
                date = datetime.strptime(cell, order)
            elif re.match(r"\d{4}-\d\d-\d\d|\d{8}$", cell):
                date = datetime.fromisoformat(cell.replace(" UTC", "Z"))
            elif DATE.match(cell):
                local = LOCAL_DATE.match(cell)
                if local and int(local[2 if day_first else 1]) > 12:
                    raise ValueError("its month is above 12")
                date = parser.parse(cell, default=datetime(2000, 1, 1), dayfirst=day_first and bool(local))
            else:
                raise ValueError("every row needs one")
        except (ValueError, OverflowError) as error:
            raise column.error(row, f"{cell!r} is not a date ({error}).") from None
        dates.append(date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date)
    return dates


def _day_comes_first(column: Column) -> bool:
    pairs = {
        row: (int(found[1]), int(found[2]))
        for row, cell in enumerate(column.cells)
        if (found := LOCAL_DATE.match(cell))
    }
    for first, second in pairs.values():
        if max(first, second) > 12:
            return first > 12
    for row, (first, second) in pairs.items():
        if first != second:
            raise column.error(row, f"day and month are ambiguous in {column.cells[row]}. Set dates=dmy or dates=mdy.")
    return False
