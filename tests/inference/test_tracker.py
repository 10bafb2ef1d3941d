import dataclasses
import gc
import sys
import tracemalloc
import warnings
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from ccdm_runner import InputError, Model, ModelError, Tracker, assimilate, filters
from ccdm_runner.inference import tracker as tracker_module
from ccdm_runner.loop.collectors import METRICS
from ccdm_runner.support import catalogue

WALK = Model(
    initial=lambda n, rng: rng.normal(size=(n, 1)),
    step=lambda x, t0, t1, rng: x + rng.normal(0, 0.3 * np.sqrt(t1 - t0), x.shape),
    observe=lambda x, t, rng: x + rng.normal(size=x.shape),
    batches=1,
)
NOISE = np.random.default_rng(0).normal(size=400)


def content(tracker):
    tracker.save("content.npz")
    with np.load("content.npz", allow_pickle=False) as stored:
        return {name: stored[name].tobytes() for name in stored.files}


def reloaded(tracker, model, **arguments):
    tracker.save("tracker")
    return Tracker.load("tracker", model, **arguments)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("filter", catalogue.names("filter"))
def test_it_gives_the_numbers_of_assimilate_through_saves_and_forecasts(linear, filter):
    whole = assimilate(linear.model, linear.data[:10], filter=filter, n=30, seed=4, forecast=2)
    tracker = Tracker(linear.model, filter, n=30, seed=np.int64(4))
    for k, row in enumerate(linear.data[:10]):
        if k % 4 == 0:
            tracker = reloaded(tracker, linear.model)
            tracker.forecast(k + 1.5)
        estimate = tracker.update(k + 1, row)
        for name in ("mean", "sd", "q05", "q95"):
            np.testing.assert_array_equal(getattr(estimate, name), getattr(whole, name)[k])
        members = estimate.ensemble.copy()
        estimate.ensemble[:] = 0
    np.testing.assert_array_equal(members, whole.ensemble)
    pd.testing.assert_frame_equal(tracker.forecast([11, 12]).to_frame(), whole.forecast.to_frame())


def test_dates_are_exact_across_a_change_of_clocks_and_a_save():
    start = datetime(2024, 3, 31, 0, 59, 59, 999_998, UTC)
    gaps = [0, 1, 2, 3_600_000_001]
    dates = [(start + timedelta(microseconds=gap)).astimezone(ZoneInfo("Europe/Berlin")) for gap in gaps]
    ends = []
    model = dataclasses.replace(WALK, step=lambda x, t0, t1, rng: ends.append(t1) or WALK.step(x, t0, t1, rng))
    tracker = Tracker(model)
    for date, value in zip(dates, NOISE, strict=False):
        estimate = tracker.update(date, value)
        tracker = reloaded(tracker, model)
    assert ends[-3:] == [gap / 86_400e6 for gap in gaps[1:]]
    assert estimate.time == dates[-1]
    np.testing.assert_array_equal(estimate.ensemble, assimilate(WALK, NOISE[:4], dates).ensemble)


@pytest.mark.parametrize(
    ("time", "values", "words"),
    [
        (2, 0.0, "repeated"),
        (1.5, 0.0, "before the last row's, 2"),
        (np.nan, 0.0, "no usable value"),
        (np.inf, 0.0, "no usable value"),
        (None, 0.0, "time"),
        ([3, 4], 0.0, "shape"),
        ("2024-01-01", 0.0, "numbers"),
        (3, [0.0, 1.0], r"shape \(2,\)"),
        (3, [[0.0]], r"shape \(1, 1\)"),
        (3, [], "shape"),
        (3, -np.inf, "infinite"),
        (3, "high", "must be numbers"),
    ],
)
def test_a_bad_row_is_refused_and_changes_nothing(time, values, words):
    tracker = Tracker(WALK, "enkf")
    tracker.update(2, 0.5)
    before = content(tracker)
    with pytest.raises(InputError, match=words):
        tracker.update(time, values)
    assert content(tracker) == before


def test_a_refused_first_row_settles_nothing():
    tracker = Tracker(WALK)
    with pytest.raises(InputError):
        tracker.update("2024-01-01", [1, 2])
    assert tracker.time is None
    tracker.update(7, None)
    assert tracker.time == 7


@pytest.mark.parametrize("place", ["step", "divergence", "interrupted step", "interrupted collector"])
def test_a_failure_or_ctrl_c_changes_nothing(place, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    steps = [WALK.step]
    tracker = Tracker(dataclasses.replace(WALK, step=lambda *arguments: steps[-1](*arguments)))
    tracker.update(1, 0.5)
    before = content(tracker)
    if place == "interrupted collector":
        monkeypatch.setattr(tracker_module, "METRICS", (*METRICS, interrupt))
    else:
        steps.append({"step": lambda *_: 1 / 0, "divergence": lambda x, *_: x * 1e200}.get(place, interrupt))
    with pytest.raises(KeyboardInterrupt if "interrupted" in place else ModelError):
        tracker.update(2, 0.7)
    assert content(tracker) == before


@pytest.mark.parametrize(
    "form",
    [list, tuple, lambda row: np.array(row, dtype=object), pd.Series, pd.array, lambda row: dict(enumerate(row))],
)
def test_pandas_na_is_a_missing_value(form):
    pair = dataclasses.replace(WALK, initial=lambda n, rng: rng.normal(size=(n, 2)))
    assert np.array_equal(Tracker(pair).update(1, form([pd.NA, 2])).mean, Tracker(pair).update(1, [np.nan, 2]).mean)


def test_pandas_na_may_be_a_whole_row_or_an_input():
    driven = dataclasses.replace(WALK, step=lambda x, t0, t1, rng, inputs: x, input_names=["rain"])
    means = [Tracker(driven).update(1, gap, {"rain": gap}).mean for gap in (pd.NA, np.nan)]
    assert np.array_equal(*means)


@dataclasses.dataclass(frozen=True)
class Nudging:
    gain: float
    needs = ()

    def update(self, members, observation, memory, rng):
        memory["calls"] = memory.get("calls", np.zeros(1)) + 1
        return members + self.gain / memory["calls"] * (observation.values - members), {}


def test_a_filter_of_ones_own_is_given_again_and_checked():
    tracker = Tracker(WALK, Nudging(0.5))
    tracker.update(1, 0.5)
    with pytest.raises(InputError, match=r"filter=Nudging\(gain=0.5\)"):
        reloaded(tracker, WALK)
    for other in (Nudging(0.6), filters.EnKF()):
        with pytest.raises(InputError, match="was saved with the filter"):
            reloaded(tracker, WALK, filter=other)
    assert reloaded(tracker, WALK, filter=Nudging(0.5)).update(2, 1).mean == tracker.update(2, 1).mean


def test_loading_names_another_model_and_a_damaged_file(linear):
    tracker = Tracker(WALK)
    tracker.update(1, 0.5)
    with pytest.raises(InputError, match=r"1 state.*has 2 and 2"):
        reloaded(tracker, linear.model)
    Path("tracker").write_bytes(Path("tracker").read_bytes()[:500])
    with pytest.raises(InputError, match="damaged"):
        Tracker.load("tracker", WALK)


def test_trouble_is_told_when_it_begins_and_remembered():
    data = NOISE.copy()
    data[[5, 6, 350]] = -9999
    data[150:180] += 9
    tracker, told = Tracker(dataclasses.replace(WALK, step=lambda x, *_: x), "climatology"), {}
    for k, value in enumerate(data):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            estimate = tracker.update(k, value)
        if caught:
            told[k] = str(caught[0].message)
        assert estimate.set_aside.tolist() == [value == -9999]
        if k == 340:
            assert estimate.warnings == []
    assert [k for k, message in told.items() if "set aside" in message] == [5, 350]
    assert [150 < k < 165 for k, message in told.items() if "had not recovered" in message] == [True]
    assert any("lost track" in message for message in reloaded(tracker, WALK).warnings)


def test_memory_does_not_grow_even_with_endless_warnings(monkeypatch):
    monkeypatch.setattr(tracker_module, "RECENT_ROWS", 3)
    monkeypatch.setattr(warnings, "showwarning", lambda *_: None)
    warnings.simplefilter("default")
    tracker = Tracker(WALK, "enkf", n=20)

    def held_after(rows):
        for k in rows:
            tracker.update(k, -9999 if k % 4 == 0 else 0.0)
        gc.collect()
        sys._clear_type_cache()  # It fills slowly, up to a fixed size.
        return tracemalloc.get_traced_memory()[0]

    held_after(range(20))
    tracemalloc.start()
    try:
        before = held_after(range(20, 200))
        # One number for each row would be 3200 bytes.
        assert held_after(range(200, 600)) - before < 3000
    finally:
        tracemalloc.stop()


def test_a_model_that_ignores_rng_is_named_once_by_every_entry(command):
    source = "import numpy as np\ninitial = lambda n, rng: rng.normal(size=(n, 1))\n"
    source += "step = lambda x, t0, t1, rng: x + np.random.normal(size=x.shape)\n"
    source += "observe = lambda x, t, rng: x + rng.normal(size=x.shape)\n"
    exec(source, names := {})
    model = Model(names["initial"], names["step"], names["observe"])
    tracker = Tracker(model, "enkf")
    for run in (lambda: assimilate(model, NOISE[:3], forecast=1), lambda: [tracker.update(k, 0) for k in range(3)]):
        with pytest.warns(RuntimeWarning, match="random numbers from elsewhere") as caught:
            run()
        assert len(caught) == 1
    Path("m.py").write_text(source)
    Path("d.csv").write_text("t,y\n1,0\n2,1\n")
    for forecast in (1, 2):
        said = command(f"ccdm-run model=m.py data=d.csv plots=false forecast={forecast} out=o").err
        assert said.count("random numbers from elsewhere") == 1


def test_loading_tells_of_a_new_version_of_the_filter(monkeypatch):
    tracker = Tracker(WALK, "enkf")
    tracker.update(1, 0.5)
    tracker.save("tracker")
    monkeypatch.setattr(filters.EnKF, "version", 2, raising=False)
    with pytest.warns(RuntimeWarning, match="version 1 of its filter, and goes on with version 2"):
        Tracker.load("tracker", WALK)
