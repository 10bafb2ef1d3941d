import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ccdm_runner import read_observations

EXAMPLES = Path(__file__).parents[2] / "examples"
NILE = (EXAMPLES / "nile/model.py").read_text()
FLOW = (EXAMPLES / "nile/flow.csv").read_text().splitlines(keepends=True)


def fresh_process(words, starter=()):
    """Files are read once in a process, so a test that edits them needs a new one."""
    line = [*starter, sys.executable, *(["-m", "mpi4py.futures"] if starter else []), "-m", "ccdm_runner"]
    return subprocess.run([*line, *words.split(), "plots=false"], capture_output=True, text=True, timeout=200)


@pytest.mark.parametrize("gaps", [False, True])
def test_the_nile_matches_statsmodels(command, gaps):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    flow = read_observations(EXAMPLES / "nile/flow.csv")
    if gaps:
        flow.iloc[20:40] = np.nan
    flow.to_csv(f"flow{gaps}.csv")
    oracle = UnobservedComponents(flow["flow"].to_numpy(), "local level")
    oracle.initialize_known(np.zeros(1), np.array([[1e6]]))
    exact = oracle.filter([15099, 1469.1])
    mean, sd = exact.filtered_state[0], np.sqrt(exact.filtered_state_cov[0, 0])
    assert mean[0] == pytest.approx(1103.341, abs=1e-3)
    command(f"ccdm-run 'model={EXAMPLES}/nile/model.py' data=flow{gaps}.csv N=2000 plots=false out=o")
    estimate = pd.read_csv("o/estimate.csv")
    assert np.sqrt(np.mean(((estimate.level_mean - mean) / sd) ** 2)) < 0.15
    assert np.mean(np.abs(estimate.level_sd / sd - 1)) < 0.1


def test_the_epidemic_recovers_its_rate(command):
    command(
        f"ccdm-run 'model={EXAMPLES}/epidemic/model.py' 'data={EXAMPLES}/epidemic/cases.csv' N=500 forecast=2 out=o"
    )
    assert pd.read_csv("o/estimate.csv").contact_rate_mean.iloc[-1] == pytest.approx(0.4, abs=0.02)
    assert list(pd.read_csv("o/forecast.csv").time) == ["2024-03-01", "2024-03-02"]


def test_an_external_program_gives_the_same_numbers_on_processes_and_mpi_ranks():
    shutil.copytree(EXAMPLES / "external", "e")
    mpiexec = [str(Path(sys.executable).with_name("mpiexec")), "-n", "3"]
    for words, starter in (("out=a", ()), ("out=b workers=2", ()), ("out=c executor=mpi", mpiexec)):
        finished = fresh_process(f"model=e/model.py K=3 N=8 {words}", starter)
        assert finished.returncode == 0, finished.stderr
    assert len({Path(out, "estimate.csv").read_text() for out in "abc"}) == 1


def test_added_rows_resume_and_changes_are_refused():
    Path("m.py").write_text(NILE)
    Path("d.csv").write_text("".join(FLOW[:30]))
    fresh_process("model=m.py data=d.csv out=a")
    Path("d.csv").write_text("".join(FLOW))
    assert "after cycle 28" in fresh_process("model=m.py data=d.csv out=a").stdout
    fresh_process("model=m.py data=d.csv out=b")
    assert Path("a/estimate.csv").read_text() == Path("b/estimate.csv").read_text()

    Path("d.csv").write_text("".join(FLOW).replace("1871,1120", "1871,1121"))
    assert "earlier rows" in fresh_process("model=m.py data=d.csv out=a").stderr
    Path("m.py").write_text(NILE.replace("15099", "15000"))
    assert "model has changed" in fresh_process("model=m.py data=d.csv out=a").stderr


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (NILE.replace("def step", "def stepp"), "does not define step"),
        (NILE.replace("(n, 1)", "(1, n)"), "shape (1, 7); expected (7, d)"),
        (NILE.replace("1469.1", "variance"), "m.py, line 13"),
        (NILE.replace("(15099), x.shape", "(15099), (len(x), 2)"), "observe returns 2"),
    ],
)
def test_a_bad_model_is_refused(command, source, message):
    Path("m.py").write_text(source)
    result = command(f"ccdm-run model=m.py 'data={EXAMPLES}/nile/flow.csv' out=o")
    assert (result.status, Path("o").exists()) == (2, False)
    assert message in result.err


def test_one_failing_run_does_not_stop_the_rest(command):
    Path("m.py").write_text(
        NILE.replace("def observe(x, t, rng):", "def observe(x, t, rng):\n    assert len(x) != 30 or t < 3")
    )
    result = command("ccdm-run model=m.py K=4 N=[30,40] filter=enkf out=o")
    assert result.status == 1
    assert "AssertionError" in result.err
    assert pd.read_csv("o/summary.csv")[["status", "cycles"]].values.tolist() == [["failed", 2], ["ok", 4]]


def test_names_stay_text(command):
    Path("m.py").write_text(NILE.replace('"level"', '"=cost $x_$"'))
    assert command("ccdm-run model=m.py K=3 out=o").status == 0
    assert Path("o/estimate.csv").read_text().startswith("k,time,'=cost $x_$_mean")
