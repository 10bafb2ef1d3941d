import dataclasses
import random
import sys
from pathlib import Path

import numpy as np
import pytest

from ccdm_runner import Model, external_program, per_member
from ccdm_runner.introspection.audit import audit
from ccdm_runner.model.binding import parameter_values, with_parameters
from ccdm_runner.runs.model_file.loading import load_model

# ruff: noqa: NPY002
EXAMPLES = Path(__file__).parents[2] / "examples"
MEMBERS = np.linspace(1, 2, 10)[:, None]
RAIN = [0, 0, 0, 0, 0, 7, *[1] * 20]
WALK = Model(
    lambda n, rng: rng.normal(size=(n, 1)),
    lambda x, t0, t1, rng: rng.normal(x),
    lambda x, t, rng: rng.normal(x),
)


def warnings_for(**functions):
    return audit(dataclasses.replace(WALK, **functions), MEMBERS, 0.0, 1.0)


def test_each_function_that_ignores_rng_is_named():
    found = warnings_for(
        initial=lambda n, rng: np.random.normal(size=(n, 1)),
        step=per_member(lambda x, t0, t1, rng: x + random.gauss(0, 1)),
        observe=lambda x, t, rng: np.random.default_rng().normal(x),
    )
    assert [text.split()[2].partition("(")[0] for text in found] == ["initial", "step", "observe"]
    assert all("Take every random number from rng" in text for text in found)


def test_a_fixed_seed_inside_step_is_found():
    (warning,) = warnings_for(step=lambda x, t0, t1, rng: np.random.default_rng(0).normal(x))
    assert "same noise at every call" in warning


def test_the_shared_generators_are_left_as_they_were():
    np.random.seed(7)
    assert warnings_for(step=lambda x, t0, t1, rng: np.random.normal(x))
    assert np.random.normal() == np.random.RandomState(7).normal()


CLOCKS = {
    "global": "day = -1\ndef tick():\n global day\n day += 1\n return day",
    "list": "days = []\ndef tick():\n days.append(0)\n return len(days) - 1",
    "array": "day = np.array([-1])\ndef tick():\n day[0] += 1\n return day[0]",
    "object": "class C:\n day = -1\n def tick(self):\n  self.day += 1\n  return self.day\ntick = C().tick",
    "closure": "def make(day):\n def tick():\n  nonlocal day\n  day += 1\n  return day\n return tick\ntick = make(-1)",
    "module": "import clock\ndef tick():\n clock.day += 1\n return clock.day",
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_clock_of_its_own_is_found_after_a_dry_spell_and_set_back(tmp_path, clock):
    (tmp_path / "clock.py").write_text("day = -1")
    (tmp_path / "model.py").write_text(
        f"import numpy as np\n{CLOCKS[clock]}\ninitial = lambda n, rng: rng.normal(size=n)\n"
        f"observe = lambda x, t, rng: x\nstep = lambda x, t0, t1, rng: rng.normal(x, 0) + {RAIN}[tick()]"
    )
    model = load_model(tmp_path / "model.py").model
    (warning,) = audit(model, MEMBERS, 0.0, 1.0)
    assert "it keeps a state of its own" in warning
    assert [model.step(np.zeros(1), 0, 1, np.random.default_rng(0))[0] for _ in range(7)] == RAIN[:7]


def test_a_clock_that_does_not_show_is_set_back_too():
    days = []
    assert warnings_for(step=lambda x, t0, t1, rng: days.append(0) or x + (len(days) > 50)) == []
    assert days == []


def test_forcing_taken_from_an_iterator_is_found():
    rain = iter(RAIN)
    assert "keeps a state" in warnings_for(step=lambda x, t0, t1, rng: rng.normal(x) + next(rain))[0]


def test_a_generator_of_its_own_is_found_and_set_back():
    own = np.random.default_rng(3)
    assert warnings_for(step=lambda x, t0, t1, rng: own.normal(x))
    assert own.normal() == np.random.default_rng(3).normal()


def test_sound_steps_pass():
    calls, cache = [], {}

    def counting(x, t0, t1, rng):
        calls.append(len(x))
        return rng.normal(x)

    def seeding(x, t0, t1, rng):
        np.random.seed(rng.integers(2**31))
        return np.random.normal(x)

    for step in (
        counting,
        seeding,
        lambda x, t0, t1, rng: 2 * x,
        lambda x, t0, t1, rng: x * cache.setdefault(t1 - t0, 0.9),
        lambda x, t0, t1, rng: rng.spawn(1)[0].normal(x),
        lambda x, t0, t1, rng: 2 * x + 1e-9 * np.random.default_rng().normal(),  # a solver's tolerance
        lambda x, t0, t1, rng: x * np.nan,
        lambda x, t0, t1, rng: 1 / 0,
        per_member(lambda x, t0, t1, rng: rng.normal(x)),
    ):
        assert warnings_for(step=step) == []


def test_a_dear_simulator_runs_six_times(tmp_path):
    assert warnings_for(step=external_program(["sh", "-c", "echo >> calls; echo $2"])) == []
    assert len((tmp_path / "calls").read_text()) == 6


def test_a_program_that_ignores_its_seed_is_found():
    step = external_program([sys.executable, "-S", "-c", "import random; print(random.random())"])
    assert "must use the seed" in warnings_for(step=step)[0]


@pytest.mark.parametrize("name", ["nile", "epidemic", "external", "lynx_hare"])
def test_the_examples_pass(name):
    model = load_model(EXAMPLES / name / "model.py").model
    model = with_parameters(model, parameter_values(model))
    assert audit(model, model.initial(10, np.random.default_rng(0)).astype(float), 0.0, 1.0) == []
