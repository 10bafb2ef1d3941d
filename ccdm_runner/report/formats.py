"""One table as terminal text, Markdown and LaTeX. Whatever the cells hold stays text."""

import itertools
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ccdm_runner.store.files import write_records, write_text

#: The header, and then the rows.
TextTable = Sequence[Sequence[str]]

LATEX_SIGNS = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "×": r"$\times$",
    "σ": r"$\sigma$",
    "–": "--",
}


class Bold(str):
    """A cell to be set in bold."""


def plus_minus(mean: float | None, error: float | None) -> str:
    """A mean and its standard error, to three significant digits or three decimals."""
    if mean is None:
        return ""
    if abs(mean) >= 1e6 or 0 < abs(mean) < 1e-3:
        form = ".2e"
    else:
        magnitude = math.floor(math.log10(abs(mean))) if mean else 0
        form = f".{max(0, 3 - magnitude if magnitude >= 0 else 2 - magnitude)}f"
    return f"{mean:{form}}" + ("" if error is None else f" ± {error:{form}}")


def log_likelihood_text(mean: float | None, error: float | None) -> str:
    """Only differences of log-likelihoods matter, so a large one needs its decimals as much as a small one."""
    if mean is None:
        return ""
    return f"{mean:.2f}" + ("" if error is None else f" ± {error:.2f}")


def evidence_text(log_evidence: float, error: float | None) -> str:
    """That of a linearised model has no known error."""
    return f"{log_evidence:.2f}" + (" (linearised)" if error is None or math.isnan(error) else f" ± {error:.2f}")


def one_line(text: str) -> str:
    r"""Text with its line breaks and other control characters spelt out, as `\n` and the like."""
    hidden = ("Cc", "Cs", "Zl", "Zp")
    return "".join(ascii(sign)[1:-1] if unicodedata.category(sign) in hidden else sign for sign in text)


def _width(text: str) -> int:
    """In a terminal, a Chinese character takes two places and a combining accent none."""
    return sum(0 if unicodedata.combining(sign) else 1 + (unicodedata.east_asian_width(sign) in "WF") for sign in text)


def as_text(table: TextTable, align_right: bool = False) -> str:
    """The first column is always aligned left."""

    def padded(place: int, text: str) -> str:
        padding = " " * (widths[place] - _width(text))
        return padding + text if align_right and place else text + padding

    rows = [list(map(one_line, row)) for row in table]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(itertools.starmap(padded, enumerate(row))).rstrip() for row in rows)


def as_markdown(table: TextTable) -> str:
    def cell(text: str) -> str:
        escaped = re.sub(r"([\\|*$`<\[~]|&(?=#?\w+;)|\b_|_\b)", r"\\\1", one_line(text))
        return f"**{escaped}**" if isinstance(text, Bold) else escaped

    lines = [f"| {' | '.join(map(cell, row))} |" for row in table]
    return "\n".join([lines[0], "|" + "---|" * len(table[0]), *lines[1:]]) + "\n"


def as_latex(table: TextTable) -> str:
    def cell(text: str) -> str:
        escaped = "".join(LATEX_SIGNS.get(sign, sign) for sign in one_line(text))
        return f"\\textbf{{{escaped}}}" if isinstance(text, Bold) else escaped

    header, *rows = (" & ".join(map(cell, row)) + r" \\" for row in table)
    begin = f"\\begin{{tabular}}{{{'l' * len(table[0])}}}"
    return "\n".join([begin, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"]) + "\n"


def write_table(stem: Path, records: Sequence[Mapping[str, Any]], table: TextTable, caption: str = "") -> None:
    """Write STEM.csv from the records, with every digit, and STEM.md and STEM.tex from the table."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    write_records(stem.with_suffix(".csv"), records)
    write_text(stem.with_suffix(".md"), (f"{caption}\n\n" if caption else "") + as_markdown(table))
    write_text(stem.with_suffix(".tex"), "".join(f"% {line}\n" for line in caption.splitlines()) + as_latex(table))
