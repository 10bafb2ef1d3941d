import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ccdm_runner import InputError, Model, assimilate
from ccdm_runner.model import calls

OLD = """
initial = lambda n, rng: rng.normal(size=(n, 1))
observe = lambda x, t, rng: rng.normal(x)
def step(x, t0, t1, rng):
    return rng.normal(x)
"""
RUN = "ccdm-run model=model.py K=3 N=10 plots=false"


@pytest.mark.parametrize("filter", ["adaptive", "sir", "etkf", "enkf"])
def test_without_observe_every_filter_has_kalmans_answer(linear, filter):
    result = assimilate(
        dataclasses.replace(linear.model, observe=None, log_likelihood=None), linear.data, filter=filter, n=1000
    )
    assert np.sqrt(np.mean(((result.mean - linear.mean) / linear.sd) ** 2)) < 0.12


def test_the_default_measurement_follows_names_parameters_and_gaps():
    covariance = np.array([[2.0, 0.5], [0.5, 1.0]])
    model = Model(
        simulate=lambda times, rng: np.tile([1.0, 2.0, 359.0], (len(times), 1)),
        state_names=["a", "b", "angle"],
        state_periods=[None, None, 360],
        observed_names=["angle", "a"],
        noise_covariance=lambda t, parameters: parameters["scale"] * covariance,
        parameter_priors={"scale": stats.expon()},
    )
    result = assimilate(model, pd.DataFrame({"a": [0.5, np.nan], "angle": [1.0, 358.0]}), parameters={"scale": 3})
    expected = stats.multivariate_normal(cov=3 * covariance).logpdf([2, -0.5]) + stats.norm.logpdf(1, 0, np.sqrt(6))
    assert result.summary["log_likelihood"] == pytest.approx(expected)
    plain = dataclasses.replace(model, noise_covariance=covariance, parameter_priors=None)
    assert np.cov(plain.observe(np.zeros((20_000, 3)), 0, np.random.default_rng(0)).T) == pytest.approx(
        covariance, abs=0.08
    )


def test_an_incomplete_model_is_refused_with_the_way_on(linear):
    unnamed = dataclasses.replace(linear.model, observe=None, observe_mean=None, state_names=["level", "speed"])
    for make, message in [
        (lambda: Model(linear.model.initial, noise_covariance=1), "exactly one"),
        (lambda: dataclasses.replace(linear.model, simulate=print), "exactly one"),
        (lambda: Model(simulator=print), "or noise_covariance"),
        (lambda: assimilate(unnamed, linear.data), "does not say what is measured"),
        (lambda: assimilate(dataclasses.replace(unnamed, observed_names=["levl"]), [1.0]), "Did you mean level"),
    ]:
        with pytest.raises(InputError, match=message):
            make()


@pytest.mark.parametrize(
    "own",
    [
        "def simulate(days): pass\nsimulator = 'the old one'\ntimeout = 'none'",
        "class simulator: pass\nsimulate = True",
        "import ccdm_runner\nmodel = ccdm_runner.Model(initial, step, observe)\nsimulate = step\ndel step",
    ],
)
def test_an_old_file_may_use_the_new_names_for_its_own_purposes(command, tmp_path, own):
    Path("plain.py").write_text(OLD)
    Path("model.py").write_text(OLD + own)
    assert command(f"{RUN} out=new").status == command(f"{RUN.replace('model.py', 'plain.py')} out=old").status == 0
    assert Path("new/estimate.csv").read_text() == Path("old/estimate.csv").read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("step = lambda t: t\nsimulate = lambda times, rng: step(times)", None),
        ("simulator = lambda t: t\nsimulate = lambda times, rng: simulator(times)", None),
        ("import ccdm_runner\nmodel = ccdm_runner.Model(simulate=lambda t, rng: t, noise_covariance=1)", None),
        ("simulator = print\nsimulate = print", "defines simulator and simulate"),
        ("simulater = print", "exactly one"),
    ],
)
def test_a_new_file_has_one_simulator_beside_its_helpers(command, text, message):
    Path("model.py").write_text(f"noise_covariance = 1\n{text}")
    ended = command(f"{RUN} out=run")
    assert ended.status == (2 if message else 0) and (message or "") in ended.err


@pytest.mark.parametrize(
    "text",
    [
        "simulate = lambda times, rng: np.outer(times, range(4))",
        "class simulator:\n def __init__(self, rng): self.x = rng.normal(size=4)\n"
        " def advance(self, t0, t1, rng): self.x += rng.normal(size=4)\n def read(self): return self.x",
    ],
)
def test_a_gridded_model_may_measure_a_variable_by_its_name(command, text):
    grid = "xr.Dataset({name: ('x', [0.0, 0.0]) for name in 'uv'}, {'x': [0.0, 1.0]})"
    names = f"state_grid = {grid}\nobserved_names = ['v']\nnoise_covariance = 1"
    Path("model.py").write_text(f"import numpy as np, xarray as xr\n{names}\n{text}")
    ended = command(f"{RUN} out=run")
    assert ended.status == 0, ended.err
    assert Path("run/estimate.nc").is_file()


def test_a_dear_observe_is_pointed_out(linear, monkeypatch):
    skipped, real = [0.0], calls.time.perf_counter

    def observe(x, t, rng):
        skipped[0] += 100
        return linear.model.observe(x, t, rng)

    monkeypatch.setattr(calls.time, "perf_counter", lambda: real() + skipped[0])
    assert assimilate(linear.model, linear.data[:3]).warnings == []
    with pytest.warns(RuntimeWarning, match="observe took .* outputs into the state"):
        assimilate(dataclasses.replace(linear.model, observe=observe), linear.data[:3])
