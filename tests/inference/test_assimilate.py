import dataclasses
import gc
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from ccdm_runner import InputError, Model, ModelError, assimilate, per_member
from ccdm_runner.support import catalogue

WALK = Model(
    initial=lambda n, rng: rng.normal(size=(n, 1)),
    step=lambda x, t0, t1, rng: x + rng.normal(0, 0.3 * np.sqrt(t1 - t0), x.shape),
    observe=lambda x, t, rng: x + rng.normal(size=x.shape),
)
NOISE = np.random.default_rng(0).normal(size=60)


def test_executors_give_the_serial_numbers():
    serial = assimilate(WALK, NOISE[:4]).ensemble
    for pool in (ThreadPoolExecutor(3), ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))):
        with pool:
            np.testing.assert_array_equal(assimilate(WALK, NOISE[:4], executor=pool).ensemble, serial)


def test_dates_reach_the_model_as_days_and_come_back():
    steps = set()
    model = dataclasses.replace(WALK, step=lambda x, t0, t1, rng: steps.add((t0, t1)) or x)
    dates = pd.to_datetime(["2024-03-01", "2024-01-01", "2024-02-01"])
    result = assimilate(model, pd.Series(NOISE[:3], dates), forecast=1)
    assert steps == {(0, 31), (31, 60), (60, 91)}
    assert list(result.to_frame()["time"]) == sorted(dates)
    assert result.forecast.times[0] == np.datetime64("2024-04-01")


@pytest.mark.parametrize("name", ["t", "Time (s)", "year"])
def test_a_frame_has_its_time_column_found_as_a_file_does(name):
    assert assimilate(WALK, pd.DataFrame({"y": NOISE[:3], name: [2, 5, 9]})).times.tolist() == [2, 5, 9]


def test_a_missing_date_is_named():
    with pytest.raises(InputError, match="no usable value in row 2"):
        assimilate(WALK, NOISE[:3], np.array(["2024-01-01", "NaT", "2024-01-05"], "datetime64[D]"))


@pytest.mark.parametrize("filter", ["adaptive", "ccdm", "enkf"])
def test_bounds_hold(filter):
    assert assimilate(dataclasses.replace(WALK, bounds=(0, None)), NOISE[:5] - 1, filter=filter).ensemble.min() >= 0


def test_an_outage_of_fill_values_is_as_good_as_missing():
    filled, missing = NOISE.copy(), NOISE.copy()
    filled[10:18], missing[10:18] = -9999, np.nan
    with pytest.warns(RuntimeWarning, match="8 observed value.*set aside"):
        np.testing.assert_array_equal(assimilate(WALK, filled).mean, assimilate(WALK, missing).mean)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_lasting_shift_is_followed():
    assert assimilate(WALK, NOISE + 200 * (np.arange(60) > 30)).mean[-1, 0] == pytest.approx(200, abs=3)


def test_losing_track_is_reported():
    with pytest.warns(RuntimeWarning, match="lost track"):
        assimilate(WALK, NOISE + 9, filter="climatology")


def test_failed_members_are_replaced_and_too_many_stop_the_run():
    @per_member
    def step(state, t0, t1, rng):
        if rng.random() < (0.1 if t1 < 4 else 0.9):
            raise ZeroDivisionError("solver stalled")
        return state

    with (
        pytest.warns(RuntimeWarning, match="replaced"),
        pytest.raises(ModelError, match=r"test_assimilate.py, line \d+") as caught,
    ):
        assimilate(dataclasses.replace(WALK, step=step), NOISE)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert len(caught.value.result.mean) == 3
    assert 8 < caught.value.result.summary["replaced"] < 35


def test_a_filter_that_needs_more_names_those_that_work():
    with pytest.raises(InputError, match=r"(?s)log_likelihood.*adaptive, ccdm, climatology, enkf"):
        assimilate(WALK, NOISE, filter="sir")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("filter", catalogue.names("filter"))
def test_no_filter_leaves_garbage_that_grows_with_the_cycles(linear, filter):
    def garbage(cycles):
        gc.collect()
        gc.disable()
        try:
            assimilate(linear.model, linear.data[:cycles], filter=filter)
            return gc.collect()
        finally:
            gc.enable()

    garbage(5)  # Imports leave some.
    assert garbage(25) <= garbage(5)
