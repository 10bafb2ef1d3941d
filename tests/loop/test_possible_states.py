"""A model's functions only ever get states that can be, whoever calls them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from ccdm_runner import Model, assimilate, check, fit
from ccdm_runner.filters import Adaptive
from ccdm_runner.support import catalogue

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
CODES = {
    "two": [0, 1],
    "signs": [-1, 1],
    "sparse": [3, 10, 40],
    "many": [11, 12, 21, 22, 23, 31, 41, 42, 43, 52, 71, 81, 82, 90],
}
FILTERS = [*catalogue.names("filter"), Adaptive(simulations=4)]


def guarded_model(codes, noise, stated, seen):
    """A count, a category and a share. Every state that cannot be is appended to `seen`."""
    codes = np.array(CODES[codes])

    def looked_at(x):
        count, code, share = x.T
        is_possible = (count % 1 == 0) & (count >= 0) & np.isin(code, codes) & (share >= 0) & (share <= 1)
        seen.extend(x[~is_possible])
        return x

    def step(x, t0, t1, rng, parameters):
        count, code, share = looked_at(x).T
        code = np.where(rng.random(len(x)) < 0.3, rng.choice(codes, len(x)), code)
        return np.column_stack([rng.poisson(0.5 * count + parameters["rate"]), code, rng.beta(1 + 9 * share, 3)])

    def mean(x, t):
        return np.sqrt(looked_at(x) + 1) * [1, 0.3, 3]

    known = {
        "log_likelihood": lambda x, y, t: np.nansum(stats.norm.logpdf(y, mean(x, t), noise), axis=1),
        "observe_mean": mean,
        "noise_covariance": noise**2,
        "distance": lambda states, observed: np.abs(states - observed),
    }
    return Model(
        lambda n, rng: np.column_stack([rng.poisson(8, n), rng.choice(codes, n), rng.random(n)]),
        step,
        lambda x, t, rng: rng.normal(mean(x, t), noise),
        bounds=([0, None, 0], [None, None, 1]),
        integer_states=["x1", "x2"],
        parameter_priors={"rate": stats.uniform(2, 6)},
        **(known if stated else {}),
    )


def readings(seed):
    return np.random.default_rng(seed).normal([3, 1, 3.8], [1.5, 0.6, 0.6], (5, 3))


@settings(max_examples=6, phases=["generate"])
@pytest.mark.parametrize("filter", FILTERS, ids=str)
@given(
    st.sampled_from(list(CODES)), st.sampled_from([0.02, 0.3, 2.0]), st.sampled_from([8, 100, 300]), st.integers(0, 99)
)
def test_in_every_filter_and_its_smoother(filter, codes, noise, n, seed):
    seen, n = [], max(n, 100 * (codes == "many"))
    is_adaptive = filter == "adaptive" or isinstance(filter, Adaptive)
    model = guarded_model(codes, noise, not is_adaptive or seed % 2, seen)
    result = assimilate(model, readings(seed), filter=filter, n=n, seed=seed, smooth=True, forecast=1, ensembles=True)
    model.observe(np.vstack([*result.ensembles, *result.smoothed.ensembles]), 0, np.random.default_rng(0))
    assert result.status == "ok"
    assert not seen


@pytest.mark.parametrize("stated", [False, True])
def test_in_a_check_and_a_fit(stated):
    seen = []
    model = guarded_model("sparse", 0.5, stated, seen)
    check(model, readings(0)[:2], n=15, progress=False)
    fit(model, readings(0)[:2], runs=50, n=30, smooth=True, progress=False)
    assert not seen


@pytest.mark.parametrize("stated", [False, True])
def test_a_value_far_from_both_regimes_goes_to_the_nearer(stated):
    def mean(x):
        return np.where(x == 0, 3.0, 8.8)

    model = Model(
        lambda n, rng: (rng.random((n, 1)) < 0.93) * 1.0,
        lambda x, t0, t1, rng: x,
        lambda x, t, rng: rng.normal(mean(x)),
        log_likelihood=(lambda x, y, t: stats.norm.logpdf(y[0], mean(x[:, 0]))) if stated else None,
        integer_states=["x1"],
    )
    for value in -1.0, 0.0, 4.0:
        assert assimilate(model, [value]).mean[0, 0] < 0.001


def test_a_binomial_likelihood_gets_whole_people():
    def step(x, t0, t1, rng):
        susceptible, infected = x.T.astype(int)
        caught = rng.binomial(susceptible, -np.expm1(-0.6 * infected / 500))
        return np.column_stack([susceptible - caught, infected + caught - rng.binomial(infected, 0.2)])

    model = Model(
        lambda n, rng: np.column_stack([rng.integers(400, 500, n), rng.integers(3, 15, n)]),
        step,
        lambda x, t, rng: rng.binomial(x[:, 1:].astype(int), 0.7),
        log_likelihood=lambda x, y, t: stats.binom.logpmf(y[0], x[:, 1], 0.7),
        bounds=(0, None),
        integer_states=["x1", "x2"],
    )
    data = [6, 7, 12, 15, 22, 27, 41, 49, 66, 80, 91, 104, 110, 99]
    exact, result = assimilate(model, data, filter="sir", n=20_000), assimilate(model, data, n=300)
    assert not result.warnings
    assert np.sqrt(np.mean(((result.mean - exact.mean) / exact.sd) ** 2)) < 0.3
