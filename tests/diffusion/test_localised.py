"""The localised update, against its exact mixture and against the paper's filter on independent blocks."""

import tracemalloc

import numpy as np
import pytest
import yaml
from scipy import stats
from scipy.optimize import brentq

from ccdm_runner import InputError, Model, assimilate, condition
from ccdm_runner.diffusion.localised import localised_update
from ccdm_runner.diffusion.quantiles import mixture_quantiles
from ccdm_runner.filters import CCDM
from ccdm_runner.numerics.neighbours import Pairs


def exact_quantiles(centres, weights, sigma):
    def excess(x, level):
        return weights @ stats.norm.cdf(x, centres, sigma) - level

    reach = np.abs(centres).max() + 9 * sigma
    return np.array([brentq(excess, -reach, reach, (level,)) for level in np.arange(0.5, len(centres)) / len(centres)])


def dense(taper):
    d, q = taper.shape
    return lambda work: work(slice(0, d), Pairs(q * np.arange(d + 1), np.tile(np.arange(q), d), taper.ravel()))


def field(members, sites, places=None, noise=0.5, **declared):
    """A model that starts from these members, and observes the states at `sites`."""
    places = np.arange(members.shape[1]) if places is None else places
    return Model(
        lambda n, rng: np.resize(members, (n, members.shape[1])),
        lambda x, t0, t1, rng: x,
        lambda x, t, rng: x[:, sites] + noise * rng.standard_normal((len(x), len(sites))),
        **(declared if "distance" in declared else declared | coordinates(places, sites)),
    )


def coordinates(places, sites):
    return {"state_coordinates": places, "observed_coordinates": places[sites]}


def updated(model, row, filter, n):
    return assimilate(model, [row], filter=filter, n=n, screen=False).ensemble


def test_quantiles_are_those_of_the_mixture_for_wide_and_narrow_kernels():
    rng = np.random.default_rng(0)
    sigmas = np.array([0.004, 0.05, 0.3, 4.0])
    centres, weights = rng.uniform(-1, 1, (4, 12)), rng.dirichlet(np.full(12, 0.5), 4)
    centres[:, :2] = -1, 1
    for *mixture, sigma in zip(centres, weights, sigmas, strict=True):
        found = mixture_quantiles(*np.array(mixture)[:, None], np.array([sigma]))[0]
        np.testing.assert_allclose(found, exact_quantiles(*mixture, sigma), atol=0.03 * sigma)


def test_each_state_gets_the_quantiles_of_its_own_tapered_mixture():
    rng = np.random.default_rng(1)
    x, y, row = rng.normal(5, [1, 30], (15, 2)), rng.normal(0, [1, 2, 50], (2, 15, 3)), np.array([0.5, -1, 20])
    taper = np.array([[1, 0.4, 0], [0, 0.2, 0.7]])
    samples = localised_update(x, list(y), row, 0.1, 0.4, dense(taper), rng).samples
    squares = ((y - row) / (0.4 * np.ptp(y[0], axis=0) / 2)) ** 2
    for state in range(2):
        weights = np.exp(-0.5 * squares @ taper[state]).sum(axis=0)
        sigma = 0.1 * np.ptp(x[:, state]) / 2
        expected = exact_quantiles(x[:, state], weights / weights.sum(), sigma)
        np.testing.assert_allclose(np.sort(samples[:, state]), expected, atol=0.03 * sigma)


def test_independent_blocks_have_the_marginals_of_the_papers_filter_on_each():
    n, rng = 6000, np.random.default_rng(2)
    members = rng.normal(size=(n, 3, 2)) @ [[1, 0.8], [0, 0.6]] + rng.choice([-1, 1], (n, 3, 1))
    rows = np.array([[1.5, 0.5], [np.nan, -1.0], [0.0, 0.2]])
    model = field(members.reshape(n, 6), np.arange(6), np.repeat([0, 50, 100], 2))
    local = updated(model, rows.ravel(), CCDM(0.04, 0.12, radius=2), n).reshape(n, 3, 2)
    for block, row in enumerate(rows):
        x = members[:, block]
        plain = condition(x, x + 0.5 * rng.normal(size=x.shape), row, 0.04, 0.12, "exact", rng)
        assert stats.ks_2samp(local[:, block], plain).statistic.max() < 0.04


def test_ranks_carry_the_correlation_of_the_kernel_density():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(4000, 2)) @ [[1, 0.9], [0, 0.44]]
    samples = localised_update(x, [x], np.zeros(2), 0.15, 1e6, dense(np.eye(2)), rng).samples
    expected = np.cov(x.T) + np.diag(0.15 * np.ptp(x, axis=0) / 2) ** 2
    np.testing.assert_allclose(np.cov(samples.T), expected, atol=0.04)


def test_automatic_bandwidths_keep_a_quarter_of_the_members_and_more_far_from_the_observation():
    rng = np.random.default_rng(4)
    x = rng.normal(size=(400, 1))
    y = [x + rng.normal(size=x.shape) for _ in range(4)]
    near, far = (
        localised_update(x, y, np.array([2.0]), "auto", "auto", dense(np.array([[t]])), rng) for t in (1, 0.01)
    )
    assert near.details["ess"] == pytest.approx(400 / 4 + 8, rel=0.1)
    assert far.details["sigma_y"] == near.details["sigma_y"]
    assert far.details["ess"] > 350


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_gaps_and_unobserved_states_by_coordinates_and_by_distance():
    sites, members = np.array([2, 70, 130]), np.random.default_rng(5).normal(size=(200, 140))
    row, filter = [1.5, np.nan, -1.5], CCDM(radius=2)
    result = updated(field(members, sites), row, filter, 200)
    is_reached = np.abs(np.arange(140)[:, None] - [2, 130]).min(axis=1) < 2 * 1.82 * 2
    assert ((result != members).any(axis=0) == is_reached).all()
    np.testing.assert_allclose(result[:, [2, 130]].mean(axis=0), [1.2, -1.2], atol=0.25)
    by_distance = updated(field(members, sites, distance=lambda i, k: i - sites[k]), row, filter, 200)
    np.testing.assert_allclose(by_distance, result, atol=0.02)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("value", [-0.5, -1e200])
@pytest.mark.parametrize("bandwidths", [("auto", "auto"), (1e-300, 1e-300)])
def test_members_stay_within_bounds_and_constants_stay_constant(value, bandwidths):
    members = np.random.default_rng(6).exponential(size=(50, 3))
    members[:, 2] = 7.0
    result = updated(field(members, [0], bounds=(0, None)), [value], CCDM(*bandwidths, radius=2), 50)
    assert (result >= 0).all()
    assert (result[:, 2] == 7).all()
    assert result[:, 0].mean() < members[:, 0].mean()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_memory_grows_in_proportion_to_the_states():
    def peak(d):
        members = np.random.default_rng(0).normal(size=(10, d))
        tracemalloc.start()
        updated(field(members, np.arange(d)), np.zeros(d), CCDM(radius=2), 10)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(2000) < 4.5 * peak(500)


def test_a_model_without_coordinates_is_told_what_to_add():
    bare = Model(lambda n, rng: rng.normal(size=(n, 2)), lambda x, t0, t1, rng: x, lambda x, t, rng: x)
    with pytest.raises(InputError, match="state_coordinates and observed_coordinates"):
        updated(bare, [0, 0], CCDM(radius=2), 20)
    with pytest.raises(InputError, match=r"filter\.radius=0 is not allowed"):
        CCDM(radius=0)


def test_it_tracks_lorenz96_where_the_papers_filter_cannot(command, tmp_path):
    line = "ccdm-run -m system=l96 d=40 N=20 K=60 filter.sigma_x=auto filter.sigma_y=auto filter.sampler=exact out=o"
    assert command(f"{line} filter.radius=null,2").status == 0
    plain, local = np.genfromtxt(tmp_path / "o/summary.csv", delimiter=",", names=True)["rmse"]
    assert local < 1.55 < 2.5 < plain


def test_tune_searches_the_radius(command):
    ended = command("ccdm-tune system=l96 d=30 N=20 K=25 seed=1000 filter.radius=null,1.5 filter.sigma_x=auto out=o")
    assert "filter.radius=1.5" in ended.out.splitlines()[-1]


def test_a_run_stored_without_the_radius_is_reused(command, tmp_path):
    line = "ccdm-run system=l96 N=20 K=3 plots=false out=o"
    command(line)
    config = yaml.safe_load((tmp_path / "o/config.yaml").read_text())
    del config["filter"]["radius"]
    (tmp_path / "o/config.yaml").write_text(yaml.safe_dump(config))
    written = (tmp_path / "o/metrics.csv").stat().st_mtime_ns
    assert command(line).status == 0
    assert (tmp_path / "o/metrics.csv").stat().st_mtime_ns == written
    assert command(f"{line} filter.radius=2").status != 0
