"""EnSF and EnFF against closed forms, and their gradient against the analytic one."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import softmax

from ccdm_runner import InputError, Model
from ccdm_runner.diffusion.score import kernel_means
from ccdm_runner.filters import EnFF, EnSF
from ccdm_runner.filters.gradient import LikelihoodGradient
from ccdm_runner.loop.cycle import Loop


def observation_of(mean, noise, row, members, **declared):
    samplers = lambda n, rng: members, lambda x, t0, t1, rng: x, lambda x, t, rng: mean(x, t)
    model = Model(*samplers, observe_mean=mean, noise_covariance=noise, **declared)
    loop = Loop(model, EnSF(), seed=0)
    return loop.observation(0.0, row, np.empty((0, len(row))), loop.domain(members, {}))


def design_of(kind, d):
    """The matrix inside the sine that is observed, and the model's declarations."""
    rng, one = np.random.default_rng(0), np.eye(d)
    ring = {"state_coordinates": np.arange(d), "coordinate_periods": [d]}
    stencil = one + 0.5 * np.roll(one, 1, axis=1) - 0.3 * np.roll(one, -1, axis=1)
    sites = rng.permutation(d)[: d // 2]
    if kind == "offset":
        stencil[:, 0] = 0.7
        ring["state_coordinates"] = np.append(np.nan, np.arange(1, d))
    if kind == "one far state":
        stencil[sites[0], (sites[0] + d // 2) % d] = 1e-3
    if kind == "no coordinates":
        return stencil, {}
    return (one if kind == "pointwise" else stencil)[sites], ring | {"observed_coordinates": sites}


@pytest.mark.parametrize(
    ("kind", "most_calls"),
    [("pointwise", 2), ("stencil", 9), ("offset", 10), ("no coordinates", 9), ("one far state", 201)],
)
def test_the_gradient_is_the_analytic_one_in_few_calls(kind, most_calls):
    (design, declared), rng, calls = design_of(kind, 200), np.random.default_rng(1), []
    p = len(design)
    noise = 0.5 ** np.abs(np.subtract.outer(range(p), range(p))) * np.outer(*[rng.uniform(0.5, 2, p)] * 2)
    x, row = rng.normal(size=(3, 200)), rng.normal(size=p)
    row[3] = np.nan

    def mean(x, t):
        calls.append(len(x))
        return np.sin(x @ design.T)

    gradient = LikelihoodGradient(observation_of(mean, noise, row, x, **declared), x, rng)
    calls.clear()
    found = gradient(x)
    kept = ~np.isnan(row)
    inner = x @ design[kept].T
    pull = np.linalg.solve(noise[kept][:, kept], (row[kept] - np.sin(inner)).T).T
    np.testing.assert_allclose(found, pull * np.cos(inner) @ design[kept], atol=2e-4)
    assert len(calls) <= most_calls


def test_an_integer_state_has_no_gradient_even_where_a_step_changes_its_rounding():
    x = np.array([[0.5 - 1e-9, 0.5]])
    observation = observation_of(lambda x, t: x, 1.0, np.full(2, 2.0), x, integer_states=["x1"])
    np.testing.assert_allclose(LikelihoodGradient(observation, x, np.random.default_rng(0))(x), [[0, 1.5]])


def test_ensf_has_the_moments_of_its_linear_reverse_equation():
    forecast, value, variance, epsilon_alpha, epsilon_beta = 2.0, -1.0, 0.5, 0.3, 0.2

    def backwards(t, moments):
        alpha, beta_squared = 1 - (1 - epsilon_alpha) * t, epsilon_beta + (1 - epsilon_beta) * t
        drift = (epsilon_alpha - 1) / alpha
        squared = 1 - epsilon_beta - 2 * drift * beta_squared
        rate = drift + squared * (1 / beta_squared + (1 - t) / variance)
        source = squared * (alpha * forecast / beta_squared + (1 - t) * value / variance)
        return rate * moments[0] - source, 2 * rate * moments[1] - squared

    expected = solve_ivp(backwards, (1, 0), [0, 1], rtol=1e-8).y[:, -1]
    members = np.full((20_000, 1), forecast)
    observation = observation_of(lambda x, t: x, variance, np.array([value]), members)
    result = EnSF(epsilon_alpha, epsilon_beta).update(members, observation, {}, np.random.default_rng(0)).members
    np.testing.assert_allclose([result.mean(), result.var()], expected, rtol=0.03)


@pytest.mark.parametrize("guidance", [0.0, 0.07])
def test_enff_relaxes_each_forecast_toward_the_observation(guidance):
    rng = np.random.default_rng(0)
    last = 100.0 * np.arange(5)[:, None] + rng.normal(size=(5, 3))
    members, row, memory = last + rng.normal(size=last.shape), rng.normal(size=3), {"last_analysis": last}
    observation = observation_of(lambda x, t: x, 4.0, row, members)
    # The members stay nearest their own paths, so each predicted end decays toward the row by Euler's steps.
    result = EnFF(1e-6, guidance).update(members, observation, memory, rng).members
    np.testing.assert_allclose(result, row + (members - row) * (1 - guidance / 4 / 10) ** 10, atol=1e-4)
    np.testing.assert_array_equal(memory["last_analysis"], result)


@pytest.mark.parametrize("variance", [1e-6, 2.0])
def test_enffs_velocity_is_the_kernel_weighted_mean(variance):
    points, centres, values = np.random.default_rng(0).normal(size=(3, 70, 4))
    weights = softmax(-((points[:, None] - centres) ** 2).sum(axis=2) / (2 * variance), axis=1)
    np.testing.assert_allclose(kernel_means(points + 1e6, centres + 1e6, variance, values), weights @ values, atol=1e-4)


@pytest.mark.parametrize("name", ["ensf", "enff"])
def test_the_defaults_track_the_score_filters_own_experiment(command, tmp_path, name):
    assert (
        command(f"ccdm-run experiment=l96_ensf d=20 N=10 K=50 burn_in=40 filter={name} plots=false out=o").status == 0
    )
    assert np.genfromtxt(tmp_path / "o/summary.csv", delimiter=",", names=True)["rmse"] < 0.3


@pytest.mark.parametrize(
    ("kind", "key", "value"),
    [(EnSF, "epsilon_alpha", 0), (EnSF, "epsilon_beta", 2), (EnFF, "sigma", 0), (EnFF, "steps", 0)],
)
def test_a_bad_setting_is_named(kind, key, value):
    with pytest.raises(InputError, match=rf"filter\.{key}={value} is not allowed"):
        kind(**{key: value})
