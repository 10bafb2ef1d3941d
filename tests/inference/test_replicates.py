"""Several measurements at one time, against the Gaussian algebra of their means, and a grid."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ccdm_runner import InputError, Model, assimilate, fit, read_observations
from ccdm_runner.noise import Normal
from tests.fitting.test_likelihood import Probed, noisy

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
SDS = np.array([0.5, 1.5])
PAIRS = "t,a,b\n1,1.2,0.1\n0,2.0,1.0\n0,1.0,\n1,0.4,2.0\n1,,3.1\n2,0.3,1.0\n"


def replicated(text):
    Path("data.csv").write_text(text)
    return read_observations("data.csv", replicates=True)


def walk(d, **measurement):
    def step(x, t0, t1, rng):
        return x + rng.normal(0, 0.6, x.shape)

    return Model(lambda n, rng: rng.normal(1, 1, (n, d)), step, state_names=["a", "b"][:d], **measurement)


def kalman(data, sds):
    """The last mean and deviation of `walk`, which takes each value on its own."""
    mean, variance = np.ones(len(sds)), np.ones(len(sds)) - 0.36
    for _, rows in data.groupby(level=0):
        variance = variance + 0.36
        for row in rows.to_numpy():
            gain = np.where(np.isnan(row), 0, variance / (variance + sds**2))
            mean, variance = mean + gain * np.nan_to_num(row - mean), (1 - gain) * variance
    return mean, np.sqrt(variance)


def observe(x, t, rng):
    x += SDS * rng.standard_normal(x.shape)
    return x


NAMES = {"observed_names": ["a", "b"]}
MEASUREMENTS = {
    "observe": ({"observe": observe}, "adaptive"),
    "log_likelihood": (
        {"observe": observe, "log_likelihood": lambda x, y, t: -0.5 * (((y - x) / SDS) ** 2).sum(axis=1)},
        "sir",
    ),
    "variances": ({"noise_covariance": SDS**2, **NAMES}, "etkf"),
    "matrix by time": ({"noise_covariance": lambda t: np.diag(SDS**2), "observe_mean": lambda x, t: x}, "adaptive"),
    "noise by name": ({"observation_noise": {"a": Normal(0.5), "b": Normal(1.5)}}, "adaptive"),
    "array of deviations": (
        {"observation_noise": Normal("sd"), "parameter_priors": {"sd": stats.lognorm(1, scale=SDS)}, **NAMES},
        "etkf",
    ),
    "distance": ({"noise_covariance": SDS**2, "distance": lambda i, j: 1e3 * (i != j), **NAMES}, "letkf"),
}


@pytest.mark.parametrize(("measurement", "filter"), MEASUREMENTS.values(), ids=MEASUREMENTS)
def test_every_replicate_counts_once(measurement, filter):
    data = replicated(PAIRS)
    result = assimilate(walk(2, **measurement), data, filter=filter, n=200 if filter == "letkf" else 4000)
    assert result.times.tolist() == [0, 1, 2]
    atol = 0.15 if filter == "letkf" else 0.05
    np.testing.assert_allclose([result.mean[-1], result.sd[-1]], kalman(data, SDS), atol=atol)


def test_a_fit_of_series_with_different_counts_and_a_censored_replicate_agrees_with_a_grid():
    rows = [("A", 1, 2.1), ("A", 1, 1.6), ("A", 1, "<1.5"), ("A", 2, 0.9), ("B", 1, 2.4), ("B", 3, 0.2), ("B", 3, 0.6)]
    data = pd.DataFrame(rows, columns=["pot", "t", "y"])
    data.attrs["ccdm_replicates"] = True
    model = Model(
        lambda n, rng: np.full((n, 1), 4.0),
        lambda x, t0, t1, rng, parameters: x * np.exp(-parameters["k"] * (t1 - t0)),
        t0=0,
        observation_noise=Normal(0.3),
        parameter_priors={"k": stats.uniform(0, 2)},
    )
    k = np.linspace(0, 2, 2001)
    at = {time: stats.norm(4 * np.exp(-k * time), 0.3) for time in (1, 2, 3)}
    masses = np.prod([at[t].cdf(1.5) if y == "<1.5" else at[t].pdf(y) for _, t, y in rows], axis=0)
    mean = np.average(k, weights=masses)
    sd = np.sqrt(np.average((k - mean) ** 2, weights=masses))
    fitted = fit(model, data, by="pot")
    assert [fitted.draws["k"].mean(), fitted.draws["k"].std()] == pytest.approx([mean, sd], abs=0.15 * sd)
    assert fitted.log_evidence == pytest.approx(np.log(masses.mean()), abs=0.1)


def test_a_linear_models_likelihood_is_exact():
    data = replicated("t,y\n0,2.0\n0,1.0\n1,0.4\n2,0.3\n2,0.1\n2,0.9\n")
    probed = Probed(walk(1, observe=noisy), data, None)
    times = data.index.to_numpy()
    exact = stats.multivariate_normal(np.ones(6), 1 + 0.36 * np.minimum.outer(times, times) + 0.16 * np.eye(6))
    assert probed.estimator.method == "kalman"
    assert probed.totals(np.array([[0.5, 0.4]])) == pytest.approx(exact.logpdf(data["y"]))


def test_replicates_share_their_inputs_and_their_panel():
    model = walk(1, observation_noise=Normal("sd"), input_names=["sd"])
    data = replicated("t,a,sd\n0,2.0,0.5\n0,1.0,0.5\n1,0.4,0.5\n")
    result = assimilate(model, data, n=4000)
    np.testing.assert_allclose([result.mean[-1], result.sd[-1]], kalman(data[["a"]], SDS[:1]), atol=0.05)
    (points,) = [line for axes in result.plot().axes for line in axes.lines if line.get_label() == "data"]
    assert sorted(points.get_ydata()) == [0.4, 1, 2]
    with pytest.raises(InputError, match=r"sd is both 0.5 and 0.7 at time 0"):
        assimilate(model, replicated("t,a,sd\n0,2.0,0.5\n0,1.0,0.7\n"))


def test_an_observe_that_takes_inputs_is_repeated_too():
    def observe(x, t, rng, inputs):
        return x + inputs["sd"].at(t) * rng.standard_normal(x.shape)

    data = replicated("t,a,sd\n0,2.0,0.5\n0,1.0,0.5\n1,,\n2,0.4,0.5\n")
    result = assimilate(walk(1, observe=observe, input_names=["sd"]), data, n=4000)
    np.testing.assert_allclose([result.mean[-1], result.sd[-1]], kalman(data[["a"]], SDS[:1]), atol=0.05)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (walk(2, observation_noise=Normal(1, correlation_time=2), **NAMES), "Replicates have independent errors"),
        (walk(1, noise_covariance=1), r"2 observed column\(s\) \(a, b\), but the model's observe returns 1"),
    ],
)
def test_refusals(model, cause):
    with pytest.raises(InputError, match=cause):
        assimilate(model, replicated(PAIRS))
