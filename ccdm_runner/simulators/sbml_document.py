"""An SBML file, rewritten with libSBML so that libroadrunner can be driven as if the file had been edited.

Section numbers are those of SBML Level 3 Version 2 Core.

1. Each local parameter of a kinetic law (4.11) becomes a global one, so that it can be set.
2. Each trigger (4.12.2) gets a switch, which holds it at a given value before a given time. `sbml.py` uses that to
   show the solver a jump of the values as a change of the triggers.
3. A variable whose start is given gets an initial assignment (4.8) from a new parameter, in place of any that it had.
   The other initial assignments, and the amounts in a compartment, then follow from it as the standard says.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ccdm_runner.data.sheets.decoding import marked_encoding
from ccdm_runner.errors import InputError

#: Begins the name of each parameter that is added for the adapter's own use.
PREFIX = "ccdm__"
#: Before this time each trigger has its held value.
RELEASE_TIME = f"{PREFIX}release_time"
# Later than any time. Infinity would give the solver's root finder NaN.
NEVER = 1e300
#: As a held value, beside 0 and 1: the trigger is not held.
NOT_HELD = 2.0


def start_of(name: str) -> str:
    return f"{PREFIX}start_{name}"


def held_trigger(index: int) -> str:
    return f"{PREFIX}held_{index}"


def present_trigger(index: int) -> str:
    return f"{PREFIX}trigger_{index}"


class Document:
    """It holds only text and names, since libSBML's objects cannot be sent to a worker."""

    def __init__(self, path: Path) -> None:
        import libsbml

        document = _read(path)
        model = document.getModel()
        self.time_unit = _time_unit(model)
        #: For each name of local parameters, their new global names.
        self.local_parameters = _promote_local_parameters(model)
        events = [event for event in model.getListOfEvents() if event.isSetTrigger() and event.getTrigger().isSetMath()]
        self.trigger_count, self.has_delays = len(events), any(event.isSetDelay() for event in events)
        #: For each event, whether it is called off if its trigger turns false during its delay.
        self.can_be_called_off = [event.isSetDelay() and not _is_persistent(event.getTrigger()) for event in events]
        #: What rate rules and events change.
        self.rate_rule_targets = [rule.getVariable() for rule in model.getListOfRules() if rule.isRate()]
        self.event_targets = [one.getVariable() for event in events for one in event.getListOfEventAssignments()]
        self.initially_assigned = [one.getSymbol() for one in model.getListOfInitialAssignments()]
        _add_switches(model, events)
        self.text: str = libsbml.writeSBMLToString(document)

    def with_starts(self, names: Iterable[str]) -> str:
        """The text in which each of these variables starts at the parameter `start_of(name)`."""
        import libsbml

        document = libsbml.readSBMLFromString(self.text)
        model = document.getModel()
        for name in sorted(names):
            model.removeInitialAssignment(name)
            _add_parameter(model, start_of(name), 1.0, is_constant=True)
            _assign_initially(model, name, start_of(name))
        _assign_concentrations(model)
        return libsbml.writeSBMLToString(document)


def _read(path: Path) -> Any:
    import libsbml

    # libSBML takes no byte-order mark, and needs the path only to find the files that a model includes.
    if encoding := marked_encoding(content := path.read_bytes()):
        text = content.decode(encoding).lstrip("\ufeff")
        document = libsbml.readSBMLFromString(re.sub(r'^(<\?xml[^>]*encoding=)\S+?["\']', r'\1"UTF-8"', text))
        document.setLocationURI(path.as_uri())
    else:
        document = libsbml.readSBMLFromFile(str(path))
    is_read = document.getModel() is not None
    if is_read and document.isPackageEnabled("comp"):
        options = libsbml.ConversionProperties()
        options.addOption("flatten comp", True)
        options.addOption("performValidation", False)
        is_read = document.convert(options) == libsbml.LIBSBML_OPERATION_SUCCESS
    # Initial assignments came with Level 2 Version 2.
    if is_read and (document.getLevel(), document.getVersion()) < (2, 2):
        is_read = document.setLevelAndVersion(2, 4, False)
    if not is_read:
        reason = document.getError(0).getMessage().strip() if document.getNumErrors() else "It holds no model."
        raise InputError(f"{path} could not be read as SBML: {reason}")
    return document


def _time_unit(model: Any) -> float | None:
    """In seconds. Level 3 names it in timeUnits, and Level 2 redefines `time`. Few mean Level 2's default."""
    import libsbml

    name = model.getTimeUnits() if model.getLevel() >= 3 else "time"
    if name == "second":
        return 1.0
    definition = model.getUnitDefinition(name)
    if definition is None or definition.getNumUnits() != 1:
        return None
    unit = definition.getUnit(0)
    seconds = unit.getMultiplier() * 10.0 ** unit.getScale()
    return seconds if unit.getKind() == libsbml.UNIT_KIND_SECOND and math.isfinite(seconds) else None


def _promote_local_parameters(model: Any) -> dict[str, list[str]]:
    """The parameter `rate` of the reaction `loss` becomes `loss_rate`."""
    promoted = defaultdict(list)
    for reaction in model.getListOfReactions():
        law = reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            continue
        parameters = law.getListOfLocalParameters() if model.getLevel() >= 3 else law.getListOfParameters()
        values, formula = {one.getId(): one.getValue() for one in parameters}, law.getMath().deepCopy()
        for name, value in values.items():
            new_name = f"{reaction.getId()}_{name}"
            while new_name in values or model.getElementBySId(new_name) is not None:
                new_name += "_"
            formula.renameSIdRefs(name, new_name)
            _add_parameter(model, new_name, value, is_constant=True)
            promoted[name].append(new_name)
        parameters.clear()
        law.setMath(formula)
    return dict(promoted)


def _is_persistent(trigger: Any) -> bool:
    return trigger.getLevel() < 3 or trigger.getPersistent()


def _add_switches(model: Any, events: list[Any]) -> None:
    """At first each trigger is held at its initialValue for ever, so loading and resetting fire no event."""
    import libsbml

    def around(trigger: Any, text: str) -> Any:
        formula = libsbml.parseL3Formula(text)
        formula.replaceArgument(f"{PREFIX}original", trigger.getMath())
        return formula

    if events:
        _add_parameter(model, RELEASE_TIME, NEVER, is_constant=False)
    for index, event in enumerate(events):
        trigger, held = event.getTrigger(), held_trigger(index)
        _add_parameter(model, held, float(model.getLevel() < 3 or trigger.getInitialValue()), is_constant=False)
        _add_parameter(model, present_trigger(index), 0.0, is_constant=False)
        rule = model.createAssignmentRule()
        rule.setVariable(present_trigger(index))
        rule.setMath(around(trigger, f"piecewise(1, {PREFIX}original, 0)"))
        is_free = f"(time >= {RELEASE_TIME} || {held} == {NOT_HELD})"
        switched = f"(time < {RELEASE_TIME} && {held} == 1) || ({is_free} && {PREFIX}original)"
        trigger.setMath(around(trigger, switched))


def _assign_concentrations(model: Any) -> None:
    """libroadrunner turns an initialConcentration into an amount when it loads, and would keep that in a new volume."""
    for species in model.getListOfSpecies():
        name = species.getId()
        is_assigned = model.getInitialAssignment(name) is not None or model.getAssignmentRule(name) is not None
        if species.isSetInitialConcentration() and not is_assigned:
            volume = f" * {species.getCompartment()}" * species.getHasOnlySubstanceUnits()
            _assign_initially(model, name, f"{species.getInitialConcentration()!r}{volume}")


def _assign_initially(model: Any, name: str, formula: str) -> None:
    import libsbml

    assignment = model.createInitialAssignment()
    assignment.setSymbol(name)
    assignment.setMath(libsbml.parseL3FormulaWithModel(formula, model))


def _add_parameter(model: Any, name: str, value: float, is_constant: bool) -> None:
    parameter = model.createParameter()
    parameter.setId(name)
    parameter.setValue(value)
    parameter.setConstant(is_constant)
