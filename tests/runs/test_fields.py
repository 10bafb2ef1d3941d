"""Gridded runs on the command line."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from ccdm_runner import assimilate
from ccdm_runner.runs.model_file.loading import load_model

MODEL = """
import os

import numpy as np
import xarray as xr

heat = np.zeros((2, 3))
heat[0, 1] = np.nan
state_grid = xr.Dataset(
    {"heat": (("lat", "lon"), heat, {"units": "K"}), "drift": 0.0}, {"lat": [0, 10], "lon": [170, 180, 190]}
)

def initial(n, rng):
    return rng.normal(size=(n, 6))

def step(x, t0, t1, rng):
    if t1 == 5 and os.path.exists("kill"):
        os.kill(os.getpid(), 9)
    return 0.8 * x + 0.6 * rng.normal(size=x.shape)

def observe(x, t, rng):
    return x[:, :5] + rng.normal(size=(len(x), 5))
"""
FIXED_PATH = (
    MODEL.replace("(n, rng):", "(n, rng, parameters):")
    .replace("rng.normal(size=(n, 6))", "np.full((n, 6), parameters['start'])")
    .replace(" + 0.6 * rng.normal(size=x.shape)", "")
    + "from scipy import stats\nparameter_priors = {'start': stats.norm()}"
)
PLAIN = """
def initial(n, rng):
    return rng.normal(size=(n, len(state_grid["x"])))

def step(x, t0, t1, rng):
    return x + rng.normal(size=x.shape)

def observe(x, t, rng):
    return x[:, :1] + rng.normal(size=(len(x), 1))
"""
DATA = xr.DataArray(
    np.random.default_rng(0).normal(size=(7, 2, 3)),
    {
        "time": xr.date_range("2001-02-27", periods=7, calendar="360_day", use_cftime=True),
        "lat": [10, 0],
        "lon": [-180, -170, 170],
    },
    name="heat",
)
RUN = "model=model.py data=data.nc N=20 smooth=true forecast=2"
FILES = ("estimate.nc", "predicted.nc", "smoothed.nc", "forecast.nc", "forecast_predicted.nc")


@pytest.fixture(autouse=True)
def files(scratch):
    Path("model.py").write_text(MODEL)
    DATA.to_netcdf("data.nc")


def assert_same(folder, other):
    for name in FILES:
        xr.testing.assert_identical(xr.load_dataset(f"{folder}/{name}"), xr.load_dataset(f"{other}/{name}"))


def test_the_files_hold_what_assimilate_gives(command):
    done = command(f"ccdm-run {RUN} out=out")
    assert done.status == 0 and "estimate.nc" in done.out and Path("out/overview.png").exists()
    assert not list(Path("out").glob("estimate.csv"))
    result = assimilate(load_model(Path("model.py").resolve()).model, DATA, n=20, smooth=True, forecast=2)
    for name, part in {"estimate": result, "smoothed": result.smoothed, "forecast": result.forecast}.items():
        xr.testing.assert_equal(xr.load_dataset(f"out/{name}.nc"), part.to_xarray())
    estimate, predicted = xr.load_dataset("out/estimate.nc"), xr.load_dataset("out/predicted.nc")
    assert estimate.heat_sd.units == "K" and estimate.heat_mean[:, 0, 1].isnull().all()
    assert estimate.time.values.tolist() == DATA.time.values.tolist()
    assert np.array_equal(predicted.heat_observed.sel(lat=10, lon=190), DATA.sel(lat=10, lon=-170))
    assert "already finished" in command(f"ccdm-run {RUN} out=out").out


def test_a_killed_run_leaves_a_readable_file_and_goes_on_with_the_same_numbers(command):
    command(f"ccdm-run {RUN} out=whole plots=false")
    DATA[:3].to_netcdf("first.nc")
    command(f"ccdm-run {RUN} out=out plots=false".replace("data.nc", "first.nc"))
    Path("kill").touch()
    line = [sys.executable, "-m", "ccdm_runner", *RUN.split(), "out=out", "plots=false"]
    assert subprocess.run(line, capture_output=True).returncode == -9
    xr.testing.assert_identical(xr.load_dataset("out/estimate.nc"), xr.load_dataset("whole/estimate.nc").head(time=5))
    Path("kill").unlink()
    again = command(f"ccdm-run {RUN} out=out plots=false")
    assert "Resuming" in again.out + again.err
    assert_same("out", "whole")


@pytest.mark.parametrize("harm", [lambda content: content[:-30], lambda content: b"", lambda content: content[:200]])
def test_a_damaged_estimate_is_computed_again(command, harm):
    command(f"ccdm-run {RUN} out=whole plots=false")
    DATA[:3].to_netcdf("first.nc")
    command(f"ccdm-run {RUN} out=out plots=false".replace("data.nc", "first.nc"))
    Path("out/estimate.nc").write_bytes(harm(Path("out/estimate.nc").read_bytes()))
    again = command(f"ccdm-run {RUN} out=out plots=false")
    assert "Starting afresh" in again.out + again.err
    assert_same("out", "whole")


def test_memory_does_not_grow_with_the_cycles(command):
    wide = MODEL.replace("(2, 3)", "(2, 1000)").replace("[170, 180, 190]", "np.arange(1000) / 10")
    Path("model.py").write_text(wide.replace("(n, 6)", "(n, 2000)"))

    def peak(cycles):
        tracemalloc.start()
        assert command(f"ccdm-run model=model.py filter=enkf N=10 K={cycles} plots=false out=k{cycles}").status == 0
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(2)
    # Keeping the five estimates of 40 more cycles would take 3.2 MB.
    assert peak(45) - peak(5) < 1e6
    assert xr.load_dataset("k45/estimate.nc").heat_true.shape == (45, 2, 1000)


def test_a_field_of_inputs_may_grow_but_not_change_where_it_was_used(command):
    driven = MODEL.replace("t1, rng):", "t1, rng, inputs):\n    x[:, :5] += 0.1 * inputs['sun'].at(t1)")
    Path("model.py").write_text(driven + "input_names = ['sun']")
    sun = DATA.rename("sun")
    sun.to_netcdf("sun.nc"), sun[:3].to_netcdf("early.nc"), (sun + 1).to_netcdf("other.nc")
    DATA[:3].to_netcdf("first.nc")
    line = "ccdm-run model=model.py N=20 plots=false"
    command(f"{line} data=data.nc inputs=sun.nc out=whole")
    command(f"{line} data=first.nc inputs=early.nc out=out")
    assert "the field sun differs at time 2001-02-28" in command(f"{line} data=data.nc inputs=other.nc out=out").err
    again = command(f"{line} data=data.nc inputs=sun.nc out=out")
    assert "Resuming" in again.out + again.err
    xr.testing.assert_identical(xr.load_dataset("out/estimate.nc"), xr.load_dataset("whole/estimate.nc"))


@pytest.mark.parametrize(
    "variables",
    [
        "state_grid = grid = {'x': [1, 2]}",
        "import xarray as xr\nstate_grid = grid = xr.Dataset({'depth': (('y', 'x'), [[1, 2], [3, 4]])})",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_with_a_state_grid_of_its_own_runs_as_a_plain_model(command, variables, encoding):
    Path("own.py").write_text(variables + PLAIN, encoding)
    Path("plain.py").write_text(PLAIN.replace('len(state_grid["x"])', "2"))
    for name in "own", "plain":
        assert command(f"ccdm-run model={name}.py K=3 N=10 plots=false out={name}").status == 0
    assert Path("own/estimate.csv").read_text() == Path("plain/estimate.csv").read_text()


def test_a_users_netcdf_file_is_never_replaced(command):
    Path("out").mkdir()
    Path("out/estimate.nc").write_text("mine")
    assert "belongs to no run" in command(f"ccdm-run {RUN} out=out").err
    Path("plain.py").write_text(PLAIN.replace('len(state_grid["x"])', "2"))
    for seed in 0, 1:
        assert command(f"ccdm-run model=plain.py K=2 N=10 seed={seed} plots=false overwrite=true out=out").status == 0
    assert Path("out/estimate.nc").read_text() == "mine"


def test_a_run_without_out_goes_on_from_the_files_of_the_last_one(command):
    command(f"ccdm-run {RUN} out=whole plots=false")
    for rows in 3, 7:
        DATA[:rows].to_netcdf("growing.nc")
        again = command(f"ccdm-run {RUN} plots=false".replace("data.nc", "growing.nc"))
    assert "Resuming from the checkpoint after cycle 3" in again.out
    assert_same(max(Path("outputs/runs").iterdir()), "whole")


def test_estimates_that_were_never_asked_for_are_not_called_damaged(command):
    command(f"ccdm-run {RUN} out=out plots=false estimate=false")
    assert "damaged" not in command(f"ccdm-run {RUN} out=out plots=false").out
    assert xr.load_dataset("out/estimate.nc").sizes["time"] == 7


def test_a_fit_gets_the_files_of_a_run(command):
    Path("model.py").write_text(FIXED_PATH)
    for name, keys in {"run": "", "fit": "runs=50"}.items():
        assert command(f"ccdm-{name} {RUN} {keys} plots=false out={name}").status == 0
    for name in FILES:
        run, fit = (xr.load_dataset(f"{folder}/{name}", decode_times=False) for folder in ("run", "fit"))
        xr.testing.assert_identical(run.isnull().assign_attrs(run.attrs), fit.isnull().assign_attrs(fit.attrs))
        assert fit.Conventions == "CF-1.8" and "_FillValue" not in fit.lat.encoding
    observed = xr.load_dataset("fit/predicted.nc").heat_observed
    assert np.array_equal(observed.sel(lat=10, lon=190), DATA.sel(lat=10, lon=-170))


@pytest.mark.parametrize("name", ["run", "fit"])
def test_a_name_that_netcdf_cannot_hold_is_refused_before_any_work(command, name):
    Path("model.py").write_text(FIXED_PATH.replace('"drift"', '"kg/m3"'))
    refused = command(f"ccdm-{name} {RUN} out=out")
    assert (refused.status, Path("out").exists()) == (2, False)
    assert "kg/m3" in refused.err


def test_a_projection_and_a_stations_long_number_are_kept(command):
    added = "station=('lon', [7, 8, 10**12 + 1]), crs=((), 0, {'grid_mapping_name': 'mercator', 'false_easting': 5e5})"
    projected = MODEL.replace('"units": "K"', '"grid_mapping": "crs"')
    Path("model.py").write_text(f"{projected}\nstate_grid = state_grid.assign_coords({added})")
    assert command("ccdm-run model=model.py K=2 N=10 filter=enkf plots=false out=out").status == 0
    estimate = xr.load_dataset("out/estimate.nc")
    assert estimate.station.values.tolist() == [7, 8, 10**12 + 1]
    assert estimate[estimate.heat_mean.grid_mapping].false_easting == 5e5


FILLING = """
import resource, sys
from ccdm_runner.cli.run import main

def fill_disk(event, arguments):
    if event == "open" and str(arguments[0]).endswith("-" + sys.argv[1]):
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]),) * 2)

sys.addaudithook(fill_disk)
sys.exit(main(sys.argv[3:]))
"""


@pytest.mark.parametrize(("name", "room"), [("smoothed.nc", 2000), ("forecast.nc", 10)])
def test_a_full_disk_is_named_and_costs_no_cycle(command, name, room):
    words = f"{RUN} plots=false out=out"
    line = [sys.executable, "-c", FILLING, name, str(room), *words.split()]
    failed = subprocess.run(line, capture_output=True, text=True)
    assert failed.returncode == 1
    assert f"out/{name}" in failed.stderr and "keeps 7 finished cycle(s)" in failed.stderr
    assert "Traceback" not in failed.stderr and "0 cycles" not in failed.stdout
    assert "after cycle 7" in command(f"ccdm-run {words}").out
    command(f"ccdm-run {RUN} plots=false out=whole")
    assert_same("out", "whole")


def test_a_model_without_a_grid_reads_a_netcdf_series_like_a_table(command):
    Path("plain.py").write_text(PLAIN.replace('len(state_grid["x"])', "2"))
    table = pd.DataFrame({"level": [0.5, np.nan, 1]}, pd.date_range("2020-01-01", periods=3, name="time"))
    table.to_csv("level.csv"), table.to_xarray().to_netcdf("level.nc")
    for kind in "csv", "nc":
        command(f"ccdm-run model=plain.py data=level.{kind} N=10 plots=false out={kind}")
    assert Path("nc/predicted.csv").read_text() == Path("csv/predicted.csv").read_text()
