"""What is fitted: a model's open parameters, their priors, and the same observed values for every run."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.data.fills import are_fills
from ccdm_runner.data.series import Series
from ccdm_runner.data.sheets.cells import listing
from ccdm_runner.errors import InputError
from ccdm_runner.filters.adaptive import Adaptive
from ccdm_runner.fitting.likelihood.estimators import FilterLikelihood
from ccdm_runner.loop.problem import Problem
from ccdm_runner.model.binding import checked_priors
from ccdm_runner.model.priors import Layout, Prior, Value

# An ensemble of this many takes 80 MB, and the table of its draws as much.
MOST_PARAMETERS = 10_000
# Of the warnings about single series, so many are shown.
MOST_NAMED = 5


@dataclass(frozen=True)
class Case:
    #: With the data as they were given.
    problem: Problem
    #: Of the parameters that are fitted, and the values of the others.
    priors: dict[str, Prior]
    fixed: dict[str, Value]
    #: Which values (K, p) of the data are fill values, and the data without them.
    set_aside: Array
    series: Series
    likelihood: FilterLikelihood
    #: With several series: the column that tells them apart, and each one's case by its label. The `likelihood` is then
    #: that of them all, and the other attributes are the first one's.
    by: str | None = None
    by_label: Mapping[Any, "Case"] = field(default_factory=dict)

    @property
    def parts(self) -> list["Case"]:
        return list(self.by_label.values()) or [self]

    def about_each(self, messages: Sequence[Sequence[str]]) -> list[str]:
        """Each series' warnings as one list, in which they name their series."""
        if not self.by_label:
            return list(messages[0])
        named = [
            f"In {self.by} {label}: {one}" for label, own in zip(self.by_label, messages, strict=True) for one in own
        ]
        more = len(named) - MOST_NAMED
        return named[:MOST_NAMED] + [f"There are {more} more warnings about single series."] * (more > 0)

    @property
    def layout(self) -> Layout:
        return Layout.of(self.priors)


@contextlib.contextmanager
def naming_series(by: object, label: object) -> Iterator[None]:
    """Within this, a refusal says which series it is about. It says nothing more if `by` is None."""
    try:
        yield
    except InputError as error:
        raise error if by is None else InputError(f"In {by} {label}: {error}") from error.__cause__


def case_of(
    problems: Mapping[Any, Problem],
    by: str | None,
    parameters: Mapping[str, float] | None,
    n: int | None,
    keeps_filter: bool,
) -> Case:
    """The fit of independent series of one model, by their labels in the column `by`. Without `by` there is one.

    `parameters` are fixed, and `n` is the size of every run. With `keeps_filter`, each run uses the problem's filter.
    """
    cases = {label: _case_of_one(problem, parameters, n, keeps_filter) for label, problem in problems.items()}
    return next(iter(cases.values())) if by is None else _case_of_several(by, cases)


def _case_of_one(problem: Problem, parameters: Mapping[str, float] | None, n: int | None, keeps_filter: bool) -> Case:
    assert problem.open_model and problem.series
    given = {name for name, value in dict(parameters or {}).items() if value is not None}
    fixed = {name: value for name, value in problem.parameters.items() if name in given}
    priors = {name: prior for name, prior in checked_priors(problem.open_model).items() if name not in fixed}
    if (size := Layout.of(priors).size) > MOST_PARAMETERS:
        raise InputError(
            f"A fit takes at most {MOST_PARAMETERS} parameters, and this one has {size}.\n"
            "Fix some with parameters.NAME=, or make them states that the model's step leaves alone."
        )
    series, values = problem.series, problem.series.values
    if isinstance(filter := problem.loop.filter, Adaptive):
        # Widening would excuse parameters with too little noise, and give the likelihood of another model.
        loop = dataclasses.replace(problem.loop, filter=dataclasses.replace(filter, widen=False))
        problem = dataclasses.replace(problem, loop=loop)
    set_aside = _fill_values(problem, values)
    series = dataclasses.replace(series, values=np.where(set_aside, np.nan, values))
    each_run = dataclasses.replace(problem.for_workers(), series=series, parameters=fixed)
    return Case(
        problem, priors, fixed, set_aside, series, FilterLikelihood([each_run], Layout.of(priors), n, keeps_filter)
    )


def _case_of_several(by: str, cases: Mapping[Any, Case]) -> Case:
    (first_label, first), *_ = cases.items()
    for label, case in cases.items():
        for kind in ("state_names", "observed_names"):
            if (own := getattr(case.problem, kind)) != (wanted := getattr(first.problem, kind)):
                raise InputError(f"{by} {label} has {listing(own)}, but {by} {first_label} has {listing(wanted)}.")
    # A short series cannot show by itself that a value is far from the rest.
    given = [case.problem.series.values for case in cases.values() if case.problem.series]
    masks = np.split(_fill_values(first.problem, np.vstack(given)), np.cumsum(list(map(len, given))))
    parts = {}
    for (label, case), values, mask in zip(cases.items(), given, masks, strict=False):
        series = dataclasses.replace(case.series, values=np.where(mask, np.nan, values))
        parts[label] = dataclasses.replace(case, set_aside=mask, series=series)
    problems = [dataclasses.replace(part.likelihood.problems[0], series=part.series) for part in parts.values()]
    likelihood = dataclasses.replace(first.likelihood, problems=problems)
    return dataclasses.replace(parts[first_label], likelihood=likelihood, by=by, by_label=parts)


def _fill_values(problem: Problem, values: Array) -> Array:
    return np.apply_along_axis(are_fills, 0, values) if problem.loop.screen else np.zeros(values.shape, dtype=bool)
