"""A fit's states and forecasts, by each way to its likelihood, against Gaussian conditioning."""

import numpy as np
import pytest
from scipy import stats

from ccdm_runner import Model, fit

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

DATA = np.array([0.9, np.nan, 3.4, 3.7])
TIMES = np.arange(1.0, 7)


def model_with(noise):
    def step(x, t0, t1, rng, parameters):
        return x + parameters["drift"] + noise(rng, x.shape)

    return Model(
        lambda n, rng: np.zeros((n, 1)),
        step,
        lambda x, t, rng: rng.normal(x, 0.5),
        t0=0,
        parameter_priors={"drift": stats.norm()},
    )


def conditioned(variance):
    """The means and deviations of the last row's state and of the two after it."""
    states, known = np.outer(TIMES, TIMES) + variance * np.minimum.outer(TIMES, TIMES), np.flatnonzero(~np.isnan(DATA))
    gain = np.linalg.solve(states[np.ix_(known, known)] + np.eye(3) / 4, states[known]).T
    return (gain @ DATA[known])[3:], np.sqrt(np.diagonal(states - gain @ states[known]))[3:]


@pytest.mark.parametrize(
    ("noise", "variance", "method"),
    [
        (lambda rng, shape: 0, 0, "one member"),
        (lambda rng, shape: rng.normal(0, 0.5, shape), 0.25, "Kalman"),
        (lambda rng, shape: stats.norm.ppf(rng.random(shape)) / 2, 0.25, "particle"),
    ],
)
def test_the_last_state_and_the_forecast(noise, variance, method):
    fitted, (means, deviations) = fit(model_with(noise), DATA, forecast=2), conditioned(variance)
    result, future = fitted.result, fitted.result.forecast
    assert method in fitted.method
    assert (np.abs([result.mean[-1, 0], *future.mean[:, 0]] - means) < 0.15 * deviations).all()
    assert [result.sd[-1, 0], *future.sd[:, 0]] == pytest.approx(deviations, rel=0.12)


def test_a_dear_simulator_is_not_run_again_for_the_states():
    calls = []

    def simulate(times, rng, parameters):
        calls.append(parameters["drift"])
        return parameters["drift"] * times

    fitted = fit(
        Model(simulate=simulate, noise_covariance=0.25, parameter_priors={"drift": stats.norm()}), DATA, runs=100
    )
    assert fitted.result.mean[-1, 0] == pytest.approx(4 * fitted.parameters["mean"].item(), rel=0.02)
    # The model is also tried before the fit, and audited after it.
    assert len(calls) <= fitted.runs + 5


def test_paths_too_long_to_keep_are_run_again_within_the_budget():
    calls = []

    def simulate(times, rng, parameters):
        calls.append(parameters["drift"])
        return parameters["drift"] * np.outer(times, np.ones(1100))

    priors = {"drift": stats.norm()}
    model = Model(simulate=simulate, observe_mean=lambda x, t: x[:, 0], noise_covariance=0.25, parameter_priors=priors)
    fitted = fit(model, DATA, runs=100)
    assert fitted.result.mean[-1, -1] == pytest.approx(4 * fitted.parameters["mean"].item(), rel=0.05)
    assert fitted.runs == 100 and len(calls) <= 105


def test_a_fit_that_misses_its_data_blames_the_model_and_not_the_number_of_members():
    fitted = fit(model_with(lambda rng, shape: 0), np.repeat([3.0, -3.0], 15), progress=False)
    assert fitted.warnings[-1].startswith("The model does not fit the data")
    assert not any("raise N" in message or "lost track" in message for message in fitted.warnings)
