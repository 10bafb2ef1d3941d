"""`posterior=`: scenarios and checks from a finished fit."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from ccdm_runner.cli import fit

#: The level rises by the rain times an unknown yield. Calls are counted, and the file `stop` interrupts the 40th.
TANK = """
import pathlib
import numpy as np
from scipy import stats

state_names = observed_names = ["level"]
input_names = ["rain"]
parameter_priors = {"gain": stats.norm(1, 1), "start": stats.norm(0, 1)}
noise_covariance = 0.25


def simulate(times, rng, parameters, inputs):
    with open("calls", "a") as calls:
        if calls.write(".") and calls.tell() == 40 and pathlib.Path("stop").exists():
            raise KeyboardInterrupt
    rain = np.cumsum([inputs["rain"].at(time) for time in times])
    return (parameters["start"] + parameters["gain"] * rain)[:, None]
"""
LEVELS = np.array([3.4, 4.1, 6.8, 8.3])
# With the start fixed at 1, the model is a regression through the origin, whose posterior is Gaussian.
RAIN = np.arange(1.0, 5.0)
PRECISION = 1 + RAIN @ RAIN / 0.25
GAIN, GAIN_SD = (1 + RAIN @ (LEVELS - 1) / 0.25) / PRECISION, PRECISION**-0.5


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tank")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        Path("tank.py").write_text(TANK)
        Path("levels.csv").write_text(
            "time,level\n" + "".join(f"{k},{y}\n" for k, y in enumerate(LEVELS, 1)) + "5,77\n"
        )
        for name, later in {"dry": 0, "storm": 10}.items():
            pd.DataFrame({"time": range(1, 9), "rain": [1] * 4 + [0] + [later] * 3}).to_csv(f"{name}.csv", index=False)
        words = "model=tank.py data=levels.csv inputs=dry.csv missing=77 parameters.start=1 plots=false out=fit"
        assert fit.main([*words.split(), "forecast_to=6.5"]) == 0
    return folder


@pytest.fixture(autouse=True)
def copied(finished, scratch):
    shutil.copytree(finished, ".", dirs_exist_ok=True, ignore=shutil.ignore_patterns("calls"))


def edit_fit(section, **changes):
    content = yaml.safe_load(Path("fit/fit.yaml").read_text())
    content[section] |= changes
    Path("fit/fit.yaml").write_text(yaml.safe_dump(content, sort_keys=False))


def test_scenarios_have_the_exact_posteriors_forecast_from_a_tenth_of_the_fits_runs(command):
    ended = command("ccdm-run --multirun posterior=fit inputs=dry.csv,storm.csv forecast_to=7 out=scenarios")
    assert (ended.status, ended.err) == (0, "")
    for name, rain in {"dry": 4, "storm": 24}.items():
        (folder,) = Path("scenarios").glob(f"tank_{name}_*")
        last = pd.read_csv(folder / "forecast.csv").iloc[-1]
        assert last["time"] == 7
        assert last["level_mean"] == pytest.approx(1 + rain * GAIN, abs=0.2 * rain * GAIN_SD)
        assert last["level_sd"] == pytest.approx(rain * GAIN_SD, rel=0.12)
        assert f"inputs={name}.csv" in ended.out.partition("At the end of each forecast")[2]
    runs = pd.read_csv("fit/summary.csv")["runs"][0]
    assert Path("calls").stat().st_size <= 2 * (runs / 10 + 12)
    assert pd.read_csv("fit/forecast.csv")["time"].tolist() == [6, 6.5]
    assert command("ccdm-report scenarios").status == 0 and Path("scenarios/scenarios.png").is_file()


@pytest.mark.parametrize("out", ["out=run", ""])
def test_an_interrupted_run_goes_on_from_its_finished_draws(command, out):
    line = "ccdm-run posterior=fit forecast=2 plots=false"
    command(f"{line} out=whole")
    whole = Path("calls").stat().st_size
    Path("calls").rename("stop")
    assert command(f"{line} {out}").status == 130
    assert "Going on from" in command(f"{line} {out}").out
    assert Path("calls").stat().st_size < whole + 15
    (forecast,) = Path("run" if out else "outputs").rglob("forecast.csv")
    assert forecast.read_text() == Path("whole/forecast.csv").read_text()
    assert "already finished" in command(f"{line} out=whole").out


def test_a_table_of_draws_is_read_like_data_and_other_draws_make_another_run(command):
    Path("draws.csv").write_text("start;gain\n0,5;1,5\n1,5;2,5\n")
    line = "ccdm-run model=tank.py data=levels.csv missing=77 inputs=dry.csv posterior=draws.csv plots=false out=run"
    assert "pooled over 2 draws" in command(line).out
    assert pd.read_csv("run/estimate.csv")["level_mean"].tolist() == pytest.approx([3, 5, 7, 9, 9])
    Path("draws.csv").write_text("start,gain\n0.5,1.5\n")
    assert "its posterior differs" in command(line).err


def test_a_changed_model_is_refused_until_it_is_named(command):
    Path("other.py").write_text(TANK.replace("0.25", "0.5"))
    edit_fit("settings", model=str(Path("other.py").absolute()))
    assert "has changed since the fit" in command("ccdm-run posterior=fit").err
    named = command("ccdm-run posterior=fit model=other.py plots=false")
    assert named.status == 0 and "another model" in named.err


@pytest.mark.parametrize(
    ("summary", "keys", "words"),
    [
        ({"status": "unconverged"}, "", "did not converge"),
        ({"status": "approximate"}, "", "only approximate"),
        ({"fits_data": False}, "", "contradict the model"),
        ({}, "N=5", "only 5 of the 2000 draws"),
        ({}, "parameters.gain=2", "takes the place of its draws"),
        ({}, "data=later.csv", "begin at 3, and those of the fit at 1"),
    ],
)
def test_what_weakens_the_results_is_a_warning(command, summary, keys, words):
    Path("later.csv").write_text("time,level\n3,3\n4,5\n")
    edit_fit("summary", **summary)
    ended = command(f"ccdm-run posterior=fit plots=false out=run {keys}")
    assert ended.status == 0 and words in ended.err and words in Path("run/messages.txt").read_text()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("ccdm-run posterior=nowhere", "does not exist"),
        ("ccdm-run posterior=.", "holds no fit"),
        ("ccdm-run posterior=fit/draws.csv", "needs model=FILE and data=FILE"),
        ("ccdm-run posterior=fit/draws.csv model=tank.py data=levels.csv inputs=dry.csv", "lack start"),
        ("ccdm-run posterior=fit forecast_to=3", "not after the last row"),
        ("ccdm-fit posterior=fit", "is for ccdm-run and ccdm-check"),
        ("ccdm-tune posterior=fit", "is for ccdm-run and ccdm-check"),
        ("ccdm-check config=fit/fit.yaml", "give posterior=fit"),
    ],
)
def test_bad_uses_are_refused(command, line, words):
    ended = command(line)
    assert ended.status == 2 and words in ended.err


def test_a_check_is_at_the_posteriors_median(command):
    Path("walk.py").write_text(
        "from scipy import stats\n"
        "parameter_priors = {'noise': stats.loguniform(1e-3, 1)}\n"
        "batches = 1\n"
        "initial = lambda n, rng: rng.normal(3, 1, (n, 1))\n"
        "step = lambda x, t0, t1, rng: rng.normal(x, 2)\n"
        "observe = lambda x, t, rng, parameters: rng.normal(x, parameters['noise'])\n"
    )
    Path("draws.csv").write_text("noise\n0.5\n0.95\n0.9\n")
    line = "ccdm-check model=walk.py data=levels.csv missing=77 filter=enkf N=20 plots=false"
    command(f"{line} posterior=draws.csv out=drawn")
    command(f"{line} parameters.noise=0.9 out=fixed")
    assert Path("drawn/check.txt").read_text() == Path("fixed/check.txt").read_text()
    assert command("ccdm-report drawn").status == 0 and "N=20 and seed 0" in Path("drawn/report.html").read_text()


def test_the_line_about_a_misfit_is_the_last_that_a_fit_prints(command):
    Path("fit/messages.txt").write_text("Another warning.\n\nThe model does not fit the data.\n")
    Path("fit/fit.yaml").write_text(Path("fit/fit.yaml").read_text().replace("files:", "files:\n- messages.txt"))
    edit_fit("summary", fits_data=False)
    words = "model=tank.py data=levels.csv inputs=dry.csv missing=77 parameters.start=1 plots=false out=fit"
    settings = yaml.safe_load(Path("fit/fit.yaml").read_text())["settings"]
    paths = {key: str(Path(Path(settings[key]).name).absolute()) for key in ("model", "data", "inputs")}
    edit_fit("settings", **paths)
    assert "does not fit the data" in command(f"ccdm-fit {words} forecast_to=6.5").out.splitlines()[-1]
