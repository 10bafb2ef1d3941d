"""From text to rows of cells: line ends, comments, the separator and quotes."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from ccdm_runner.io.cells import MAX_CELLS, MAX_ROWS, Row, Source
from ccdm_runner.io.kinds import is_value, is_word
from ccdm_runner.io.numbers import MISSING

# In order of preference when two split a file equally well.
SEPARATORS = ("\t", ";", ",", "|", "", " ")
# A spreadsheet's #N/A, #DIV/0! or ##### in the first column starts a data row, not a comment.
COMMENT = re.compile(r"\s*(?!#N/A|#[A-Z/0]+[!?]|#{3,}[,;\t])(#|%|//|```|[-=_]{5}[-=_\s]*$)")
DECLARATION = re.compile(r'"?sep=([\t;,| ])"?\s*', re.IGNORECASE)
ONE_COMMA_NUMBER = re.compile(r"([-+]?\d+)(,\d+([eE][-+]?\d+)?)?")


def text_rows(text: str, decimal: str | None, source: Source) -> tuple[list[Row], list[Row]]:
    """The rows, and apart from them the comments without their marks."""
    # Python's csv module writes \r\r\n on Windows when a file is opened without newline="".
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    source.require_at_most(text.count("\n"), MAX_ROWS, "lines")
    lines = dict(enumerate(text.removesuffix("\n").split("\n"), 1))
    if declared := DECLARATION.fullmatch(lines[1]):
        del lines[1]
    marked = [number for number, line in lines.items() if COMMENT.match(line)]
    comments = {number: lines.pop(number).lstrip("#%/ \t") for number in marked}
    source.separator = separator = declared[1] if declared else _separator(lines.values(), decimal, source)
    if not text.endswith("\n"):
        source.remarks.append("the last line has no line end, so check that it is whole")
    return _rows(lines, separator, source), [Row(number, _split(line, separator)) for number, line in comments.items()]


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    # Control characters were refused earlier, so \x1f splits nothing.
    return csv.reader(lines, delimiter=separator or "\x1f", skipinitialspace=True, strict=strict)


def _split(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(_reader([line[:100_000]], separator))]


def _rows(lines: dict[int, str], separator: str, source: Source) -> list[Row]:
    numbers = list(lines)
    texts = [line + "\n" if line.strip(" " if separator == "\t" else None) else "" for line in lines.values()]
    reader = _reader(texts, separator)
    rows, start, count = [], 0, 0
    try:
        for cells in reader:
            if reader.line_num > start + 1:
                # A line break inside quotes is fine, but a stray quote must not swallow rows.
                list(_reader(texts[start : reader.line_num], separator, strict=True))
            rows.append(Row(numbers[start], [cell.strip() for cell in cells], texts[start].startswith('"')))
            start, count = reader.line_num, count + len(cells)
            source.require_at_most(count, MAX_CELLS, "cells")
    except csv.Error:
        message = 'a quote (") is not closed, or a cell is far too long.\nClose or remove the quote.'
        raise source.refusal(message, numbers[start]) from None
    return rows


def _separator(all_lines: Iterable[str], decimal: str | None, source: Source) -> str:
    lines = [line for line in all_lines if line.strip()]
    scores: Counter[str] = Counter()
    for line in lines[:: len(lines) // 100 + 1]:
        fits = {separator: _fit(line[:500], separator) for separator in SEPARATORS}
        if fits["\t"] or fits[";"]:
            del fits[" "]
        best = max(fits, key=fits.__getitem__)
        scores[best] += fits[best][1] if fits[best] else 0
    separator = max(SEPARATORS, key=scores.__getitem__) if scores.total() else ","
    if separator in (",", "") and decimal != "." and _is_one_comma_column(lines, decimal, source):
        return ""
    return separator


def _fit(line: str, separator: str) -> tuple[float, ...]:
    """The share of cells that are not text, and the weight of this line's vote. Empty if nothing fits."""
    cells = _split(line, separator)
    values = sum(map(is_value, cells))
    if not values or (separator and len(cells) < 2):
        return ()
    share = (values + sum(cell in MISSING for cell in cells)) / len(cells)
    return share, share * values


def _is_one_comma_column(lines: list[str], decimal: str | None, source: Source) -> bool:
    """Whether lines such as 12,5 are one number each, and not two."""
    above = list(itertools.takewhile(is_word, map(str.strip, lines)))
    if above and len(_split(above[-1], ",")) > 1:
        return False
    numbers = []
    for line in map(str.strip, lines[len(above) :]):
        if match := ONE_COMMA_NUMBER.fullmatch(line):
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
            "Add decimal=, for one column, or decimal=. for two."
        )
    return True
