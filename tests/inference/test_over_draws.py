"""Runs over given draws of the parameters, and forecasts up to a given time, against closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ccdm_runner import Model, Tracker, assimilate, fit
from ccdm_runner.errors import InputError, ModelError

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
RATES = pd.DataFrame({"rate": np.random.default_rng(0).normal(0.2, 0.03, 2000)})
DATA = 5 * np.exp(-0.2 * np.arange(1, 5))


def decayed(x, t0, t1, rng, parameters):
    return x * np.exp(-parameters["rate"] * (t1 - t0))


def decay(step=decayed, **priors):
    return Model(
        initial=lambda n, rng: np.full((n, 1), 5.0),
        step=step,
        observe=lambda x, t, rng: rng.normal(x, 0.3),
        t0=0,
        parameter_priors={"rate": stats.norm(1, 0.5), **priors},
    )


def test_a_forecast_over_draws_has_the_lognormal_distribution_that_they_imply():
    result = assimilate(decay(), DATA, parameters=RATES, forecast_to=10.5)
    exact = stats.lognorm(0.03 * 10.5, scale=5 * np.exp(-0.2 * 10.5))
    assert result.forecast.times.tolist() == [5, 6, 7, 8, 9, 10, 10.5]
    found = [getattr(result.forecast, name)[-1, 0] for name in ("mean", "sd", "q05", "q95")]
    assert found == pytest.approx([exact.mean(), exact.std(), *exact.ppf([0.05, 0.95])], rel=0.06)


def test_the_data_do_not_update_the_draws_and_a_misfit_is_reported():
    result = assimilate(decay(), np.full(30, 5.0), parameters=pd.DataFrame({"rate": [0.0, 0.1, 0.2]})[1:])
    assert result.mean[:, 0] == pytest.approx(2.5 * np.exp(-np.outer(np.arange(1, 31), [0.1, 0.2])).sum(axis=1))
    assert result.warnings


@pytest.mark.parametrize("options", [{}, {"filter": "etkf", "smooth": True}], ids=["kalman", "filter"])
def test_a_random_model_gives_the_mixture_of_each_draws_exact_filter_on_any_executor(options):
    drifts, data = np.array([-1.0, 2.0]), np.array([0.4, 1.5, 0.9])
    walk = Model(
        initial=lambda n, rng: rng.normal(size=(n, 1)),
        step=lambda x, t0, t1, rng, parameters: x + parameters["drift"] + rng.normal(size=x.shape),
        observe_mean=lambda x, t: x,
        noise_covariance=1.0,
        parameter_priors={"drift": stats.norm(0, 3)},
        batches=1,
    )
    means, variance = np.zeros(2), 1.0
    for value in data:
        gain = variance / (variance + 1)
        means, variance = means + gain * (value - means) + drifts, gain + 1
    arguments = {"parameters": pd.DataFrame({"drift": drifts}), "forecast": 1, **options}
    result = assimilate(walk, data, **arguments)
    assert result.forecast.mean[0, 0] == pytest.approx(means.mean(), abs=0.15)
    assert result.forecast.sd[0, 0] == pytest.approx(np.sqrt(variance + means.var()), rel=0.05)
    if options:
        assert result.smoothed.sd[1, 0] < result.sd[1, 0]
    else:
        with ThreadPoolExecutor(2) as executor:
            assert (assimilate(walk, data, executor=executor, **arguments).forecast.sd == result.forecast.sd).all()


def test_a_branch_that_only_the_forecast_takes_is_not_decided_by_the_first_draw():
    def step(x, t0, t1, rng, parameters):
        # All the members of a plain call are equal, so this is right as the model is meant to be called.
        is_refilled = t0 == 17 and x[0, 0] < 0.1
        return decayed(x, t0, t1, rng, parameters) + is_refilled

    rates = RATES["rate"][:60]
    result = assimilate(decay(step), DATA, parameters=RATES[:60], forecast_to=40)
    assert result.forecast.mean[13, 0] == pytest.approx(
        np.mean(5 * np.exp(-18 * rates) + (5 * np.exp(-17 * rates) < 0.1))
    )


def test_noise_that_only_a_few_draws_have_is_filtered():
    def step(x, t0, t1, rng, parameters):
        return x + rng.normal(0, 3, x.shape) if float(parameters["rate"]) > 0.5 else x

    draws = pd.DataFrame({"rate": [*[0.0] * 12, 1.0, *[0.0] * 12]})
    members = assimilate(decay(step), [9.0], parameters=draws, n=50).ensemble
    noisy = members[members != 5]
    assert (noisy.mean(), noisy.std()) == pytest.approx((5 + 4 * 9 / 9.09, 0.3), abs=0.2)


def test_draws_that_fail_are_counted_and_too_many_are_an_error():
    def step(x, t0, t1, rng, parameters):
        return x * (np.nan if float(parameters["rate"]) > 0.5 and t1 > 4 else 1)

    draws = pd.DataFrame({"rate": [0.1, 0.2, 0.3, 0.9]})
    assert "leave out 1 of 4 draws" in assimilate(decay(step), [5] * 4, parameters=draws, forecast=1).warnings[0]
    with pytest.raises(ModelError, match="1 of 4 draws of the parameters failed"):
        assimilate(decay(step), [5] * 4, parameters=draws, forecast=1, max_failed=0.1)


def test_columns_are_matched_by_name_and_a_frame_may_still_hold_one_array():
    model = decay(
        lambda x, t0, t1, rng, parameters: x + parameters["a"] @ [1, 10] + 100 * parameters["rate"],
        a=stats.norm([0, 0]),
    )
    draws = pd.DataFrame({"a[1]": [2.0], "rate": [3.0], "a[0]": [1.0]})
    assert assimilate(model, [326], parameters=draws).mean[0, 0] == 326
    assert assimilate(model, [126], parameters=pd.DataFrame({"a": [1.0, 2.0]})).mean[0, 0] == pytest.approx(126)


@pytest.mark.parametrize(
    ("draws", "words"),
    [
        ({"rat": [1.0], "size": [1.0]}, "column rat, which is no parameter.*rate"),
        ({"rate": [1.0]}, "lack size"),
        ({"rate": [1.0, np.nan], "size": [1.0, 2.0]}, "Draw 2 has no finite value of rate"),
        ({"rate": ["a"], "size": [1.0]}, "rate must be numbers"),
        ({"rate": [], "size": []}, "empty"),
    ],
)
def test_unusable_draws_are_refused(draws, words):
    with pytest.raises(InputError, match=words):
        assimilate(decay(size=stats.norm()), DATA, parameters=pd.DataFrame(draws))


@pytest.mark.parametrize(
    ("times", "forecast_to", "expected"),
    [
        ([0.6, 0.7], 0.9, [0.8, 0.9]),
        ([2, 4], 4.5, [4.5]),
        ([2, 4], "156:00:00", [6, 6.5]),
        (["2024-01-31", "2024-02-29", "2024-03-31"], "2024-06-10", ["2024-04-30", "2024-05-31", "2024-06-10"]),
        (
            pd.date_range("2024-03-28", periods=3, tz="Europe/Berlin"),
            "2024-04-01 06:00",
            ["2024-03-31T00:00+01:00", "2024-04-01T00:00+02:00", "2024-04-01T06:00+02:00"],
        ),
    ],
)
def test_a_run_and_a_tracker_forecast_to_the_very_time(times, forecast_to, expected):
    clock = Model(lambda n, rng: np.zeros((n, 1)), lambda x, t0, t1, rng: x + t1 - t0, lambda x, t, rng: rng.normal(x))
    gaps, tracker = np.full(len(times), np.nan), Tracker(clock, n=5)
    for time in times:
        tracker.update(time, np.nan)
    for future in (
        assimilate(clock, gaps, times, n=5, forecast_to=forecast_to).forecast,
        tracker.forecast(forecast_to=forecast_to),
    ):
        if isinstance(expected[0], str):
            assert list(map(pd.Timestamp, future.times)) == list(map(pd.Timestamp, expected))
            elapsed = (pd.Timestamp(expected[-1]) - pd.Timestamp(times[0])) / pd.Timedelta(days=1)
        else:
            assert future.times.tolist() == pytest.approx(expected) and future.times[-1] == expected[-1]
            elapsed = expected[-1] - times[0]
        assert future.mean[-1, 0] == pytest.approx(elapsed)


@pytest.mark.parametrize(
    ("times", "options", "words"),
    [
        ([1, 2], {"forecast_to": 2}, "not after the last row's time, 2"),
        ([1, 2], {"forecast_to": 5, "forecast": 1}, "Give one"),
        ([1, 2], {"forecast_to": "2024-01-01"}, "must be a number"),
        ([1, 2], {"forecast_to": 1e12}, "Check its unit"),
        (["2024-01-01", "2024-01-02"], {"forecast_to": 2030}, "must be a date.*2024-01-02"),
        (["2024-01-01", "2024-01-02"], {"forecast_to": "03/04/2024"}, "must be a date"),
    ],
)
def test_an_unusable_forecast_to_is_refused(times, options, words):
    with pytest.raises(InputError, match=words):
        assimilate(decay(), [1, 2], times, **options)


def test_each_series_of_a_fit_is_forecast_from_its_own_end_to_the_same_time():
    table = pd.DataFrame({"flask": list("aaabb"), "time": [1, 2, 3, 2, 4], "y": DATA[[0, 1, 2, 1, 3]]})
    fitted = fit(decay(), table, by="flask", forecast_to=5.5, progress=False)
    assert [one.forecast.times.tolist() for one in fitted.results.values()] == [[4, 5, 5.5], [5.5]]
    expected = 5 * np.exp(-5.5 * fitted.draws["rate"]).mean()
    assert [one.forecast.mean[-1, 0] for one in fitted.results.values()] == pytest.approx([expected] * 2, rel=0.01)
