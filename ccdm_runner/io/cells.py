"""A text file or a workbook as rows of text cells, whatever its encoding and separator."""

import codecs
import csv
import io
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from ccdm_runner.checks import require_choice
from ccdm_runner.errors import InputError

MOST_BYTES = 200_000_000
MOST_WORKBOOK_BYTES = 30_000_000
MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
COMMENT = ("#", "%", "//")


class Line(NamedTuple):
    number: int
    cells: list[str]


class Cells(NamedTuple):
    lines: list[Line]
    #: None for a workbook, whose numbers need no guessing.
    separator: str | None
    notes: list[str]


def read_cells(path: Path, encoding: str | None, sheet: str | None, decimal: str | None) -> Cells:
    if not path.is_file():
        raise InputError(f"{path} is not a file.")
    limit = MOST_WORKBOOK_BYTES if path.suffix.lower() == ".xlsx" else MOST_BYTES
    if (size := path.stat().st_size) > limit:
        raise InputError(f"{path} has {size / 1e6:.0f} MB, and the limit is {limit / 1e6:.0f} MB.")
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if content.startswith(b"PK\x03\x04"):
        return Cells(_workbook_lines(path, content, sheet), None, [])

    text, notes = _decoded(path, content, encoding)
    rows = re.split(r"\r*\n|\r", text.lstrip("\ufeff").rstrip("\x1a"))
    rows = [row.lower() if row.lower().startswith("sep=") else row for row in rows]
    separator = rows[0][4] if re.fullmatch("sep=.", rows[0]) else _separator(rows, decimal)
    try:
        return Cells(
            [Line(number, _split(row, separator)) for number, row in enumerate(rows, 1)], separator, notes
        )
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}.") from None


def _decoded(path: Path, content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    marked = next((name for mark, name in MARKS.items() if content.startswith(mark)), None)
    if not (encoding or marked) and content[:200].count(0) > len(content[:200]) // 3:
        marked = "utf-16-be" if content[0] == 0 else "utf-16-le"
    notes = []
    try:
        text = content.decode(encoding or marked or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding or marked:
            raise InputError(f"{path} cannot be read as {encoding or marked} text: {error}.") from None
        # Only names can differ between code pages, and a few names are too little to tell them apart by.
        text, notes = (
            content.decode("cp1252", "replace"),
            ["read as Windows-1252 (if names look wrong, set encoding=)"],
        )
    if "\0" in text:
        raise InputError(f"{path} is not a text file or an .xlsx workbook. Save it as CSV or .xlsx.")
    return text, notes


def _split(row: str, separator: str) -> list[str]:
    if separator == " ":
        # A time of day stays with the date before it.
        row = re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "T", " ".join(row.split()))
    cells = (
        next(csv.reader([row], delimiter=separator, skipinitialspace=True))
        if '"' in row
        else row.split(separator)
    )
    return [cell.strip() for cell in cells]


def _separator(rows: list[str], decimal: str | None) -> str:
    """The first separator that most of the rows with numbers hold. A comma may be a decimal sign, so it comes late."""
    sample = [row for row in rows[:500] if not row.lstrip().startswith(COMMENT) and re.search(r"\d", row)]
    sample = [row for row in sample if sum(map(str.isdigit, row)) >= sum(map(str.isalpha, row))] or sample
    for separator in "\t;|" + ("" if decimal == "," else ",") + " ":
        split = [_split(row, separator) for row in sample]
        widths = Counter(len(cells) > 1 for cells in split)
        spaced_decimals = separator == "," and all(
            re.search(r"\d,\d+ +-?\d|\d +-?\d+,\d+$", row) and ":" not in row for row in sample
        )
        if widths[True] > widths[False] and not spaced_decimals:
            return separator
    return "\t"


def _workbook_lines(path: Path, content: bytes, sheet: str | None) -> list[Line]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {page.title: list(page.values) for page in book.worksheets if sheet in (None, page.title)}
    except Exception as error:  # the library raises many kinds for a damaged file
        raise InputError(
            f"{path} is not a readable .xlsx workbook ({error}). Save it again, or as CSV."
        ) from None
    if sheet is not None:
        require_choice(f"{path}: sheet", sheet, book.sheetnames)
    filled = [
        name for name, rows in sheets.items() if any(isinstance(v, int | float) for row in rows for v in row)
    ]
    if len(filled) > 1:
        raise InputError(
            f"{path} has numbers in several sheets: {', '.join(filled)}. Choose one with sheet=NAME."
        )
    rows = sheets[filled[0]] if filled else next(iter(sheets.values()), [])
    return [
        Line(number, ["" if v is None else str(v).strip() for v in row]) for number, row in enumerate(rows, 1)
    ]
