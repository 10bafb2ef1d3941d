import os
import sys
from pathlib import Path

import pandas as pd
import pytest

QUICK = "ccdm-run system=l96 K=5 N=20 plots=false"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("+sytem=l96", "Did you mean system?"),
        ("system=l69", "Did you mean l"),
        ("filter=enfk", "Did you mean enkf?"),
        ("--model m.py", "Did you mean model=...?"),
        ("--multi", "Did you mean --multirun?"),
        (f"'{__file__}'", "Did you mean model=/"),
        ("N=abc", "N must be an integer"),
        ("N=1", "at least 2"),
        ("N=5 ensemble_size=6", "twice"),
        ("N=5,6", "--multirun"),
        ("system=l96 d=2", "at least 4"),
        ("d=5", "has d=3"),
        ("K=0", "K must be"),
        ("filter.sigma_x=-1", "filter.sigma_x must be"),
        ("filter.sigma_y=nan", "filter.sigma_y must be"),
        ("filter=enkf filter.radius=2", "filter.radius is not a known key"),
        ("system=l96 observation=x3", "does not fit"),
        ("system=ar1 observation=counts filter=etkf", "Filters that work"),
        (f"out={os.devnull}/x", "cannot be written"),
        ("system=l96 N=10000000000", "GB"),
        ("data=x.csv", "needs model="),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(command, words, message):
    result = command(f"ccdm-run {words}")
    assert (result.status, os.listdir()) == (2, [])
    assert message in result.err
    assert len(result.err.splitlines()) <= 3


def test_lorenz63_writes_w2_steps_and_a_figure(command):
    assert command("ccdm-run system=l63 K=4 reference_size=2000 'out=é=a,[1]'").status == 0
    out = Path("é=a,[1]")
    summary = pd.read_csv(out / "summary.csv").iloc[0]
    assert (summary.sigma_x, summary.sigma_y) == (0.1, 0.25)
    assert summary.w2 == pytest.approx(pd.read_csv(out / "metrics.csv").w2.mean())
    assert summary.steps_max == pd.read_csv(out / "steps.csv").steps.max() > 5
    assert (out / "overview.png").read_bytes().startswith(b"\x89PNG")


def test_a_different_run_is_replaced_only_when_asked(command):
    command(f"{QUICK} out=o")
    before = Path("o/summary.csv").read_text()
    assert command(f"{QUICK} seed=1 out=o").status == 2
    assert Path("o/summary.csv").read_text() == before
    assert command(f"{QUICK} seed=1 out=o overwrite=true").status == 0
    assert pd.read_csv("o/summary.csv").seed[0] == 1


def test_a_blow_up_is_a_result(command):
    result = command(f"{QUICK} filter=etkf filter.inflation=1e4 out=o")
    assert result.status == 0
    assert "diverged" in result.err
    assert pd.read_csv("o/summary.csv").status[0] == "diverged"
    assert 0 < len(pd.read_csv("o/metrics.csv")) < 5


def test_a_blow_up_is_a_result_with_w2_too(command):
    # Members near 1e18 give transport costs that differ only by rounding, on which the solver can cycle.
    keys = "reference=converged reference_size=600 filter=perturbed_enkf filter.inflation=1.25 seed=1009"
    assert command(f"ccdm-run system=l63 {keys} plots=false out=o").status == 0
    assert pd.read_csv("o/summary.csv").status[0] == "diverged"
    last = pd.read_csv("o/metrics.csv").iloc[-1]
    # So far from the reference, W2 is the members' RMS length.
    assert last.w2 == pytest.approx((3 * (last.rmse**2 + 0.99 * last.spread**2)) ** 0.5)


def test_every_filter_and_size_meets_the_same_truth(command):
    command(f"{QUICK} out=a")
    command("ccdm-run system=l96 K=5 N=30 plots=false filter=sir out=b")
    assert pd.read_csv("a/estimate.csv").x1_true.equals(pd.read_csv("b/estimate.csv").x1_true)


@pytest.mark.parametrize("words", ["--help", "system=l96 d=2", "model=m.py data=d.csv"])
def test_help_and_refusals_import_no_slow_library(fresh_process, words):
    Path("m.py").write_text("initial = step = observe = lambda *_: [0] * 7")
    Path("d.csv").write_text("date,a,b\n2024-01-01,1,2\n")
    finished = fresh_process(words, [sys.executable, "-X", "importtime"])
    imported = {line.rpartition("|")[2].strip() for line in finished.stderr.splitlines()}
    assert finished.returncode == (0 if words == "--help" else 2)
    assert "ccdm_runner.cli.run" in imported
    assert not imported & {"scipy", "pandas", "matplotlib", "numba", "ot"}
