"""Tests, on throwaway members, whether a deep copy of a simulator object is independent of the original."""

import contextlib
from collections.abc import Iterator

from ccdm_runner.arrays import Array
from ccdm_runner.errors import MissingInput, ModelError
from ccdm_runner.model.adapter import Driving
from ccdm_runner.propagation.live.host import Advance, Close, Copy, Make, Operation, Reply
from ccdm_runner.propagation.live.objects import Objects, Place
from ccdm_runner.propagation.repeatability import differ


class TrialMember:
    """A throwaway member for tests. `trial_make` and `trial_advance` give it random numbers that no run uses."""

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


def trial_make(number: int, driving: Driving | None = None) -> Make:
    return Make((0, number, 2), driving)


def trial_advance(t0: float, t1: float, number: int = 0, interval: int = 0) -> Advance:
    return Advance(t0, t1, (0, number, 3 + interval))


def has_deep_copy(objects: Objects, t0: float, t1: float, only_if_safe: bool) -> bool:
    """True if a member can be deep-copied, and advancing the copy from t0 to t1 leaves the original unchanged.

    With `only_if_safe`, three more things give False: the member may share resources with its copy, the two reach
    different states with the same random numbers, or the simulator fails during the test.
    """
    with trial_members(objects, 2) as (original, copy):
        try:
            made = original.reply(trial_make(0))
            if only_if_safe and made.shares_resources:
                return False
            try:
                copy.read(Copy(original.place.key, None))
            except ModelError:
                return False
            moved = copy.read(trial_advance(t0, t1))
            if differ(made.value, original.read(), moved):
                return False
            return not (only_if_safe and differ(moved, original.read(trial_advance(t0, t1)), made.value))
        except MissingInput:
            raise
        except ModelError:  # the real run will report this failure, or replace the member
            return not only_if_safe
