"""What an FMU's modelDescription.xml says: its variables, its interfaces and its preferred steps."""

import contextlib
import functools
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ccdm_runner.errors import InputError
from ccdm_runner.simulators.adapter import Variable
from ccdm_runner.support.lifetime import Shared

NOT_NUMBERS = ("String", "Binary", "Clock")


class Unpacked(NamedTuple):
    folder: str
    #: Closed members' instances, for new ones. Making one costs as much as many steps.
    idle: list[Any]


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[Unpacked]:
    import fmpy

    with tempfile.TemporaryDirectory(prefix="ccdm-fmu-", ignore_cleanup_errors=True) as folder:
        fmpy.extract(path, folder)
        idle: list[Any] = []
        try:
            yield Unpacked(folder, idle)
        finally:
            for instance in idle:
                instance.freeInstance()


class Unit:
    def __init__(self, path: Path) -> None:
        self.label, self.path, self.folder = path.name, path, Shared(functools.partial(unpacked, path))
        self.description = description = _description(path)
        self.is_fmi3 = description.fmiVersion.startswith("3")
        numbers = [variable for variable in description.modelVariables if variable.type not in NOT_NUMBERS]
        self.declared = {variable.name: variable for variable in numbers}
        self.declared |= {alias.name: variable for variable in numbers for alias in variable.aliases or ()}
        self.continuous_states = [unknown.variable.derivative.name for unknown in description.derivatives]

        changing = [one for one in numbers if one.causality in ("local", "output") and one.variability != "constant"]
        #: What changes in a run and may be given as a start value, and so survives a reset.
        self.carried = tuple(one.name for one in changing if _takes_start(one))
        #: What the FMU works out, and the model reads. `fmu` fills it in.
        self.computed: tuple[str, ...] = ()
        remembered = [one.name for one in changing if one.variability == "discrete"] + self.continuous_states
        self.lost_by_reset = [name for name in remembered if self.declared[name].initial != "exact"]
        self.is_model_exchange = bool(
            description.modelExchange and (self.lost_by_reset or not description.coSimulation)
        )
        self.restarts_on_write = not self.is_model_exchange
        self.interface = description.modelExchange if self.is_model_exchange else description.coSimulation

        experiment = description.defaultExperiment
        self.start_time = _number(experiment, "startTime") or 0.0
        self.tolerance = _number(experiment, "tolerance")
        self.step = _number(experiment, "stepSize") or _number(self.interface, "fixedInternalStepSize")
        self.variables = {name: self._variable(one) for name, one in self.declared.items()}
        # A co-simulation FMU need not list its derivatives. Its states are then the outputs that have a start.
        with_start = [one.name for one in changing if one.causality == "output" and one.initial == "exact"]
        self.default_states = self.continuous_states or with_start

    def _variable(self, one: Any) -> Variable:
        is_state = self.is_model_exchange and one.name in self.continuous_states
        kind = f"its causality is {one.causality}, its variability {one.variability} and its initial {one.initial}."
        fixed = f'{kind} FMI lets it be set only if it is exported with initial="exact".'
        fixed *= not (is_state or _takes_start(one))
        is_driven = one.causality == "input" or (one.causality == "parameter" and one.variability == "tunable")
        no_input = f"{kind} FMI lets only inputs and tunable parameters change in a run." * (not is_driven)
        return Variable(math.prod(one.shape or ()), fixed, fixed, no_input)


def _description(path: Path) -> Any:
    import fmpy

    try:
        # Many exporters break small rules of the schema, and their FMUs run all the same.
        description = fmpy.read_model_description(path, validate=False)
        platforms = fmpy.supported_platforms(path)
    except Exception as error:
        raise InputError(f"{path} could not be read as an FMU: {error}") from None
    if not description.fmiVersion.startswith(("2", "3")):
        raise InputError(f"{path.name} is for FMI {description.fmiVersion}. Export it for FMI 2 or 3.")
    if not (description.coSimulation or description.modelExchange):
        raise InputError(f"{path.name} offers neither co-simulation nor model exchange. Export it for one of them.")
    if fmpy.platform not in platforms:
        binaries = ", ".join(name for name in platforms if name != "c-code")
        compiling = f" It has its C sources, so this may do: fmpy compile {path.name}" * ("c-code" in platforms)
        raise InputError(
            f"{path.name} has no binary for this platform, {fmpy.platform}{f', only for {binaries}' * bool(binaries)}. "
            f"Export it again for {fmpy.platform}.{compiling}"
        )
    return description


def _takes_start(variable: Any) -> bool:
    if variable.variability == "constant" or variable.causality == "structuralParameter":
        return False
    return variable.causality == "input" or variable.initial in ("exact", "approx")


def _number(element: Any, name: str) -> float | None:
    return None if (value := getattr(element, name, None)) is None else float(value)
