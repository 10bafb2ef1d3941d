"""An FMU behind the adapter behaves as it does under FMPy's own loop, whatever is set in it or written to it."""

import fmpy
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ccdm_runner import InputError, Model, Tracker, assimilate, fit
from ccdm_runner.simulators import fmu

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
RNG = np.random.default_rng(0)
CS, ME, BOTH = ("CoSimulation",), ("ModelExchange",), ("ModelExchange", "CoSimulation")
STEP = 0.05
SEEDS = 1
# Enough to make each member be written at every row, and too little to move it.
FAINT_NOISE = {"T": 1e-9}
FEATURES = {"hidden state": {"coupling": 0.5}, "thermostat": {"boiler": 9.0}, "internal step": {"internal_step": STEP}}


def alone(path, start, times, interface="CoSimulation", t0=0.0):
    """FMPy's T at the last step before each time."""
    grid = {"start_time": t0, "stop_time": times[-1] + STEP, "output_interval": STEP}
    found = fmpy.simulate_fmu(
        str(path), False, **grid, start_values=start, output=["T"], fmi_type=interface, relative_tolerance=1e-8
    )
    return np.array(found["T"])[np.searchsorted(found["time"], times + 1e-9) - 1]


def unobserved(simulator, times, t0=0.0, **named):
    model = Model(simulator=simulator, observed_names=["T"], noise_covariance=100.0, t0=t0)
    data = np.full(len(times), np.nan)
    data[0] = 18.0
    return assimilate(model, data, times, n=2, **{"filter": "enkf"} | named)


def about(result, words):
    return [text for text in result.warnings if words in text]


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("interfaces", [CS, ME, BOTH], ids="+".join)
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("seed", range(SEEDS))
def test_written_members_follow_fmpy_at_any_spacing(room_fmu, seed, version, interfaces, feature):
    rng = np.random.default_rng([seed, version, len(feature)])
    t0, start = float(rng.integers(-3, 4)), {"T": rng.uniform(16, 19), "tau": rng.uniform(3, 5), "heater": rng.random()}
    start |= FEATURES[feature] | {"lenience": float(interfaces == CS and feature != "internal step")}
    path = room_fmu(version, interfaces, STEP, start.get("internal_step"))
    is_off_the_steps = feature == "internal step" and interfaces == CS
    times = t0 + STEP * np.cumsum(
        rng.uniform(0.2, 3 if version == 2 else 12, 10) if is_off_the_steps else rng.integers(1, 12, 10)
    )

    result = unobserved(fmu(path, start=start, noise=FAINT_NOISE), times, t0)
    expected = alone(path, start, times, interfaces[0], t0)
    assert result.mean[:, 0] == pytest.approx(expected, rel=1e-4 if "ModelExchange" in interfaces else 1e-8)
    assert not about(result, "drifts") and bool(about(result, "set between its steps")) == bool(start["lenience"])


@pytest.mark.parametrize("feature", ["hidden state", "thermostat"])
@pytest.mark.parametrize(("version", "lenience"), [(2, 0), (3, 0), (3, 2)])
def test_a_drift_that_nothing_avoids_is_named(room_fmu, version, lenience, feature):
    simulator = fmu(room_fmu(version, step=STEP), start=FEATURES[feature] | {"lenience": lenience}, noise={"T": 0.3})
    assert about(unobserved(simulator, np.arange(1, 3) / 2), "T drifts")


def test_a_tracker_is_told_of_a_drift_too(room_fmu):
    simulator = fmu(room_fmu(3, step=STEP), start=FEATURES["hidden state"], noise={"T": 0.3})
    with Tracker(Model(simulator=simulator, noise_covariance=1.0, t0=0), n=5) as tracker:
        tracker.update(1, 16.0)
        assert about(tracker, "T drifts")


def test_model_exchange_takes_over_where_a_reset_loses_what_no_description_shows(room_fmu):
    undeclared_thermostat = ('variability="discrete"', "")
    wall_with_start = ('"wall" valueReference="10"', '"wall" valueReference="10" initial="exact" start="20"')
    path = room_fmu(3, BOTH, STEP, edits=[undeclared_thermostat, wall_with_start])
    start, times = {"boiler": 9.0, "lenience": 1.0}, np.arange(1, 9) / 2
    result = unobserved(fmu(path, start=start, noise=FAINT_NOISE), times)
    assert result.mean[:, 0] == pytest.approx(alone(path, start, times, "ModelExchange"), rel=1e-4)
    assert not about(result, path.name)


@pytest.mark.parametrize("can_be_saved", [True, False])
def test_members_without_noise_are_weighted_where_a_write_would_lose_a_state(room_fmu, can_be_saved):
    path = room_fmu(3, step=STEP, edits=[] if can_be_saved else [("canSerializeFMUState", "needsExecutionTool")])
    times, hidden = np.arange(1.0, 5), FEATURES["hidden state"]
    # The room is linear, so two of FMPy's runs give the exact posterior.
    base = alone(path, hidden, times)
    slope = alone(path, hidden | {"T": 21.0}, times) - base
    data, variance = base + slope, 1 / (1 + slope @ slope / 0.25)
    simulator = fmu(path, start=hidden | {"T": stats.norm(20, 1)})
    result = assimilate(Model(simulator=simulator, noise_covariance=0.25, t0=0), data, times, n=60)
    deviation = slope[-1] * np.sqrt(variance)
    assert result.mean[-1, 0] == pytest.approx(base[-1] + slope[-1] * (1 - variance), abs=0.4 * deviation)
    assert result.sd[-1, 0] == pytest.approx(deviation, rel=0.25) and not about(result, "drifts")


def test_a_fixed_parameter_among_the_states_resets_nothing_unless_it_changes(room_fmu):
    path, start, times = room_fmu(3, ME), FEATURES["thermostat"], np.arange(1, 9) / 2
    simulator = fmu(path, states=["T", "wall", "tau"], start=start, outputs=["is_on"])
    member, seen = simulator(RNG), []
    for time in times:
        member.write(member.read())
        member.advance(time - 0.5, time, RNG)
        seen.append(member.read()[0])
    member.close()
    assert seen == pytest.approx(alone(path, start, times, "ModelExchange"), rel=1e-4)
    assert "leave tau out of the states" in simulator.warnings[0]


@pytest.mark.parametrize("interfaces", [CS, ME], ids="+".join)
@pytest.mark.parametrize("version", [2, 3])
def test_a_write_through_an_alias_is_taken(room_fmu, version, interfaces):
    alias = {
        2: (
            "</ModelVariables>",
            '<ScalarVariable name="air" valueReference="1"><Real/></ScalarVariable></ModelVariables>',
        ),
        3: ('initial="exact" start="20"/>', 'initial="exact" start="20"><Alias name="air"/></Float64>'),
    }
    member = fmu(room_fmu(version, interfaces, edits=[alias[version]]), states=["air"], outputs=["T"])(RNG)
    member.advance(0, 1, RNG)
    member.write([5.0, np.nan])
    assert member.read().tolist() == [5, 5]
    member.close()


@pytest.mark.parametrize("noise", [None, FAINT_NOISE])
@pytest.mark.parametrize(("version", "kind"), [(2, "saved"), (3, "saved"), (2, "unsaved"), (3, "model exchange")])
def test_outputs_use_the_inputs_of_their_own_time(room_fmu, version, kind, noise):
    edits = [("canSerializeFMUstate", "needsExecutionTool")] * (kind == "unsaved")
    path = room_fmu(version, ME if kind == "model exchange" else CS, 0.001, edits=edits)
    simulator = fmu(path, states=["T"], noise=noise, outputs=["reading", "heater"])
    model = Model(simulator=simulator, input_names=["heater"], observed_names=["T"], noise_covariance=1.0)
    heater, expected = np.array([1.0, 4, 4, 0, 2]), [20.0]
    for held in heater[:-1]:
        expected.append(4 * held + (expected[-1] - 4 * held) * np.exp(-0.1 / 4))
    result = assimilate(model, pd.DataFrame({"time": np.arange(5) / 10, "T": expected, "heater": heater}), n=2)
    assert result.mean == pytest.approx(np.column_stack([expected, expected + 2 * heater, heater]), abs=1e-3)


def test_a_step_that_matters_gets_a_warning_whose_advice_mends_the_fit(room_fmu):
    path, times = room_fmu(2), np.arange(0.0, 7, 2)

    def model(**named):
        priors = {"tau": stats.lognorm(0.5, scale=4)}
        return Model(simulator=fmu(path, **named), noise_covariance=0.3**2, parameter_priors=priors)

    data = 20 * np.exp(-times / 3.6)
    (warning,) = about(assimilate(model(), data, times, n=2), "communication step of 2")
    fitted = fit(model(step=float(warning.rpartition("step=")[2].rstrip("."))), data, times, runs=100)
    assert fitted.draws["tau"].mean() == pytest.approx(3.6, abs=0.04) and not about(fitted, "communication step")


def test_a_stated_step_is_kept_however_many_it_takes(room_fmu):
    member = fmu(room_fmu(2, step=0.01), start={"tau": 30.0})(RNG)
    member.advance(0, 30, RNG)
    assert member.read()[0] == pytest.approx(20 * (1 - 0.01 / 30) ** 3000, rel=1e-10)
    with pytest.raises(InputError, match="Check the data's unit of time, or give fmu the longest step="):
        member.advance(30, 1e9, RNG)
    member.close()
    with pytest.raises(InputError, match="shorter than the internal step"):
        fmu(room_fmu(3, internal_step=0.1), step=0.01)
    with pytest.raises(InputError, match="step must"):
        fmu(room_fmu(3), step=0)


@pytest.mark.parametrize(("unit", "advice"), [("s", "Set time_unit=seconds"), ("ms", "as numbers"), ("d", None)])
def test_a_declared_unit_of_time_is_compared_with_the_dates(room_fmu, unit, advice):
    path = room_fmu(3, step=STEP, edits=[('causality="independent"', f'causality="independent" unit="{unit}"')])
    data = pd.Series([20.0, 15.6], pd.date_range("2024-05-01", periods=2))
    found = about(assimilate(Model(simulator=fmu(path), noise_covariance=1.0), data, n=2), "declares that its time")
    assert [advice in text for text in found] == [True] * bool(advice)
