"""Censored values in densities, filters and fits, against SciPy's distributions and grids."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from ccdm_runner import InputError, Model, Tracker, assimilate, fit
from ccdm_runner.checking.replicates import Replicate, run_replicate
from ccdm_runner.inference.arguments import checked_loop, checked_problem
from ccdm_runner.noise import LogNormal, NegativeBinomial, Normal, Poisson, StudentT
from ccdm_runner.noise.row_distribution import ColumnNoise, RowDistribution, quantile_residuals
from tests.fitting.test_likelihood import Probed

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
CELLS = [1.4, "<0.8", "<0.8", 1.1, "> 2", np.nan, "<3", 0.9]
GRID = np.linspace(-7, 9, 801)


def walk(noise, **more):
    def step(x, t0, t1, rng):
        return x + rng.normal(0, 0.6, x.shape)

    return Model(lambda n, rng: rng.normal(1, 1, (n, 1)), step, observation_noise=noise, **more)


def likelihood_of(cell, distribution):
    if isinstance(cell, str):
        return (distribution.cdf if cell[0] == "<" else distribution.sf)(float(cell[1:]))
    return 1.0 if np.isnan(cell) else distribution.pdf(cell)


def on_grid(cells, sd):
    """The filtered and the smoothed distributions of `walk`, and the log-likelihood."""
    move = stats.norm.pdf(GRID[:, None], GRID, 0.6) * (GRID[1] - GRID[0])
    forecast, filtered, total = stats.norm.pdf(GRID, 1, 1) * (GRID[1] - GRID[0]), [], 0.0
    for cell in cells:
        joint = forecast * likelihood_of(cell, stats.norm(GRID, sd))
        filtered.append(joint / joint.sum())
        forecast, total = move @ filtered[-1], total + np.log(joint.sum())
    smoothed = filtered[-1:]
    for own in filtered[-2::-1]:
        smoothed.insert(0, own * (move.T @ (smoothed[0] / (move @ own + 1e-300))))
    return np.array(filtered), np.array(smoothed), total


def moments(masses, points=GRID):
    return masses @ points, np.sqrt(masses @ points**2 - (masses @ points) ** 2)


@pytest.mark.parametrize(
    ("noise", "same"),
    [
        (Normal(0.5, 0.1), stats.norm(4, np.hypot(0.5, 0.4))),
        (LogNormal(0.3), stats.lognorm(0.3, scale=4)),
        (StudentT(0.7, 3), stats.t(3, 4, 0.7)),
        (Poisson(), stats.poisson(4)),
        (NegativeBinomial(2), stats.nbinom(2, 1 / 3)),
    ],
)
def test_the_density_of_a_censored_value_is_the_probability_beyond_its_limit(noise, same):
    limits, sides = np.array([3, 2.5, 6, 6.5, -1]), np.array([-1, -1, 1, 1, 1])
    row = RowDistribution(np.full((1, 5), 4.0), [ColumnNoise(slice(None), noise)], sides=sides)
    # A count below 3 is at most 2.
    expected = np.where(sides < 0, same.logcdf(limits - 1e-12), same.logsf(limits))
    np.testing.assert_allclose(row.log_densities(limits)[0], expected, atol=1e-9)


def test_residuals_of_censored_values_are_standard_normal():
    rng = np.random.default_rng(0)
    values = rng.normal(4, 2, (4000, 1))
    sides = np.select([values < 4.5, values > 7], [-1, 1])
    row = RowDistribution(np.full(values.shape, 4.0), [ColumnNoise(slice(None), Normal(2))], sides=sides)
    assert stats.kstest(quantile_residuals(row, values.clip(4.5, 7), rng)[:, 0], "norm").pvalue > 0.01


@pytest.mark.parametrize("filter", ["adaptive", "sir", "regularised_pf"])
def test_filters_and_the_smoother_agree_with_a_grid(filter):
    result = assimilate(walk(Normal(0.4)), CELLS, filter=filter, n=6000, smooth=filter == "adaptive")
    filtered, smoothed, total = on_grid(CELLS, 0.4)
    np.testing.assert_allclose([result.mean[:, 0], result.sd[:, 0]], moments(filtered), atol=0.07)
    assert result.summary["log_likelihood"] == pytest.approx(total, abs=0.3)
    if result.smoothed:
        np.testing.assert_allclose(result.smoothed.mean[:, 0], moments(smoothed)[0], atol=0.1)


def test_the_kalman_update_of_many_states_is_nearly_exact():
    """Each of the states is a `walk` of its own, which gets the `CELLS` in a turn of its own."""
    d, rows = 64, np.array([np.roll(np.array(CELLS, dtype=object), shift) for shift in range(8)]).T
    model = dataclasses.replace(
        walk(Normal(0.4), observe_mean=lambda x, t: x), initial=lambda n, rng: rng.normal(1, 1, (n, d))
    )
    result = assimilate(model, np.tile(rows, d // 8), n=100)
    assert set(result.metrics["route"]) == {"local_kalman"}
    expected = np.array([moments(on_grid(cells, 0.4)[0]) for cells in rows.T]).transpose(1, 2, 0)
    found = [part.reshape(8, -1, 8).mean(axis=1) for part in (result.mean, result.sd)]
    assert np.abs(found - expected).mean() < 0.06


def test_a_tracker_gives_the_same_numbers():
    tracker = Tracker(walk(Normal(0.4)))
    means = [tracker.update(time, cell).mean for time, cell in enumerate(CELLS, 1)]
    np.testing.assert_array_equal(means, assimilate(walk(Normal(0.4)), CELLS).mean)


def test_limits_far_from_the_forecast_are_neither_set_aside_nor_counted_as_misses():
    result = assimilate(walk(Normal(0.4)), [1.0, *["<999"] * 25])
    assert (result.warnings, result.metrics["set_aside"].sum()) == ([], 0)
    np.testing.assert_allclose(result.metrics["forecast_coverage90"][1:], 0.9)
    np.testing.assert_allclose(result.metrics["forecast_crps"][1:], 0, atol=1e-9)


def test_a_limit_that_no_member_can_pass_is_reported():
    model = walk(Poisson(), observe_mean=lambda x, t: 0 * x)
    assert "No member could have given" in " ".join(assimilate(model, [0, ">3"]).warnings)


def test_a_check_ranks_a_censored_value_within_its_range_and_simulates_measured_ones():
    problem = checked_problem(checked_loop(walk(Normal(0.4))), 200, ["<50"] * 30)
    assert stats.kstest(run_replicate(problem, Replicate(200, 0)).columns["rank"][:, 0], "uniform").pvalue > 0.01
    simulated = run_replicate(problem, Replicate(200, 0, "simulated")).columns
    assert stats.kstest(simulated["rank"][:, 0], "uniform").pvalue > 0.01
    assert simulated["covered"].mean() > 0.7


def test_a_fit_of_a_decay_agrees_with_a_grid():
    cells, times = [">999", 610, 180, 95, "<50", 61, "<50", "<9999"], np.arange(8.0)
    model = Model(
        simulate=lambda times, rng, parameters: 1500 * np.exp(-parameters["k"] * times)[:, None],
        observation_noise=LogNormal("s"),
        parameter_priors={"k": stats.uniform(0.2, 2), "s": stats.uniform(0.1, 1)},
    )
    k, s = (axis.ravel() for axis in np.meshgrid(np.linspace(0.2, 2.2, 200), np.linspace(0.1, 1.1, 200)))
    terms = [likelihood_of(c, stats.lognorm(s, scale=1500 * np.exp(-k * t))) for c, t in zip(cells, times, strict=True)]
    masses = np.prod(terms, axis=0)
    fitted = fit(model, cells, times)
    assert fitted.converged
    for name, points in {"k": k, "s": s}.items():
        mean, sd = moments(masses / masses.sum(), points)
        assert [fitted.draws[name].mean(), fitted.draws[name].std()] == pytest.approx([mean, sd], abs=0.15 * sd)
    assert fitted.log_evidence == pytest.approx(np.log(masses.mean()), abs=0.1)
    assert not fitted.result.metrics["set_aside"].any()
    assert not [message for message in fitted.warnings if "far beyond" in message]
    legend = {line.get_label() for axes in fitted.result.plot().axes for line in axes.lines}
    assert {"data", "below this limit", "above this limit"} <= legend


def test_a_linear_model_gets_particles_whose_likelihood_is_that_of_a_grid():
    model = walk(Normal("s"), parameter_priors={"s": stats.norm()})
    probed = Probed(model, CELLS, np.arange(8.0))
    assert probed.estimator.method == "particles"
    assert special.logsumexp(probed.totals(np.tile([0.5, 0.4], (60, 1)))) - np.log(60) == pytest.approx(
        on_grid(CELLS, 0.4)[2], abs=0.15
    )


@pytest.mark.parametrize(
    ("changes", "filter", "cause"),
    [
        ({}, "etkf", "ETKF would take a limit for a measurement"),
        ({}, "enkf", "would take a limit"),
        ({}, "ccdm", "would take a limit"),
        ({"observation_noise": None, "observe": lambda x, t, rng: x}, "adaptive", "<0 of y1 at time 2. .* declare"),
        ({"observation_noise": Normal(1, correlation_time=2)}, "adaptive", "correlation_time needs"),
        ({"observation_noise": LogNormal(1)}, "adaptive", "<0 of y1 in row 2.* cannot come from LogNormal"),
        ({"observed_periods": [360]}, "adaptive", "an angle"),
    ],
)
def test_what_cannot_use_a_censored_value_says_why(changes, filter, cause):
    model = dataclasses.replace(walk(Normal(1)), **{"observe": None, "log_likelihood": None} | changes)
    with pytest.raises(InputError, match=cause):
        assimilate(model, [1, "<0"], filter=filter)


def test_an_input_cannot_be_censored():
    data = pd.DataFrame({"y": [1, 2], "sd": [0.1, "<0.1"]})
    with pytest.raises(InputError, match=r"<0.1 of sd .* is an input"):
        assimilate(walk(Normal("sd"), input_names=["sd"]), data)


def test_a_data_frames_column_of_marks_is_not_passed_over():
    model, data = (
        walk(Normal(1), state_names=["y"], observed_names=["y"]),
        pd.DataFrame({"y": [1, 0.5], "sign": [None, "<"]}),
    )
    with pytest.raises(InputError, match="sign seems to mark some values of y as censored"):
        assimilate(model, data)
    assert assimilate(model, data.assign(y=[1, "<0.5"])).status == "ok"
