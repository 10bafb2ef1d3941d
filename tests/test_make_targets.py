import subprocess
import sys
from pathlib import Path

import pytest

from studies.__main__ import STUDIES

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("target", [*STUDIES, "table-l96-d10 SAMPLER=exact"])
def test_each_study_runs_at_a_tiny_size(target, tmp_path):
    # The environment that runs the tests is used as it is.
    venv = [f"VENV={sys.prefix}", "-o", f"{sys.prefix}/installed"]
    settings = ["SIZE=tiny", "WORKERS=1", f"OUTPUTS={tmp_path}"]
    subprocess.run(["make", "-C", ROOT, *venv, *target.split(), *settings], check=True)
    written = [*tmp_path.glob("tables/*"), *tmp_path.glob("figures/*")]
    assert len(written) >= 3
    assert all(path.stat().st_size > 100 for path in written)
