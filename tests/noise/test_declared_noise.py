"""`observation_noise` wherever a model works, against Gaussian algebra and grids."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

from ccdm_runner import InputError, Model, Tracker, assimilate, check, filters, fit
from ccdm_runner.noise import LogNormal, NegativeBinomial, Normal, Poisson, StudentT
from tests.fitting.test_likelihood import DATA, KNOWN, TIMES, VALUES, Probed, ones, path_of, relax, walk

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
TAU = 3.0


def correlations(times, tau=TAU):
    return np.exp(-np.abs(np.subtract.outer(times, times)) / tau)


def wandering(noise, **more):
    def step(x, t0, t1, rng):
        return x + rng.normal(0, 0.4 * np.sqrt(t1 - t0), x.shape)

    return Model(lambda n, rng: rng.normal(1, 1, (n, 1)), step, t0=0, observation_noise=noise, **more)


def conditional(times, wanted, known, of_observation=False):
    """The mean and deviation of `wandering`'s state or value at one row, given some of `DATA`."""
    states = 1 + 0.16 * np.minimum.outer(times, times)
    values = states + 0.64 * correlations(times)
    cross = (values if of_observation else states)[wanted]
    gain = np.linalg.solve(values[np.ix_(known, known)], cross[known])
    return 1 + gain @ (DATA[known] - 1), np.sqrt(cross[wanted] - gain @ cross[known])


CORRELATED = Normal(0.8, correlation_time=TAU)
ROWS = np.flatnonzero(KNOWN)
EVERY_FILTER = [
    ("adaptive", 2000, 0.07),
    ("sir", 4000, 0.1),
    ("regularised_pf", 4000, 0.1),
    ("enkf", 2000, 0.1),
    ("perturbed_enkf", 2000, 0.1),
    (filters.ETKF(inflation=1), 500, 0.15),
    (filters.LETKF(inflation=1), 500, 0.15),
    (filters.IEnKS(inflation=1), 500, 0.2),
    (filters.Adaptive(simulations=4), 1000, 0.12),
    (filters.CCDM(sampler="exact"), 3000, 0.25),
]


@pytest.mark.parametrize(("filter", "n", "tolerance"), EVERY_FILTER, ids=lambda value: str(value)[:14])
def test_every_filter_follows_kalmans_with_correlated_errors(filter, n, tolerance):
    model = wandering(CORRELATED, state_coordinates=[[0]], observed_coordinates=[[0]])
    result = assimilate(model, DATA, TIMES, filter, n, ensembles=True)
    mean, sd = np.transpose([conditional(TIMES, k, ROWS[k >= ROWS]) for k in range(len(TIMES))])
    assert result.ensembles.shape[2] == 1 and result.state_names == ["x1"]
    assert result.mean[:, 0] == pytest.approx(mean, abs=tolerance)
    assert result.sd[:, 0] == pytest.approx(sd, rel=tolerance)


def test_the_smoother_and_the_likelihood_are_kalmans_with_correlated_errors():
    result = assimilate(wandering(CORRELATED), DATA, TIMES, n=3000, smooth=True)
    mean, sd = np.transpose([conditional(TIMES, k, ROWS) for k in range(len(TIMES))])
    assert result.smoothed.mean[:, 0] == pytest.approx(mean, abs=0.06)
    assert result.smoothed.sd[:, 0] == pytest.approx(sd, rel=0.06)
    covariance = (1 + 0.16 * np.minimum.outer(TIMES, TIMES) + 0.64 * correlations(TIMES))[np.ix_(ROWS, ROWS)]
    exact = stats.multivariate_normal(np.ones(len(ROWS)), covariance).logpdf(DATA[ROWS])
    assert result.summary["log_likelihood"] == pytest.approx(exact, abs=0.15)


def test_forecasts_of_observations_start_from_the_last_residual():
    future = assimilate(wandering(CORRELATED), DATA, TIMES, n=4000, forecast=1).forecast
    mean, sd = conditional(np.append(TIMES, future.times), len(TIMES), ROWS, of_observation=True)
    predicted = future._origin.columns
    assert predicted["predicted_mean"][0, 0] == pytest.approx(mean, abs=0.04)
    assert predicted["predicted_q95"][0, 0] == pytest.approx(mean + 1.645 * sd, abs=0.08)


def test_a_saved_tracker_keeps_the_errors_that_its_members_carry():
    model = wandering(CORRELATED)
    tracker = Tracker(model, n=50)
    for time, value in zip(TIMES, DATA, strict=True):
        tracker.save("tracker.npz")
        estimate = (tracker := Tracker.load("tracker.npz", model)).update(time, value)
    assert estimate.mean == pytest.approx(assimilate(model, DATA, TIMES, n=50).mean[-1])


def test_members_that_can_only_be_weighted_carry_their_errors_too():
    class Walker:
        def __init__(self, rng):
            self.x = rng.normal(1, 1)

        def advance(self, t0, t1, rng):
            self.x += rng.normal(0, 0.4 * np.sqrt(t1 - t0))

        def read(self):
            return [self.x]

    result = assimilate(Model(simulator=Walker, t0=0, observation_noise=CORRELATED), DATA[:4], TIMES[:4], n=600)
    assert (result.mean[-1, 0], result.sd[-1, 0]) == pytest.approx(conditional(TIMES, 3, ROWS[:3]), abs=0.15)


def test_a_check_simulates_correlated_errors_and_blames_a_model_without_them(monkeypatch):
    monkeypatch.setattr("ccdm_runner.checking.examination.MOST_DATA_SETS", 5)
    times = np.arange(1.0, 41)
    data = np.linalg.cholesky(correlations(times, 8)) @ np.random.default_rng(0).standard_normal(40)

    def verdict(noise):
        model = Model(lambda n, rng: rng.normal(0, 0.1, (n, 1)), lambda x, *_: x, observation_noise=noise)
        return check(model, data, times, filter="enkf", n=40, progress=False)

    assert not verdict(Normal(1, correlation_time=8)).model_at_fault
    assert verdict(Normal(1)).model_at_fault


MODEL_FILE = """
import numpy as np
from ccdm_runner.noise import Normal
def initial(n, rng): return np.zeros((n, 1))
def step(x, t0, t1, rng): return x
"""


def test_a_twin_experiment_has_the_declared_correlation(command):
    Path("model.py").write_text(MODEL_FILE + "observation_noise = Normal(2, correlation_time=4)")
    assert (
        command("ccdm-run model=model.py K=400 N=4 filter=climatology plots=false estimate=true out=twin").status == 0
    )
    values = pd.read_csv("twin/predicted.csv").y1_observed
    assert (values.std(), values.autocorr()) == pytest.approx((2, np.exp(-1 / 4)), rel=0.15)


def test_a_run_with_correlated_errors_resumes_and_smooths(command):
    Path("model.py").write_text(
        MODEL_FILE.replace("return x", "return rng.normal(x)") + "observation_noise = Normal(2, 0, 4)"
    )
    table, words = (
        pd.DataFrame({"time": TIMES, "y": DATA}),
        "ccdm-run model=model.py data=d.csv smooth=true plots=false",
    )
    for rows in 5, 9:
        table[:rows].to_csv("d.csv", index=False)
        printed = command(f"{words} out=resumed").out
    assert "after cycle 5" in printed and command(f"{words} out=whole").status == 0
    assert Path("resumed/smoothed.csv").read_text() == Path("whole/smoothed.csv").read_text()


@pytest.mark.parametrize("own", ["0.5", "{'level': 0.5}", "lambda x: x"])
def test_a_model_file_may_have_its_own_variable_of_that_name(command, own):
    Path("model.py").write_text(MODEL_FILE + f"observation_noise = {own}\ndef observe(x, t, rng): return rng.normal(x)")
    assert command("ccdm-run model=model.py K=3 plots=false").status == 0


def test_each_field_of_a_grid_has_its_own_noise():
    cells = xr.DataArray(np.zeros(3), {"x": [0.0, 1, 2]})
    model = Model(
        lambda n, rng: rng.normal(size=(n, 6)),
        lambda x, *_: x,
        state_grid=xr.Dataset({"a": cells, "b": cells}),
        observation_noise={"a": Normal(0.1), "b": Normal(1, correlation_time=1e9)},
    )
    data = xr.Dataset({"a": cells + 1, "b": cells + 1}).expand_dims(time=[1.0, 2.0])
    # The second value of b has the first one's error, and so says nothing new.
    assert assimilate(model, data, n=3000).sd[-1] == pytest.approx([0.0705] * 3 + [0.707] * 3, rel=0.1)


@pytest.mark.parametrize(
    ("noise", "observe"),
    [
        (Poisson(), lambda x, t, rng: rng.poisson(x)),
        (NegativeBinomial(3), lambda x, t, rng: rng.negative_binomial(3, 3 / (3 + x))),
        (LogNormal(0.3), lambda x, t, rng: rng.lognormal(np.log(x), 0.3)),
        (StudentT(1, 3), lambda x, t, rng: x + rng.standard_t(3, x.shape)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_adaptive_gives_recognised_noise_the_likelihood_of_declared_noise(noise, observe):
    def start(n, rng):
        return np.linspace(2, 9, n)[:, None]

    declared, recognised = (
        assimilate(Model(start, lambda x, *_: x, **given), [6.0], n=300).summary["log_likelihood"]
        for given in ({"observation_noise": noise}, {"observe": observe})
    )
    exact = special.logsumexp(noise.log_density(6.0, start(300, None))) - np.log(300)
    assert (declared, recognised) == pytest.approx((exact, exact), abs=1e-9)


def test_a_kalman_filter_takes_the_moments_of_counts():
    model = Model(lambda n, rng: rng.normal(50, 5, (n, 1)), lambda x, *_: x, observation_noise=Poisson())
    result = assimilate(model, [65.0], filter=filters.ETKF(inflation=1), n=1000)
    assert (result.mean[0, 0], result.sd[0, 0]) == pytest.approx((55, np.sqrt(50 / 3)), rel=0.04)


COUNTS, ERRORS = np.round(3 * DATA), np.where(KNOWN, np.linspace(0.3, 0.9, 9), np.nan)


def of_correlated(errors, a):
    return stats.multivariate_normal(cov=correlations(TIMES[KNOWN], a)).logpdf(errors[KNOWN])


@pytest.mark.parametrize(
    ("noise", "data", "exact"),
    [
        (Normal("error", "s"), DATA, lambda x, a, s: stats.norm.logpdf(DATA, x, np.hypot(ERRORS, s * x))[KNOWN].sum()),
        (StudentT("s", "a"), DATA, lambda x, a, s: stats.t.logpdf(DATA, a, x, s)[KNOWN].sum()),
        (NegativeBinomial("s"), COUNTS, lambda x, a, s: stats.nbinom.logpmf(COUNTS, s, s / (s + x))[KNOWN].sum()),
        (
            Normal(relative="s", correlation_time="a"),
            DATA,
            lambda x, a, s: of_correlated((DATA - x) / (s * x), a) - np.log(s * x)[KNOWN].sum(),
        ),
        (
            LogNormal("s", correlation_time="a"),
            DATA,
            lambda x, a, s: of_correlated(np.log(DATA / x) / s, a) - np.log(s * DATA)[KNOWN].sum(),
        ),
    ],
    ids=lambda value: repr(value)[:12] if hasattr(value, "draw") else "",
)
def test_a_paths_likelihood_is_exact(noise, data, exact):
    inputs = {"input_names": ["error"]} if "error" in noise.names.values() else {}
    table = pd.DataFrame({"y": data, **({"error": ERRORS} if inputs else {})})
    probed = Probed(
        Model(ones, relax, t0=0, noise_covariance=1), table, noise_covariance=None, observation_noise=noise, **inputs
    )
    assert probed.totals() == pytest.approx([exact(path_of(relax, a), a, s) for a, s in VALUES])


@pytest.mark.parametrize("method", ["kalman", "particles"])
def test_correlated_errors_with_process_noise(method):
    model, noise = Model(ones, walk, t0=0, noise_covariance=1), Normal("s", correlation_time=TAU)
    probed = Probed(model, noise_covariance=None, observation_noise=noise)
    assert probed.estimator.method == "kalman" and not probed.refuted()
    covariances = [a**2 * np.minimum.outer(TIMES, TIMES) + s**2 * correlations(TIMES) for a, s in VALUES]
    exact = [
        stats.multivariate_normal(np.ones(7), one[np.ix_(KNOWN, KNOWN)]).logpdf(DATA[KNOWN]) for one in covariances
    ]
    totals = [run.terms.sum() for run in probed.runs(VALUES, probed.estimator._replace(method=method, n=4000))]
    assert totals == pytest.approx(exact, abs=1e-8 if method == "kalman" else 0.25)


def test_a_fit_of_several_series_with_a_noise_for_each_column_matches_a_grid():
    prior = stats.lognorm(0.5)

    def simulate(times, rng, parameters):
        return parameters["rate"] * np.column_stack([times, times])

    noise = {"flow": LogNormal(0.3, correlation_time=2), "cases": Poisson()}
    model = Model(
        simulate=simulate, state_names=["cases", "flow"], observation_noise=noise, parameter_priors={"rate": prior}
    )
    rows = {"site": list("aaabbb"), "cases": [1, 4, 3, 0, 2, 5.0], "flow": [1.1, 2.9, 3.6, 1.4, 2.2, 4.1]}
    table = pd.DataFrame(rows, pd.Index([1.0, 2, 3] * 2, name="time"))
    fitted = fit(model, table, by="site", progress=False)

    rates = np.linspace(0.4, 3, 600)
    means = rates[:, None] * table.index.to_numpy()
    errors = stats.multivariate_normal(cov=0.09 * np.kron(np.eye(2), correlations([1, 2, 3], 2)))
    logs = errors.logpdf(np.log(rows["flow"] / means)) + stats.poisson.logpmf(rows["cases"], means).sum(axis=1)
    weights = np.exp(logs) * prior.pdf(rates) / np.prod(rows["flow"])
    mean = np.average(rates, weights=weights)
    assert fitted.status == "ok" and fitted.parameters["mean"].item() == pytest.approx(mean, abs=0.025)
    assert fitted.log_evidence == pytest.approx(np.log(np.trapezoid(weights, rates)), abs=0.05)


def test_a_fits_forecast_starts_from_the_last_residual():
    model = Model(
        simulate=lambda times, rng, parameters: parameters["level"] + 0 * times,
        observation_noise=Normal(1, correlation_time=10),
        parameter_priors={"level": stats.norm(0, 1e-3)},
    )
    predicted = fit(model, [1.5, 2.0], forecast=1, progress=False).result.forecast._origin.columns
    assert predicted["predicted_mean"][0, 0] == pytest.approx(2 * np.exp(-0.1), abs=0.04)


PRIORS = {"parameter_priors": {"sigma": stats.norm(-1, 1)}}


@pytest.mark.parametrize(
    ("noise", "more", "data", "cause"),
    [
        (Normal("sgima"), PRIORS, [1], "sgima is neither in parameter_priors nor in input_names. Did you mean sigma"),
        (Normal("sigma"), PRIORS, [1], "the parameter sigma is -1.0, but sd must be finite and not negative"),
        (Normal("e"), {"input_names": ["e"]}, {"y": [1, 2], "e": [1, -1]}, "input e is -1 in row 2, at time 2"),
        (Normal("e"), {"input_names": ["e"]}, {"y": [1, 2], "e": [1, None]}, "input e has no value at time 2"),
        (LogNormal(1), {}, {"flow": [1, 2, 0]}, "value 0 of flow in row 3, at time 3, cannot come from LogNormal"),
        (Poisson(), {}, {"cases": [1, 2.5]}, "value 2.5 of cases in row 2.*whole numbers"),
        (Normal(1), {"observe": np.add}, [1], "both observation_noise and observe"),
        (Normal(1), {"log_likelihood": np.add}, [1], "both observation_noise and log_likelihood"),
        (Normal(1), {"noise_covariance": 1}, [1], "both observation_noise and noise_covariance"),
        ({"flw": Normal(1)}, {"observed_names": ["flow"]}, [1], "flw, which is not in observed_names. Did you mean"),
        ({"a": Normal(1)}, {"observed_names": ["a", "b"]}, [1], "no noise for b"),
        (Poisson, {}, [1], r"Call it, as in Poisson\("),
        (0.5, {}, [1], "must be a noise from ccdm_runner.noise"),
    ],
)
def test_refusals_name_their_cause(noise, more, data, cause):
    with pytest.raises(InputError, match=cause):
        assimilate(wandering(noise, **more), pd.DataFrame(data) if isinstance(data, dict) else data)


def test_a_tracker_refuses_an_impossible_value_and_sets_a_fill_value_aside():
    tracker = Tracker(wandering(Poisson()))
    with pytest.raises(InputError, match="value -2 of y1 at t=1"):
        tracker.update(1, -2)
    assert tracker.update(1, -999).set_aside.all()
