import functools
import itertools
import tempfile
from pathlib import Path

import pytest

from examples.tanks.build import build, description, pack

PARAMETER = 'causality="parameter" variability="fixed"'
# In the order of room.c.
ROOM = {
    "time": ('causality="independent"', ""),
    "T": ('causality="output" initial="exact"', 'start="20"'),
    "der(T)": ("", 'derivative="{T}"'),
    "reading": ('causality="output"', ""),
    "heater": ('causality="input"', 'start="0"'),
    "tau": (PARAMETER, 'start="4"'),
    **dict.fromkeys(["coupling", "boiler", "internal_step", "lenience"], (PARAMETER, 'start="0"')),
    "wall": ("", ""),
    "der(wall)": ("", 'derivative="{wall}"'),
    "is_on": ('variability="discrete"', ""),
}


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    """The folder for temporary files, here and in new processes."""
    folder = tmp_path / "temporary"
    folder.mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.fixture(scope="session")
def tanks_fmu(tmp_path_factory):
    """Builds the example's FMU, which answers every call that the standard forbids with an error."""
    folder = tmp_path_factory.mktemp("fmus")

    @functools.cache
    def built(version=3, *interfaces):
        return build(folder / f"tanks{version}{''.join(interfaces)}.fmu", version, interfaces or ["CoSimulation"])

    return built


@pytest.fixture
def room_fmu(tmp_path):
    """Packs room.c, which is compiled once for each version. Co-simulation alone hides the wall and the thermostat."""
    numbers = itertools.count()

    def packed(version, interfaces=("CoSimulation",), step=None, internal_step=None, edits=()):
        variables = ROOM if "ModelExchange" in interfaces else dict(list(ROOM.items())[:-3])
        further = {"ModelExchange": "", "CoSimulation": 'canHandleVariableCommunicationStepSize="true"'}
        if internal_step and version == 3:
            further["CoSimulation"] += f' fixedInternalStepSize="{internal_step}"'
        experiment = f'<DefaultExperiment stepSize="{step}"/>' if step else ""
        text = description("room", variables, version, {name: further[name] for name in interfaces}, experiment)
        for old, new in edits:
            assert old in text
            text = text.replace(old, new)
        source = Path(__file__).with_name("room.c")
        return pack(tmp_path / f"room{next(numbers)}.fmu", source, version, text)

    return packed
