"""Tries whether a deep copy of a member is a second, independent member."""

import contextlib
from collections.abc import Iterator

from ccdm_runner.arrays import Array
from ccdm_runner.errors import InputError, MissingInput, ModelError
from ccdm_runner.propagation.live.host import Advance, Close, Copy, Make, Operation, Reply
from ccdm_runner.propagation.live.objects import Objects, Place
from ccdm_runner.propagation.repeatability import differ

TO_SIMULATE = (
    "Give it write(values), or a __deepcopy__ method. Or else wrap one whole run in simulate(times, rng), which can "
    "be fitted."
)


class TrialMember:
    """One member. No run uses the random numbers that it gets."""

    def __init__(self, objects: Objects, place: Place) -> None:
        self._objects, self.place = objects, place

    def reply(self, *operations: Operation) -> Reply:
        (reply,) = self._objects.perform([(self.place, operations)])
        if reply is None or reply.error:
            raise reply.error if reply and reply.error else ModelError("The members' process was lost.")
        return reply

    def read(self, *operations: Operation) -> Array:
        return self.reply(*operations).value


@contextlib.contextmanager
def trial_members(objects: Objects, count: int) -> Iterator[list[TrialMember]]:
    places = [objects.new_place(0) for _ in range(count)]
    try:
        yield [TrialMember(objects, place) for place in places]
    finally:
        objects.perform([(place, [Close()]) for place in places])


def trial_make(number: int) -> Make:
    return Make((0, number, 2))


def trial_advance(t0: float, t1: float) -> Advance:
    return Advance(t0, t1, (0, 0, 3))


def copy_fault(objects: Objects, t0: float, t1: float, only_if_safe: bool = False) -> str | None:
    """Why a deep copy is no second member, if it is not. With `only_if_safe`, a doubt counts as a fault."""
    with trial_members(objects, 2) as (original, copy):
        try:
            made = original.reply(trial_make(0))
            if only_if_safe and made.shares_resources:
                return "A copy would share what the member closes."
            try:
                copy.read(Copy(original.place.key, None))
            except ModelError as error:
                return str(error)
            if t1 > t0:
                moved = copy.read(trial_advance(t0, t1))
                if differ(made.value, original.read(), moved):
                    return "A deep copy of a member moves the original too."
                if only_if_safe and differ(moved, original.read(trial_advance(t0, t1)), made.value):
                    return "A copy takes another course than the original."
        except MissingInput:
            raise
        except ModelError as error:  # the run's to report, or to survive
            return str(error) if only_if_safe else None
    return None


def require_weighable(objects: Objects, t0: float, t1: float) -> None:
    """For members without `write`."""
    if fault := copy_fault(objects, t0, t1):
        raise InputError(f"The simulator's members can be neither written nor copied. {fault}\n{TO_SIMULATE}")
