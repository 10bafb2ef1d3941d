import gc
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.special import logsumexp, softmax

from ccdm_runner import InputError, condition
from ccdm_runner.diffusion.samplers import integrate_reverse
from ccdm_runner.diffusion.score import MixtureScore
from ccdm_runner.diffusion.update import diffusion_update

SAMPLERS = pytest.mark.parametrize("sampler", ["ode", "ode_mixture", "exact"])


def pairs(n=60, d=3, p=2):
    rng = np.random.default_rng(1)
    x = rng.standard_normal((n, d))
    return x, x[:, :1] + rng.standard_normal((n, p))


@pytest.mark.parametrize("variance", [25.0, 0.3, 1e-3, 1e-5])
def test_score_is_the_gradient_of_the_log_density(variance):
    rng = np.random.default_rng(0)
    centres, log_weights, points = rng.uniform(-1, 1, (40, 3)), rng.normal(0, 3, 40), rng.normal(0, 2, (9, 3))

    def log_density(x):
        return logsumexp(log_weights - ((x[:, None] - centres) ** 2).sum(axis=2) / (2 * variance), axis=1)

    gradient = np.transpose([(log_density(points + h) - log_density(points - h)) / 2e-6 for h in 1e-6 * np.eye(3)])
    np.testing.assert_allclose(
        variance * MixtureScore(centres, log_weights)(points, variance), variance * gradient, atol=2e-3
    )


@SAMPLERS
def test_samples_have_the_mixtures_moments_and_mode_weights(sampler):
    x = np.tile([-1.0, 1.0], 750)[:, None]
    weights = softmax(-((0.3 - x[:2, 0]) ** 2) / (2 * 0.8**2))
    samples = condition(x, x, [0.3], 0.1, 0.8, sampler, rng=0)
    mean = weights @ x[:2, 0]
    assert (samples > 0).mean() == pytest.approx(weights[1], abs=0.05)
    assert samples.mean() == pytest.approx(mean, abs=0.1)
    assert samples.var() == pytest.approx(1 + 0.1**2 - mean**2, abs=0.08)
    assert samples[samples > 0].std() == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize(("sampler", "mean"), [("ode", 1 - 2 / np.hypot(5, 2)), ("ode_mixture", 1), ("exact", 1)])
def test_the_papers_start_pulls_the_samples_towards_the_middle_of_the_range(sampler, mean):
    """For one kernel N(m, s²), the ODE takes a start z to m + (z - m) s / hypot(5, s). Here m = 1 and s = 2."""
    x = np.tile([-1.0, 1.0], 200)[:, None]
    rng = np.random.default_rng(0)
    samples = np.array([condition(x, x, [1.0], 2.0, 0.01, sampler, rng) for _ in range(25)])
    assert samples.mean() == pytest.approx(mean, abs=0.06)
    assert samples.std() == pytest.approx(2 * 5 / np.hypot(5, 2) if sampler == "ode" else 2, abs=0.05)


@SAMPLERS
@given(scale=st.floats(1e-6, 1e6), offset=st.floats(-1e3, 1e3))
def test_units_and_offsets_change_nothing(sampler, scale, offset):
    x, y = pairs()
    units = np.array([scale, 1, 1 / scale])
    moved = condition((x + offset) * units, (y - offset) * scale, [-offset * scale] * 2, 0.1, 0.5, sampler, rng=0)
    np.testing.assert_allclose(moved / units - offset, condition(x, y, [0, 0], 0.1, 0.5, sampler, rng=0), atol=0.02)


@given(st.permutations(range(60)))
def test_the_order_of_members_changes_nothing(order):
    x, y = pairs()
    np.testing.assert_allclose(
        condition(x[order], y[order], [0, 0], 0.1, 0.5, rng=0), condition(x, y, [0, 0], 0.1, 0.5, rng=0), atol=0.02
    )


@SAMPLERS
@pytest.mark.parametrize("sigma", [1e-200, 0.1, "auto"])
def test_constants_far_observations_and_few_members_stay_finite(sampler, sigma):
    x, y = pairs(n=4, p=9)
    x[:, 1], y[:, 0] = 7.0, 2.0
    samples = condition(x, y, np.full(9, 1e300), sigma, sigma, sampler, rng=0)
    assert np.isfinite(samples).all()
    assert (samples[:, 1] == 7).all()


def test_memory_is_far_below_one_n_by_n_matrix():
    x, _ = pairs(n=3000)
    tracemalloc.start()
    MixtureScore(x, np.zeros(3000))(x, 1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000**2 * 4 / 10


def test_a_wrong_shape_is_named():
    with pytest.raises(InputError, match=r"y_obs has shape \(3,\).*\(2,\)"):
        condition(*pairs(), [0, 0, 0])


def test_the_ode_leaves_nothing_for_the_garbage_collector():
    x, y = pairs(n=20, d=500)
    condition(x, y, [0, 0], rng=0)
    gc.disable()
    tracemalloc.start()
    try:
        for seed in range(3):
            condition(x, y, [0, 0], rng=seed)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert held < x.nbytes


def test_the_score_is_right_over_several_blocks_and_for_impossible_members():
    rng = np.random.default_rng(0)
    centres, points = rng.uniform(-1, 1, (3000, 2)), rng.normal(0, 3, (70, 2))
    log_weights = np.where(centres[:, 0] > 0.5, -np.inf, rng.normal(1e6, 1, 3000))
    shares = softmax(log_weights - ((points[:, None] - centres) ** 2).sum(axis=2) / 0.02, axis=1)
    score = MixtureScore(centres, log_weights)(points, 0.01)
    np.testing.assert_allclose(0.01 * score, shares @ centres - points, atol=1e-3)


def test_the_ode_of_one_gaussian_shrinks_each_point_by_the_ratio_of_the_deviations():
    start, variances = np.array([[-4.0, 0.5], [9.0, 2.0]]), []

    def score(points, variance):
        variances.append(variance)
        return (1 - points) / variance

    samples, steps, nfev = integrate_reverse(score, start, 0.3)
    np.testing.assert_allclose(samples, 1 + (start - 1) * 0.3 / np.hypot(5, 0.3), atol=1e-4)
    assert nfev == len(variances)

    def velocity(t, x):
        return -25 * t * (1 - x) / (25 * t**2 + 0.3**2)

    assert steps == len(solve_ivp(velocity, (1, 0), start.ravel(), rtol=1e-5, atol=1e-5).t) - 1


def effective_size_of_kernel(y, y_obs, sigma_y):
    # Mapping a range to [-1, 1] makes its half-width the unit.
    weights = softmax(stats.norm(y, sigma_y * np.ptp(y, axis=0) / 2).logpdf(y_obs).sum(axis=1))
    return 1 / np.sum(weights**2)


@pytest.mark.parametrize(("n", "size"), [(10, 6.5), (400, 108)])
def test_automatic_bandwidths_follow_the_manual(n, size):
    x, y = pairs(n)
    y_obs = np.array([0.7, -0.2])
    details = diffusion_update(x, y, y_obs, "auto", "auto", "exact", np.random.default_rng(0)).details
    assert details["ess"] == pytest.approx(effective_size_of_kernel(y, y_obs, details["sigma_y"]))
    assert size <= details["ess"] < 1.02 * size
    assert details["sigma_x"] == pytest.approx(0.55 * 3 / 5 / np.cbrt(details["ess"]))


def test_a_missing_component_is_as_if_it_had_never_been_measured():
    x, y = pairs()
    np.testing.assert_array_equal(condition(x, y, [np.nan, 0.4], rng=0), condition(x, y[:, 1], 0.4, rng=0))


def test_the_score_tells_close_centres_apart_far_from_the_origin():
    rng = np.random.default_rng(0)
    centres, points = np.vstack([np.zeros(3), rng.normal(30, 1e-3, (20, 3))]), rng.normal(30, 1e-3, (9, 3))
    shares = softmax(-((points[:, None] - centres) ** 2).sum(axis=2) / 2e-6, axis=1)
    score = MixtureScore(centres, np.zeros(21))(points, 1e-6)
    np.testing.assert_allclose(1e-6 * score, shares @ centres - points, atol=1e-8)


def test_one_infinite_component_is_refused():
    with pytest.raises(InputError, match="y_obs holds an infinite value"):
        condition(*pairs(), [0, np.inf])
