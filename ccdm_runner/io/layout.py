"""Finds the header and the rows of data among titles, comments and notes."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from ccdm_runner.errors import InputError
from ccdm_runner.io.cells import COMMENT, Line
from ccdm_runner.io.values import Column, is_missing, looks_like_value


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    has_header: bool
    #: The numbers of the lines with text that are neither header nor data.
    skipped: list[int]
    #: The empty lines between rows of data.
    empty: list[int]


def _is_comment(line: Line) -> bool:
    return line.cells[0].startswith(COMMENT) and not is_missing(line.cells[0])


def _filled(line: Line) -> int:
    """The cells up to the last one that holds something."""
    return max((index + 1 for index, cell in enumerate(line.cells) if cell), default=0)


def _is_data(line: Line) -> bool:
    """A row starts with a value, or is mostly values. A bad cell must not make it pass for a note."""
    cells = [cell for cell in line.cells if cell]
    values = sum(looks_like_value(cell) or is_missing(cell) for cell in cells)
    return not _is_comment(line) and (looks_like_value(cells[0]) or 2 * values >= len(cells))


def find_table(path: Path, lines: list[Line]) -> Table:
    written = [line for line in lines if any(line.cells)]
    data = [line for line in written if _is_data(line)]
    if not data:
        raise InputError(f"{path} has no rows of data.")
    width = Counter(len(line.cells) for line in data).most_common(1)[0][0]
    # Above and below the table, a line that starts with a word and is not a full row is a title or a note.
    rows = [line for line in data if looks_like_value(line.cells[0]) or len(line.cells) == width]
    header = _header([line for line in written if line.number < rows[0].number], width)
    if header is None:
        # A title such as "Station,12" can pass for data, but then a header follows it.
        first_value = next((line for line in rows if looks_like_value(line.cells[0])), rows[0])
        header = _header(
            [line for line in written if line.number < first_value.number and not _is_data(line)], width
        )
    start = header.number if header else rows[0].number - 1
    rows = [line for line in rows if line.number > start]
    while len(rows) > 1 and looks_like_value(rows[0].cells[0]) and _starts_with_word(rows[-1]):
        rows.pop()
    body = [
        line for line in written if rows[0].number <= line.number <= rows[-1].number and not _is_comment(line)
    ]
    if width == 1:  # text next to a single column is likelier a bad value than a note
        body += [
            line
            for line in written
            if line.number == body[-1].number + 1 and " " not in line.cells[0] and not _is_comment(line)
        ]

    names = _names(header, width)
    for line in body:
        if len(line.cells) < min(width, len(names)) or _filled(line) > len(names):
            raise InputError(
                f"{path}, line {line.number}, column {min(len(line.cells), len(names)) + 1}: "
                f"this row has {len(line.cells)} cell(s), but the table has {len(names)} column(s).\n"
                "Leave a missing value empty between separators. If a comma is a decimal sign, set decimal=,"
            )
    numbers = [line.number for line in body]
    columns = [
        Column(
            path,
            index + 1,
            name,
            numbers,
            [line.cells[index] if index < len(line.cells) else "" for line in body],
        )
        for index, name in enumerate(names)
    ]
    used = {*numbers, header.number if header else 0}
    empty = [line.number for line in lines if numbers[0] < line.number < numbers[-1] and not any(line.cells)]
    kept = [column for column in columns if column.name or any(column.cells)]
    return Table(
        kept, header is not None, [line.number for line in written if line.number not in used], empty
    )


def _starts_with_word(line: Line) -> bool:
    return (
        line.cells[0][:1].isalpha() and not looks_like_value(line.cells[0]) and not is_missing(line.cells[0])
    )


def _header(above: list[Line], width: int) -> Line | None:
    """The last line above the data that has a cell for each column, rows of units aside."""
    candidates = []
    for line in above:
        cells = line.cells
        if _is_comment(line):  # NumPy and MATLAB write the header as a comment
            first = cells[0].lstrip("#%/ ")
            cells = [first, *cells[1:]] if first else cells[1:]
        is_units = all(cell.startswith(("[", "(")) or not cell for cell in cells)
        filled = _filled(Line(0, cells))
        fits = (
            filled == width or (filled > 1 and width - 1 <= len(cells)) or filled == width - 1 == len(cells)
        )
        if fits and filled and not is_units and not (_is_comment(line) and filled != width):
            candidates.append(
                (filled == width and not _is_comment(line), not _is_comment(line), Line(line.number, cells))
            )
    return max(candidates)[2] if candidates else None


def _names(header: Line | None, width: int) -> list[str]:
    if header is None:
        return [""] * width
    names = header.cells[: max(width, _filled(header))]
    # R leaves out the name of its column of row names.
    return [""] * (width - len(names)) + names
