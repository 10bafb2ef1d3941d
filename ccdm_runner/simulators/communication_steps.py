"""Where a co-simulation FMU is stopped on its way through an interval, and how far it has then really come.

The rules are those of FMI 3.0, Co-Simulation, "Description Schema": the step may vary only with
canHandleVariableCommunicationStepSize, and should be a whole multiple of any fixedInternalStepSize.
"""

import math
from typing import NamedTuple, Self

from ccdm_runner.errors import InputError
from ccdm_runner.simulators.fmu_description import Unit

# Times that differ by less than this share of a step are the same but for rounding.
ROUNDING = 1e-6
# An FMU's own step that cuts an interval finer than this would look like a hang. The user's `step` has no such limit.
MOST_STEPS = 10**6


class CommunicationSteps(NamedTuple):
    label: str
    #: None for one step in each interval.
    longest: float | None
    internal: float | None
    may_vary: bool
    is_users: bool
    #: The instance's start, from which internal steps count.
    origin: float = 0.0

    @classmethod
    def of(cls, unit: Unit, step: float | None) -> Self:
        """`step` is the user's, which goes before the FMU's own."""
        longest, internal = step or unit.step, unit.internal_step
        if longest and internal:
            count = math.floor(longest / internal + ROUNDING)
            if step and not count:
                raise InputError(f"step={step:g} is shorter than the internal step of {unit.label}, {internal:g}.")
            longest = max(count, 1) * internal
        may_vary = unit.is_model_exchange or bool(unit.interface.canHandleVariableCommunicationStepSize)
        return cls(unit.label, longest, internal, may_vary, step is not None)

    def ends(self, t0: float, t1: float, parts: int = 1) -> list[float]:
        """The end of each step from t0 to t1. Steps that are free to vary are cut into so many `parts`."""
        interval, longest = t1 - t0, self.longest or t1 - t0
        if interval / longest > MOST_STEPS and not self.is_users:
            raise InputError(
                f"{self.label} states a step of {longest:g}, so going on by {interval:g} would take "
                f"{interval / longest:.3g} steps. Check the data's unit of time, or give fmu the longest step=."
            )
        if not self.may_vary:
            count = self._fixed_count(interval, longest)
        elif self.internal:
            # Only a row between two internal steps gives a step that is no multiple of them.
            first = math.floor((t0 - self.origin) / longest + ROUNDING) + 1
            last = math.ceil((t1 - self.origin) / longest - ROUNDING)
            return [*(self.origin + k * longest for k in range(first, last)), t1]
        else:
            count = parts * math.ceil(interval / longest * (1 - 1e-9))
        return [*(t0 + interval * k / count for k in range(1, count)), t1]

    def _fixed_count(self, interval: float, step: float) -> int:
        if not math.isclose(count := round(interval / step), interval / step, rel_tol=ROUNDING):
            raise InputError(
                f"{self.label} takes only steps of {step:g}, and cannot go on by {interval:g}. "
                "The times of the data and the inputs must lie on its steps."
            )
        return count

    def reached(self, asked: float, reported: float, before: float, is_binding: bool) -> float:
        """The time of the FMU's values, after it was asked to go on from `before` and has reported where it is.

        An FMU with an internal step stops at the last whole one. `is_binding` says that the report is FMI 3's
        lastSuccessfulTime, and not just a variable. Some FMUs leave either unset, so it must be plausible.
        """
        shortfall = abs(asked - reported)
        if not self.may_vary or shortfall <= ROUNDING * min(asked - before, self.longest or math.inf):
            return asked
        is_within_a_step = shortfall < (1 - ROUNDING) * (self.longest or 0)
        return reported if is_within_a_step or (is_binding and before < reported < asked and reported != 0) else asked
