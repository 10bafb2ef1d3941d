"""Finding the table among titles, units and notes.

A row that might be data stays in the table, where it is refused if it is bad. What is left out is reported.
"""

import itertools
import re
from collections import Counter

from ccdm_runner.data.censoring import CENSORED
from ccdm_runner.data.sheets.cells import MARGIN, MAX_COLUMNS, SheetRow, Source, quote
from ccdm_runner.data.sheets.dates import CLOCK, is_date
from ccdm_runner.data.sheets.kinds import bare_name, is_calendar_name, is_time_name, is_unit, is_value, is_word
from ccdm_runner.data.sheets.numbers import FLAGGED, MISSING, is_number
from ccdm_runner.errors import InputError

# As in the RDB files of river gauges: a width, and s, d or n for text, date or number.
FIELD_WIDTH = re.compile(r"\d+[sdn]", re.IGNORECASE)
TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average|summe)", re.IGNORECASE)
LABEL = re.compile(rf"[^\W\d][^\d:]*:.*|{TOTAL.pattern}", re.IGNORECASE)


def find_table(
    all_rows: list[SheetRow], comments: list[SheetRow], header_line: int | str | None, source: Source
) -> tuple[list[str] | None, list[SheetRow]]:
    """The header's cells, if there is a header, and the data rows with any empty rows among them."""
    all_rows = _without_field_widths(all_rows, source)
    # Programs write "" for a missing value in a single column.
    rows = [row for row in all_rows if any(row.cells) or (row.starts_quoted and len(row.cells) == 1)]
    source.require_at_most(max((len(row.cells) for row in rows), default=0), MAX_COLUMNS, "columns")
    top: int | None
    if isinstance(header_line, int):
        if not (given := [row for row in rows + comments if row.line == header_line and row.filled]):
            message = f"header={header_line} is an empty line, or past the end."
            raise source.refusal(f"{message}\nCount the file's lines from 1.")
        rows = [*given, *(row for row in rows if row.line > header_line)]
        first = 1 + _first_data_row(rows[1:], source)
        top, start = 0, 1 + len(list(itertools.takewhile(_is_only_text, rows[1:first])))
    elif header_line == "none":
        first = _first_data_row(rows, source)
        top, start = None, _count_titles(rows[:first], rows[first])
    else:
        first = _first_data_row(rows, source)
        top, start = _header(rows[: first + 1], rows[first + 1 : first + 2], source)
    sample = rows[first]
    header = None if top is None else rows[top]
    titles = rows[: start if top is None else top]
    for row in titles:
        if len(row.cells) == len(sample.cells) > 1 and len(row.filled) > 1 and is_value(row.cells[0]):
            raise _unclear(row, header, source)
    if header is None and header_line is None and (header := _commented_header(comments, rows[start], source)):
        source.remarks.append(f"took the comment on line {header.line} as the header")
    end = _end(rows, first)
    source.skip("a title", titles)
    source.skip("units", [] if top is None else rows[top + 1 : start])
    source.skip("a note", rows[end:])
    source.skip("a comment", [row for row in comments if row is not header and row.filled])

    after = rows[start].line - 1 if top is None else rows[start - 1].line
    body = [row for row in all_rows if after < row.line <= rows[end - 1].line]
    if header is None:
        return None, body
    names = [" ".join(cell.split()) for cell in header.cells]
    if len(names) == len(sample.cells) - 1 and sample.cells[-1]:
        if source.separator == " " and any(map(CLOCK.fullmatch, sample.cells)):
            return names, [_rejoin_clock(row) for row in body]
        # R gives its row names no heading. Without quotes, a comma too many is likelier a decimal comma.
        if sample.starts_quoted or (source.separator != "," and sample.cells[0] in ("0", "1")):
            return ["", *names], body
    return names, body


def _without_field_widths(rows: list[SheetRow], source: Source) -> list[SheetRow]:
    for index, (above, row) in enumerate(itertools.pairwise(rows[:MARGIN]), 1):
        if len(row.filled) > 1 and all(map(FIELD_WIDTH.fullmatch, row.filled)) and _is_only_text(above):
            source.skip("field widths", [row])
            return rows[:index] + rows[index + 1 :]
    return rows


def _is_only_text(row: SheetRow) -> bool:
    return any(map(is_word, row.cells)) and not _has_values(row)


def _has_values(row: SheetRow) -> bool:
    if any(is_value(cell) or FLAGGED.fullmatch(cell) for cell in row.cells):
        return True
    # Among words, a cell such as <5 is a column's name.
    return any(map(CENSORED.fullmatch, row.cells)) and not any(map(is_word, row.cells))


def _count_titles(above: list[SheetRow], sample: SheetRow) -> int:
    return len(list(itertools.takewhile(lambda row: _is_note(row, sample, set_apart=True), above)))


def _first_data_row(rows: list[SheetRow], source: Source) -> int:
    """The first row with values where most rows have them."""
    shapes: Counter[tuple[bool, ...]] = Counter()
    for row in rows[:: len(rows) // 50 + 1]:
        shapes[tuple(map(is_word, row.cells))] += sum(map(is_value, row.cells))
    holds_text = shapes.most_common(1)[0][0] if shapes.total() else ()
    with_values = []
    for index, row in enumerate(rows[:MARGIN]):
        if _has_values(row) and not _is_numbered_header(row):
            with_values.append(index)
            as_usual = all(text or not is_word(cell) for cell, text in zip(row.cells, holds_text, strict=False))
            if as_usual and len(row.cells) >= min(len(holds_text), 2):
                return _with_censored_rows_above(rows, index)
    if with_values:
        return with_values[0]
    if len(rows) > MARGIN and not any(map(is_word, rows[MARGIN].cells)):
        return MARGIN
    if len(rows) > 1:
        message = f"there are no rows of numbers; the last reads {quote(' '.join(rows[-1].filled))}."
        raise source.refusal(f"{message}\nWrite one row for each time, one number in a cell.", rows[-1].line)
    raise source.refusal("there are no rows of data.\nWrite one row for each time, below the header.")


def _with_censored_rows_above(rows: list[SheetRow], first: int) -> int:
    """Rows such as `north,<1` have no plain value. They are data if they are like the first row that has one."""
    words = list(map(is_word, rows[first].cells))
    while (
        first > 1
        and any(map(CENSORED.fullmatch, above := rows[first - 1].cells))
        and list(map(is_word, above)) == words
    ):
        first -= 1
    return first


def _header(rows: list[SheetRow], following: list[SheetRow], source: Source) -> tuple[int | None, int]:
    """Where the header is and where the data start, among rows that end with a data row."""
    *above, sample = rows
    candidates = [index for index, row in enumerate(above) if _could_be_header(row, sample, source)]
    if not candidates:
        if following and _counts_columns(sample.cells) and all("." in cell for cell in following[0].filled):
            if len(sample.cells) > 2:
                return len(above), len(rows)
            message = f"{quote(' '.join(sample.cells))} may be data, or pandas' header for unnamed columns."
            fix = f"Add header=none if it is data, or else header={sample.line}."
            raise source.refusal(f"{message}\n{fix}", sample.line)
        return None, _count_titles(above, sample)

    block = [candidates.pop()]
    while candidates and above[candidates[-1]].line + 1 == above[block[0]].line:
        block.insert(0, candidates.pop())
    named = [block[0]] + [index for index in block[1:] if not _is_units(above[index])]
    timed = [index for index in named if any(map(is_time_name, above[index].cells))]
    top = (timed or named)[-1]
    if not timed and top > block[0] and all(above[top - 1].cells):
        # Two lines of names in a row: the second may be a bad first row.
        upper, lower = above[top - 1], above[top]
        is_title = (
            _is_prose(upper) or len(upper.cells) != len(lower.cells) or len(set(upper.cells)) == 1 < len(upper.cells)
        )
        if not is_title or any(map(is_value, " ".join(lower.cells).split())):
            raise _unclear(lower, lower, source)
    has_units = any(is_unit(cell) for row in above[top + 1 : block[-1] + 1] for cell in row.cells)
    start = (block[-1] if has_units else top) + 1
    # Between spaces, columns without a unit leave no cell, so the row of units is short.
    if source.separator == " " and start < len(above) and _is_only_text(above[start]) and _is_units(above[start]):
        start += 1
    return top, start


def _unclear(row: SheetRow, header: SheetRow | None, source: Source) -> InputError:
    choice = f"If the names are on line {header.line} and the data below, add header={header.line}. " if header else ""
    return source.refusal(
        f"{quote(' '.join(row.filled))} may be a header, a title or a bad data row.\n"
        f"{choice}Correct a bad row, and put # before a note.",
        row.line,
    )


def _could_be_header(row: SheetRow, sample: SheetRow, source: Source) -> bool:
    if _is_numbered_header(row):
        return True
    if any(map(is_value, row.cells)) or not any(map(is_word, row.cells)):
        return False
    lacking = len(sample.cells) - len(row.cells)
    if lacking == 1 and sample.starts_quoted and row.starts_quoted:
        return True
    if source.separator == " ":
        return lacking == 0 or (lacking == 1 and len(row.cells) > 1) or any(map(is_time_name, row.cells))
    return any(row.cells[1:]) or (not any(sample.cells[1:]) and lacking >= 0)


def _is_numbered_header(row: SheetRow) -> bool:
    """Headers such as `time,10,20`, and pandas' `,0,1`."""
    first, *others = row.cells
    if not others:
        return False
    if not first:
        return _counts_columns(others)
    return is_time_name(first) and all(is_word(cell) or is_number(cell) for cell in row.filled)


def _counts_columns(cells: list[str]) -> bool:
    return cells == [str(number) for number in range(len(cells))]


def _is_units(row: SheetRow) -> bool:
    return all(cell in MISSING or is_unit(cell) for cell in row.cells)


def _commented_header(comments: list[SheetRow], first: SheetRow, source: Source) -> SheetRow | None:
    """NumPy and gnuplot write the header as a comment right above the data. Higher up, it must name a time."""
    above = [row for row in comments if row.line < first.line and row.filled]
    fitting = [row for row in above if len(row.cells) == len(first.cells) and all(map(is_word, row.filled))]
    nearest = fitting[-1] if fitting and fitting[-1].line == first.line - 1 else None
    timed = [row for row in fitting if _names_the_time(row, first)]
    if len(fitting) > 1 and fitting[-2] in timed and _is_mostly_units(fitting[-1]):
        return fitting[-2] if fitting[-2].line + 1 == fitting[-1].line else nearest
    if nearest and (nearest in timed or not all(" " in cell for cell in nearest.filled)):
        return nearest
    # Between spaces, a sentence can have as many words as there are columns.
    timed = [row for row in timed if source.separator != " " or row is above[-1] or is_date(first.cells[0])]
    return timed[-1] if timed else nearest


def _names_the_time(row: SheetRow, sample: SheetRow) -> bool:
    return any(
        is_date(cell) if "date" in name.lower() else is_time_name(name) or name.lower().startswith("yy")
        for name, cell in zip(row.cells, sample.cells, strict=True)
    )


def _is_mostly_units(row: SheetRow) -> bool:
    others = [cell for cell in row.filled if not is_calendar_name(cell)]
    names_a_time = any(bare_name(cell) in ("time", "t", "date") for cell in others)
    # Buoys spell out a date's parts in both lines: "YY MM DD", then "yr mo dy".
    repeats_calendar = len(row.filled) - len(others) >= 3
    return repeats_calendar or (not names_a_time and 2 * sum(map(is_unit, others)) >= len(others) > 0)


def _end(rows: list[SheetRow], first: int) -> int:
    """Where the notes below the table start."""
    end = len(rows)
    while end > max(first + 1, len(rows) - MARGIN) and _is_note(rows[end - 1], rows[first], set_apart=True):
        end -= 1
    while end < len(rows) and not _is_note(rows[end], rows[first], rows[end].line > rows[end - 1].line + 1):
        end += 1
    return end


def _is_note(row: SheetRow, sample: SheetRow, set_apart: bool) -> bool:
    """Whether a row is text about the table. Right next to the data, it must read like a sentence."""
    if not row.filled or not is_word(label := row.filled[0]) or re.match(r"\d+[-/.,;:]\d", label):
        return False
    has_values = _has_values(row) or not MISSING.isdisjoint(row.filled)
    if has_values and is_word(sample.filled[0]) and len(row.cells) == len(sample.cells):
        return False
    if LABEL.fullmatch(label):
        return True
    if has_values:
        return _is_prose(row) and len(row.cells) != len(sample.cells)
    is_short_phrase = len(row.cells) < len(sample.cells) - 1 and len(" ".join(row.filled).split()) > 1
    return set_apart or _is_prose(row) or (is_short_phrase and all(map(is_word, row.filled)))


def _is_prose(row: SheetRow) -> bool:
    text = " ".join(row.filled)
    return len(set(re.findall(r"[^\W\d_]{2,}", text))) >= 3 or ":" in text


def _rejoin_clock(row: SheetRow) -> SheetRow:
    """Undo the split at the space between a date and its time of day."""
    cells = list(row.cells)
    for index, (date, clock) in enumerate(itertools.pairwise(row.cells)):
        if CLOCK.fullmatch(clock) and is_date(date):
            cells[index : index + 2] = [f"{date} {clock}"]
            break
    return row._replace(cells=cells)
