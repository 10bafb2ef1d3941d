"""What the tests of the commands share."""

from pathlib import Path

import pandas as pd

EXAMPLES = Path(__file__).parents[2] / "examples"
NILE = (EXAMPLES / "nile/model.py").read_text()
SWEEP = "--multirun system=l96 K=30 N=20 filter=ccdm,enkf filter.sigma_x=0.1,0.2 seed=range(3)"


def numbers(out):
    return pd.read_csv(f"{out}/summary.csv").drop(columns="seconds")


def with_first_line(function, line):
    header = next(text for text in NILE.splitlines() if text.startswith(f"def {function}("))
    return "import os, signal, time\n" + NILE.replace(header, f"{header}\n    {line}")
