"""Models as scientists write them, each fitted and held against a grid. None may be wrong and `ok`.

Each has one parameter, k. A case gives the model's declarations, and its exact log-likelihood as a function of k.
"""

import functools
import math

import numpy as np
import pytest
from scipy import special, stats

from ccdm_runner import InputError, Model, fit
from ccdm_runner.noise import Normal

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
TIMES, PRIOR = np.arange(1.0, 13), stats.lognorm(0.5, scale=0.1)
ERRORS = np.random.default_rng(3).standard_normal(12)


def curve(k):
    return 10 * np.exp(-k * TIMES)


DATA = curve(0.15) + 0.4 * ERRORS


def start(n, rng):
    return np.full((n, 1), 10.0)


def decay(x, t0, t1, rng, parameters):
    return x * np.exp(-parameters["k"] * (t1 - t0))


def noisy(x, t, rng):
    return x + rng.normal(0, 0.4, x.shape)


def gaussian(k, mean=None, sd=0.4, data=DATA):
    return stats.norm.logpdf(data, curve(k) if mean is None else mean, sd).sum()


def with_process_noise(k, deviations):
    """For `decay` with noise of these deviations after each step."""
    carried = np.tril(np.exp(-k * np.subtract.outer(TIMES, TIMES).clip(min=0))) * deviations
    return stats.multivariate_normal(curve(k), carried @ carried.T + 0.16 * np.eye(12)).logpdf(DATA)


def set_up_in_initial():
    shared = {}

    def initial(n, rng, parameters):
        shared["factor"] = np.exp(-parameters["k"])
        return start(n, rng)

    return {"initial": initial, "step": lambda x, t0, t1, rng: x * shared["factor"]}, DATA, gaussian


def set_up_that_is_used_only_late():
    shared = {}

    def initial(n, rng, parameters):
        shared["k"] = parameters["k"]
        return start(n, rng)

    def step(x, t0, t1, rng, parameters):
        return x * np.exp(-(shared["k"] if t1 > 6 else parameters["k"]))

    return {"initial": initial, "step": step}, DATA, gaussian


def noise_set_by_the_simulator():
    shared = {}

    def simulate(times, rng, parameters):
        shared["sd"] = 3 * parameters["k"]
        return 10 * np.exp(-parameters["k"] * times)

    declarations = {"simulate": simulate, "observe": lambda x, t, rng: rng.normal(x, shared["sd"])}
    return declarations, DATA, lambda k: gaussian(k, sd=3 * k)


def cached_solver():
    factor = functools.lru_cache(lambda k, interval: math.exp(-k * interval))
    return {"step": lambda x, t0, t1, rng, parameters: x * factor(parameters["k"], t1 - t0)}, DATA, gaussian


def closure_that_keeps_its_last_matrix():
    last = [None, None]

    def step(x, t0, t1, rng, parameters):
        if last[0] != (key := str(parameters["k"])):
            last[:] = key, np.exp(-np.asarray(parameters["k"]))
        return x * last[1]

    return {"step": step}, DATA, gaussian


def branch_on_the_first_member():
    def step(x, t0, t1, rng, parameters):
        x = np.asarray(np.asarray(x, dtype=float) * np.exp(-parameters["k"]))
        return x - 0.3 if t1 == 8 and x[0, 0] > 3.2 and x[0, 0] < 3.6 else x

    def exact(k):
        spills = 3.2 < curve(k)[7] < 3.6
        return gaussian(k, curve(k) - spills * 0.3 * np.where(TIMES >= 8, np.exp(-k * (TIMES - 8)), 0))

    return {"step": step}, DATA, exact


def substeps_from_the_largest_rate():
    def step(x, t0, t1, rng, parameters):
        count = int(np.asarray(parameters["k"]).max() * 20) + 1
        return x * (1 - parameters["k"] / count) ** count

    return {"step": step}, DATA, lambda k: gaussian(k, 10 * (1 - k / (count := int(20 * k) + 1)) ** (count * TIMES))


def scipys_draws():
    def step(x, t0, t1, rng, parameters):
        return stats.norm.rvs(decay(x, t0, t1, rng, parameters), 0.2, x.shape, random_state=rng)

    declarations = {"step": step, "observe": lambda x, t, rng: stats.norm.rvs(x, 0.4, x.shape, random_state=rng)}
    return declarations, DATA, lambda k: with_process_noise(k, 0.2)


def scipys_heavy_tails():
    def observe(x, t, rng):
        return stats.t.rvs(3, x, 0.3, x.shape, random_state=rng)

    return {"observe": observe}, DATA, lambda k: stats.t.logpdf(DATA, 3, curve(k), 0.3).sum()


def sensor_that_rounds():
    data = np.round(DATA)

    def exact(k):
        return np.log(stats.norm.cdf(data + 0.5, curve(k), 0.4) - stats.norm.cdf(data - 0.5, curve(k), 0.4)).sum()

    return {"observe": lambda x, t, rng: np.round(noisy(x, t, rng))}, data, exact


def sensor_with_a_detection_threshold():
    def observe(x, t, rng):
        return np.where((y := noisy(x, t, rng)) < 3, 0.0, y)

    def exact(k):
        return np.where(DATA < 3, stats.norm.logcdf(3, curve(k), 0.4), stats.norm.logpdf(DATA, curve(k), 0.4)).sum()

    return {"observe": observe}, np.where(DATA < 3, 0, DATA), exact


def sensor_that_worsens_late():
    declarations = {"observe": lambda x, t, rng: rng.normal(x, 0.4 if t < 11 else 2.0)}
    return declarations, DATA, lambda k: gaussian(k, sd=np.where(TIMES < 11, 0.4, 2))


def count_drawn_from_a_count():
    def observe(x, t, rng, parameters):
        cases = rng.poisson(3 * x[:, 0])
        return np.column_stack([rng.binomial(cases, np.minimum(2 * parameters["k"], 1)), cases])

    data = observe(curve(0.15)[:, None], 0, np.random.default_rng(0), {"k": 0.15}).astype(float)

    def exact(k):
        return (stats.poisson.logpmf(data[:, 1], 3 * curve(k)) + stats.binom.logpmf(*data.T, min(2 * k, 1))).sum()

    return {"observe": observe}, data, exact


def count_beside_a_concentration():
    def observe(x, t, rng):
        return np.column_stack([rng.poisson(x[:, 0]), x[:, 0] * np.exp(0.2 * rng.standard_normal(len(x)))])

    data = observe(curve(0.15)[:, None], 0, np.random.default_rng(0))
    data[3, 0] = data[5, 1] = np.nan

    def exact(k):
        return np.nansum(
            [stats.poisson.logpmf(data[:, 0], curve(k)), stats.lognorm.logpdf(data[:, 1], 0.2, 0, curve(k))]
        )

    return {"observe": observe}, data, exact


def process_noise_that_starts_late():
    def step(x, t0, t1, rng, parameters):
        return decay(x, t0, t1, rng, parameters) + (rng.normal(0, 0.5, x.shape) if t1 > 8 else 0)

    return {"step": step}, DATA, lambda k: with_process_noise(k, 0.5 * (TIMES > 8))


def process_noise_beyond_a_threshold():
    def step(x, t0, t1, rng, parameters):
        return decay(x, t0, t1, rng, parameters) + 0.3 * (parameters["k"] > 0.155) * rng.standard_normal(x.shape)

    prior = {"parameter_priors": {"k": stats.lognorm(0.3, scale=0.09)}}
    return {"step": step, **prior}, DATA, lambda k: with_process_noise(k, 0.3 * (k > 0.155))


def process_noise_that_is_drawn_only_beyond_a_threshold():
    def step(x, t0, t1, rng, parameters):
        x = decay(x, t0, t1, rng, parameters)
        return rng.normal(x, 0.3) if parameters["k"] > 0.155 else x

    prior = {"parameter_priors": {"k": stats.lognorm(0.3, scale=0.09)}}
    return {"step": step, **prior}, DATA, lambda k: with_process_noise(k, 0.3 * (k > 0.155))


def process_noise_that_is_switched_off():
    return {"step": lambda x, *given, parameters: given[2].normal(decay(x, *given, parameters), 0)}, DATA, gaussian


def rare_jump():
    def step(x, t0, t1, rng, parameters):
        return decay(x, t0, t1, rng, parameters) + 4 * (rng.random(x.shape) < 1e-6)

    def after_jump(k, time):
        return np.where(time <= TIMES, 4 * np.exp(-k * (TIMES - time)), 0)

    data = DATA + after_jump(0.15, 7)

    def exact(k):
        with_one = [gaussian(k, curve(k) + after_jump(k, time), data=data) + np.log(1e-6) for time in TIMES]
        return special.logsumexp([gaussian(k, data=data), *with_one])

    return {"step": step}, data, exact


def seed_that_is_drawn_and_not_used():
    def simulate(times, rng, parameters):
        rng.integers(2**31)
        return 10 * np.exp(-parameters["k"] * times)

    return {"simulate": simulate}, DATA, gaussian


def noise_from_numpys_global_generator():
    def step(x, t0, t1, rng, parameters):
        return decay(x, t0, t1, rng, parameters) + np.random.normal(0, 0.2, x.shape)  # noqa: NPY002

    return {"step": step}, DATA, lambda k: with_process_noise(k, 0.2)


CASES = [
    set_up_in_initial,
    set_up_that_is_used_only_late,
    noise_set_by_the_simulator,
    cached_solver,
    closure_that_keeps_its_last_matrix,
    branch_on_the_first_member,
    substeps_from_the_largest_rate,
    scipys_draws,
    scipys_heavy_tails,
    sensor_that_rounds,
    sensor_with_a_detection_threshold,
    sensor_that_worsens_late,
    count_drawn_from_a_count,
    count_beside_a_concentration,
    process_noise_that_starts_late,
    process_noise_beyond_a_threshold,
    process_noise_that_is_drawn_only_beyond_a_threshold,
    process_noise_that_is_switched_off,
    rare_jump,
    seed_that_is_drawn_and_not_used,
    noise_from_numpys_global_generator,
]


def fitted_case(case, **options):
    declarations, data, exact = case()
    simulator = {} if "simulate" in declarations else {"initial": start, "step": decay}
    model = Model(**{**simulator, "observe": noisy, "t0": 0, "parameter_priors": {"k": PRIOR}, **declarations})
    return fit(model, data, TIMES, progress=False, **options), model.parameter_priors["k"], exact


def assert_matches_grid(fitted, prior, exact):
    grid = np.linspace(0.03, 0.33, 201)
    with np.errstate(all="ignore"):
        weights = np.exp([exact(k) for k in grid]) * prior.pdf(grid)
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    assert fitted.status == "ok"
    assert fitted.parameters["mean"].item() == pytest.approx(mean, abs=0.2 * sd)
    assert fitted.parameters["sd"].item() == pytest.approx(sd, rel=0.15)
    assert fitted.log_evidence == pytest.approx(np.log(np.trapezoid(weights, grid)), abs=0.15)


@pytest.mark.parametrize("case", CASES)
def test_the_fit_matches_a_grid(case):
    assert_matches_grid(*fitted_case(case))


def test_a_shortcut_that_fails_is_dropped_with_one_line():
    fitted = fitted_case(set_up_that_is_used_only_late)[0]
    assert [line for line in fitted.warnings if "shortcut" in line] == [
        "The fit started again without a shortcut, because the model gives other results for many sets of parameters "
        "together than for each alone."
    ]


def test_a_shortcut_that_fails_when_the_budget_is_spent_leaves_the_fit_unconverged():
    fitted = fitted_case(process_noise_that_is_drawn_only_beyond_a_threshold, runs=50)[0]
    assert fitted.status == "unconverged" and "no runs were left to fit again" in fitted.warnings[0]


def test_a_forecast_does_not_use_what_another_run_set_up():
    fitted = fitted_case(set_up_in_initial, forecast=5)[0]
    expected = 10 * np.exp(-17 * fitted.draws["k"])
    assert fitted.result.forecast.sd[-1, 0] == pytest.approx(expected.std(), rel=0.15)


@pytest.mark.parametrize("process_noise", [0.0, 0.2])
def test_without_shortcuts_the_model_gets_only_plain_arguments(process_noise):
    seen = set()

    def step(x, t0, t1, rng, parameters):
        seen.add((type(x), type(rng), type(parameters), type(parameters["k"])))
        return decay(x, t0, t1, rng, parameters) + (rng.normal(0, process_noise, x.shape) if process_noise else 0)

    def observe(x, t, rng, parameters):
        return noisy(step(x, 0, 0, rng, parameters) * 0 + x, t, rng)

    model = Model(start, step, observe, t0=0, parameter_priors={"k": PRIOR})
    fit(model, DATA[:3], TIMES[:3], runs=50, shortcuts=False, progress=False)
    assert seen == {(np.ndarray, np.random.Generator, dict, float)}


def test_a_model_that_took_no_shortcut_pays_nothing_and_others_little():
    calls = []

    def simulate(times, rng, parameters):
        calls.append(parameters["k"])
        return 10 * np.exp(-parameters["k"] * times)

    def counts(**measurement):
        calls.clear()
        fitted = fit(Model(simulate=simulate, parameter_priors={"k": PRIOR}, **measurement), DATA, progress=False)
        return fitted.runs, len(calls)

    (declared, calls_of_declared), (recognised, _) = counts(observation_noise=Normal(0.4)), counts(observe=noisy)
    assert declared < recognised <= 1.05 * declared
    # The others are the checks that every run makes of its model.
    assert calls_of_declared - declared < 5


def test_a_fit_says_what_was_declared_and_what_was_inferred(capsys):
    fit(Model(start, decay, lambda x, t, rng: rng.poisson(x), parameter_priors={"k": PRIOR}), np.round(DATA), runs=50)
    assert capsys.readouterr().err.splitlines()[:2] == [
        "Declared: no density. Inferred: no process noise; Poisson noise in observe; step takes arrays of parameters.",
        "So each run is one member, and its likelihood is exact.",
    ]


def test_a_zero_under_lognormal_noise_is_named():
    model = Model(start, decay, lambda x, t, rng: rng.lognormal(np.log(x), 0.1), parameter_priors={"k": PRIOR})
    with pytest.raises(InputError, match="value 0 of y1 in row 7, at time 7, cannot come from LogNormal"):
        fit(model, np.where(TIMES == 7, 0, DATA), progress=False)
