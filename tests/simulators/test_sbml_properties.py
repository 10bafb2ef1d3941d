"""An SBML model behind the adapter behaves as libroadrunner simulates the file, whatever is set or written."""

import copy
from itertools import pairwise

import libsbml
import numpy as np
import pandas as pd
import pytest
import roadrunner
from scipy import stats

from ccdm_runner import InputError, Model, assimilate
from ccdm_runner.simulators import sbml
from tests.simulators.networks import Network, random_network

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
RNG = np.random.default_rng(0)
SEEDS = 20
SETTABLE = ["A", "B", "C", "D", "inner", "outer", "k", "half_life", "growth", "rate"]
STATES, OUTPUTS = ["A", "B", "C", "outer", "growth"], ["total", "doses"]


def simulated(path, times):
    runner = roadrunner.RoadRunner(path)
    runner.integrator.relative_tolerance = 1e-10
    is_concentration = [name in "ABC" and not runner.getHasOnlySubstanceUnits(name) for name in STATES + OUTPUTS]
    runner.selections = [
        f"[{name}]" if one else name for name, one in zip(STATES + OUTPUTS, is_concentration, strict=True)
    ]
    return np.array(runner.simulate(times=times))


@pytest.mark.parametrize("seed", range(SEEDS))
def test_setting_equals_editing_and_writing_changes_nothing(seed):
    rng = np.random.default_rng([seed, 1])
    scale, t0 = float(rng.choice([1, 1, 1e-10])), float(rng.choice([0, 0, -1.5]))
    network = random_network(seed, scale, t0)
    simulator = sbml(network.saved("network.xml"), states=STATES, outputs=OUTPUTS)
    names = rng.choice(SETTABLE, rng.integers(1, 5), replace=False).tolist()
    # The second member is made while the first lives, and the third takes over the first one's runner.
    earlier = simulator(RNG, dict.fromkeys(names, 0.3), start_time=t0)
    kept = simulator(RNG, start_time=t0)
    earlier.advance(t0, 4, RNG), earlier.close()
    values = {name: rng.uniform(0.5, 2) * (3 * scale if name in "ABCD" else 1) for name in names}
    member, times = simulator(RNG, values, start_time=t0), [t0, *t0 + np.cumsum(rng.exponential(0.6, 12))]

    path = [member.read()]
    for start, end in pairwise(times):
        member.write(member.read())
        member.advance(start, end, RNG)
        path.append(member.read())
    member.close(), kept.close()
    for name, value in values.items():
        network.type_in(name, value)
    assert np.array(path) == pytest.approx(simulated(network.saved("edited.xml"), times), rel=1e-4, abs=0)


def vessel(start=5.0, rate=0.5):
    network = Network()
    network.compartment("V", 1), network.species("S", "V", start), network.parameter("u", 0), network.parameter("n", 0)
    network.parameter("k", rate), network.reaction("loss", "S", None, "k * S * V")
    return network


@pytest.mark.parametrize(("delay", "expected"), [(0, 5 * np.exp(-1)), (0.5, 5 * np.exp(-0.75))])
def test_a_write_that_crosses_a_trigger_fires_its_event_once(delay, expected):
    (network := vessel()).event("S < 1", delay, S="5", n="n + 1")
    network.event("n > 0", u="u + 1")
    member = sbml(network.saved("refill.xml"), outputs=["n", "u"])(RNG)
    member.advance(0, 1, RNG)
    member.write([0.9, 0, 0])
    assert member.read() == pytest.approx([0.9, 0, 0] if delay else [5, 1, 1])
    member.write(member.read())
    member.advance(1, 3, RNG)
    assert member.read() == pytest.approx([expected, 1, 1])


def test_noise_that_crosses_a_trigger_fires_its_event():
    (network := vessel(start=1.5)).event("S < 1", S="5")
    model = Model(simulator=sbml(network.saved("refill.xml"), noise={"S": 1}), noise_covariance=1.0, t0=0)
    result = assimilate(model, np.full(10, np.nan), np.arange(1, 11) / 10, n=20, ensembles=True)
    assert np.min(result.ensembles) >= 1 and np.max(result.ensembles) > 4


def test_an_input_fires_events_and_shows_at_its_own_time():
    (network := vessel()).event("u > 0.5", n="n + 1")
    simulator = sbml(network.saved("doses.xml"), outputs=["u", "n"])
    model = Model(simulator=simulator, input_names=["u"], observed_names=["S"], noise_covariance=1.0)
    switch = pd.Series([0.0, 1, 0, 1, 0, 1, 1], [0, 1, 2, 2.2, 2.4, 3, 4], name="u")
    result = assimilate(model, np.ones(5), np.arange(5.0), inputs=switch, n=2)
    assert pytest.approx(np.array([[0, 1, 0, 1, 1], [0, 1, 1, 3, 3]])) == result.mean[:, 1:].T


@pytest.mark.parametrize("condition", ["time >= 0", "time > 0", "time >= 0.3", "time > 0.3", "time < 1"])
def test_an_event_fires_once_after_a_negative_start(condition):
    (network := vessel()).event(condition, fires_at_start=True, n="n + 1")
    member = sbml(network.saved("dose.xml"), outputs=["n"])(RNG, start_time=-0.5)
    for k in range(-5, 15):
        member.advance(k / 10, (k + 1) / 10, RNG)
    assert member.read()[1] == 1


def test_a_delayed_event_does_not_fire_a_window_that_has_closed_since_the_last_row():
    (network := vessel()).event("time > 0.5 && time < 1.5", n="n + 1"), network.event("time >= 1.2", 0.5, u="1")
    member = sbml(network.saved("window.xml"), outputs=["n", "u"])(RNG)
    member.advance(0, 1, RNG), member.advance(1, 2, RNG)
    assert member.read()[1:].tolist() == [1, 1]


def test_a_copy_goes_on_like_its_original_through_events():
    (network := vessel()).event("S < 3", n="n + 1"), network.event("S < 1", S="5")
    original = sbml(network.saved("refill.xml"), outputs=["n"])(RNG)
    original.advance(0, 2, RNG)
    copied = copy.deepcopy(original)
    original.advance(2, 5, RNG), copied.advance(2, 5, RNG)
    assert copied.read() == pytest.approx(original.read()) and copied.read()[1] == 2


def test_a_file_of_level_2_has_its_events_and_local_parameters_too():
    network = vessel(rate=0)
    network.reaction("decay", "S", None, "rate * S * V", rate=0.1), network.event("time >= 1", S="S + 1")
    assert network.document.setLevelAndVersion(2, 4, False)
    member = sbml(network.saved("old.xml"))(RNG, {"rate": 0.5, "V": 3.0})
    member.advance(0, 2, RNG)
    assert member.read() == pytest.approx(5 * np.exp(-1) + np.exp(-0.5))


def test_a_model_that_includes_another_file_is_flattened():
    (inner := vessel()).event("S < 1", S="5")
    inner.saved("inner.xml")
    outer = libsbml.SBMLDocument(libsbml.SBMLNamespaces(3, 2, "comp", 1))
    outer.setPackageRequired("comp", True)
    included = outer.getPlugin("comp").createExternalModelDefinition()
    included.setId("included"), included.setSource("inner.xml"), included.setModelRef("network")
    part = outer.createModel("whole").getPlugin("comp").createSubmodel()
    part.setId("part"), part.setModelRef("included")
    libsbml.writeSBMLToFile(outer, "outer.xml")
    member = sbml("outer.xml")(RNG, {"part__k": 1.0})
    member.advance(0, 2, RNG)
    assert member.read() == pytest.approx(25 * np.exp(-2), rel=1e-5)


def test_a_concentration_and_its_volume_are_written_together():
    member = sbml(vessel().saved("vessel.xml"), states=["S", "V"])(RNG)
    member.write([3, 2])
    assert member.read().tolist() == [3, 2]


def test_what_a_tiny_start_feeds_is_accurate_too():
    (network := vessel(rate=0)).species("P", "V", 0), network.species("Q", "V", 0)
    network.reaction("making", None, "P", "S"), network.reaction("turning", "P", "Q", "30 * P")
    member = sbml(network.saved("tiny.xml"))(RNG, {"S": 1e-14})
    member.advance(0, 0.1, RNG)
    assert member.read()[1] == pytest.approx(1e-14 / 30 * (1 - np.exp(-3)), rel=1e-5, abs=0)


def test_local_parameters_of_one_name_are_told_apart():
    network = vessel(rate=0)
    (
        network.reaction("first", "S", None, "rate * S", rate=0.1),
        network.reaction("second", "S", None, "rate * S", rate=0.2),
    )
    simulator = sbml(network.saved("two.xml"))
    member = simulator(RNG, {"second_rate": 0.4})
    member.advance(0, 1, RNG)
    assert member.read() == pytest.approx(5 * np.exp(-0.5))
    with pytest.raises(InputError, match="Use first_rate or second_rate"):
        simulator(RNG, {"rate": 0.4})


def test_an_uncertain_start_is_corrected_or_else_named():
    times, rates = np.arange(8.0), np.linspace(0, 0.4, 801)
    data = 5 * np.exp(-0.12 * times)
    weights = stats.norm.pdf(data, 5 * np.exp(-np.outer(rates, times)), 0.3).prod(axis=1) * stats.norm.pdf(
        rates, 0.2, 0.05
    )
    simulator = sbml(vessel().saved("vessel.xml"), start={"k": stats.norm(0.2, 0.05), "u": lambda rng: 1.0})
    result = assimilate(Model(simulator=simulator, observed_names=["S"], noise_covariance=0.09), data, times, n=100)
    deviation = np.sqrt(np.cov(rates, aweights=weights))
    assert result.state_names == ["S", "k"] and result.warnings == []
    assert result.mean[-1, 1] == pytest.approx(np.average(rates, weights=weights), abs=0.5 * deviation)
    assert result.sd[-1, 1] == pytest.approx(deviation, rel=0.3)

    # This observe would take a further state for a further measurement.
    whole = Model(simulator=simulator, observe=lambda x, t, rng: rng.normal(x, 0.3))
    assert "states=['S', 'k']" in assimilate(whole, data[:2], times[:2], n=10).warnings[0]


def test_a_rate_rule_that_noise_reaches_is_not_left_out_silently():
    (network := vessel()).rule("u", "S", is_rate=True), network.rule("n", "1", is_rate=True)
    simulator = sbml(network.saved("vessel.xml"), states=["S"], noise={"S": 0.1})
    found = assimilate(Model(simulator=simulator, noise_covariance=1.0), [5.0, 3.0], [0, 1], n=10).warnings
    assert "u differs between the members" in found[0]


def test_a_declared_unit_of_time_is_compared_with_the_dates():
    network = vessel()
    minute = network.model.createUnitDefinition()
    minute.setId("minute"), network.model.setTimeUnits("minute")
    unit = minute.createUnit()
    unit.setKind(libsbml.UNIT_KIND_SECOND), unit.setMultiplier(6), unit.setScale(1), unit.setExponent(1)
    model = Model(simulator=sbml(network.saved("vessel.xml"), noise={"S": 0.1}), noise_covariance=1.0)
    data = pd.Series([5.0, 3.0], pd.date_range("2024-05-01", periods=2, freq="min"))
    assert "Set time_unit=minutes" in assimilate(model, data, n=10).warnings[0]
    assert assimilate(model, data, n=10, time_unit="minutes").warnings == []
