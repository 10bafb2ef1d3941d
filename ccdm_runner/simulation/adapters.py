"""Adapters that make a model's `step` from a simulator of one member."""

import os
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.errors import InputError

Step = Callable[[Array, float, float, Generator], Array]
MemberStep = Callable[[Array, float, float, Generator], ArrayLike]


@dataclass(frozen=True)
class PerMember:
    simulate: MemberStep

    def __call__(self, x: Array, t0: float, t1: float, rng: Generator) -> Array:
        return np.array([self.simulate(member, t0, t1, rng) for member in x])


def per_member(simulate: MemberStep) -> Step:
    """A `step` from `simulate(state, t0, t1, rng)`, which moves one state (d,). Usable as a decorator.

    Each member then has its own generator and is its own task for an executor.
    """
    return PerMember(simulate)


def external_program(command: Sequence[str | os.PathLike[str]], timeout: float | None = None) -> Step:
    """A `step` that runs `command t0 t1 seed` once for each member, with no shell.

    The program reads the d numbers of the state from standard input and prints the new ones, separated by
    white space. A member fails if the program exits with an error or runs longer than `timeout` seconds.
    """
    if isinstance(command, str):
        raise InputError(f"external_program takes a list, such as {command.split()}, not one string.")
    words = [os.fspath(word) for word in command]

    def simulate(state: Array, t0: float, t1: float, rng: Generator) -> Array:
        finished = subprocess.run(
            [*words, repr(float(t0)), repr(float(t1)), str(rng.integers(1, 2**31))],
            input=" ".join(map(repr, state.tolist())) + "\n",
            capture_output=True,
            text=True,
            errors="replace",
            timeout=timeout,
        )
        if finished.returncode != 0:
            last_words = "\n".join(finished.stderr.strip().splitlines()[-5:])
            raise RuntimeError(f"{' '.join(words)} exited with status {finished.returncode}: {last_words}")
        moved = np.array(finished.stdout.split(), dtype=float)
        if len(moved) != len(state):
            raise RuntimeError(f"{' '.join(words)} printed {len(moved)} numbers; expected {len(state)}.")
        return moved

    return PerMember(simulate)
