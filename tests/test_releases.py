import shutil
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("stored", sorted((ROOT / "tests/stored").iterdir()), ids=lambda path: path.name)
def test_a_run_stored_by_a_release_opens_and_goes_on(stored, command):
    shutil.copytree(stored, ".", dirs_exist_ok=True)
    before = Path("run/estimate.csv").read_text()
    assert command("ccdm-report run").status == 0
    assert command("ccdm-run config=run/config.yaml out=again").status == 0

    shutil.copy(ROOT / "examples/nile/flow.csv", "longer.csv")
    assert "after cycle 10" in command("ccdm-run model=model.py data=longer.csv N=20 plots=false out=run").out
    after = Path("run/estimate.csv").read_text()
    assert after.startswith(before)
    assert len(after.splitlines()) == 101


def test_every_package_is_shipped():
    shipped = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("ccdm_runner/**/__init__.py")}
    assert set(shipped) == found | {"ccdm_runner.conf"}
