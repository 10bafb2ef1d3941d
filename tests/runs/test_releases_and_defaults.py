"""Stored runs after the product has changed: in a comment, by a new key, or in a method's numbers."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from ccdm_runner import filters
from ccdm_runner.runs.naming import identity
from ccdm_runner.store.run_folder import open_run, planned_labels
from ccdm_runner.support import catalogue
from tests.cli.common import EXAMPLES, NILE

STORED = Path(__file__).parents[1] / "stored/format_1"
SWEEP = "ccdm-run --multirun system=ar1 K=8 N=20 filter=enkf,adaptive out=sweep"
FLOW = (EXAMPLES / "nile/flow.csv").read_text().splitlines(keepends=True)


def files_of(pattern):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in Path().glob(pattern)}


def versions():
    runs = [open_run(Path("sweep", name)) for name in planned_labels(Path("sweep"))]
    return sorted((run.summary["filter"], run.method_version) for run in runs)


@pytest.fixture
def stored_sweep(monkeypatch):
    shutil.copytree(STORED / "sweep", "sweep")
    monkeypatch.setattr(filters.Adaptive, "version", 7, raising=False)


def test_a_released_sweep_is_kept_and_its_origin_is_told(command, stored_sweep):
    before = files_of("sweep/*/*")
    result = command(f"{SWEEP} seed=0,1")
    assert "4 of 4 run(s) were already finished" in result.out
    assert "2 finished run(s) come from other code (ccdm-runner 0.1.0" in result.out
    assert "2 finished run(s) come from version 1 of adaptive" in result.out
    assert files_of("sweep/*/*") == before


def test_two_versions_of_a_method_are_not_mixed_and_overwrite_replaces_only_the_older(command, stored_sweep):
    before = files_of("sweep/*/*")
    refused = command(f"{SWEEP} seed=0,1,2")
    assert (refused.status, files_of("sweep/*/*")) == (2, before)
    assert "version 1 of adaptive" in refused.err

    assert "2 of 6 run(s) were already finished" in command(f"{SWEEP} seed=0,1,2 overwrite=true").out
    assert versions() == [("adaptive", "7")] * 3 + [("enkf", "1")] * 3
    assert len(list(Path("sweep").glob("*/"))) == 6
    assert files_of("sweep/*/*").items() >= {item for item in before.items() if "enkf" in str(item[0])}


@pytest.mark.parametrize("folder", sorted(STORED.glob("sweep/*enkf*")), ids=lambda path: path.name)
def test_a_stored_run_of_enkf_is_repeated_from_its_settings(command, folder):
    command(f"ccdm-run 'config={folder}' out=again")
    then, now = open_run(folder), open_run(Path("again"))
    assert now.method_version == then.method_version
    assert now.summary["rmse"] == pytest.approx(then.summary["rmse"])


def test_a_run_on_data_that_goes_on_across_versions_remembers_both(command, monkeypatch):
    Path("m.py").write_text(NILE)
    words = "ccdm-run model=m.py data=d.csv filter=enkf N=20 plots=false out=o"
    Path("d.csv").write_text("".join(FLOW[:10]))
    command(words)
    monkeypatch.setattr(filters.EnKF, "version", 2, raising=False)
    Path("o/estimate.csv").unlink()
    command(words)
    assert open_run(Path("o")).method_version == "1"

    Path("d.csv").write_text("".join(FLOW[:20]))
    assert "earlier cycles come from version 1 of enkf" in command(words).out
    assert open_run(Path("o")).method_version == "1+2"
    assert "Resuming" not in command(f"{words} overwrite=true").out
    assert open_run(Path("o")).method_version == "2"


@pytest.mark.parametrize(
    ("file", "section"), [("config", None), ("config", "twin"), ("filter/enkf", None), ("system/ar1", "system")]
)
def test_a_new_key_at_its_default_is_the_same_run(monkeypatch, file, section):
    content = catalogue.read(file)
    monkeypatch.setitem(content[section] if section else content, "novelty", 1)
    old = open_run(next(STORED.glob("sweep/*enkf*"))).config
    place = section or {"config": None, "filter/enkf": "filter"}[file]

    def with_novelty(value):
        return old | ({place: old[place] | {"novelty": value}} if place else {"novelty": value})

    assert identity(old) == identity(with_novelty(1)) != identity(with_novelty(2))


def test_a_released_run_on_data_is_taken_over_without_out(command):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    command("ccdm-run model=model.py data=flow.csv N=20 filter=enkf plots=false")
    (first,) = Path("outputs/runs").iterdir()
    config = (first / "config.yaml").read_text()
    (first / "config.yaml").write_text(config[: config.index("\nmissing:") + 1])
    first.rename(first.with_name("20200101-000000_model_enkf_N20_seed0_00000000"))
    assert "already" not in (out := command("ccdm-run model=model.py data=flow.csv N=20 filter=enkf plots=false").out)
    assert "after cycle 10" in out


def test_each_model_and_data_file_of_a_sweep_has_its_own_label(command):
    for folder in "ab":
        Path(folder).mkdir()
        Path(folder, "model.py").write_text(NILE)
        Path(folder, "d.csv").write_text("".join(FLOW[:6]))
    command("ccdm-run -m model=a/model.py,b/model.py data=a/d.csv,b/d.csv filter=enkf N=20 out=o")
    summary = pd.read_csv("o/summary.csv")
    assert sorted(summary.system + " " + summary.observation) == [f"{a}/model {b}/d.csv" for a in "ab" for b in "ab"]
    assert sorted(summary.run.str[:7]) == ["a-model"] * 2 + ["b-model"] * 2
