"""Paths, column names and cells on the command line.

Hydra's grammar rejects much of what they hold, such as `é` and `(m³/s)`, and would turn `1e3` or `true` into
something else. Here they stay the text that was typed.
"""

import os
import re
from typing import Any

from ccdm_runner.data.options import QUOTED, READ_KEYS, listed, option_from_text, unquoted

#: The paths that can be swept.
PATH_KEYS = ("model", "data", "inputs", "posterior")
TEXT_KEYS = (
    "out",
    "config",
    "input_options",
    *PATH_KEYS,
    *(key for key in READ_KEYS if key not in ("header", "transpose", "replicates")),
)


def text_values(key: str, text: str, sweeps: bool) -> list[Any]:
    """The key's value, or its values in a sweep.

    >>> text_values("where", "{site:007},{site:'Évian, sud'}", sweeps=True)
    [{'site': '007'}, {'site': 'Évian, sud'}]
    """
    root, _, column = key.partition(".")
    if root == "input_options" and column:
        return text_values(column, text, sweeps)
    if column:
        is_list = text.startswith("[") and text.endswith("]")
        return [option_from_text("columns", text)] if is_list else list(map(unquoted, _parts(text)))
    if root == "where":
        return [option_from_text(root, part) for part in re.split(r"(?<=\}),(?=\{)", text)]
    if root in READ_KEYS:
        value = option_from_text(root, text)
        # One name in brackets, such as [s], is that column's whole name.
        return [text if root == "time" and isinstance(value, list) and len(value) == 1 else value]
    if root not in PATH_KEYS or os.path.exists(unquoted(text)):
        return [_path(text)]
    if sweeps and (choice := re.fullmatch(r"choice\((.*)\)", text)):
        text = choice[1]
    # Brackets hold the files of one series, also in a sweep.
    parts = _parts(text) if sweeps else [text]
    return [
        listed(part) if root in ("data", "inputs") and re.fullmatch(r"\[.*\]", part) else _path(part) for part in parts
    ]


def _path(text: str) -> str | None:
    return None if unquoted(text) == "null" else os.path.expanduser(unquoted(text))


def as_typed(value: Any) -> str:
    """A value as it is written after `key=`."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{as_typed(key)}:{as_typed(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(as_typed, value))}]"
    if not isinstance(value, str):
        return "null" if value is None else str(value).lower()
    quote = '"' if "'" in value else "'"
    return value if re.fullmatch(r"[A-Za-z0-9_./-]+", value) else quote + value.replace(quote, f"\\{quote}") + quote


def _parts(text: str) -> list[str]:
    return re.findall(rf",((?:{QUOTED}|\[.*?\])(?=,|\Z)|[^,]*)", f",{text}")
