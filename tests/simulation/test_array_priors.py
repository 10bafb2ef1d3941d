"""Parameters that are arrays."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ccdm_runner import InputError, Model, Tracker, assimilate
from ccdm_runner.model.priors import Layout, as_prior

COVARIANCE = np.array([[4, 1.2], [1.2, 1]])


@pytest.mark.parametrize(
    ("given", "mean", "covariance"),
    [
        (stats.norm([1, 2], 3), [1, 2], 9 * np.eye(2)),
        (stats.Normal(mu=[1, 2], sigma=3), [1, 2], 9 * np.eye(2)),
        (stats.expon(scale=[[1], [2]]), [1, 2], np.diag([1, 4])),
        (stats.poisson([1, 4]), [1, 4], np.diag([1, 4])),
        (stats.multivariate_normal([1, 2], COVARIANCE), [1, 2], COVARIANCE),
        (stats.multivariate_normal([1, 2], np.ones((2, 2)), allow_singular=True), [1, 2], np.ones((2, 2))),
    ],
)
def test_normal_scores_give_the_priors_moments(given, mean, covariance):
    prior = as_prior("x", given)
    values = prior.values(np.random.default_rng(0).standard_normal((20_000, 2)))
    assert values.mean(axis=0) == pytest.approx(mean, abs=0.06)
    assert np.cov(values.T) == pytest.approx(covariance, abs=0.25)
    assert prior.entry(1).cdf([1, 3]) == pytest.approx((values[:, 1:] <= [1, 3]).mean(axis=0), abs=0.02)


def test_the_layout_lays_entries_end_to_end():
    layout = Layout({"a": (), "b": (2, 1), "c": (1,)})
    assert layout.labels == ["a", "b[0][0]", "b[1][0]", "c[0]"]
    named = layout.named(np.arange(4.0))
    assert (named["a"], named["b"].tolist(), named["c"].tolist()) == (0, [[1], [2]], [3])
    assert layout.mask(["b"]).tolist() == [False, True, True, False]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("given", "expected"), [(None, [1, 2]), (5, [5, 5]), ([3, 4], [3, 4])])
def test_a_run_takes_the_medians_a_number_or_an_array(given, expected):
    seen = []
    model = Model(
        lambda n, rng, parameters: seen.append(parameters["start"].tolist()) or rng.normal(size=(n, 1)),
        lambda x, t0, t1, rng, parameters: seen.append(parameters["start"].tolist()) or x,
        lambda x, t, rng: rng.normal(x),
        parameter_priors={"start": stats.norm([1, 2])},
    )
    assimilate(model, [1.0, 2.0], parameters={"start": given})
    tracker = Tracker(model, parameters={"start": given})
    tracker.update(0, [1.0])
    tracker.save("saved.npz")
    Tracker.load("saved.npz", model).update(1, [1.0])
    assert seen and all(value == expected for value in seen)


def test_a_runs_summary_has_each_entry(command):
    Path("m.py").write_text(
        "from scipy import stats\n"
        "parameter_priors = {'start': stats.norm([1, 2])}\n"
        "def initial(n, rng, parameters): return rng.normal(parameters['start'], 1, (n, 2))\n"
        "def step(x, t0, t1, rng): return x\n"
        "def observe(x, t, rng): return rng.normal(x[:, :1])\n"
    )
    Path("y.csv").write_text("time,y\n1,2.1\n")
    assert command("ccdm-run -m model=m.py data=y.csv parameters.start=null,3 plots=false out=o").status == 0
    rows = pd.concat(map(pd.read_csv, Path("o").glob("*/summary.csv")))
    assert sorted(rows[["parameters.start[0]", "parameters.start[1]"]].to_numpy().tolist()) == [[1, 2], [3, 3]]


@pytest.mark.parametrize(
    ("prior", "value", "cause"),
    [
        (stats.norm([1, 2]), [1, 2, 3], r"shape \(3,\), and its prior has \(2,\)"),
        (stats.norm([1, 2]), [1, np.nan], "not finite"),
        (stats.norm([1, 2]), ["a", "b"], "array of numbers"),
        (stats.norm([1, 2], [1, -1]), None, r"start\[1\] is not a distribution"),
        (stats.norm([]), None, "no entries"),
        (stats.dirichlet([1, 2]), None, "only joint prior"),
    ],
)
def test_bad_arrays_are_refused(prior, value, cause):
    model = Model(lambda n, rng, parameters: 0, lambda *_: 0, lambda *_: 0, parameter_priors={"start": prior})
    with pytest.raises(InputError, match=cause):
        assimilate(model, [1.0], parameters={"start": value})
