"""Generators that stand in for a model's `rng`, to learn what it does with random numbers or to choose them well."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ccdm_runner.arrays import Array, Generator

# The laws that are drawn element by element, each with the number of its arguments before `size`.
LAWS = {
    **dict.fromkeys(("random", "standard_normal", "standard_exponential", "standard_cauchy"), 0),
    **dict.fromkeys(("poisson", "exponential", "standard_gamma", "standard_t", "chisquare", "geometric", "weibull"), 1),
    **dict.fromkeys(("normal", "lognormal", "uniform", "integers", "binomial", "negative_binomial", "gamma"), 2),
    **dict.fromkeys(("beta", "laplace", "logistic", "gumbel", "vonmises", "wald"), 2),
    **dict.fromkeys(("hypergeometric", "triangular"), 3),
}
#: The codes are small fractions, so a model that would round or clip the arguments does that to them too.
COUNT_LAWS = {"poisson": 0.001, "binomial": 0.002, "negative_binomial": 0.003}
# Only a member's first few random numbers in a call are stratified. Sobol's points gain little in more dimensions.
STRATIFIED_NUMBERS = 16


def use_of(rng: Generator) -> tuple[Any, int]:
    """It changes whenever the generator is drawn from, or spawns another."""
    return rng.bit_generator.state, getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0)


def _shape(size: Any, *arguments: Any) -> tuple[int, ...]:
    if size is None:
        return np.broadcast_shapes(*map(np.shape, arguments))
    return tuple(size) if np.iterable(size) else (size,)


class ForMembers(Generator):
    """A generator that knows the members of a call: `restart` comes before each. It replaces the normal draws."""

    def restart(self, ensembles: int, n: int, is_vectorised: bool) -> None:
        """`is_vectorised` says that the function has been shown to treat all its members at once."""
        self._ensembles, self._n, self._is_vectorised = ensembles, n, is_vectorised
        #: How many numbers each member has been given in this call.
        self.used = 0

    def _normals(self, shape: tuple[int, ...]) -> Array | None:
        """None leaves them to chance."""
        raise NotImplementedError

    def standard_normal(self, size: Any = None, *others: Any, **named: Any) -> Any:
        chosen = None if others or named else self._normals(_shape(size))
        return super().standard_normal(size, *others, **named) if chosen is None else chosen

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        scale, shape = np.asarray(scale), _shape(size, loc, scale)
        if (scale < 0).any() or (chosen := self._normals(shape)) is None:
            return super().normal(loc, scale, size)
        # In place, so that arguments of a wrong shape are refused as NumPy refuses them.
        chosen *= scale
        chosen += np.asarray(loc)
        return chosen

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return np.exp(self.normal(mean, sigma, size))


class ScriptedNormals(ForMembers):
    """Gives member i of each ensemble the row i of `script` (n, r) for its normal draws. Any others are random."""

    def __init__(self, script: Array, seed: int = 0) -> None:
        super().__init__(np.random.PCG64(seed))
        self.script = script
        #: The most numbers that a call has asked for, for each member.
        self.most_used = 0

    def _normals(self, shape: tuple[int, ...]) -> Array | None:
        members = self._ensembles * self._n
        if not shape or members not in (shape[0], shape[-1]):
            return None
        first, count = self.used, math.prod(shape) // members
        self.used += count
        self.most_used = max(self.most_used, self.used)
        if self.used > self.script.shape[1]:
            return np.zeros(shape)
        chosen = np.empty((members // len(self.script), len(self.script), count))
        chosen[:] = self.script[:, first : self.used]
        return chosen.reshape(shape) if shape[0] == members else chosen.reshape(members, count).T.reshape(shape)


class ScriptedCounts(ForMembers):
    """Makes a model tell the law of its counts. Each ensemble is `COPIES` copies of its members, end to end.

    In place of a count, the first copy gets the law's code in `COUNT_LAWS`, the next two its arguments, and the last
    three the rows of `script` (3, p), which show whether the model hands its counts on as they are.
    """

    COPIES = 6

    def __init__(self, script: Array) -> None:
        super().__init__(np.random.PCG64(0))
        self._script = script

    def _normals(self, shape: tuple[int, ...]) -> None:
        return None

    def _told(self, law: str, size: Any, *arguments: Any) -> Any:
        shape, members = _shape(size, *arguments), self._ensembles * self._n
        first, count = self.used, math.prod(shape) // members
        if not shape or shape[0] != members or first + count > self._script.shape[1]:
            return getattr(Generator, law)(self, *arguments, size)
        self.used += count
        told = np.zeros((self._ensembles, self.COPIES, self._n // self.COPIES, count))
        told[:, 0], told[:, 3:] = COUNT_LAWS[law], self._script[:, None, first : self.used]
        for copy, argument in enumerate(arguments, start=1):
            told[:, copy] = np.broadcast_to(argument, shape).reshape(told.shape)[:, copy]
        return told.reshape(shape)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return self._told("poisson", size, lam)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._told("binomial", size, n, p)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._told("negative_binomial", size, n, p)


class Stratified(ForMembers):
    """Spreads the uniform and normal draws of each ensemble evenly over its members: randomised quasi-Monte Carlo.

    They get Sobol's points in random order, with a random digital shift. So each member alone still has independent
    draws of the right law, and a particle filter stays unbiased. A function that is not vectorised is left to chance,
    since it may hand a whole array of draws to one member.
    """

    def _uniforms(self, shape: tuple[int, ...]) -> Array | None:
        members = self._ensembles * self._n
        if not self._is_vectorised or not shape or shape[0] != members or members in shape[1:]:
            return None
        first, count = self.used, math.prod(shape[1:])
        if first + count > STRATIFIED_NUMBERS:
            return None
        if not first:
            self._order = self.permutation(self._n)
        self.used += count
        shifts = self.integers(2**32, size=(self._ensembles, 1, count), dtype=np.uint32)
        return (((_sobol(self._n)[self._order, first : self.used] ^ shifts) + 0.5) * 2.0**-32).reshape(shape)

    def _normals(self, shape: tuple[int, ...]) -> Array | None:
        from scipy.special import ndtri

        return None if (uniforms := self._uniforms(shape)) is None else ndtri(uniforms, out=uniforms)

    def random(self, size: Any = None, *others: Any, **named: Any) -> Any:
        chosen = None if others or named else self._uniforms(_shape(size))
        return super().random(size, *others, **named) if chosen is None else chosen

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        width = np.subtract(high, low)
        if (width < 0).any() or (chosen := self._uniforms(_shape(size, low, high))) is None:
            return super().uniform(low, high, size)
        chosen *= width
        chosen += np.asarray(low)
        return chosen


@functools.lru_cache(maxsize=32)
def _sobol(n: int) -> Array:
    from scipy.stats import qmc

    points = qmc.Sobol(STRATIFIED_NUMBERS, bits=32, seed=0).random_base2((n - 1).bit_length())
    return (points[:n] * 2.0**32).astype(np.uint32)


class TooManyDraws(BaseException):
    """It is no `Exception`, so that a model does not catch it."""


class ByPosition(Generator):
    """Each element of a draw has a stream of its own, which depends only on its index and on the draw's number.

    Two calls then have common random numbers even where a law, such as the binomial, uses more or fewer of them as
    its arguments change. It is slow, and gives up after `most` elements.
    """

    def __init__(self, seed: int, most: int) -> None:
        super().__init__(np.random.PCG64(seed))
        self._start, self._draws, self._left = self.bit_generator.state, 0, most

    def _move_to(self, *position: int) -> None:
        self.bit_generator.state = self._start
        self.bit_generator.advance(hash((self._draws, *position)) % 2**64 << 20)  # type: ignore[attr-defined]

    def _by_element(self, law: Callable[..., Any], arguments: tuple[Any, ...], size: Any, named: dict[str, Any]) -> Any:
        given = [*arguments, *named.values()]
        shape = _shape(size, *given)
        self._left -= math.prod(shape)
        if self._left < 0:
            raise TooManyDraws
        self._draws += 1
        spread = [np.broadcast_to(value, shape) for value in given]
        drawn = []
        for index in np.ndindex(shape):
            self._move_to(*index)
            values = [value.item(index) for value in spread]
            drawn.append(
                law(self, *values[: len(arguments)], **dict(zip(named, values[len(arguments) :], strict=True)))
            )
        self._move_to(-1)
        return np.reshape(drawn, shape)[()]


def _drawn_by_element(name: str, count: int) -> Callable[..., Any]:
    def draw(self: ByPosition, *arguments: Any, size: Any = None, **named: Any) -> Any:
        size = arguments[count] if len(arguments) > count else size
        return self._by_element(getattr(Generator, name), arguments[:count], size, named)

    return draw


for _name, _count in LAWS.items():
    setattr(ByPosition, _name, _drawn_by_element(_name, _count))
