import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.image import imread

from ccdm_runner import InputError, Model, ModelError, Tracker, assimilate, read_observations
from ccdm_runner.cli.run import main
from ccdm_runner.report.last_estimate import last_estimate
from ccdm_runner.runs.model_file.loading import load_model
from ccdm_runner.support import progress

WALK = """
state_names = ["depth"]
def initial(n, rng): return rng.normal(size=(n, 1))
def step(x, t0, t1, rng): return x + rng.normal(size=x.shape)
def observe(x, t, rng): return x + rng.normal(size=x.shape)
"""


def walk(d=1, **more):
    functions = {
        "initial": lambda n, rng: rng.normal(size=(n, d)),
        "step": lambda x, t0, t1, rng: x + rng.normal(size=x.shape),
        "observe": lambda x, t, rng: x + rng.normal(size=x.shape),
    }
    return Model(**functions | more)


def labels(drawing):
    return [axes.get_ylabel() for axes in drawing.axes]


def test_python_draws_the_commands_figure_and_the_command_prints_the_last_estimate(capsys):
    Path("lake.py").write_text(WALK)
    Path("gauge.csv").write_text("date,gauge\n2024-01-01,1\n2024-01-02,\n2024-01-03,2.5\n2024-01-05,3\n")
    main(["model=lake.py", "data=gauge.csv", "N=50", "smooth=true", "forecast=2", "out=o"])
    model = load_model(Path("lake.py").absolute()).model
    result = assimilate(model, read_observations("gauge.csv"), n=50, smooth=True, forecast=2)
    drawing = result.plot("python.png")

    assert labels(drawing) == ["depth", "gauge", "error"]
    assert drawing.get_suptitle() == "lake.py: Adaptive, N=50, seed 0"
    below_title = slice(40, None)
    assert np.abs(imread("python.png") - imread("o/overview.png"))[below_title].mean() < 1e-3
    assert drawing._repr_png_().startswith(b"\x89PNG")
    assert f"estimate at time 2024-01-05:\n    depth: {result.mean[-1, 0]:.2f} ± " in capsys.readouterr().out


def test_identical_members_are_printed_without_a_spread(command):
    Path("m.py").write_text(
        "initial = lambda n, rng: [0.753124268009172] * n\nstep = lambda x, t0, t1, rng: x\nnoise_covariance = 1"
    )
    printed = command("ccdm-run model=m.py K=2 filter=enkf estimate=true plots=false out=o").out
    assert "x1: 0.753124 ± 0, 90% interval 0.753124 to 0.753124" in printed and "spread: 0\n" in printed


def test_every_kind_of_result_can_be_drawn_after_pickling():
    dates = pd.date_range("2024-03-30", periods=3, tz="Europe/Paris")
    result = assimilate(walk(), pd.DataFrame({"$a": [1, 2, 3]}, dates), n=20, smooth=True, forecast=2)
    result = pickle.loads(pickle.dumps(result))
    assert labels(result.smoothed.plot()) == labels(result.forecast.plot()) == ["x1", "$a"]
    np.testing.assert_array_equal(result.smoothed.plot().axes[0].lines[0].get_ydata(), result.smoothed.mean[:, 0])
    assert labels(Tracker(walk(observed_names=["x1"])).forecast([1, 2]).plot()) == ["x1", "x1, observed"]


@pytest.mark.parametrize("times", [[1, 2], xr.date_range("2001-02-29", periods=2, calendar="360_day")])
def test_a_gridded_result_gets_maps(times):
    grid = xr.Dataset({"heat": (("y", "x"), np.zeros((2, 3)))}, {"y": [0, 1], "x": [0, 1, 2]})
    data = grid.expand_dims(time=times) + 1
    result = assimilate(walk(6, state_grid=grid), data, n=20, forecast=1)
    panels = result.plot("maps.png").axes
    assert [axes.get_title() for axes in panels[:3]] == ["heat: estimate", "spread (sd)", "data"]
    np.testing.assert_array_equal(panels[0].collections[0].get_array().ravel(), result.mean[-1])
    assert result.forecast.plot().axes[0].get_title() == "heat: estimate"


def test_a_result_without_cycles_says_so():
    def fails_later(x, t0, t1, rng):
        raise ValueError("no")

    with pytest.raises(ModelError) as failure:
        assimilate(walk(step=fails_later, t0=0), [1, 2])
    with pytest.raises(InputError, match="nothing to draw"):
        failure.value.result.plot()


@pytest.mark.parametrize(("terminal", "asked"), [(True, True), (True, False), (False, True)])
def test_progress_shows_only_on_a_terminal(terminal, asked, monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assimilate(walk(), [1, 2, 3], n=20, progress=asked)
    assert ("0/3" in capsys.readouterr().err) == (terminal and asked)


@pytest.mark.parametrize(
    ("numbers", "words"),
    [
        ("101325.26,1.234,101323.2,101327.3", "101325.3 ± 1.2, 90% interval 101323.2 to 101327.3"),
        ("1234.5,250,800,1700", "1234 ± 250, 90% interval 800 to 1700"),
        ("3.14159e-9,2e-11,3.1e-9,3.2e-9", "3.142e-09 ± 2.0e-11, 90% interval 3.100e-09 to 3.200e-09"),
        ("2,0,2,2", "2 ± 0, 90% interval 2 to 2"),
    ],
)
def test_the_last_estimate_has_the_digits_that_its_spread_allows(numbers, words):
    Path("e.csv").write_text(f"k,time,a_mean,a_sd,a_q05,a_q95\n1,1,0,1,0,0\n2,7,{numbers}\n")
    assert last_estimate(Path("e.csv")) == ["estimate at time 7:", f"  a: {words}"]
