"""Each noise against `scipy.stats`."""

import numpy as np
import pytest
from scipy import stats

from ccdm_runner import InputError
from ccdm_runner.noise import LogNormal, NegativeBinomial, Normal, Poisson, StudentT
from ccdm_runner.noise.binomial import Binomial
from ccdm_runner.noise.joint_gaussian import JointGaussian
from ccdm_runner.noise.row_distribution import ColumnNoise, RowDistribution, quantile_residuals

MEANS = np.array([0.3, 2.0, 7.5, 11.0])
NOISES = [
    (Normal(0.7), lambda m: stats.norm(m, 0.7)),
    (Normal(0.7, relative=0.2), lambda m: stats.norm(m, np.sqrt(0.49 + 0.04 * m**2))),
    (Normal(relative=0.2), lambda m: stats.norm(m, 0.2 * m)),
    (LogNormal(0.4), lambda m: stats.lognorm(0.4, scale=m)),
    (StudentT(0.7, 5), lambda m: stats.t(5, m, 0.7)),
    (StudentT(0.7, 5, relative=0.2), lambda m: stats.t(5, m, np.sqrt(0.49 + 0.04 * m**2))),
    (Poisson(), stats.poisson),
    (NegativeBinomial(2.5), lambda m: stats.nbinom(2.5, 2.5 / (2.5 + m))),
    (Binomial(12), lambda m: stats.binom(12, m / 12)),
]
each_noise = pytest.mark.parametrize(("noise", "scipys"), NOISES, ids=[repr(noise) for noise, _ in NOISES])


def row_of(noise, means):
    return RowDistribution(means, [ColumnNoise(slice(None), noise)])


@each_noise
def test_densities_tails_and_moments(noise, scipys):
    exact, found = scipys(MEANS), row_of(noise, MEANS)
    values, is_count = exact.rvs((50, 4), random_state=0).astype(float), hasattr(exact.dist, "pmf")
    assert found.log_densities(values) == pytest.approx(exact.logpmf(values) if is_count else exact.logpdf(values))
    below, at = stats.norm.cdf(found.normal_scores(values))
    assert at == pytest.approx(exact.cdf(values)) and below == pytest.approx(exact.cdf(values - is_count))
    assert np.array(found.moments()) == pytest.approx(np.array(exact.stats()))


@each_noise
def test_draws_and_residuals_follow_the_distribution(noise, scipys):
    rng, found = np.random.default_rng(0), row_of(noise, np.tile(MEANS, (3000, 1)))
    drawn, exact = found.draw(rng), scipys(MEANS).rvs((3000, 4), random_state=1).astype(float)
    assert stats.ks_2samp(drawn, exact, method="asymp").pvalue.min() > 1e-3
    assert stats.kstest(quantile_residuals(found, exact, rng).ravel(), "norm").pvalue > 1e-3


def test_scores_keep_their_digits_far_in_both_tails():
    counts = np.array([0.0, 300.0])
    at = row_of(Poisson(), np.full(2, 100.0)).normal_scores(counts)[1]
    assert at == pytest.approx([stats.norm.ppf(np.exp(-100)), stats.norm.isf(stats.poisson.sf(300, 100))])


def test_a_vast_dispersion_gives_poissons_density():
    counts = np.array([0.0, 3, 9, 14])
    assert row_of(NegativeBinomial(1e14), MEANS).log_densities(counts) == pytest.approx(
        stats.poisson.logpmf(counts, MEANS)
    )


def test_missing_values_cost_nothing_and_forbidden_arguments_make_the_others_impossible():
    found = row_of(Normal.of_arrays(sd=np.array([1, 1, -1, -1]), relative=0), MEANS)
    assert found.log_densities(np.array([np.nan, 2, np.nan, 1])) == pytest.approx([0, stats.norm.logpdf(0), 0, -np.inf])


def test_a_joint_gaussian_with_other_gaps_in_each_row():
    covariance = np.array([[1, 0.6, 0.2], [0.6, 2, -0.5], [0.2, -0.5, 1]])
    values = np.array([[1, 2, 0], [np.nan, 2, 0], [1, np.nan, np.nan], [0, 1, 1]])
    found = JointGaussian(np.zeros((1, 4, 3)), covariance[None]).log_densities(values)[0].sum(axis=1)
    pairs = zip(values, ~np.isnan(values), strict=True)
    assert found == pytest.approx(
        [stats.multivariate_normal(cov=covariance[np.ix_(has, has)]).logpdf(row[has]) for row, has in pairs]
    )


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Normal(-1), "sd must be finite and not negative"),
        (lambda: Normal(), "needs sd or relative above 0"),
        (lambda: Normal(1, correlation_time=0), "correlation_time must be finite and above 0"),
        (lambda: LogNormal(np.nan), "sd must be finite"),
        (lambda: StudentT(1, -3), "df must be finite and above 0"),
        (lambda: NegativeBinomial(stats.norm()), "must be a number, or the name of a parameter"),
    ],
)
def test_bad_arguments_are_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
