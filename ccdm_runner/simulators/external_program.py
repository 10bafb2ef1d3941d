"""A separate program as the simulator of one member: what it is given, and how its answer is read."""

import contextlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.errors import InputError, MissingInput
from ccdm_runner.model.declarations import listed_names
from ccdm_runner.model.inputs.series import Input, Inputs
from ccdm_runner.model.priors import Value
from ccdm_runner.simulators.dependencies import record_command
from ccdm_runner.simulators.per_member import PerMember, Step
from ccdm_runner.support.run_program import run_program

# The output that is kept: room for any padding, and for each number at quadruple precision.
SPARE_BYTES, BYTES_PER_NUMBER = 2**20, 64


@dataclass(frozen=True)
class _PipedProgram:
    words: tuple[str, ...]
    timeout: float | None
    #: The inputs that it reads, if not all.
    input_names: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        record_command(self.words)

    def __call__(
        self,
        state: Array,
        t0: float,
        t1: float,
        rng: Generator,
        parameters: Mapping[str, Value] | None = None,
        inputs: Inputs | None = None,
    ) -> Array:
        lines = [" ".join(map(repr, state.tolist()))]
        if inputs is not None:
            for name in inputs if self.input_names is None else self.input_names:
                lines += _input_lines(inputs[name], t0, t1)
        ended = run_program(
            [*self.words, repr(float(t0)), repr(float(t1)), str(rng.integers(1, 2**31))],
            "\n".join(lines) + "\n",
            self.timeout,
            SPARE_BYTES + BYTES_PER_NUMBER * len(state),
            {f"CCDM_PARAMETER_{name}": _as_words(value) for name, value in (parameters or {}).items()},
        )
        name, said = " ".join(self.words), ended.last_words()
        ended.require_success(name, self.timeout)
        advice = "Only the state may go to standard output; print anything else to standard error."
        if ended.cut:
            raise RuntimeError(f"{name} printed far more than {len(state)} numbers. {advice}{said}")
        try:
            moved = read_numbers(ended.stdout)
        except ValueError as error:
            raise ValueError(f"{name} printed {error} {advice}{said}") from None
        if len(moved) != len(state):
            raise RuntimeError(f"{name} printed {len(moved)} numbers; expected {len(state)}.{said}")
        return moved


def _as_words(value: Value) -> str:
    return " ".join(map(repr, np.ravel(value).astype(float).tolist()))


def _input_lines(series: Input, t0: float, t1: float) -> list[str]:
    """The number of rows in the interval and the value at its start, NaN if there is none; then the rows."""
    times, values = series.between(t0, t1)
    try:
        start = series.at(t0)
    except MissingInput:
        start = np.nan
    rows = [[len(times), *np.broadcast_to(start, values.shape[1:]).ravel().tolist()]]
    return [" ".join(map(repr, row)) for row in rows + np.column_stack([times, values]).tolist()]


def read_numbers(text: str) -> Array:
    """The numbers in `text`, which may be written in Fortran's ways.

    >>> read_numbers("1.5D+03, 2*0.5 1.0-100").tolist()
    [1500.0, 0.5, 0.5, 1e-100]
    """
    with contextlib.suppress(ValueError):
        return np.array(text.split(), dtype=float)
    # A negative number that fills its field touches the one before it.
    words = re.sub(r"(?<=\d)(?=-\d*\.)", " ", text).split()
    return np.array([number for word in words if word != "," for number in _fortran_numbers(word)])


def _fortran_numbers(word: str) -> list[float]:
    repeated = re.fullmatch(r"(\d{1,7})\*(.+)", word)
    count, number = (int(repeated[1]), repeated[2]) if repeated else (1, word)
    number = re.sub(r"[dDqQ](?=[+-]?\d)", "e", number.removesuffix(","))
    # An exponent of three digits takes the place of its letter.
    number = re.sub(r"(\.\d*)([+-]\d{3})$", r"\1e\2", number)
    try:
        return [float(number)] * count
    except ValueError:
        meaning = "Fortran's mark of a number too wide for its format" if "**" in word else "not a number"
        raise ValueError(f"{word[:40]!r}, which is {meaning}.") from None


def external_program(
    command: Sequence[str | os.PathLike[str]], timeout: float | None = None, inputs: Sequence[str] | None = None
) -> Step:
    """A `step` that runs `command t0 t1 seed` once for each member, with no shell.

    The program reads the d numbers of the state from standard input and prints the new ones, separated by
    white space. Fortran's forms, such as 1.5D+03, are read too. A member fails if the program exits with an error
    or runs longer than `timeout` seconds. The program and its children are then ended, as they are when the run is.
    Each of the model's parameters is in the environment variable CCDM_PARAMETER_name, an array with spaces.

    After the state come the model's inputs, or those named in `inputs`, in order. Each has a line with its number of
    rows in the interval and its value at t0, and then a line `time value` for each row.

    Example:
        >>> import ccdm_runner, numpy as np, sys
        >>> halving = [sys.executable, "-c", "print(float(input()) / 2)"]
        >>> step = ccdm_runner.external_program(halving, timeout=60)
        >>> step(np.array([[3.0]]), 0, 1, np.random.default_rng(0))
        array([[1.5]])
    """
    if isinstance(command, str):
        raise InputError(f"external_program takes a list, such as {command.split()}, not one string.")
    names = listed_names("inputs", inputs)
    return PerMember(
        _PipedProgram(tuple(os.fspath(word) for word in command), timeout, None if names is None else tuple(names))
    )
