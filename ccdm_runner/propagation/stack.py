"""Calls of a model for a stack of ensembles (m, n, d), each with a set of parameters of its own.

Many NumPy functions also work when each parameter is an array over all the members, and then one call serves the
stack. Others fail, and some run and go wrong. So such calls are compared with plain ones as the run goes on. A
function that differs is called for each set apart, and the work that relied on it is done again.
"""

import contextlib
import dataclasses
import functools
import itertools
import random
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import numpy as np

from ccdm_runner.arrays import Array, Generator, all_finite
from ccdm_runner.errors import InputError, MissingInput, ModelError
from ccdm_runner.introspection.member_mixing import mixes_members
from ccdm_runner.introspection.parameter_reads import ReadRecordingDict
from ccdm_runner.introspection.stand_in_generators import ByPosition, ForMembers, ScriptedNormals, TooManyDraws, use_of
from ccdm_runner.model.binding import MEASURING, moves_one_member, supplied
from ccdm_runner.model.calls import as_rows, call
from ccdm_runner.model.definition import Model
from ccdm_runner.model.gaussian_measurement import is_default

T = TypeVar("T")

#: How a parameter may be given for N members: with the shape (N,), or (N, 1).
FORMS = ("flat", "column")
RANDOM = ("initial", "step", "observe")
FUNCTIONS = (*RANDOM, "observe_mean", "log_likelihood", "noise_covariance")
# Every call is compared with a plain one for one of its sets, and a function's first call for this many.
FIRST_CHECKED_SETS = 4
# Calls that draw random numbers are dearer to compare. The calls 1, 2, 4, ... are, and from here on every so many.
CHECK_INTERVAL = 16
CHECKED_MEMBERS, THOROUGH_MEMBERS = 2, 8
MOST_CHECKED_DRAWS = 20_000
# NumPy rounds an array of powers differently from one power, and a difference of large numbers magnifies that.
TOLERANCE, ROUNDING = 1e-8, 1e-13


class _Refuted(BaseException):
    """Calls with arrays have been relied on, and one has now gone wrong."""


@dataclasses.dataclass
class _Call:
    name: str
    #: After the members, and before `rng`.
    arguments: tuple[Any, ...]
    #: How many numbers the function gives for a member, and which of them are wanted.
    width: int
    wanted: Array | slice


class Stack:
    """`model` has no parameters yet, and `takers` are its functions that ask for them. `columns` has each parameter's
    values (count, ...), and `fixed` those that all sets share.

    `forms` are those that each function has not yet been seen to fail with. A `thorough` stack checks far more.
    """

    def __init__(
        self,
        model: Model,
        takers: Collection[str],
        count: int,
        columns: Mapping[str, Array],
        fixed: Mapping[str, Any],
        forms: Mapping[str, tuple[str, ...]] | None = None,
        *,
        seed: int = 0,
        thorough: bool = False,
        watch: bool = False,
    ) -> None:
        self.model, self.count, self._columns, self._fixed = model, count, columns, fixed
        self._seed, self._thorough, self._watch = seed, thorough, watch
        self._takers = takers
        self.forms = {name: () if is_default(getattr(model, name)) else FORMS for name in FUNCTIONS} | dict(forms or {})
        if model.step is None or moves_one_member(model.step):
            self.forms["initial"] = self.forms["step"] = ()
        #: With `watch`, the parameters that the simulator has read, and those that the measurement has.
        self.simulator_reads, self.measurement_reads = set[str](), set[str]()
        self._of_set: dict[tuple[str, int], Callable[..., Any]] = {}
        self._picks = random.Random(seed)
        self._begin()

    def _begin(self) -> None:
        #: The indices of the sets that are still run, and why others have ended, if by a failure.
        self.running = np.arange(self.count)
        self.failures: dict[int, str] = {}
        #: The functions that have drawn random numbers. Scripted ones do not count.
        self.random_functions: set[str] = set()
        self._calls: Counter[str] = Counter()
        self._arrays: dict[tuple[str, str, int], Callable[..., Any]] = {}

    @functools.cached_property
    def _rng(self) -> Generator:
        return np.random.default_rng(self._seed)

    def run(self, work: Callable[["Stack"], T]) -> T:
        """All calls belong within `work`, which is started again if they prove wrong."""
        while True:
            self._begin()
            try:
                with np.errstate(all="ignore"):
                    return work(self)
            except _Refuted:
                continue

    def end(self, sets: Any, failure: str = "") -> None:
        """Run these sets no further: their indices, or a mask (m,)."""
        ends = np.zeros(self.count, dtype=bool)
        ends[sets] = True
        if len(ended := self.running[ends[self.running]]):
            self.failures |= dict.fromkeys(ended.tolist() if failure else (), failure)
            self.running, self._arrays = self.running[~ends[self.running]], {}

    def parameters(self, index: int, name: str) -> dict[str, Any]:
        """One set, as the function `name` gets it."""
        own = {key: one[index].copy() if one.ndim > 1 else float(one[index]) for key, one in self._columns.items()}
        return self._watched({**self._fixed, **own}, name)

    def function(self, name: str, index: int) -> Any:
        """The model's function for one set."""
        function = getattr(self.model, name)
        if name not in self._takers and not is_default(function):
            return function
        if (name, index) not in self._of_set:
            self._of_set[name, index] = (
                getattr(self.model_of(index), name)
                if is_default(function)
                else functools.partial(function, parameters=self.parameters(index, name))
            )
        return self._of_set[name, index]

    def model_of(self, index: int) -> Model:
        given: dict[str, Any] = {
            name: supplied(getattr(self.model, name), parameters=self.parameters(index, name)) for name in self._takers
        }
        return dataclasses.replace(self.model, **given, parameter_priors=None)

    def has_tried(self, name: str) -> bool:
        """Whether the function's `forms` rest on calls with arrays."""
        return bool(self._calls[name]) or not self.forms[name]

    def takes_parameters(self, name: str) -> bool:
        return name in self._takers

    def __call__(
        self,
        name: str,
        x: Array,
        *arguments: Any,
        width: int,
        wanted: Array | None = None,
        rng: Generator | None = None,
    ) -> Array:
        """What the function gives for the members (m, n, d), as (m, n, wanted). For `initial`, d is 0, or `x`
        holds the numbers that a `ScriptedNormals` is to give each member.

        A set for which it raises is ended. Ended sets get NaN.
        """
        request = _Call(name, arguments, width, slice(None) if wanted is None else wanted)
        sets, before = self.running, rng and name not in self.random_functions and use_of(rng)
        together = self._together(request, x, rng) if self.forms[name] and len(sets) > 1 else None
        if together is not None and len(sets) == self.count:
            result = together
        else:
            result = np.full((*x.shape[:2], width if wanted is None else len(wanted)), np.nan)
            if together is not None:
                result[sets] = together
        # Values that are not finite may be one set's doing, so they count only if a plain call gives them too.
        for index in (sets if together is None else sets[_doubtful(name, together)]).tolist():
            try:
                result[index] = self._called(request, self.function(name, index), x[index : index + 1], rng)[0]
            except MissingInput:
                raise
            except (InputError, ModelError) as error:
                result[index] = np.nan
                self.end(index, str(error))
        if rng and before and use_of(rng) != before:
            self.random_functions.add(name)
        return result

    def _called(self, request: _Call, function: Callable[..., Any], x: Array, rng: Generator | None) -> Array:
        (sets, n, d), name = x.shape, request.name
        if isinstance(rng, ForMembers):
            rng.restart(sets, n, bool(self.forms[name]))
        if name == "initial" and d and isinstance(rng, ScriptedNormals):
            rng.script = x.reshape(-1, d)
        if name == "noise_covariance":
            result = np.ravel(call(name, function, *request.arguments))
        else:
            members = sets * n if name == "initial" else x.reshape(-1, d)
            result = call(name, function, members, *request.arguments, *([rng] if rng else []))
        if np.ma.isMaskedArray(result):
            result = result.filled(np.nan)
        return as_rows(name, result, sets * n, request.width)[:, request.wanted].reshape(sets, n, -1)

    def _together(self, request: _Call, x: Array, rng: Generator | None) -> Array | None:
        """The result for the running sets from one call, or None if they must be called apart."""
        name, sets, n = request.name, self.running, x.shape[1]
        x = x if len(sets) == self.count else x[sets]
        count = self._calls[name] + 1
        is_due = count.bit_count() == 1 or count % CHECK_INTERVAL == 0
        is_due |= self._thorough and count < 2 * CHECK_INTERVAL
        for form in self.forms[name]:
            if is_due and (self._thorough or count == 1) and not self._suits_a_few(request, form, x):
                self._refute(name, form)
                continue
            if (key := (name, form, n)) not in self._arrays:
                self._arrays[key] = self._with_arrays(name, form, sets, n)
            before = rng and use_of(rng)
            try:
                result = self._called(request, self._arrays[key], x, rng)
            except MissingInput:
                raise
            except (InputError, ModelError):
                return None
            try:
                if rng and use_of(rng) != before:
                    holds = not is_due or self._agrees_by_position(request, form, x)
                else:
                    holds = self._agrees(request, x, result, rng, FIRST_CHECKED_SETS if count == 1 else 1)
            except (InputError, ModelError, TooManyDraws):
                holds = False
            if holds:
                self._calls[name] = count
                return result
            self._refute(name, form)
        return None

    def _refute(self, name: str, form: str) -> None:
        self.forms[name] = tuple(other for other in self.forms[name] if other != form and name in self._takers)
        if self._calls[name]:
            raise _Refuted

    def _with_arrays(
        self, name: str, form: str, sets: Array, n: int, marked: Callable[[Array], Array] = np.asarray
    ) -> Callable[..., Any]:
        if name not in self._takers:
            return getattr(self.model, name)
        arrays = {}
        for key, column in self._columns.items():
            values = np.repeat(column[sets], n, axis=0)
            # `rate *= dt` leaves a number's owner alone, and must not change an array.
            values.flags.writeable = False
            arrays[key] = marked(values[:, None] if form == "column" and values.ndim == 1 else values)
        return functools.partial(getattr(self.model, name), parameters=self._watched({**self._fixed, **arrays}, name))

    def _watched(self, values: dict[str, Any], name: str) -> dict[str, Any]:
        if not self._watch:
            return values
        return ReadRecordingDict(values, self.measurement_reads if name in MEASURING else self.simulator_reads)

    def _suits_a_few(self, request: _Call, form: str, x: Array) -> bool:
        """A small call comes first, since a wrong form may make an array of members by members."""
        lengths = [x.shape[2], request.width, *(size for column in self._columns.values() for size in column.shape[1:])]
        members = next(count for count in itertools.count(11, 2) if all(size % count for size in lengths if size))

        def try_call(place: int, marked: Callable[[Array], Array], rng: Generator) -> None:
            places = np.full(members, place)
            function = self._with_arrays(request.name, form, self.running[places], 1, marked)
            self._called(request, function, marked(x[places, :1]), rng if request.name in RANDOM else None)

        # A failure may be the set's own.
        for place in self._rng.permutation(len(x))[:FIRST_CHECKED_SETS].tolist():
            with contextlib.suppress(InputError, ModelError):
                return not mixes_members(members, functools.partial(try_call, place))
        return False

    def _agrees(self, request: _Call, x: Array, result: Array, rng: Generator | None, count: int) -> bool:
        """Whether plain calls for so many sets bear out the result of a call that drew no random numbers."""
        for _ in range(count):
            place = self._picks.randrange(len(x))
            plain = self.function(request.name, int(self.running[place]))
            if _differ(self._called(request, plain, x[place : place + 1], rng)[0], result[place]):
                return False
        return True

    def _agrees_by_position(self, request: _Call, form: str, x: Array) -> bool:
        """Makes a small call with common random numbers. The sets with the most extreme parameters take part."""
        order = self._rng.permutation(len(x))
        numbers = [column[self.running] for column in self._columns.values() if column.ndim == 1]
        extremes = [int(place) for values in numbers for place in (values.argmin(), values.argmax())]
        places = np.array([order[0], *sorted(set(extremes)), order[1]])
        x = x[places][:, self._rng.integers(x.shape[1], size=THOROUGH_MEMBERS if self._thorough else CHECKED_MEMBERS)]
        name, sets, seed = request.name, self.running[places], int(self._rng.integers(2**32))

        def result(function: Callable[..., Any], members: Array) -> Array:
            return self._called(request, function, members, ByPosition(seed, MOST_CHECKED_DRAWS))

        together = result(self._with_arrays(name, form, sets, x.shape[1]), x)
        # Only the first set has the same positions alone. The last gets its own back among copies of itself.
        first = result(self.function(name, int(sets[0])), x[:1])
        last = result(self.function(name, int(sets[-1])), x[np.full(len(x), -1)])
        return not (_differ(first[0], together[0]) or _differ(last[-1], together[-1]))


def _doubtful(name: str, result: Array) -> Any:
    """Which sets' results (sets, n, width) would end them."""
    if all_finite(result):
        return slice(0)
    if name == "log_likelihood":
        return ~np.isfinite(result.max(axis=(1, 2)))
    return ~np.isfinite(result).all(axis=(1, 2))


def _differ(plain: Array, other: Array) -> bool:
    if (plain == other).all():
        return False
    sizes = np.abs(np.where(np.isfinite(plain), plain, 0))
    agree = (np.abs(plain - other) <= TOLERANCE * sizes + ROUNDING * sizes.max()) | (plain == other)
    return not (agree | (np.isnan(plain) & np.isnan(other))).all()
