"""From an .xlsx workbook to rows of cells."""

import datetime
import io
import itertools
import warnings
import zipfile
from typing import Any

from ccdm_runner.data.sheets.cells import MAX_BYTES, MAX_CELLS, MAX_ROWS, SheetRow, Source, comparable, listing
from ccdm_runner.errors import InputError
from ccdm_runner.support.validation import suggestion


def workbook_rows(content: bytes, sheet: str | int | None, decimal: str | None, source: Source) -> list[SheetRow]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        source.require_at_most(unpacked, MAX_BYTES, "bytes once unpacked")
        # openpyxl's warnings are about styles and extensions, which do not touch the values.
        with warnings.catch_warnings(action="ignore"):
            values = _values(content, sheet, source)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook raises whatever its zip or XML parser happens to.
        raise source.refusal(
            f"this is not a readable .xlsx workbook ({error}).\nSave it again as .xlsx or CSV."
        ) from None
    rows = [[_text(value, decimal or ".") for value in row] for row in values]
    width = max(map(len, rows), default=0)
    source.require_at_most(width * len(rows), MAX_CELLS, "cells")
    return [SheetRow(line, cells + [""] * (width - len(cells))) for line, cells in enumerate(rows, 1)]


def _values(content: bytes, wanted: str | int | None, source: Source) -> list[list[Any]]:
    from openpyxl import load_workbook

    sheet = _choose(load_workbook(io.BytesIO(content), read_only=True).worksheets, wanted, source)
    source.name += f", sheet {sheet.title}"
    # Some programs record a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    values, count, has_formulas = [], 0, False
    for row in sheet.iter_rows():
        values.append([cell.value for cell in row])
        has_formulas |= any(cell.data_type == "f" for cell in row)
        count += len(row)
        source.require_at_most(count, MAX_CELLS, "cells")
    if has_formulas:
        results = load_workbook(io.BytesIO(content), read_only=True, data_only=True)[sheet.title]
        results.reset_dimensions()
        for cell in itertools.chain.from_iterable(results.iter_rows()):
            # A formula that was never calculated stays as its text, so it cannot pass for a gap.
            if cell.value is not None or cell.data_type != "n":
                values[cell.row - 1][cell.column - 1] = cell.value
    # Formatting alone can stretch a sheet far beyond its table.
    for row in values:
        while row and row[-1] is None:
            row.pop()
    while values and not values[-1]:
        values.pop()
    source.require_at_most(len(values), MAX_ROWS, "lines")
    return values


def _choose(sheets: list[Any], wanted: str | int | None, source: Source) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        chosen = next(filter(_holds_numbers, visible), visible[0])
        if len(visible) > 1:
            source.remarks.append(f"read sheet {chosen.title} of {listing(titles)} (sheet= picks another)")
        return chosen
    known = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    known |= {comparable(sheet.title): sheet for sheet in sheets}
    if comparable(wanted) not in known:
        raise source.refusal(
            f"sheet={wanted} is not in the workbook.{suggestion(wanted, titles)}\nSheets: {listing(titles)}."
        )
    return known[comparable(wanted)]


def _holds_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=200, values_only=True)
    return any(isinstance(value, int | float) for row in rows for value in row)


def _text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value).strip()
