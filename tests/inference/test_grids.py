import dataclasses
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from ccdm_runner import InputError, Model, Tracker, assimilate, external_program
from ccdm_runner.inference.arguments import checked_loop, checked_problem
from ccdm_runner.model.grids import with_grid

COORDINATES = {"lat": [0.0, 10], "lon": [170.0, 180, 190]}
SEA = np.array([[True, False, True], [True, True, True]])
STATE = xr.Dataset({"heat": (("lat", "lon"), np.where(SEA, 0, np.nan), {"units": "K"})}, COORDINATES)
MODEL = Model(
    initial=lambda n, rng: rng.normal(size=(n, 5)),
    step=lambda x, t0, t1, rng: 0.8 * x + 0.6 * rng.normal(size=x.shape),
    observe=lambda x, t, rng: x + rng.normal(size=x.shape),
    observe_mean=lambda x, t: x,
    noise_covariance=1.0,
    state_grid=STATE,
)
TIMES = pd.date_range("2020-01-01", periods=4)
VALUES = np.random.default_rng(0).normal(0, 1.5, (4, 2, 3))
VALUES[1, 0, 0] = np.nan
FIELD = xr.DataArray(VALUES, {"time": TIMES, **COORDINATES}, name="heat")
TURNED = FIELD.assign_coords(lon=[170, -180, -170]).sortby("lon").sortby("lat", ascending=False).transpose()
STATIONS = xr.DataArray(
    VALUES[:, 1, :2],
    {"time": TIMES, "site": ["east", "west"], "lon": ("site", [-171, 171]), "lat": ("site", [9, 1])},
    ("time", "site"),
)
AT_STATIONS = dataclasses.replace(
    MODEL, observe=lambda x, t, rng: x[:, [4, 0]] + rng.normal(size=(len(x), 2)), observe_mean=lambda x, t: x[:, [4, 0]]
)


def bound(model, observations, inputs=None):
    return checked_problem(checked_loop(model), 2, observations, inputs=inputs).model


@pytest.mark.parametrize("filter", ["adaptive", "letkf"])
def test_each_cell_gets_kalmans_answer(filter):
    found = assimilate(MODEL, TURNED, filter=filter, n=400).to_xarray()
    mean, variance = np.zeros((2, 3)), np.ones((2, 3))
    for row, values in enumerate(VALUES):
        gain = np.where(np.isnan(values), 0, variance / (variance + 1))
        mean, variance = mean + gain * np.nan_to_num(values - mean), (1 - gain) * variance
        np.testing.assert_allclose(found.heat_mean[row], np.where(SEA, mean, np.nan), atol=0.35)
        np.testing.assert_allclose(found.heat_sd[row], np.where(SEA, variance**0.5, np.nan), rtol=0.2)
        mean, variance = 0.8 * mean, 0.64 * variance + 0.36
    assert found.heat_q95.units == "K" and found.lon.values.tolist() == COORDINATES["lon"]
    assert (found.time == TIMES.values).all()


def test_without_a_grid_each_state_is_a_variable(linear):
    times = pd.date_range("2020-06-01", periods=25, tz="Europe/Paris")
    result = assimilate(linear.model, linear.data, times, filter="etkf", n=10)
    found = result.to_xarray()
    assert np.array_equal(found.x2_q05, result.q05[:, 1]) and found.time[0] == np.datetime64("2020-05-31T22")


def test_observations_at_the_states_cells_are_found_from_observe():
    model = bound(AT_STATIONS, STATIONS.values)
    np.testing.assert_array_equal(model.observed_coordinates, model.state_coordinates[[4, 0]])
    backwards = bound(dataclasses.replace(MODEL, observe=lambda x, t, rng: x[:, ::-1] ** 2), np.ones((1, 5)))
    np.testing.assert_array_equal(backwards.observed_coordinates, model.state_coordinates[::-1])
    total = bound(dataclasses.replace(MODEL, observe=lambda x, t, rng: x.sum(axis=1)), [1.0])
    assert total.observed_coordinates is None and total.state_coordinates is None


def test_stations_are_where_their_file_or_the_model_says():
    model = bound(AT_STATIONS, STATIONS)
    gaps = np.linalg.norm(model.observed_coordinates - model.state_coordinates[[4, 0]], axis=1)
    assert gaps == pytest.approx([156.2, 157.2], abs=0.2)
    for stated in [[9, 189], [1, 171]], pd.DataFrame({"lon": [189, 171], "lat": [9, 1]}):
        by_hand = bound(dataclasses.replace(AT_STATIONS, observed_coordinates=stated), STATIONS.values)
        np.testing.assert_allclose(by_hand.observed_coordinates, model.observed_coordinates)
    with pytest.raises(InputError, match=r"latitude, longitude.*other way round"):
        bound(dataclasses.replace(AT_STATIONS, observed_coordinates=[[189, 9], [171, 1]]), STATIONS.values)


def test_stations_in_another_order_are_refused_until_they_are_named():
    swapped = STATIONS.isel(site=[1, 0])
    with pytest.raises(InputError, match="observed_names"):
        assimilate(AT_STATIONS, swapped)
    named = dataclasses.replace(AT_STATIONS, observed_names=["east", "west"])
    assert np.array_equal(assimilate(named, swapped, n=20).mean, assimilate(AT_STATIONS, STATIONS, n=20).mean)


def test_sizes_that_do_not_fit_are_explained():
    with pytest.raises(InputError, match=r"returns 6 states, but its state_grid has 5: heat.*less 1 masked"):
        assimilate(dataclasses.replace(MODEL, initial=lambda n, rng: np.zeros((n, 6))), FIELD)
    with pytest.raises(InputError, match=r"5 value\(s\) at each time, but the model's observe returns 2"):
        assimilate(AT_STATIONS, FIELD)
    with pytest.raises(InputError, match=r"isel\(time=0\)"):
        assimilate(dataclasses.replace(MODEL, state_grid=FIELD), FIELD)


def test_a_variable_of_whole_numbers_is_named_once():
    model = with_grid(dataclasses.replace(MODEL, integer_states=["heat"]))
    assert model.integer_states == ["heat[0,0]", "heat[0,2]", "heat[1,0]", "heat[1,1]", "heat[1,2]"]


def test_an_input_field_reaches_the_model_in_the_states_order():
    driven = dataclasses.replace(
        MODEL, input_names=["sun", "west"], step=lambda x, t0, t1, rng, inputs: (inputs["sun"], inputs["west"])
    )
    sun, west = bound(driven, FIELD, {"sun": TURNED, "west": STATIONS.sel(site="west")}).step(*[None] * 4)
    np.testing.assert_array_equal(sun.at(2.5), VALUES[2, SEA])
    np.testing.assert_allclose(sun.interpolated(2.5), VALUES[2:, SEA].mean(axis=0))
    np.testing.assert_array_equal(sun.between(1, 3)[1], VALUES[2:, SEA])
    assert west.at(3) == VALUES[3, 1, 1]
    with pytest.raises(InputError, match="sun has no value at time 2020-01-02 in 1 of its 5 cells"):
        sun.at(1)
    both = xr.Dataset({"sun": TURNED, "rain": STATIONS.rename(lon="site_lon", lat="site_lat")})
    assert bound(driven, FIELD, both).step(*[None] * 4)[1].at(3) == VALUES[3, 1, 1]


def test_a_field_of_errors_may_have_the_datas_holes():
    model = dataclasses.replace(
        MODEL,
        observe=lambda x, t, rng, inputs: x + inputs["error"].at(t) * rng.normal(size=x.shape),
        noise_covariance=lambda t, inputs: inputs["error"].at(t) ** 2,
        input_names=["error"],
    )
    found = assimilate(model, xr.Dataset({"error": FIELD * 0 + 1, "heat": FIELD}), filter="etkf", n=20)
    np.testing.assert_allclose(found.mean, assimilate(MODEL, FIELD, filter="etkf", n=20).mean)


@pytest.mark.parametrize(("model", "data"), [(MODEL, TURNED), (AT_STATIONS, STATIONS)])
def test_a_tracker_takes_one_time_and_keeps_its_calendar_and_inputs(model, data):
    dates = xr.date_range("2001-02-28", periods=4, calendar="360_day", use_cftime=True)
    data, sun = data.assign_coords(time=dates), TURNED.assign_coords(time=dates).fillna(0).rename("sun")

    def step(x, t0, t1, rng, inputs):
        return MODEL.step(x, t0, t1, rng) + 0.1 * inputs["sun"].at(t1) + 0.01 * inputs.date(t1).day

    model = dataclasses.replace(model, step=step, input_names=["sun"])
    tracker = Tracker(model, n=20)
    for date in dates:
        estimate = tracker.update(date, data.sel(time=date), inputs=sun.sel(time=[date]))
        tracker.save("tracker.npz")
        tracker = Tracker.load("tracker.npz", model)
    assert np.array_equal(estimate.mean, assimilate(model, data, n=20, inputs=sun).mean[-1])
    assert tracker.time == dates[-1]


def test_an_input_at_the_observed_stations_comes_in_their_order():
    model = dataclasses.replace(
        AT_STATIONS, observed_names=["east", "west"], input_names=["error"], step=lambda x, t0, t1, rng, inputs: inputs
    )
    data = xr.Dataset({"level": STATIONS, "error": STATIONS + 5}).isel(site=[1, 0])
    np.testing.assert_array_equal(bound(model, data).step(*[None] * 4)["error"].at(0), STATIONS[0] + 5)


def test_a_tracker_refuses_stations_that_change_their_order():
    tracker = Tracker(AT_STATIONS, n=20)
    tracker.update(1, STATIONS[0])
    with pytest.raises(InputError, match="another order"):
        tracker.update(2, STATIONS[1, ::-1])


def test_a_program_gets_a_fields_values_side_by_side():
    echo = "import sys; print(*sys.stdin.read().splitlines()[2].split()[1:])"
    model = dataclasses.replace(MODEL, step=external_program([sys.executable, "-c", echo]), input_names=["sun"])
    moved = bound(model, FIELD, {"sun": TURNED}).step(np.zeros((1, 5)), 2, 3, np.random.default_rng(0))
    np.testing.assert_array_equal(moved[0], VALUES[3, SEA])
