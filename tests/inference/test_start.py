"""A model's start: `t0` as a date, and an input's row at that very time."""

import dataclasses
import datetime
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ccdm_runner import InputError, Model, Tracker, assimilate

START, DATES = "2024-06-01 06:00", pd.to_datetime(["2024-06-01 08:00", "2024-06-01 11:00"])
RAIN = pd.Series(2.0 ** np.arange(12), pd.date_range("2024-06-01 04:30", periods=12, freq="h"), name="rain")
CLOCK_AND_STORE = """
import numpy as np
t0, state_names, observed_names, input_names = "2024-06-01 06:00", ["clock", "store"], ["clock"], ["rain"]
noise_covariance = 1
initial = lambda n, rng: np.zeros((n, 2))
step = lambda x, t0, t1, rng, inputs: x * [0, 1] + [t1, inputs["rain"].between(t0, t1)[1].sum()]
"""
#: At the two `DATES` and three hours later: the hours since the start, and the rain since then.
EXPECTED = [[2, 4 + 8], [5, 124], [8, 1020]]


def clock_and_store(t0=START):
    exec(CLOCK_AND_STORE, names := {})
    return Model(**{one.name: names[one.name] for one in dataclasses.fields(Model) if one.name in names} | {"t0": t0})


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("t0", "zone"),
    [
        (START, None),
        (datetime.datetime(2024, 6, 1, 6), None),
        (np.datetime64("2024-06-01T06"), "Europe/Oslo"),
        ("2024-06-01T04:00Z", "Europe/Oslo"),
    ],
)
def test_times_inputs_and_forecasts_count_from_a_date(t0, zone):
    data = pd.Series([2.0, 5.0], DATES.tz_localize(zone))
    result = assimilate(clock_and_store(t0), data, inputs=RAIN.tz_localize(zone), time_unit="hours", forecast=1)
    np.testing.assert_allclose([*result.mean, *result.forecast.mean], EXPECTED)
    assert list(result.times) == list(data.index)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_tracker_counts_from_it_also_after_loading():
    Tracker(clock_and_store(), inputs=RAIN, time_unit="hours").save("tracker.npz")
    means = []
    for date in DATES:
        means.append((tracker := Tracker.load("tracker.npz", clock_and_store())).update(date, 2.0).mean)
        tracker.save("tracker.npz")
    np.testing.assert_allclose([*means, *tracker.forecast("2024-06-01 14:00").mean], EXPECTED)


def test_a_command_counts_from_it_and_resumes(command):
    Path("model.py").write_text(CLOCK_AND_STORE)
    RAIN.to_csv("rain.csv", index_label="date")
    for rows in (1, 2):
        pd.Series([2.0, 5.0], DATES, name="clock")[:rows].to_csv("data.csv", index_label="date")
        assert not command(
            "ccdm-run model=model.py data=data.csv inputs=rain.csv time_unit=hours plots=false out=o"
        ).status
    np.testing.assert_allclose(pd.read_csv("o/estimate.csv")[["clock_mean", "store_mean"]], EXPECTED[:2])
    assert "needs data with dates" in command("ccdm-run model=model.py inputs=rain.csv out=twin").err


@pytest.mark.parametrize(
    ("t0", "times", "cause"),
    [
        (START, [1, 2], "the data's times are not dates"),
        ("2024-06-01 09:00", DATES, "is after the first observation, at 2024-06-01T08:00"),
        ("2024-06-01T04:00Z", DATES, "has a time zone, but the data have none"),
        ("01/06/2024", DATES, "or a date such as"),
    ],
)
def test_a_date_that_does_not_suit_the_data_is_refused(t0, times, cause):
    with pytest.raises(InputError, match=cause):
        assimilate(Model(lambda n, rng: np.ones(n), lambda x, *_: x, t0=t0, noise_covariance=1), [1, 2], times)


DOSES, RECORD = pd.Series([10.0, 10, 10, 10], [0, 2, 4, 6]), pd.Series([3.0, 0, 1, 0, 2, 0, 0])


@pytest.mark.parametrize(
    ("given", "first_time", "t0", "initial_reads", "warns"),
    [
        (DOSES, 1, 0, False, True),
        (DOSES, 0, None, False, True),
        (DOSES, 1, -0.001, False, False),
        (DOSES, 1, 0, True, False),
        (RECORD, 0, None, False, False),
        (RECORD, 1, 0, False, True),
    ],
)
def test_an_event_at_the_start_that_the_model_never_gets(given, first_time, t0, initial_reads, warns):
    model = Model(
        lambda n, rng, inputs: rng.normal(inputs["dose"].at(0) if initial_reads else 0, 1, (n, 1)),
        lambda x, t0, t1, rng, inputs: x + inputs["dose"].between(t0, t1)[1].sum(),
        t0=t0,
        noise_covariance=100,
        input_names=["dose"],
    )
    with warnings.catch_warnings(action="ignore"):
        result = assimilate(model, [5, 15], [first_time, 3], inputs=given.rename_axis("t"))
    assert ("never got that row" in " ".join(result.warnings)) == warns
