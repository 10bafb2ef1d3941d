import dataclasses
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ccdm_runner import InputError, Model, assimilate, fit, per_member
from ccdm_runner.runs.model_file.loading import load_model
from ccdm_runner.simulators import bmi, sbml
from studies.simulators import linear
from studies.simulators.cases import MODELS
from studies.simulators.models.reservoir_bmi import Reservoir

CHAIN = MODELS / "chain.xml"
RNG = np.random.default_rng(0)
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
TIME = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'


@pytest.mark.parametrize("name", ["chain", "reservoir"])
def test_the_answer_is_kalmans(name):
    system = getattr(linear, name)()
    data = system.observations(15, seed=0)
    result, exact = assimilate(load_model(MODELS / f"{name}.py").model, data, range(15), n=100), system.kalman(data)
    assert exact.miss(result.mean) < 0.25
    assert result.summary["log_likelihood"] == pytest.approx(exact.log_likelihood, abs=1)
    assert result.warnings == []


def test_parameters_reach_initial_assignments_and_leave_no_trace():
    simulator = sbml(CHAIN, outputs=["turning"])
    held = simulator(RNG)
    for parameters, expected in ({"dose": 1.0, "turnover": 0.5}, [2, 5, 2]), ({}, [8, 5, 4.8]), ({"B": 1}, [8, 1, 4.8]):
        for _ in range(2):
            member = simulator(RNG, parameters)
            assert member.read() == pytest.approx(expected)
            member.advance(0, 1, RNG)
            member.close()
    held.close()


@pytest.mark.parametrize(("when", "delay", "expected"), [(1.5, 0, [0, 1, 1]), (2, 0, [0, 1, 1]), (0, 1.5, [0, 1, 1])])
@pytest.mark.parametrize("parameters", [{}, {"dose": 4.0}])
def test_an_event_happens_once(when, delay, expected, parameters):
    event = f"""<listOfEvents><event useValuesFromTriggerTime="false">
        <trigger initialValue="false" persistent="true">
        {MATH.format(f"<apply><geq/>{TIME}<cn>{when}</cn></apply>")}</trigger>
        {f"<delay>{MATH.format(f'<cn>{delay}</cn>')}</delay>" * bool(delay)}
        <listOfEventAssignments><eventAssignment variable="supply">
        {MATH.format("<apply><plus/><ci>supply</ci><cn>1</cn></apply>")}
        </eventAssignment></listOfEventAssignments></event></listOfEvents></model>"""
    text = CHAIN.read_text().replace('"supply" value="1" constant="true"', '"supply" value="0" constant="false"')
    Path("event.xml").write_text(text.replace("</model>", event))
    member, seen = sbml("event.xml", outputs=["supply"])(RNG, parameters), []
    for t in range(3):
        member.write(member.read() + 0.1)
        member.advance(t, t + 1, RNG)
        seen.append(member.read()[2])
    assert seen == expected


def test_an_sbml_model_is_fitted_to_its_exact_posterior():
    times, doses = np.arange(2.0), np.linspace(0, 8, 2001)
    curves = 1 / 0.3 + (2 * doses[:, None] - 1 / 0.3) * np.exp(-0.3 * times)
    data = curves[750] + [0.3, -0.2]
    weights = stats.norm.pdf(data, curves, 0.5).prod(axis=1) * stats.norm.pdf(doses, 4, 1)
    model = Model(
        simulator=sbml(CHAIN), observed_names=["A"], noise_covariance=0.25, parameter_priors={"dose": stats.norm(4, 1)}
    )
    draws = fit(model, data, times).draws["dose"]
    assert draws.mean() == pytest.approx(np.average(doses, weights=weights), abs=0.03)
    assert draws.std() == pytest.approx(np.sqrt(np.cov(doses, aweights=weights)), rel=0.2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_sbml_file_may_have_a_byte_order_mark(encoding):
    Path("marked.xml").write_text(CHAIN.read_text().replace("UTF-8", encoding.removesuffix("-sig")), encoding)
    assert sbml("marked.xml")(RNG).read().tolist() == [8, 5]


def test_what_sbml_cannot_do_is_refused(monkeypatch):
    with pytest.raises(InputError, match="Did you mean turning or turnover"):
        sbml(CHAIN, outputs=["turnin"])
    with pytest.raises(InputError, match="computes it"):
        sbml(CHAIN, states=["turning"])
    Path("text.xml").write_text("<html/>")
    with pytest.raises(InputError, match="could not be read as SBML"):
        sbml("text.xml")
    monkeypatch.setitem(sys.modules, "roadrunner", None)
    with pytest.raises(InputError, match=r'pip install -e ".\[sbml\]"'):
        sbml(CHAIN)


def test_each_bmi_instance_is_finalised_and_follows_the_datas_clock():
    instances = []

    class Counted(Reservoir):
        def initialize(self, config):
            super().initialize(config)
            instances.append(self)

    simulator = bmi(Counted, None, start={"storage": lambda rng: 1 + 1e-6 * rng.normal()}, outputs=["rain"])
    priors = {"leak": stats.uniform(0, 1)}
    model = Model(simulator=simulator, observed_names=["storage"], noise_covariance=1.0, parameter_priors=priors)
    result = assimilate(model, [1.0, 6.0], [4, 5], n=10)
    assert result.mean[1] == pytest.approx([3.5 + 3 * np.sin(2), 3 + 3 * np.sin(2)], abs=1e-4)
    assert all(instance.values is None for instance in instances)


def test_what_a_bmi_model_cannot_do_is_refused():
    class Global(Reservoir):
        time = 0.0

        def __setattr__(self, name, value):
            setattr(Global, name, value) if name == "time" else super().__setattr__(name, value)

    model = Model(simulator=bmi(Reservoir, None, noise={"storage": 1}), noise_covariance=1.0, t0=0)
    with pytest.raises(InputError, match=r"asked to go to time 1\.5, and went to 2"):
        assimilate(model, [9.0], [1.5])
    with pytest.raises(InputError, match="share one clock"):
        assimilate(dataclasses.replace(model, simulator=bmi(Global, None)), [9.0, 8.0])
    with pytest.raises(InputError, match="not among the model's input variables"):
        bmi(Reservoir, None, states=["rain"])
    with pytest.raises(InputError, match="the class itself"):
        bmi(Reservoir(), None)


@pytest.mark.parametrize(
    ("declared", "size", "kind"),
    [("double precision", 8, "f8"), ("real", 4, "f4"), ("float", 4, "f4"), ("real*8", 8, "f8")],
)
def test_bmi_types_may_have_the_names_of_c_and_fortran(declared, size, kind):
    class Native(Reservoir):
        def get_var_type(self, name):
            return declared

        def get_var_itemsize(self, name):
            return size

        def get_var_nbytes(self, name):
            return size

        def get_value(self, name, dest):
            assert dest.dtype == kind
            return super().get_value(name, dest)

    assert bmi(Native, None, start={"storage": 2.5})(RNG).read().tolist() == [2.5]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_bmi_models_unit_of_time_is_compared_with_the_dates():
    class InSeconds(Reservoir):
        def get_time_units(self):
            return "s"

    model = Model(simulator=bmi(InSeconds, None, noise={"storage": 1}), noise_covariance=1.0)
    data = pd.Series([9.0, 9.0], pd.date_range("2024-05-01", periods=2))
    assert "Set time_unit=seconds" in assimilate(model, data, n=10).warnings[0]


SHARED_INSTANCE = f"""
import sys
sys.path.append({str(MODELS)!r})
import numpy as np
from ccdm_runner import per_member
from reservoir_bmi import Reservoir
shared = Reservoir()
shared.initialize(None)
initial = lambda n, rng: rng.normal(10, 2, (n, 1))
observe = lambda x, t, rng: rng.normal(x, 0.5)
@per_member
def step(x, t0, t1, rng):
    shared.set_value("storage", x)
    shared.update_until(t1)
    return rng.normal(shared.get_value("storage", np.empty(1)), 0.3)
"""


@pytest.mark.parametrize("line", ["ccdm-run", "ccdm-check"])
def test_glue_on_one_shared_instance_is_refused_before_the_first_cycle(command, line):
    Path("model.py").write_text(SHARED_INSTANCE)
    Path("data.csv").write_text("time,y\n0,10\n1,11\n2,13\n")
    ended = command(f"{line} model=model.py data=data.csv out=run")
    assert ended.status == 2 and "keeps its own clock" in ended.err and "simulators.bmi" in ended.err


@pytest.mark.parametrize("quiet_until", [0, 4])
@pytest.mark.parametrize("run", [assimilate, fit])
def test_a_clock_is_caught_after_a_quiet_start_and_a_clock_that_is_set_passes(run, quiet_until):
    clock = [0.0]

    def step(x, t0, t1, rng, sets_clock=False):
        moved = x + max(t1 - max(t0 if sets_clock else clock[0], quiet_until), 0)
        clock[0] = t1 if sets_clock else max(clock[0], t1)
        return rng.normal(moved)

    def initial(n, rng, parameters):
        return rng.normal(parameters["start"], size=(n, 1))

    model = Model(initial, per_member(step), noise_covariance=1.0, parameter_priors={"start": stats.norm()})
    with pytest.raises(InputError, match="keeps its own clock"):
        run(model, [0.0, 1.0], [0, 1])
    sound = dataclasses.replace(model, step=lambda *given: step(*given, sets_clock=True))
    assert assimilate(sound, [0.0, 1.0], [0, 1]).warnings == []
