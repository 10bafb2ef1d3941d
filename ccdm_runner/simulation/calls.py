"""One call of a model's function, with its result checked and its errors located."""

import os
import sysconfig
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.errors import InputError, ModelError
from ccdm_runner.model import SIGNATURES

_NOT_USER_CODE = (
    str(Path(__file__).parents[1]) + os.sep,
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    "<frozen",
)


def is_user_code(filename: str) -> bool:
    return not filename.startswith(_NOT_USER_CODE)


def explain(error: BaseException) -> str:
    """The error's own words, after the last file and line of the user's code that it passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if is_user_code(frame.filename)]
    words = f"{type(error).__name__}: {error}"
    if not own:
        return words
    return f"{own[-1].filename}, line {own[-1].lineno}, in {own[-1].name}\n    {own[-1].line}\n{words}"


def call(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the model's function `name` on copies of its arrays, which it is then free to change."""
    copies = [value.copy() if isinstance(value, np.ndarray) else value for value in arguments]
    try:
        return function(*copies)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise ModelError(f"The model's {SIGNATURES[name]} failed: {explain(error)}") from error


def as_rows(name: str, result: Any, rows: int, columns: int | None) -> Array:
    """A new array (rows, columns) from what the function `name` returned. One column may be flat."""

    def refusal(found: str, kind: str = "") -> InputError:
        expected = f"({rows}, {columns or ('d' if name == 'initial' else 'p')})"
        return InputError(f"The model's {SIGNATURES[name]} returned {found}; expected {kind}{expected}.")

    try:
        values = np.array(result, dtype=float)
    except (TypeError, ValueError):
        values = None
    if result is None or values is None:
        raise refusal(type(result).__name__, "numbers of shape ")
    shaped = values[:, None] if values.ndim == 1 else values
    if shaped.ndim != 2 or len(shaped) != rows or shaped.size == 0 or columns not in (None, shaped.shape[1]):
        raise refusal(f"shape {values.shape}")
    return shaped
