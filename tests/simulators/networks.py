"""SBML files for the tests, written with libSBML from formulas."""

from pathlib import Path

import libsbml
import numpy as np

formula = libsbml.parseL3Formula


class Network:
    def __init__(self):
        self.document = libsbml.SBMLDocument(3, 2)
        self.model = self.document.createModel("network")

    def compartment(self, name, size):
        one = self.model.createCompartment()
        one.setId(name), one.setSize(size), one.setConstant(False), one.setSpatialDimensions(3)

    def species(self, name, compartment, value, by_amount=False, is_substance=False, is_boundary=False):
        one = self.model.createSpecies()
        one.setId(name), one.setCompartment(compartment), one.setConstant(False)
        one.setHasOnlySubstanceUnits(bool(is_substance)), one.setBoundaryCondition(is_boundary)
        (one.setInitialAmount if by_amount else one.setInitialConcentration)(value)

    def parameter(self, name, value):
        one = self.model.createParameter()
        one.setId(name), one.setValue(value), one.setConstant(False)

    def initially(self, name, text):
        one = self.model.createInitialAssignment()
        one.setSymbol(name), one.setMath(formula(text))

    def rule(self, name, text, is_rate=False):
        one = self.model.createRateRule() if is_rate else self.model.createAssignmentRule()
        one.setVariable(name), one.setMath(formula(text))

    def reaction(self, name, source, product, text, **local):
        one = self.model.createReaction()
        one.setId(name), one.setReversible(False)
        for species, create in (source, one.createReactant), (product, one.createProduct):
            if species:
                part = create()
                part.setSpecies(species), part.setStoichiometry(1), part.setConstant(True)
        law = one.createKineticLaw()
        law.setMath(formula(text))
        for key, value in local.items():
            parameter = law.createLocalParameter()
            parameter.setId(key), parameter.setValue(value)

    def event(self, condition, delay=0, fires_at_start=False, is_persistent=True, **assignments):
        one = self.model.createEvent()
        one.setUseValuesFromTriggerTime(False)
        trigger = one.createTrigger()
        (
            trigger.setMath(formula(condition)),
            trigger.setPersistent(is_persistent),
            trigger.setInitialValue(not fires_at_start),
        )
        if delay:
            one.createDelay().setMath(formula(repr(delay)))
        for name, text in assignments.items():
            assignment = one.createEventAssignment()
            assignment.setVariable(name), assignment.setMath(formula(text))

    def type_in(self, name, value):
        """What a user would do to the file to give the variable this start."""
        self.model.removeInitialAssignment(name)
        if species := self.model.getSpecies(name):
            (species.setInitialAmount if species.getHasOnlySubstanceUnits() else species.setInitialConcentration)(value)
        elif compartment := self.model.getCompartment(name):
            compartment.setSize(value)
        else:
            laws = (reaction.getKineticLaw() for reaction in self.model.getListOfReactions())
            candidates = (self.model.getParameter(name), *(law.getLocalParameter(name) for law in laws))
            next(one for one in candidates if one is not None).setValue(value)

    def saved(self, name):
        Path(name).write_text(libsbml.writeSBMLToString(self.document))
        return name


def random_network(seed, scale, t0):
    """D feeds A, which turns into B and then C, with a random choice of rules and events."""
    rng, network = np.random.default_rng(seed), Network()

    def by_chance():
        return rng.random() < 0.5

    def near(value):
        return float(value * rng.uniform(0.7, 1.4))

    for name in "inner", "outer", "k", "half_life", "growth", "doses":
        (network.compartment if name.endswith("er") else network.parameter)(name, near(1))
    for name, compartment in ("A", "inner"), ("B", "inner"), ("C", "outer"), ("D", "outer"):
        network.species(name, compartment, near(4 * scale), by_chance(), by_chance(), is_boundary=name == "D")
    network.parameter("total", 0), network.rule("total", "A + B + C")
    network.reaction("feeding", None, "A", "0.1 * D * growth")
    network.reaction("turning", "A", "B", "k * A")
    network.reaction("passing", "B", "C", "rate * B", rate=near(0.5))
    network.reaction("loss", "C", None, "k * C", k=near(0.2))
    assignments = {"k": "0.7 / half_life", "B": f"{10 * scale} - A / 4", "A": "D * k", "inner": "2 * half_life"}
    for name, text in assignments.items():
        if by_chance():
            network.initially(name, text)
    for name in "growth", "outer", "D":
        if by_chance():
            network.rule(name, f"0.1 * {name}", is_rate=True)
    events = [
        {"condition": f"A < {scale}", "A": repr(5 * scale)},
        {"condition": f"time >= {near(2)}", "B": f"B + {scale}", "delay": near(1) * by_chance()},
        {"condition": f"time > 0.5 && time < {near(3)}", "doses": "doses + 1"},
        {"condition": f"B > {3 * scale}", "growth": "growth / 2", "delay": near(1.5), "is_persistent": False},
        # libroadrunner fires an event of the start when it loads, and from a negative time would fire it again.
        {"condition": "time >= 0", "C": "2 * C + A", "fires_at_start": t0 == 0},
    ]
    for event in events:
        if by_chance():
            network.event(**event)
    return network
