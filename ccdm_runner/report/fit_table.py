"""A fit's table of parameters, as it is printed."""

import itertools
import math
from pathlib import Path

import pandas as pd

from ccdm_runner.report.digits import to_deviation
from ccdm_runner.report.formats import as_text
from ccdm_runner.store.files import plain_text

# A longer table shows only the first and last entries of each array.
MOST_ROWS, ENTRIES_AT_EACH_END = 30, 3


def read_parameters(path: Path) -> pd.DataFrame | None:
    """None if the user has removed the table, or edited it beyond reading."""
    try:
        table = pd.read_csv(path, index_col=0, converters={0: plain_text}).astype(float)
    except (OSError, ValueError, IndexError):
        return None
    return table if "sd" in table else None


def parameter_cells(table: pd.DataFrame) -> list[list[str]]:
    """The header, and then a row for each parameter."""
    rows = [
        [str(name), *(_cell(column, value, row["sd"]) for column, value in row.items())]
        for name, row in zip(table.index, table.to_dict("records"), strict=True)
    ]
    return [["parameter", *table.columns], *rows]


def _cell(column: str, value: float, sd: float) -> str:
    if math.isnan(value):
        return ""
    if column == "learned":
        return f"{value:z.2f}"
    return to_deviation(value, value if column == "mc_error" else sd)


def parameters_as_text(table: pd.DataFrame) -> str:
    header, *rows = parameter_cells(table)
    heading, *texts = as_text([["", *header[1:]], *rows], align_right=True).split("\n")
    if len(rows) <= MOST_ROWS:
        return "\n".join([heading, *texts])
    lines, end = [heading], ENTRIES_AT_EACH_END
    for name, group in itertools.groupby(zip(rows, texts, strict=True), lambda pair: pair[0][0].partition("[")[0]):
        own = [text for _, text in group]
        lines += [*own[:end], f"... {len(own) - 2 * end} more of {name}", *own[-end:]] if len(own) > 3 * end else own
    return "\n".join(lines)
