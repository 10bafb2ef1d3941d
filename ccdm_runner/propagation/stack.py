"""Calls of a model for a stack of ensembles (m, n, d), each with a set of parameters of its own.

Many NumPy functions also work when each parameter is an array over all the members, and then one call serves the whole
stack. `introspection/array_parameters.py` finds out which of a model's functions do. The others are called for each set
of parameters in turn.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ccdm_runner.arrays import Array, Generator, all_finite
from ccdm_runner.errors import InputError, MissingInput, ModelError
from ccdm_runner.model.binding import given_to
from ccdm_runner.model.calls import as_rows, call
from ccdm_runner.model.definition import Model
from ccdm_runner.model.measurement import is_default
from ccdm_runner.propagation.member_generators import ForMembers, ScriptedNormals

#: How a parameter may be given for N members: with the shape (N,), or (N, 1).
ARRAY_SHAPES = ("flat", "column")

#: Is given the parameters and the name of the function that is to get them, and returns what it gets in their place.
ParameterWrapper = Callable[[dict[str, Any], str], dict[str, Any]]


class FunctionCall(NamedTuple):
    """How one of the model's functions is to be called, whatever the members and the parameters."""

    name: str
    #: Those between the members and `rng`.
    arguments: tuple[Any, ...]
    #: How many numbers the function gives for a member, and which of them are wanted.
    width: int
    wanted: Array | slice = slice(None)
    #: A decorator that the function is called through.
    through: Callable[[Callable[..., Any]], Callable[..., Any]] | None = None

    def result(self, function: Callable[..., Any], x: Array, rng: Generator | None, is_vectorised: bool) -> Array:
        """(sets, n, wanted), from one call for the members (sets, n, d)."""
        (sets, n, d), name = x.shape, self.name
        if isinstance(rng, ForMembers):
            rng.restart(sets, n, is_vectorised)
        if name == "initial" and d and isinstance(rng, ScriptedNormals):
            rng.script = x.reshape(-1, d)
        function = self.through(function) if self.through else function
        if name == "noise_covariance":
            result = np.ravel(call(name, function, *self.arguments))
        else:
            members = sets * n if name == "initial" else x.reshape(-1, d)
            result = call(name, function, members, *self.arguments, *([rng] if rng else []))
        if isinstance(result, np.ma.MaskedArray):
            result = result.filled(np.nan)
        return as_rows(name, result, sets * n, self.width)[:, self.wanted].reshape(sets, n, -1)


@dataclasses.dataclass
class Stack:
    #: It has no parameters yet. `taking_parameters` names its functions that ask for them.
    model: Model
    taking_parameters: Collection[str]
    #: The number of sets, each parameter's values (count, ...), and the parameters that all sets share.
    count: int
    columns: Mapping[str, Array]
    fixed: Mapping[str, Any]
    #: For each function that takes all the sets in one call, one of the `ARRAY_SHAPES`.
    array_shapes: Mapping[str, str]
    wrap_parameters: ParameterWrapper | None = None

    def __post_init__(self) -> None:
        #: The indices of the sets that are still run, and why others have ended, if by a failure.
        self.running = np.arange(self.count)
        self.failures: dict[int, str] = {}
        self._of_set: dict[tuple[str, int], Callable[..., Any]] = {}
        self._of_running_sets: dict[tuple[str, int], Callable[..., Any]] = {}

    def end(self, sets: Any, failure: str = "") -> None:
        """Run these sets no further: their indices, or a mask (m,)."""
        ends = np.zeros(self.count, dtype=bool)
        ends[sets] = True
        if len(ended := self.running[ends[self.running]]):
            self.failures |= dict.fromkeys(ended.tolist() if failure else (), failure)
            self.running, self._of_running_sets = self.running[~ends[self.running]], {}

    def parameters(self, index: int, name: str) -> dict[str, Any]:
        """One set, as the function `name` gets it."""
        own = {key: one[index].copy() if one.ndim > 1 else float(one[index]) for key, one in self.columns.items()}
        return self._wrapped({**self.fixed, **own}, name)

    def function(self, name: str, index: int) -> Any:
        """The model's function for one set."""
        function = getattr(self.model, name)
        if name not in self.taking_parameters and not is_default(function):
            return function
        if (name, index) not in self._of_set:
            self._of_set[name, index] = (
                getattr(self.model_of(index), name)
                if is_default(function)
                else functools.partial(function, parameters=self.parameters(index, name))
            )
        return self._of_set[name, index]

    def model_of(self, index: int) -> Model:
        given = {
            name: given_to(self.model, name, parameters=self.parameters(index, name)) for name in self.taking_parameters
        }
        return dataclasses.replace(self.model, **given)

    def with_arrays(
        self, name: str, shape: str, sets: Array, n: int, marked: Callable[[Array], Array] = np.asarray
    ) -> Callable[..., Any]:
        """The model's function for n members of each of these sets. `marked` is applied to each parameter's array."""
        if name not in self.taking_parameters:
            return getattr(self.model, name)
        arrays = {}
        for key, column in self.columns.items():
            values = np.repeat(column[sets], n, axis=0)
            # Read-only: `rate *= dt` is harmless on a float, but would corrupt this shared array.
            values.flags.writeable = False
            arrays[key] = marked(values[:, None] if shape == "column" and values.ndim == 1 else values)
        return functools.partial(getattr(self.model, name), parameters=self._wrapped({**self.fixed, **arrays}, name))

    def __call__(
        self,
        name: str,
        x: Array,
        *arguments: Any,
        width: int,
        wanted: Array | None = None,
        rng: Generator | None = None,
        through: Callable[..., Any] | None = None,
    ) -> Array:
        """What the function gives for the members (m, n, d), as (m, n, wanted). See `FunctionCall` for the options.

        For `initial`, d is 0, or `x` holds the numbers that a `ScriptedNormals` is to give each member. A set for
        which the function raises is ended. Ended sets get NaN.
        """
        request = FunctionCall(name, arguments, width, slice(None) if wanted is None else wanted, through)
        sets, is_vectorised = self.running, name in self.array_shapes
        together = self._together(request, x, rng) if is_vectorised and len(sets) > 1 else None
        if together is not None and len(sets) == self.count:
            result = together
        else:
            result = np.full((*x.shape[:2], width if wanted is None else len(wanted)), np.nan)
            if together is not None:
                result[sets] = together
        # Values that are not finite may be another set's doing, so they count only if a plain call gives them too.
        for index in (sets if together is None else sets[_sets_that_would_end(name, together)]).tolist():
            try:
                result[index] = request.result(self.function(name, index), x[index : index + 1], rng, is_vectorised)[0]
            except MissingInput:
                raise
            except (InputError, ModelError) as error:
                result[index] = np.nan
                self.end(index, str(error))
        return result

    def _together(self, request: FunctionCall, x: Array, rng: Generator | None) -> Array | None:
        """The result for the running sets from one call. None if that fails, which may be the fault of one set."""
        name, sets, n = request.name, self.running, x.shape[1]
        if (name, n) not in self._of_running_sets:
            self._of_running_sets[name, n] = self.with_arrays(name, self.array_shapes[name], sets, n)
        try:
            return request.result(self._of_running_sets[name, n], x if len(sets) == self.count else x[sets], rng, True)
        except MissingInput:
            raise
        except (InputError, ModelError):
            return None

    def _wrapped(self, values: dict[str, Any], name: str) -> dict[str, Any]:
        return self.wrap_parameters(values, name) if self.wrap_parameters else values


def _sets_that_would_end(name: str, result: Array) -> Any:
    """An index into the results (sets, n, width)."""
    if all_finite(result):
        return slice(0)
    if name == "log_likelihood":
        return ~np.isfinite(result.max(axis=(1, 2)))
    return ~np.isfinite(result).all(axis=(1, 2))
