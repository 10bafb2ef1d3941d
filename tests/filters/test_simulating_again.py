"""`adaptive` with a budget of simulations, and `ienks`."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from ccdm_runner import InputError, Model, Tracker, assimilate
from ccdm_runner.filters import Adaptive, IEnKS
from ccdm_runner.model.inputs import from_python
from ccdm_runner.systems.l96 import L96

AGAIN = Adaptive(simulations=5)
BOTH = pytest.mark.parametrize("filter", [AGAIN, IEnKS(1.1, lag=2, iterations=2)], ids=["adaptive", "ienks"])
pytestmark = pytest.mark.filterwarnings("ignore:The filter lost track")


def lorenz(noise=0.0, d=10):
    system = L96(0.05, 8.0)
    centre = system.advance(np.random.default_rng(0).normal(size=(1, d)), 10)
    return Model(
        initial=lambda n, rng: centre + 0.5 * rng.normal(size=(n, d)),
        step=lambda x, t0, t1, rng: system.advance(x, t1 - t0) + noise * rng.normal(size=x.shape),
        observe=lambda x, t, rng: x[:, :d] + rng.normal(size=(len(x), d)),
        observe_mean=lambda x, t: x[:, :d],
        noise_covariance=1.0,
        t0=0.0,
        batches=2,
    )


def record(model, cycles, gaps=False):
    """The truth, the data and their irregular times. With `gaps`, every third row is empty and another has holes."""
    rng = np.random.default_rng(1)
    times = np.cumsum(rng.choice([0.2, 0.3] if gaps else [0.4, 0.5], cycles))
    truth = [model.initial(1, rng)]
    for t0, t1 in zip([0, *times[:-1]], times, strict=True):
        truth.append(model.step(truth[-1], t0, t1, rng))
    truth = np.concatenate(truth[1:])
    data = model.observe(truth, 0, rng)
    if gaps:
        data[1::3], data[2::3, ::4] = np.nan, np.nan
    return truth, data, times


def error(result, truth):
    return np.sqrt(np.mean((result.mean - truth) ** 2))


def with_constant(model):
    """With one more state, which nothing changes or observes."""
    return dataclasses.replace(
        model,
        initial=lambda n, rng: np.hstack([model.initial(n, rng), rng.normal(size=(n, 1))]),
        step=lambda x, t0, t1, rng: np.hstack([model.step(x[:, :-1], t0, t1, rng), x[:, -1:]]),
    )


@pytest.mark.parametrize(("noise", "gaps"), [(0.0, False), (0.0, True), (0.2, False)])
def test_more_simulations_lower_the_error_and_the_intervals_hold(noise, gaps):
    model = lorenz(noise)
    truth, data, times = record(model, 80, gaps)
    once, again = (assimilate(model, data, times, filter, n=20) for filter in (Adaptive(), AGAIN))
    assert error(again, truth) < 0.9 * error(once, truth)
    assert 0.83 < np.mean((again.q05 < truth) & (truth < again.q95)) < 0.98


def test_ienks_is_the_kalman_filter_on_a_linear_problem_with_much_noise(linear):
    result = assimilate(linear.model, linear.data, filter=IEnKS(1.0, lag=3, iterations=2), n=2000)
    np.testing.assert_allclose(result.mean, linear.mean, atol=0.08)
    np.testing.assert_allclose(result.sd, linear.sd, rtol=0.06)


def test_ienks_finds_the_most_likely_start_where_one_linear_step_misses():
    model = Model(
        initial=lambda n, rng: np.tile(1 + 0.3 * rng.normal(size=(n, 1)), 2),
        step=lambda x, t0, t1, rng: np.hstack([np.exp(2 * x[:, :1]), x[:, :1]]),
        observe=lambda x, t, rng: x[:, :1] + 0.1 * rng.normal(size=(len(x), 1)),
        observe_mean=lambda x, t: x[:, :1],
        noise_covariance=0.01,
        t0=0.0,
    )
    starts = [assimilate(model, [20.0], [1], IEnKS(1.0, 1, steps), n=50).mean[0, 1] for steps in (1, 8)]
    assert abs(starts[0] - np.log(20) / 2) > 0.05
    assert starts[1] == pytest.approx(np.log(20) / 2, abs=1e-3)


def test_the_noise_keeps_its_part_of_the_update(linear):
    """Further states, which nothing observes, are nonlinear enough to make it simulate again."""
    plain = linear.model

    def step(x, t0, t1, rng):
        return np.hstack([plain.step(x[:, :2], t0, t1, rng), x[:, 2:] + 0.3 * np.sin(x[:, 2:] + t0)])

    model = Model(
        lambda n, rng: rng.normal(size=(n, 12)),
        step,
        lambda x, t, rng: plain.observe(x[:, :2], t, rng),
    )
    results = [assimilate(model, linear.data, filter=Adaptive(simulations=8), n=30, seed=seed) for seed in range(8)]
    assert np.mean([result.metrics["route"] == "resimulation" for result in results]) > 0.6
    np.testing.assert_allclose(np.mean([result.mean[:, :2] for result in results], axis=0), linear.mean, atol=0.2)
    np.testing.assert_allclose(np.mean([result.sd[:, :2] / linear.sd for result in results]), 1, rtol=0.06)


def unsteady_noise():
    """Its random numbers depend on the state, as those of an event-driven simulator do."""
    model = lorenz()

    def step(x, t0, t1, rng):
        own = [np.random.default_rng(int(1e12 * abs(row[0])) + rng.integers(2**30)).normal(size=10) for row in x]
        return model.step(x, t0, t1, rng) + 0.4 * np.array(own)

    return dataclasses.replace(model, step=step)


@pytest.mark.parametrize(
    "model",
    [
        dataclasses.replace(
            lorenz(), step=lambda x, t0, t1, rng: np.roll(x, 1, axis=1) + 0.1 * rng.normal(size=x.shape)
        ),
        lorenz(noise=5.0),
        unsteady_noise(),
    ],
    ids=["linear", "swamped", "unsteady"],
)
def test_where_nothing_is_to_gain_only_trials_are_spent_and_the_numbers_stay(model):
    _, data, times = record(model, 60)
    once, again = (assimilate(model, data, times, filter, n=20) for filter in (Adaptive(), AGAIN))
    np.testing.assert_array_equal(again.mean, once.mean)
    assert once.summary["simulations"] == 1 < again.summary["simulations"] < 1.3


@pytest.mark.parametrize(("budget", "noise"), [(1.5, 0.0), (3, 0.2), (6, 0.0)])
def test_the_count_is_true_and_never_ahead_of_the_budget(budget, noise):
    model, rows = lorenz(noise), []
    _, data, times = record(model, 30, gaps=True)
    counted = dataclasses.replace(model, step=lambda x, *rest: rows.append(len(x)) or model.step(x, *rest))
    assimilate(counted, data, times, n=20)
    for_checks = sum(rows) - 20 * 30
    rows.clear()
    result = assimilate(counted, data, times, Adaptive(simulations=budget), n=20)
    assert result.summary["simulations"] == pytest.approx((sum(rows) - for_checks) / (20 * 30))
    assert (np.cumsum(result.metrics["simulations"]) <= budget * np.arange(1, 31) + 1e-9).all()
    assert result.summary["simulations"] > 0.8 * budget


@BOTH
def test_a_run_that_is_saved_after_each_row_or_has_workers_gives_the_same_numbers(filter):
    model = lorenz(0.2)
    _, data, times = record(model, 12, gaps=True)
    whole = assimilate(model, data, times, filter, n=20)
    assert whole.summary["simulations"] > 3
    tracker = Tracker(model, filter, n=20)
    for time, row in zip(times, data, strict=True):
        estimate = tracker.update(time, row)
        tracker.save("saved.npz")
        tracker = Tracker.load("saved.npz", model)
    np.testing.assert_array_equal(estimate.ensemble, whole.ensemble)
    with ThreadPoolExecutor(2) as executor:
        np.testing.assert_array_equal(assimilate(model, data, times, filter, 20, 0, executor).mean, whole.mean)


@BOTH
def test_failed_members_spoil_nothing_and_are_reported(filter):
    model = lorenz(0.1)
    truth, data, times = record(model, 40)

    def step(x, t0, t1, rng):
        return np.where(1e6 * x[:, :1] % 1 < 0.05, np.nan, model.step(x, t0, t1, rng))

    with pytest.warns(RuntimeWarning) as caught:
        result = assimilate(dataclasses.replace(model, step=step), data, times, filter, n=30)
    assert any("from corrected earlier states failed" in str(warning.message) for warning in caught)
    assert result.summary["replaced"] > 0
    assert result.summary["simulations"] > 4
    assert error(result, truth) < 1.25 * error(assimilate(model, data, times, filter, n=30), truth)


@BOTH
def test_the_simulator_gets_only_states_within_its_bounds_and_angles_may_cross_the_cut(filter):
    def step(x, t0, t1, rng):
        assert ((x[:, 0] >= 0) & (x[:, 0] <= 2 * np.pi) & (x[:, 1] >= 0)).all()
        return np.column_stack([(x[:, 0] + 1 + x[:, 1] + 0.8 * np.sin(2 * x[:, 0])) % (2 * np.pi), x[:, 1]])

    def seen(x, t):
        return np.column_stack([np.cos(x[:, 0]), np.sin(x[:, 0])])

    model = Model(
        initial=lambda n, rng: np.column_stack([rng.normal(0, 0.2, n) % (2 * np.pi), rng.uniform(0, 0.3, n)]),
        step=step,
        observe=lambda x, t, rng: seen(x, t) + 0.1 * rng.normal(size=x.shape),
        observe_mean=seen,
        noise_covariance=0.01,
        bounds=([None, 0], None),
        state_periods=[2 * np.pi, None],
        t0=0.0,
    )
    truth, data, times = record(model, 25)
    result = assimilate(model, data, times, filter, n=20)
    assert result.warnings == []
    assert result.summary["simulations"] > 3
    assert np.abs(np.angle(np.exp(1j * (result.mean[:, 0] - truth[:, 0])))).max() < 0.3


def test_a_constant_that_the_data_say_nothing_about_keeps_its_prior():
    _, data, times = record(lorenz(), 150)
    result = assimilate(with_constant(lorenz()), data, times, AGAIN, n=25)
    assert result.summary["simulations"] > 4
    assert abs(result.mean[-1, -1]) < 1
    assert 0.5 < result.sd[-1, -1] < 1.5


@BOTH
def test_the_smoother_still_improves_on_the_filter(filter):
    truth, data, times = record(lorenz(), 50, gaps=True)
    result = assimilate(lorenz(), data, times, filter, n=20, smooth=True)
    assert error(result.smoothed, truth) < 0.85 * error(result, truth)


def test_a_field_with_coordinates_gains_too():
    places = np.arange(60.0)[:, None]
    model = dataclasses.replace(
        lorenz(0.2, d=60), state_coordinates=places, observed_coordinates=places, coordinate_periods=[60]
    )
    truth, data, times = record(model, 40)
    once, again = (assimilate(model, data, times, filter, n=15) for filter in (Adaptive(), AGAIN))
    assert error(again, truth) < 0.9 * error(once, truth)


@pytest.mark.parametrize(
    ("kind", "key", "value"),
    [(Adaptive, "simulations", 0.5), (Adaptive, "simulations", "all"), (IEnKS, "lag", 0), (IEnKS, "iterations", 1.5)],
)
def test_a_bad_setting_is_named(kind, key, value):
    with pytest.raises(InputError, match=f"filter.{key}"):
        kind(**{key: value})


def test_a_live_run_keeps_the_inputs_that_it_may_simulate_again(monkeypatch):
    monkeypatch.setattr(from_python, "SPARE_ROWS", 0)
    plain = lorenz()
    model = dataclasses.replace(
        plain,
        step=lambda x, t0, t1, rng, inputs: plain.step(x, t0, t1, rng) + inputs["push"].at(t1),
        input_names=["push"],
    )
    _, data, _ = record(plain, 30)
    data[3:20] = np.nan
    times, tracker = 0.1 * np.arange(1, 31), Tracker(model, AGAIN, n=20)
    for time, row in zip(times, data, strict=True):
        estimate = tracker.update(time, row, {"push": time / 100})
    inputs = pd.DataFrame({"push": times / 100}, times)
    np.testing.assert_array_equal(estimate.ensemble, assimilate(model, data, times, AGAIN, 20, inputs=inputs).ensemble)
