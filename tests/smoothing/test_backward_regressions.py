import numpy as np
import pytest

from ccdm_runner.smoothing.localised_regression import Localisation, most_correlated, nearest
from ccdm_runner.smoothing.piecewise_regression import draw_piecewise, find_cut
from ccdm_runner.smoothing.pooled_dynamics import pooled_dynamics, with_exact_moments
from ccdm_runner.smoothing.regression import BackwardRegression
from ccdm_runner.smoothing.transitions import Transitions, likeliest_ridge


def pairs_of(before, after):
    return Transitions(before, after, np.full(len(before), 1 / len(before)))


def test_the_ridge_is_the_noise_that_was_added():
    variances = np.array([2.0, 0.01, 0.001])
    assert likeliest_ridge(variances, variances + 0.1, margin=1) == pytest.approx(0.1)
    assert likeliest_ridge(variances, variances / 2, margin=0) == 0


def test_a_ridge_acts_as_noise_after_the_forecast():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((5000, 1))
    drawn = BackwardRegression(pairs_of(x, x)).draw(np.full((5000, 1), 2.0), np.ones(1), rng)
    assert (drawn.mean(), drawn.var()) == pytest.approx((1, 0.5), abs=0.05)


def test_a_target_in_the_far_tail_comes_from_the_rare_members_that_lead_there():
    def step(x):
        return 20 * x / (1 + x * x)

    def mean(seed):
        rng = np.random.default_rng(seed)
        before = rng.normal(4, 1.7, (1000, 1))
        pairs = pairs_of(before, step(before) + rng.normal(0, 2, before.shape))
        cut = find_cut(pairs, BackwardRegression(pairs))
        return draw_piecewise(pairs, cut, rng.normal(-14, 0.1, (1000, 1)), np.zeros(1), rng).mean()

    grid = np.linspace(-10, 15, 2501)
    exact = np.average(grid, weights=np.exp(-0.5 * ((grid - 4) / 1.7) ** 2 - 0.5 * ((step(grid) + 14) / 2) ** 2))
    assert np.median([abs(mean(seed) - exact) for seed in range(9)]) < 0.6


@pytest.mark.parametrize("block", [2**22, 2000])
def test_few_members_find_each_states_partner_among_many_in_blocks_of_any_size(monkeypatch, block):
    monkeypatch.setattr("ccdm_runner.smoothing.localised_regression.BLOCK", block)
    rng, n, d = np.random.default_rng(0), 30, 120
    source = rng.permutation(d)
    cycles = [pairs_of(x, x[:, source] + 0.5 * rng.standard_normal(x.shape)) for x in rng.standard_normal((60, n, d))]
    localisation = Localisation.learned(most_correlated(cycles, d), cycles)
    assert (localisation.neighbours[source] == np.arange(d)[:, None]).any(axis=1).all()

    after = rng.standard_normal(d)
    drawn = localisation.draw(cycles[0], np.tile(after, (n, 1)), np.zeros(d), rng)[:, source]
    assert np.sqrt(np.mean((drawn.mean(axis=0) - 0.8 * after) ** 2)) < 0.2
    # The exact variance is 0.2, and the taper adds its allowance for 30 members.
    assert 0.2 < drawn.var(axis=0).mean() < 0.32


def test_the_nearest_states_go_round_a_ring_and_include_each_itself():
    places = np.append(np.arange(100.0), np.full(30, np.nan))[:, None]
    neighbours = nearest(places, np.array([100.0]))
    assert set(neighbours[0]) >= {*range(12), *range(89, 100)}
    assert neighbours[:100].max() < 100 <= neighbours[100:].min()
    assert (neighbours == np.arange(130)[:, None]).any(axis=1).all()
    assert set(nearest(places[:100] - 50, np.zeros(1))[0]) == set(range(24))


def linear_cycles(matrices, n=12):
    """Only the first of three states has noise."""
    rng = np.random.default_rng(0)
    starts = rng.standard_normal((len(matrices), n, 3))
    return [pairs_of(x, x @ F + [0.5, 0, 0] * rng.normal(size=x.shape)) for x, F in zip(starts, matrices, strict=True)]


COMPANION = np.array([[0.5, 1, 0], [0.2, 0, 1], [-0.1, 0, 0]])


def test_pooling_finds_the_model_and_leaves_out_the_steps_that_are_twice_as_long():
    is_long = np.arange(100) % 10 == 3
    cycles = linear_cycles([COMPANION @ COMPANION if long else COMPANION for long in is_long])
    dynamics = pooled_dynamics(cycles, 12)
    assert dynamics.matrix == pytest.approx(COMPANION, abs=0.05)
    assert dynamics.noise[0, 0] == pytest.approx(0.25, rel=0.15) and not dynamics.noise[1:].any()
    assert [with_exact_moments(pairs, dynamics) is None for pairs in cycles] == list(is_long)


def test_a_matrix_that_changes_is_not_taken_for_noise():
    slopes = np.random.default_rng(1).uniform(0.5, 1.5, 100)
    assert pooled_dynamics(linear_cycles([COMPANION * [1, slope, 1] for slope in slopes], n=8), 8) is None
