"""SBML models, integrated by libroadrunner."""

import contextlib
import os
import re
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.data.sheets.decoding import marked_encoding
from ccdm_runner.errors import InputError
from ccdm_runner.simulators.adapter import Adapter, ByName, Names, Values, Variable, require_library
from ccdm_runner.simulators.dependencies import required_file
from ccdm_runner.support.lifetime import Shared

# The solver starts again in each interval, so its errors add up. This is a hundredth of libroadrunner's default.
RELATIVE_TOLERANCE = 1e-8


def sbml(
    path: str | os.PathLike[str],
    states: Names = None,
    start: ByName = None,
    noise: ByName = None,
    outputs: Names = None,
) -> Callable[..., Any]:
    """A model's `simulator` from an SBML file. It needs the extra `sbml`.

    A species means what it does in the file's formulas: its concentration, unless it has only substance units.

    Args:
        path: the file.
        states: the variables that a filter may change; by default the floating species.
        start: by name, a number, a distribution or a function of `rng`. The rest start as the file has them.
        noise: by name, the deviation that is added after a unit of time, or a function of `rng` and the interval.
        outputs: further variables, which are only read, such as reactions' rates and what rules assign.

    Example:
        >>> from ccdm_runner.simulators import sbml
        >>> simulator = sbml("pathway.xml", start={"glucose": 5.0}, outputs=["uptake"])  # doctest: +SKIP
    """
    require_library("roadrunner", "sbml")
    return Adapter(_Network(required_file("The SBML model", path)), states, start, noise, outputs)


def _idle_runners() -> contextlib.AbstractContextManager[dict[frozenset[str], list[Any]]]:
    """Closed members' runners, by the constants that were set in them. Loading costs as much as many steps."""
    return contextlib.nullcontext(defaultdict(list))


class _Network:
    start_time = 0.0

    def __init__(self, path: Path) -> None:
        self.label, self.idle = path.name, Shared(_idle_runners)
        # libroadrunner takes no byte-order mark, and needs the path only to find the files that a model includes.
        encoding = marked_encoding(content := path.read_bytes())
        self._source = content.decode(encoding).lstrip("\ufeff") if encoding else str(path)
        self._source = re.sub(r'^(<\?xml[^>]*encoding=)\S+?["\']', r'\1"UTF-8"', self._source)
        try:
            runner = self.new_runner()
        except RuntimeError as error:
            raise InputError(f"{path} could not be read as SBML: {error}") from None
        model = runner.model
        species = [*model.getFloatingSpeciesIds(), *model.getBoundarySpeciesIds()]
        self.constants = {*model.getGlobalParameterIds(), *model.getCompartmentIds()}
        #: What libroadrunner calls each variable.
        self.selectors = {name: name if runner.getHasOnlySubstanceUnits(name) else f"[{name}]" for name in species}
        self.selectors |= {name: name for name in (*sorted(self.constants), *model.getReactionIds())}
        computed = {*runner.getAssignmentRuleIds(), *model.getReactionIds()}
        self.variables = {
            name: Variable(1, *["the model computes it from other variables." * (name in computed)] * 3)
            for name in self.selectors
        }
        self.default_states = [name for name in model.getFloatingSpeciesIds() if name not in computed]
        self.settable = tuple(name for name in self.selectors if name not in computed)
        self.constants -= set(runner.getInitialAssignmentIds())
        # Pending events outlast a reset, and cannot be read.
        self.has_events = model.getNumEvents() > 0
        self.has_delays = "<delay" in runner.getSBML()

    def new_runner(self, text: str | None = None) -> Any:
        import roadrunner

        runner = roadrunner.RoadRunner(text or self._source)
        runner.integrator.relative_tolerance = RELATIVE_TOLERANCE
        return runner

    def open(self, time: float, values: Values, inputs: Values) -> "_SbmlInstance":
        return _SbmlInstance(self, time, values | inputs)


class _SbmlInstance:
    def __init__(self, network: _Network, time: float, values: Values) -> None:
        self._network, self._start, self._closer = network, values, contextlib.ExitStack()
        constants = frozenset(network.constants.intersection(values))
        self._idle = self._closer.enter_context(network.idle.used())[constants]
        try:
            self._runner, is_used = self._idle.pop(), True
        except IndexError:
            self._runner, is_used = network.new_runner(), False
        self._model = self._runner.model
        # As initial values, so that the file's initial assignments follow them.
        for name in constants:
            self._model.setValue(f"init({name})", float(values[name][0]))
        if network.has_delays and constants:
            # A reset would schedule the delayed events of the start a second time.
            for name in constants:
                self._runner.setValue(f"init({name})", float(values[name][0]))
            self._runner = network.new_runner(self._runner.getSBML())
            self._model = self._runner.model
        elif is_used or constants:
            self._runner.resetAll()
        self._model.setTime(time)
        self.set({name: value for name, value in values.items() if name not in constants})

    def get(self, names: tuple[str, ...]) -> Array:
        return np.array([self._model.getValue(self._network.selectors[name]) for name in names])

    def set(self, states: Values) -> None:
        for name, value in states.items():
            self._model.setValue(self._network.selectors[name], float(value[0]))

    def advance(self, t0: float, t1: float, inputs: Values) -> None:
        self.set(inputs)
        self._runner.oneStep(t0, t1 - t0, True)

    def copy(self) -> "_SbmlInstance":
        if self._network.has_events:
            raise TypeError("An SBML model with events cannot be copied. Name its states in states=.")
        copied, names = _SbmlInstance(self._network, self._model.getTime(), self._start), self._network.settable
        # Compartments come before the concentrations in them.
        copied.set(dict(reversed(list(zip(names, self.get(names)[:, None], strict=True)))))
        return copied

    def close(self) -> None:
        if self._runner is not None and not self._network.has_events:
            self._idle.append(self._runner)
        self._runner = self._model = None
        self._closer.close()
