"""From text to rows of cells: line ends, comments, the separator and quotes."""

import csv
import itertools
import re
from collections.abc import Iterable
from typing import Any

from ccdm_runner.data.censoring import SIGN
from ccdm_runner.data.sheets.cells import MARGIN, MAX_CELLS, MAX_ROWS, SheetRow, Source
from ccdm_runner.data.sheets.kinds import is_value, is_word
from ccdm_runner.data.sheets.numbers import MISSING, is_number

# In order of preference when two split a file equally well.
SEPARATORS = ("\t", ";", ",", "|", " ", "")
# A spreadsheet's #N/A, #DIV/0! or ##### in the first column starts a data row, not a comment.
COMMENT = re.compile(r"\s*(?!#N/A|#[A-Z/0]+[!?]|#{3,}[,;\t])(#|%|//|```|[-=_]{5}[-=_\s]*$)")
DECLARATION = re.compile(r'"?sep=([\t;,| ])"?\s*', re.IGNORECASE)
BEFORE_LIMIT = re.compile(rf"({SIGN.pattern}) ?(?=[-+]?\d)")
ONE_COMMA_NUMBER = re.compile(r"([-+]?\d+)(,.+)?")


def text_rows(text: str, decimal: str | None, first_line: int, source: Source) -> tuple[list[SheetRow], list[SheetRow]]:
    """The rows, and apart from them the comments without their marks. Lines above `first_line` are left out."""
    # Python's csv module writes \r\r\n on Windows when a file is opened without newline="".
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    heading = itertools.takewhile(lambda line: not re.match(r'[\s"+-]*\d', line), text.split("\n", MARGIN)[:MARGIN])
    source.require_at_most(text.count("\n") - len(list(heading)), MAX_ROWS, "lines")
    lines = dict(enumerate(text.removesuffix("\n").split("\n"), 1))
    if declared := DECLARATION.fullmatch(lines[1]):
        del lines[1]
    if first_line > 1:
        lines = {number: line for number, line in lines.items() if number >= first_line}
    marked = [number for number, line in lines.items() if COMMENT.match(line)]
    comments = {number: _unmarked(lines.pop(number), lines.get(number + 1, "")) for number in marked}
    source.separator = separator = declared[1] if declared else _separator(lines, decimal, source)
    if not text.endswith("\n"):
        source.remarks.append("the last line has no line end, so check that it is whole")
    return _rows(lines, separator, source), [
        SheetRow(number, _split(line, separator)) for number, line in comments.items()
    ]


def _unmarked(comment: str, next_line: str) -> str:
    """A tab after the mark stays if the mark itself heads a column."""
    heads_column = comment.startswith("#\t") and comment.count("\t") == next_line.count("\t")
    return comment[1:] if heads_column else comment.lstrip("#%/ \t")


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    # Some loggers put single quotes around a cell.
    edge = re.escape(separator or "\n")
    quoted = re.compile(rf"(^|{edge}) *'([^']*)'(?= *({edge}|$))")
    lines = (quoted.sub(r'\1"\2"', line) if "'" in line and '"' not in line else line for line in lines)
    # Control characters were refused earlier, so \x1f splits nothing.
    return csv.reader(lines, delimiter=separator or "\x1f", skipinitialspace=True, strict=strict)


def _split(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(_reader([line[:100_000]], separator))]


def _rows(lines: dict[int, str], separator: str, source: Source) -> list[SheetRow]:
    numbers = list(lines)
    texts = [line + "\n" if line.strip(" " if separator == "\t" else None) else "" for line in lines.values()]
    reader = _reader(texts, separator)
    rows, start, count = [], 0, 0
    try:
        for cells in reader:
            if reader.line_num > start + 1:
                # A line break inside quotes is fine, but a stray quote must not swallow rows.
                list(_reader(texts[start : reader.line_num], separator, strict=True))
            rows.append(SheetRow(numbers[start], [cell.strip() for cell in cells], texts[start].startswith('"')))
            start, count = reader.line_num, count + len(cells)
            source.require_at_most(count, MAX_CELLS, "cells")
    except csv.Error:
        message = 'a quote (") is not closed, or a cell is far too long.\nClose or remove the quote.'
        raise source.refusal(message, numbers[start]) from None
    return rows


def _separator(all_lines: dict[int, str], decimal: str | None, source: Source) -> str:
    # A censored value tells as much of the separator as its limit does.
    lines = {number: BEFORE_LIMIT.sub("", line).strip(" ") for number, line in all_lines.items() if line.strip()}
    texts = list(lines.values())
    scores = dict.fromkeys(SEPARATORS, 0.0)
    for line in texts[:: len(texts) // 100 + 1]:
        fits = {separator: _fit(line[:500], separator) for separator in SEPARATORS}
        if fits["\t"][0] or fits[";"][0]:
            del fits[" "]
        if fits[","][0] == 1:
            # Whether 12,5 is one number takes the whole file to decide.
            del fits[""]
        best_share, values = max(fits.values())
        for separator, (share, _) in fits.items():
            scores[separator] += share * values if share == best_share else 0
    tied = [separator for separator in SEPARATORS if scores[separator] == max(scores.values()) > 0] or [","]
    separator = next((separator for separator in tied if _suits_header(texts, separator)), tied[0])
    if separator == " " and _has_comma_header(texts):
        return ","
    if separator in (",", "") and decimal != "." and _is_one_comma_column(lines, decimal, source):
        return ""
    return " " if separator in ("\t", "") and _mixes_tabs_and_spaces(texts) else separator


def _has_comma_header(lines: list[str]) -> bool:
    """Whether `1. Mai 2024,1` stands under `when,y`. The comma of a title, unlike a decimal one, precedes a space."""
    for above, line in itertools.pairwise(lines[:100]):
        if any(map(is_value, _split(line, ","))):
            is_alike = "," in above and (above.count(","), ", " in above) == (line.count(","), ", " in line)
            return is_alike and len(above.split()) != len(line.split()) and _suits_header(lines, ",")
    return False


def _mixes_tabs_and_spaces(lines: list[str]) -> bool:
    """Whether the header has a name for each value only if spaces separate too."""
    for above, line in itertools.pairwise(lines[:MARGIN]):
        names, cells = above.split(), line.split()
        if "\t" in line and all(map(is_value, cells)):
            fits_tabs = above.count("\t") >= line.strip().count("\t")
            return not fits_tabs and len(names) == len(cells) and all(map(is_word, names))
    return False


def _fit(line: str, separator: str) -> tuple[float, int]:
    """The share of cells that are not text, and how many hold values."""
    cells = _split(line, separator)
    values = sum(map(is_value, cells))
    applies = len(cells) > 1 if separator else line.startswith('"') == line.endswith('"')
    if not values or not applies:
        return 0, 0
    return (values + sum(cell in MISSING for cell in cells)) / len(cells), values


def _suits_header(lines: list[str], separator: str) -> bool:
    """Whether the line above the first values has as many cells: `1 234,5` splits in many ways."""
    for above, line in itertools.pairwise(_split(line, separator) for line in lines[:100]):
        if any(map(is_value, line)):
            if separator == "" and len(above[0].split()) > 2:
                return False  # More likely a title over several columns.
            return len(above) == len(line) and not any(map(is_value, above))
    return False


def _is_one_comma_column(lines: dict[int, str], decimal: str | None, source: Source) -> bool:
    """Whether lines such as 12,5 are one number each, and not two."""
    above = list(itertools.takewhile(is_word, lines.values()))
    if any(len(_split(line, ",")) > 1 for line in (above[-1:] if decimal else above)):
        return False
    numbers = []
    for line in list(lines.values())[len(above) :]:
        if (match := ONE_COMMA_NUMBER.fullmatch(line)) and is_number(line):
            numbers.append(match)
        elif line not in MISSING and not is_word(line):
            return False
    if not any(number[2] for number in numbers):
        return False
    if not decimal and not above:
        source.remarks.append("took commas to separate columns (decimal=, reads one column)")
        return False
    # Below a title, a rising first part could be a time.
    if not decimal and all(a[2] and float(a[1]) < float(b[1]) for a, b in itertools.pairwise(numbers)):
        raise source.refusal(
            f"{numbers[0][0]} may be one number or two, and the line above it has one name.\n"
            "Add decimal=, for one column, or decimal=. for two.",
            list(lines)[len(above)],
        )
    return True
