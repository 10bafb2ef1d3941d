"""fit, against closed forms and grids."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from ccdm_runner import InputError, Model, ModelError, assimilate, fit
from ccdm_runner.filters import Adaptive

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

DATA = np.array([2.1, 3.9, 2.4, 3.6])
GRID = np.linspace(-4.5, 4.5, 400)


def level(priors=None, **changes):
    model = Model(
        initial=lambda n, rng, parameters: np.full((n, 1), parameters["level"]),
        step=lambda x, t0, t1, rng: x,
        observe=lambda x, t, rng, parameters: x + rng.normal(0, parameters.get("noise", 1), x.shape),
        parameter_priors={"level": stats.norm(0, 3)} | (priors or {}),
    )
    return dataclasses.replace(model, **changes)


def assert_matches_grid(fitted, name, prior, log_likelihood):
    values = prior.ppf(special.ndtr(GRID))
    logs = special.log_softmax(-(GRID**2) / 2) + [log_likelihood(value) for value in values]
    mean = special.softmax(logs) @ values
    sd = np.sqrt(special.softmax(logs) @ (values - mean) ** 2)
    assert fitted.converged
    assert fitted.parameters.loc[name, "mean"] == pytest.approx(mean, abs=0.25 * sd)
    assert fitted.draws[name].std() == pytest.approx(sd, rel=0.2)
    assert fitted.log_evidence == pytest.approx(special.logsumexp(logs), abs=0.2)


def test_a_level_with_a_fill_value_and_a_parameter_that_does_nothing():
    fitted = fit(level({"idle": stats.expon()}), [*DATA, -999], forecast=1)
    assert_matches_grid(fitted, "level", stats.norm(0, 3), lambda value: stats.norm.logpdf(DATA, value).sum())
    assert fitted.method == "one member"
    assert fitted.result.forecast.sd[0, 0] == pytest.approx((4 + 1 / 9) ** -0.5, rel=0.2)
    assert [message.split(":")[0][:32] for message in fitted.warnings] == [
        "The data leave idle at its prior",
        "1 observed value(s) far beyond t",
    ]
    assert fitted.to_arviz().posterior["level"].shape == (1, round(fitted.effective_draws))


def test_arviz_gets_parameters_with_the_names_of_its_dimensions():
    model = level({"draw": stats.uniform(10, 1), "draw_": stats.uniform(20, 1), "chain": stats.uniform(30, 1)})
    data = fit(model, pd.DataFrame({"draw": DATA}), runs=50).to_arviz()
    assert [int(data.posterior[name].mean()) for name in ("draw__", "draw_", "chain_")] == [10, 20, 30]
    assert data.observed_data["draw"].values.tolist() == DATA.tolist()


@pytest.mark.parametrize(
    ("given", "classic"),
    [
        (lambda: stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (lambda: stats.Binomial(n=9, p=0.3), stats.binom(9, 0.3)),
        (lambda: stats.rv_histogram(([3, 3], [0, 1, 2]), density=False), stats.uniform(0, 2)),
    ],
)
def test_every_kind_of_scipy_distribution_is_a_prior(given, classic):
    found, expected = (fit(level({"level": prior}), DATA, runs=50) for prior in (given(), classic))
    # Their quantiles differ in the last digit, which can send a search another way.
    pd.testing.assert_frame_equal(found.parameters, expected.parameters, rtol=0.02, atol=0.01)
    outlines = [replace(fitted, draws=found.draws).plot_posterior().axes[0].lines[0] for fitted in (found, expected)]
    assert outlines[0].get_xydata() == pytest.approx(outlines[1].get_xydata())


def test_a_process_noise_and_the_smoothed_states():
    prior, steps = stats.lognorm(0.7), np.arange(1, 5)
    model = Model(
        lambda n, rng: np.zeros((n, 1)),
        lambda x, t0, t1, rng, parameters: x + rng.normal(0, parameters["drift"], x.shape),
        lambda x, t, rng: x + rng.normal(size=x.shape),
        t0=0,
        parameter_priors={"drift": prior},
    )
    fitted, walk = fit(model, DATA, smooth=True), np.minimum.outer(steps, steps)
    assert_matches_grid(
        fitted, "drift", prior, lambda value: stats.multivariate_normal(cov=value**2 * walk + np.eye(4)).logpdf(DATA)
    )
    means = [value**2 * walk @ np.linalg.solve(value**2 * walk + np.eye(4), DATA) for value in fitted.draws["drift"]]
    assert fitted.result.smoothed.mean[:, 0] == pytest.approx(np.mean(means, axis=0), abs=0.2)


def test_small_counts_do_not_favour_a_rate_of_nothing():
    prior, counts = stats.lognorm(3), [0, 1, 0, 2]
    fitted = fit(level({"level": prior}, observe=lambda x, t, rng: rng.poisson(x)), counts)
    assert_matches_grid(fitted, "level", prior, lambda rate: stats.poisson.logpmf(counts, rate).sum())


def test_a_likelihood_that_drops_the_noises_term_is_not_believed():
    def careless(x, y, t, parameters):
        return -0.5 * ((y[0] - x[:, 0]) / parameters["noise"]) ** 2

    prior = stats.lognorm(0.5)
    fitted = fit(level({"noise": prior}, log_likelihood=careless), DATA, parameters={"level": 3})
    assert_matches_grid(fitted, "noise", prior, lambda noise: stats.norm.logpdf(DATA, 3, noise).sum())
    assert list(fitted.draws) == ["noise"]
    assert "log_likelihood is not the density" in fitted.warnings[0]


def test_failures_count_as_impossible_and_an_edge_is_named():
    def step(x, t0, t1, rng):
        if x[0, 0] < 0:
            raise ValueError("negative level")
        return x

    prior = stats.uniform(-3, 5.5)
    fitted = fit(level({"level": prior}, step=step), DATA)
    assert_matches_grid(fitted, "level", prior, lambda value: stats.norm.logpdf(DATA, value).sum())
    assert fitted.failed_runs > 20
    assert "negative level" in fitted.warnings[0]
    assert "level presses against the upper edge of its prior, 2.5" in fitted.warnings[1]


def test_inputs_reach_the_model_and_an_executor_changes_nothing():
    model = level(input_names=["gain"], step=lambda x, t0, t1, rng, inputs: x * inputs["gain"].at(t1))
    table = pd.DataFrame({"y": DATA, "gain": [1, 2, 0.5, 2]})
    with ThreadPoolExecutor(2) as executor:
        alone, shared = (fit(model, table, runs=200, executor=choice) for choice in (None, executor))
    assert alone.draws.equals(shared.draws)
    assert alone.result.mean[1] == pytest.approx(2 * alone.result.mean[0])
    assert not alone.converged and alone.status == "approximate" and alone.runs <= 200
    assert "The fit is approximate" in alone.warnings[0] and "fresh runs" in alone.warnings[0]


@pytest.mark.parametrize("call", [assimilate, fit])
def test_a_large_field_is_run_if_it_has_coordinates(call):
    class Began(BaseException):
        pass

    def step(x, t0, t1, rng):
        raise Began

    places, rows = np.arange(100_000.0)[:, None], np.zeros((1, 100_000))
    field = level(initial=lambda n, rng, parameters: np.zeros((n, len(places))), step=step, t0=0)
    with pytest.raises(InputError, match="give the model state_coordinates"):
        call(field, rows, n=10, screen=False)
    with pytest.raises(Began):
        call(
            dataclasses.replace(field, state_coordinates=places, observed_coordinates=places), rows, n=10, screen=False
        )


@pytest.mark.parametrize("filter", [None, "adaptive", Adaptive(widen=True)])
def test_a_fit_never_widens(filter):
    """The data run away from a model that has almost no noise. A widened filter follows them, and Kalman's does not."""
    stiff = Model(
        initial=lambda n, rng: rng.normal(0, 0.1, (n, 1)),
        step=lambda x, t0, t1, rng: x,
        observe=lambda x, t, rng, parameters: rng.normal(x, parameters["noise"]),
        parameter_priors={"noise": stats.uniform(1, 1e-9)},
    )
    data = np.full(12, 6.0)
    assert assimilate(stiff, data, n=50).mean[-1, 0] > 3
    fitted = fit(stiff, data, runs=50, n=50, filter=filter)
    assert fitted.result.mean[-1, 0] == pytest.approx(data.sum() / (100 + 12), abs=0.3)
    if filter:
        exact = stats.multivariate_normal(cov=0.01 + np.eye(12)).logpdf(data)
        assert fitted.log_evidence == pytest.approx(exact, rel=0.1)


def test_a_state_that_is_known_exactly_is_no_collapse():
    assert fit(level({"noise": stats.lognorm(1)}), DATA, parameters={"level": 0}).warnings == []


def test_a_model_that_always_fails_gives_its_cause():
    with pytest.raises(ModelError, match="ZeroDivisionError"):
        fit(level(step=lambda x, t0, t1, rng: 1 / 0), DATA, runs=50, n=2)


@pytest.mark.parametrize(
    ("priors", "options", "cause"),
    [
        ({"level": 3.0}, {}, "not a distribution"),
        ({}, {"parameters": {"lvel": 1}}, "lvel is not known"),
        ({"field": stats.norm(np.zeros(10_000))}, {}, "at most 10000"),
        ({}, {"runs": 3}, "runs"),
    ],
)
def test_bad_arguments_are_refused(priors, options, cause):
    with pytest.raises(InputError, match=cause):
        fit(level(priors), DATA, **options)
