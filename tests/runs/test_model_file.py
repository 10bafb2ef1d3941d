import os
import py_compile
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from ccdm_runner.runs.model_file import loading
from ccdm_runner.store import fingerprints
from ccdm_runner.support.parallel import process_pool

BASE = """
import importlib, sys
from pathlib import Path
from ccdm_runner import external_program
HERE = Path(__file__).parent
initial = lambda n, rng: rng.normal(size=(n, 1))
observe = lambda x, t, rng: x
"""
STEP = "def step(x, t0, t1, rng):\n    {}\n    return x + params.RATE\n"
AT_TOP, IN_STEP = "import params\n" + STEP.format("pass"), STEP.format("import params")
ARGUMENTS = (np.zeros(1), 0.0, 1.0, None)


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(BASE + text if name.endswith("model.py") else text)
        Path(name).chmod(0o755)


def loaded(name="a/model.py"):
    """As a new process would."""
    loading.load_model.cache_clear()
    loading._load.cache_clear()
    return loading.load_model(Path(name).absolute())


@pytest.mark.parametrize("text", [AT_TOP, IN_STEP])
def test_each_model_has_its_own_modules(text, monkeypatch):
    write({"a/model.py": text, "a/params.py": "RATE = 1", "b/model.py": text, "b/params.py": "RATE = 2"})
    write({"params.py": "RATE = 3", "c/model.py": text})
    monkeypatch.syspath_prepend(os.getcwd())  # as python -m does
    steps = [loading.load_model(Path(name, "model.py").absolute()).model.step for name in "abcab"]
    assert [step(*ARGUMENTS)[0] for step in steps] == [1, 2, 3, 1, 2]
    assert "params" not in sys.modules
    with process_pool(1) as pool:
        assert [pool.submit(step, *ARGUMENTS).result()[0] for step in steps] == [1, 2, 3, 1, 2]


ROUTES = {
    "inside step": (IN_STEP, "a/params.py", {}),
    "through another": (IN_STEP, "a/deep.py", {"a/params.py": "def f():\n import deep"}),
    "package": (STEP.format("from p.q import r"), "a/p/s.py", {"a/p/q/r.py": "from .. import s"}),
    "library folder": ("sys.path.append(str(HERE / '../lib'))\n" + AT_TOP, "lib/params.py", {}),
    "path set in step": (STEP.format("sys.path.append(str(HERE.parent / 'lib')); import params"), "lib/params.py", {}),
    "by name": (STEP.format("params = importlib.import_module('params')"), "a/params.py", {}),
    "program": ("step = external_program([HERE / 'sim'])", "a/sim", {}),
    "script": ("step = external_program([sys.executable, '-S', HERE / 'sim.py'])", "a/sim.py", {}),
    "script's module": ("step = external_program(['python', 'a/sim.py'])", "a/m.py", {"a/sim.py": "import m"}),
    "wrapped": ("step = external_program(['sh', 'a/go'])", "a/sim", {"a/go": '#!/bin/sh\n"$(dirname $0)"/sim'}),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_change_in_code_is_noticed(route):
    text, changed, others = ROUTES[route]
    write({"a/model.py": text, changed: "#!/bin/sh\nRATE = 1", **others})
    before = loaded().fingerprint
    assert Path(changed).resolve() in loaded().files
    write({"a/plot.py": "import params", "a/notes.txt": "unrelated"})
    assert loaded().matches(before)
    write({changed: "#!/bin/sh\nRATE = 2"})
    assert not loaded().matches(before)


def test_a_moved_project_and_a_programs_log_change_nothing():
    write({"a/model.py": "step = external_program([HERE / 'sim', HERE / 'log'])", "a/sim": "", "a/log": ""})
    before = loaded().fingerprint
    shutil.move("a", "b")
    write({"b/log": "called"})
    assert loaded("b/model.py").matches(before)


def test_the_released_fingerprint_still_matches():
    write({"a/model.py": "depends_on = ['rain']\n" + AT_TOP, "a/params.py": "RATE = 1", "a/rain": "0"})
    assert loaded().matches(fingerprints.of_files(map(Path, ["a/model.py", "a/params.py", "a/rain"])))


@pytest.mark.parametrize("text", [AT_TOP, IN_STEP])
def test_stale_bytecode_is_not_run(text):
    write({"a/model.py": text, "a/params.py": "RATE = 1"})
    py_compile.compile("a/params.py")
    stamp = os.stat("a/params.py").st_mtime_ns
    write({"a/params.py": "RATE = 2"})
    os.utime("a/params.py", ns=(stamp, stamp))
    assert loaded().model.step(*ARGUMENTS)[0] == 2
