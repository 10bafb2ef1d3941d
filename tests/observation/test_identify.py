"""What is learned of a likelihood from draws, against the densities of `scipy.stats`."""

import numpy as np
import pytest
from scipy import stats

from ccdm_runner import Model, assimilate
from ccdm_runner.model.domain import Domain
from ccdm_runner.observation.drawn import Drawn
from ccdm_runner.observation.identify import identify
from ccdm_runner.observation.kernel_likelihood import kernel_log_likelihood
from ccdm_runner.observation.known_noise import KnownNoise
from ccdm_runner.observation.noise_density import NoiseDensity
from ccdm_runner.observation.normal_scores import normal_score_misfit
from ccdm_runner.observation.row import Observation
from ccdm_runner.observation.sampler import NoiseRecord, Sampler

UNRESTRICTED = Domain(None, None, np.empty(0, int))
MEMBERS = np.random.default_rng(0).normal(0, 0.7, (300, 2))
CORRELATED = stats.multivariate_normal(cov=[[1, 1.2], [1.2, 4]])


def observation_of(observe, row, seed=1):
    model = Model(lambda n, rng: MEMBERS[:n], lambda x, *_: x, observe)
    return Observation(model, 0, np.array(row), observe(MEMBERS, 0, np.random.default_rng(seed)), {}, UNRESTRICTED)


def identified(observe, row, memory=None, seed=1, recognises=False):
    record, observation = NoiseRecord({} if memory is None else memory), observation_of(observe, row, seed)
    observation.may_recognise_noise = recognises
    return identify(Sampler(MEMBERS, observation, record, np.random.default_rng(seed + 1)))


def assert_same_density(found, exact, tolerance):
    """The evidence, and the posterior's weights in total variation."""
    found, exact = np.exp(found), np.exp(exact)
    assert found.mean() == pytest.approx(exact.mean(), rel=2 * tolerance)
    assert np.abs(found / found.sum() - exact / exact.sum()).sum() / 2 < tolerance


def test_correlated_noise_on_a_curved_function_is_found():
    noise = identified(lambda x, t, rng: x**3 + CORRELATED.rvs(len(x), rng), [0.5, -1]).gaussian_form()
    for x in MEMBERS, MEMBERS + 0.3:
        assert_same_density(noise.log_likelihood(x), CORRELATED.logpdf([0.5, -1] - x**3), 0.05)


def test_lognormal_noise_is_found_beside_normal_noise():
    def observe(x, t, rng):
        return np.column_stack([rng.lognormal(x[:, 0], 0.4), rng.normal(x[:, 1], 0.5)])

    exact = stats.lognorm.logpdf(2.5, 0.4, scale=np.exp(MEMBERS[:, 0])) + stats.norm.logpdf(-0.2, MEMBERS[:, 1], 0.5)
    assert_same_density(identified(observe, [2.5, -0.2]).gaussian_form().log_likelihood(MEMBERS), exact, 0.05)


@pytest.mark.parametrize("row", [[0.5, -1], [np.nan, -1]])
def test_noise_that_stays_the_same_takes_two_calls_a_row_and_is_known_ever_better(row):
    def observe(x, t, rng):
        return x**3 + CORRELATED.rvs(len(x), rng)

    memory = {}
    for seed in range(0, 600, 2):
        identified(observe, [0.5, -1], memory, seed)
    found = identified(observe, row, memory, seed=1000)
    assert found.sampler.observation.draws == 3 * len(MEMBERS)
    exact = stats.norm.logpdf(-1, MEMBERS[:, 1] ** 3, 2) if np.isnan(row[0]) else CORRELATED.logpdf(row - MEMBERS**3)
    assert_same_density(found.forecast_log_likelihood(), exact, 0.006)


@pytest.mark.parametrize("deviation", [0.525, 2.0])
def test_a_change_of_the_noise_is_seen_in_its_first_row(deviation):
    memory = {}
    for seed in 0, 2:
        identified(lambda x, t, rng: rng.normal(x[:, :1], 0.5), [0.3], memory, seed)
    found = identified(lambda x, t, rng: rng.normal(x[:, :1], deviation), [0.3], memory, seed=4)
    assert found.log_peak == pytest.approx(stats.norm.logpdf(0, 0, deviation), abs=0.03)


def test_noise_whose_size_the_state_sets_is_found_and_is_not_additive():
    found = identified(lambda x, t, rng: rng.normal(x[:, :1], np.exp(x[:, 1:])), [0.8])
    assert found.gaussian_form() is None
    for x in MEMBERS, MEMBERS + 0.3:
        assert_same_density(found.log_likelihood(x), stats.norm.logpdf(0.8, x[:, 0], np.exp(x[:, 1])), 0.05)


LAWS = {
    "counts": (lambda x: stats.poisson(3 * np.exp(x)), 4.0),
    "yes or no": (lambda x: stats.bernoulli(stats.norm.cdf(x)), 1.0),
    "heavy tails": (lambda x: stats.t(3, x, 0.5), 0.6),
    "skewed": (lambda x: stats.gumbel_r(x, 0.5), 0.3),
}


@pytest.mark.parametrize("name", LAWS)
def test_other_noise_is_not_taken_for_gaussian(name):
    law, value = LAWS[name]
    found = identified(lambda x, t, rng: law(x[:, :1]).rvs((len(x), 1), rng) * 1.0, [value])
    assert found.gaussian_form() is None
    if name in ("heavy tails", "skewed"):
        exact = law(MEMBERS[:, 0]).logpdf(value)
        likely = exact > exact.max() - 3
        assert np.abs(found.log_likelihood(MEMBERS) - exact)[likely].mean() < 0.12
    else:
        assert isinstance(found, Drawn)


@pytest.mark.parametrize("name", ["counts", "yes or no", "heavy tails"])
def test_recognised_noise_has_its_exact_density(name):
    law, value = LAWS[name]
    found = identified(lambda x, t, rng: law(x[:, :1]).rvs((len(x), 1), rng) * 1.0, [value], recognises=True)
    for x in MEMBERS, MEMBERS + 0.3:
        exact = law(x[:, 0]).logpdf(value) if name == "heavy tails" else law(x[:, 0]).logpmf(value)
        assert found.log_likelihood(x) == pytest.approx(exact)


def test_recognised_normal_and_lognormal_noise_has_an_exact_gaussian_form():
    def observe(x, t, rng):
        second = rng.normal(x[:, 1], 0.5)
        return np.column_stack([rng.lognormal(x[:, 0], 0.4), second])

    found, x = identified(observe, [2.5, -0.2], recognises=True).gaussian_form(), MEMBERS + 0.3
    exact = stats.lognorm.logpdf(2.5, 0.4, scale=np.exp(x[:, 0])) + stats.norm.logpdf(-0.2, x[:, 1], 0.5)
    assert found.log_likelihood(x) == pytest.approx(exact)


def test_a_filter_drops_recognised_noise_that_real_draws_contradict():
    def observe(x, t, rng):
        errors = rng.standard_normal((len(x), 1))
        # The scripted draws are 0, ±8 and one of over 0.5, and so all miss this dead band.
        return x[:, :1] + np.where(abs(errors) < 0.4, 0.0, errors)

    memory = {}
    assert not isinstance(identified(observe, [0.7], memory, recognises=True), KnownNoise)
    assert NoiseRecord(memory).recognition_is_contradicted


@pytest.mark.parametrize(
    "law",
    [
        stats.multivariate_t([1, -2], [[4, 1.2], [1.2, 1]], df=4),
        stats.multivariate_normal([0, 5], [[1, -0.9], [-0.9, 1]]),
    ],
    ids=["student", "normal"],
)
def test_the_density_of_dependent_noise_is_found_from_its_draws(law):
    rng = np.random.default_rng(0)
    density, values = NoiseDensity(law.rvs(5000, rng)), law.rvs(300, rng)
    assert np.median(np.abs(density.log_density(values) - law.logpdf(values))) < 0.1


def test_a_value_that_bounded_noise_cannot_give_is_warned_of_from_samples_alone():
    model = Model(
        lambda n, rng: rng.normal(size=(n, 1)),
        lambda x, t0, t1, rng: rng.normal(0.9 * x, 0.4),
        lambda x, t, rng: x + rng.uniform(-0.5, 0.5, x.shape),
    )
    with pytest.warns(RuntimeWarning, match="No member could have given the observation at time 6"):
        assimilate(model, [0, 0.1, 0, 0.2, 0, 2.6])


@pytest.mark.parametrize("name", LAWS)
def test_the_kernel_estimate_tends_to_the_density(name):
    law, value = LAWS[name]
    frozen = law(MEMBERS[:50, 0])
    repeats = frozen.rvs((2000, 50), np.random.default_rng(3))[:, :, None] * 1.0
    exact = frozen.logpmf(value) if hasattr(frozen, "logpmf") else frozen.logpdf(value)
    assert_same_density(kernel_log_likelihood(repeats, np.array([value])), exact, 0.05)


@pytest.mark.parametrize("value", [0.0, 0.4])
def test_a_sensors_limit_has_a_chance_and_its_other_values_a_density(value):
    x = MEMBERS[:50, 0]
    repeats = np.random.default_rng(4).normal(x, 0.5, (2000, 50)).clip(0)[:, :, None]
    exact = stats.norm.logpdf(value, x, 0.5) if value else stats.norm.logcdf(0, x, 0.5)
    assert_same_density(kernel_log_likelihood(repeats, np.array([value])), exact, 0.05)


def test_normal_scores_undo_a_monotone_distortion_of_gaussian_noise():
    def observe(x, t, rng):
        return np.sinh(3 * rng.normal(x[:, :1], 0.5))

    repeats = observe(np.tile(MEMBERS, (200, 1)), 0, np.random.default_rng(5)).reshape(200, -1, 1)
    misfit = normal_score_misfit(repeats, observation_of(observe, [np.sinh(3 * 0.4)]))[0]
    assert np.sqrt(np.mean((misfit - (MEMBERS[:, :1] - 0.4) / 0.5) ** 2)) < 0.2
