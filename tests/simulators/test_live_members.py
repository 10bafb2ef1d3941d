import contextlib
import dataclasses
import itertools
import os
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ccdm_runner import InputError, Model, ModelError, Tracker, assimilate, check, fit
from ccdm_runner.filters import Adaptive
from ccdm_runner.runs.model_file.loading import load_model
from studies.simulators import queue
from studies.simulators.cases import EXAMPLES
from studies.simulators.linear import LinearSystem

SYSTEM = LinearSystem(np.array([[0.9]]), np.cos, 0.5, np.eye(1), 0.7, np.zeros(1), 1.0)
DATA = SYSTEM.observations(12, seed=0)
TIMES = np.arange(12.0)
EXACT = SYSTEM.kalman(DATA)
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


class Weighted:
    """It has a clock and a generator of its own, which `read` does not show."""

    def __init__(self, rng):
        self.x, self.clock, self.own = rng.normal(), 0, random.Random(int(rng.integers(2**31)))

    def advance(self, t0, t1, rng):
        assert t0 == self.clock
        self.x, self.clock = 0.9 * self.x + np.cos(self.clock) + self.own.gauss(0, 0.5), t1

    def read(self):
        return self.x


class Written(Weighted):
    """It can be neither pickled nor copied, and leaves a file until it is closed."""

    def __init__(self, rng):
        super().__init__(rng)
        self.lock, self.process = threading.Lock(), os.getpid()
        descriptor, self.file = tempfile.mkstemp(dir="open")
        os.close(descriptor)

    def write(self, values):
        assert self.process == os.getpid()
        (self.x,) = values

    def close(self):
        os.remove(self.file)


@pytest.fixture(autouse=True)
def open_members():
    Path("open").mkdir()
    return lambda: len(os.listdir("open"))


def run(simulator, data=DATA, timeout=None, **named):
    model = Model(simulator=simulator, noise_covariance=0.49, timeout=timeout)
    return assimilate(model, data, TIMES[: len(data)], **{"n": 12} | named)


class Suspended(Weighted):
    """Like a process of SimPy's, it keeps its state and its random generator in a frame that has no deep copy."""

    def __init__(self, rng):
        def course(x, own):
            for clock in itertools.count():
                yield x
                x = 0.9 * x + np.cos(clock) + own.gauss(0, 0.5)

        self.course = course(rng.normal(), random.Random(int(rng.integers(2**31))))
        self.x = next(self.course)

    def advance(self, t0, t1, rng):
        self.x = next(self.course)


class SuspendedLater(Weighted):
    def advance(self, t0, t1, rng):
        super().advance(t0, t1, rng)
        self.frame = (number for number in ())


class Closure:
    """A deep copy of it would share the member within."""

    def __init__(self, rng):
        inner = Weighted(rng)
        self.advance, self.read = lambda *given: inner.advance(*given), lambda: inner.read()


def failing(kind, action):
    class Failing(kind):
        def advance(self, t0, t1, rng):
            if t0 in (2, 3) and rng.random() < 0.2:
                action()
            super().advance(t0, t1, rng)

    return Failing


def give_up():
    raise ArithmeticError("the solver gave up")


@pytest.mark.parametrize(
    ("simulator", "filter"), [(Written, "adaptive"), (Written, "etkf"), (Weighted, "adaptive"), (Weighted, "sir")]
)
def test_members_have_kalmans_answer(simulator, filter, open_members):
    result = run(simulator, filter=filter, n=200, smooth=True)
    assert EXACT.miss(result.mean) < 0.2
    assert np.mean(result.sd / EXACT.sd) == pytest.approx(1, abs=0.1)
    assert result.smoothed.sd[:-1].mean() < 0.97 * result.sd[:-1].mean()
    assert result.warnings == [] and open_members() == 0


@pytest.mark.parametrize("simulator", [Suspended, SuspendedLater, Closure])
def test_a_copy_by_replay_is_the_same_as_a_deep_copy(simulator):
    replayed, copied = (run(kind, filter="sir", n=20, forecast=1, ensembles=True) for kind in (simulator, Weighted))
    assert np.array_equal(replayed.ensembles, copied.ensembles)
    assert np.array_equal(replayed.forecast.mean, copied.forecast.mean) and replayed.warnings == copied.warnings


def test_a_queue_in_simpy_has_the_exact_answer():
    data = queue.observations(10, seed=0)
    result = assimilate(load_model(EXAMPLES / "clinic/model.py").model, data, np.arange(1, 11), n=150)
    exact = queue.filtered(data)
    assert exact.miss(result.mean) < 0.3 and result.warnings == []
    assert result.summary["log_likelihood"] == pytest.approx(exact.log_likelihood, abs=1)


@pytest.mark.parametrize(
    "make", [np.random.default_rng, np.random.RandomState, lambda seed: np.random.default_rng(seed)]
)
def test_copies_part_whatever_generator_they_hold(make):
    class Holding(Weighted):
        def __init__(self, rng):
            self.x, self.deep = rng.normal(), {"inside": [make(rng.integers(2**31))]}

        def advance(self, t0, t1, rng):
            own = self.deep["inside"][0]
            self.x += (own.spawn(1)[0] if make.__name__ == "<lambda>" else own).normal()

    result = run(Holding, [3.0, np.nan], filter="sir", n=30, ensembles=True)
    assert len(np.unique(result.ensembles[0])) < 15 and len(np.unique(result.ensembles[1])) == 30


@pytest.mark.parametrize("simulator", [Written, Weighted])
@pytest.mark.parametrize("pool", [ProcessPoolExecutor, ThreadPoolExecutor])
def test_workers_give_the_serial_numbers_also_after_failures(simulator, pool, open_members, temporary):
    serial = run(failing(simulator, give_up), forecast=2)
    with pool(3) as executor:
        shared = run(failing(simulator, give_up), forecast=2, executor=executor)
    assert "the solver gave up" in " ".join(shared.warnings) and shared.warnings == serial.warnings
    assert np.array_equal(shared.mean, serial.mean) and np.array_equal(shared.forecast.mean, serial.forecast.mean)
    assert open_members() == 0 and list(temporary.iterdir()) == []


def crash():
    tempfile.mkdtemp()
    os.write(2, b"array out of bounds\n")
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize("simulator", [Written, Weighted])
def test_a_member_that_crashes_fails_like_any_other(simulator, temporary):
    with ProcessPoolExecutor(2) as executor:
        result = run(failing(simulator, crash), executor=executor)
    assert np.array_equal(result.mean, run(failing(simulator, give_up)).mean)
    assert "crashed its process (signal 9" in result.warnings[-1] and "array out of bounds" in result.warnings[-1]
    assert list(temporary.iterdir()) == []


def test_a_member_that_hangs_fails_like_any_other(open_members):
    result = run(failing(Written, lambda: time.sleep(600)), DATA[:5], n=6, timeout=1)
    assert np.array_equal(result.mean, run(failing(Written, give_up), DATA[:5], n=6).mean)
    assert "timed out" in result.warnings[-1] and "time.sleep(600)" in result.warnings[-1]
    assert open_members() == 0


def test_members_are_closed_though_the_first_signal_is_lost(open_members):
    def hang():
        with contextlib.suppress(BaseException):
            time.sleep(600)
        time.sleep(601)

    class Hanging(Written):
        def advance(self, t0, t1, rng):
            if t0 == 1:
                hang()

    with Tracker(Model(simulator=Hanging, noise_covariance=1e6, timeout=1), n=2) as tracker:
        tracker.update(0, 0.0), tracker.update(1, 0.0)
        with pytest.raises(ModelError, match=r"time.sleep\(601\)"):
            tracker.update(2, 0.0)
    assert open_members() == 0


def test_a_hang_that_no_signal_reaches_is_ended_too(temporary, monkeypatch):
    monkeypatch.setattr("ccdm_runner.propagation.live.child.ANSWER_SECONDS", 0.2)

    class Stuck(Weighted):
        def advance(self, t0, t1, rng):
            if t0 == 1:
                signal.signal(signal.SIGTERM, signal.SIG_IGN)
                time.sleep(600)

    with Tracker(Model(simulator=Stuck, noise_covariance=1e6, timeout=1), n=2) as tracker:
        tracker.update(0, 0.0), tracker.update(1, 0.0)
        with pytest.raises(ModelError, match="timed out"):
            tracker.update(2, 0.0)
    assert list(temporary.iterdir()) == []


def test_a_member_that_cannot_be_made_is_replaced():
    def make(rng):
        return give_up() if rng.random() < 0.2 else Written(rng)

    assert "the solver gave up" in run(make, n=20).warnings[-1]


@pytest.mark.parametrize(("action", "error"), [(give_up, ModelError), (signal.default_int_handler, KeyboardInterrupt)])
def test_members_are_closed_after_a_failure_and_an_interrupt(action, error, open_members):
    with pytest.raises(error):
        run(failing(Written, lambda: action(*[0, None] * (error is KeyboardInterrupt))), max_failed=0)
    assert open_members() == 0


@pytest.mark.parametrize("simulator", [Written, Weighted, SuspendedLater])
def test_a_tracker_is_unmoved_by_forecasts_errors_and_saving(simulator, open_members):
    is_broken = []

    class Fragile(simulator):
        def advance(self, t0, t1, rng):
            super().advance(t0, t1, rng)
            assert not is_broken

    model, whole = Model(simulator=Fragile, noise_covariance=0.49), run(simulator, DATA[:4], forecast=2)
    with Tracker(model, n=12) as tracker:
        means = [tracker.update(t, DATA[t]).mean for t in range(4)]
        assert np.array_equal(tracker.forecast([4, 5]).mean, whole.forecast.mean)
        means.append(tracker.update(4, DATA[4]).mean)
        is_broken.append(True)
        with pytest.raises(ModelError):
            tracker.update(5, DATA[5])
        is_broken.clear()
        means.append(tracker.update(5, DATA[5]).mean)
        tracker.save("saved.npz")
    assert open_members() == 0
    assert all(values.dtype != object for values in np.load("saved.npz", allow_pickle=False).values())
    tracker = Tracker.load("saved.npz", model)
    means += [tracker.update(t, DATA[t]).mean for t in range(6, 12)]
    assert np.array_equal(means, run(simulator).mean)
    del tracker
    assert open_members() == 0
    with pytest.raises(InputError, match="not those that were saved"):
        Tracker.load("saved.npz", dataclasses.replace(model, simulator=Weighted if simulator is Written else Written))


def test_members_get_parameters_and_inputs_where_they_ask():
    class Bucket:
        def __init__(self, rng, parameters):
            self.level = parameters["start"] + 1e-9 * rng.normal()

        def advance(self, t0, t1, rng, inputs, parameters):
            self.level += parameters["gain"] * inputs["rain"].between(t0, t1)[1].sum()

        def read(self):
            return [self.level]

    priors = {"start": stats.norm(1), "gain": stats.norm(2)}
    frame = pd.DataFrame({"time": [0, 1, 2], "level": [1, 7, 15], "rain": [0, 3, 4]})
    for simulator in Bucket, lambda rng, parameters: Bucket(rng, parameters):
        model = Model(simulator=simulator, noise_covariance=1.0, parameter_priors=priors, input_names=["rain"])
        assert assimilate(model, frame, n=10).mean[:, 0] == pytest.approx([1, 7, 15])


def test_a_check_and_a_fit_work_with_members(open_members):
    class Shifted(Written):
        def __init__(self, rng, parameters):
            super().__init__(rng)
            self.x += parameters["start"]

    model = Model(simulator=Shifted, noise_covariance=0.49, parameter_priors={"start": stats.norm(0, 1)})
    verdict = check(model, DATA[:2], TIMES[:2], n=10, progress=False)
    assert np.isfinite(verdict.error) and open_members() == 0
    draws = fit(model, [2.0], [0], n=10, progress=False).draws["start"]
    assert draws.mean() == pytest.approx(2 / 2.49, abs=0.2) and open_members() == 0


def test_too_few_members_to_weight_get_a_warning():
    model = Model(simulator=Weighted, noise_covariance=0.01**2)
    assert any("needs more members" in text for text in assimilate(model, DATA, TIMES, n=30).warnings)


def test_members_that_would_be_silently_wrong_are_refused():
    level = [0.0]

    class Unrepeatable(Written):
        write = None

        def advance(self, t0, t1, rng):
            self.x += np.random.default_rng().normal()

    class UnrepeatableLater(Unrepeatable):
        def advance(self, t0, t1, rng):
            (Unrepeatable if t0 > 2 else Written).advance(self, t0, t1, rng)

    class Global(Written):
        x = property(lambda self: level[0], lambda self, value: level.__setitem__(0, value))

    for simulator, named, message in [
        (Unrepeatable, {}, "copied by replaying their past. But the same random numbers gave another result"),
        (UnrepeatableLater, {"filter": "sir"}, "the same random numbers gave another result"),
        (Global, {}, "not separate"),
        (lambda rng: 3, {}, "no advance and no read"),
        (Weighted, {"filter": "enkf"}, "adaptive or sir"),
        (Written, {"filter": Adaptive(simulations=3)}, "simulates earlier intervals again"),
    ]:
        with pytest.raises(InputError, match=message):
            run(simulator, **named)


def test_members_that_ignore_rng_or_write_get_a_warning():
    class Unseeded(Written):
        def advance(self, t0, t1, rng):
            self.x += np.random.default_rng().normal()

    class Deaf(Written):
        def write(self, values):
            self.y = values

    class Noisy(Written):
        def read(self):
            return self.own.gauss(self.x, 0.1)

    class Forgetful(Written):
        def write(self, values):
            self.x, self.own = values[0], random.Random(0)

    assert "another course after it was given its own states" in run(Forgetful).warnings[0]
    assert "twice in a row" in run(Noisy).warnings[0]
    assert "different results for the same rng" in run(Unseeded).warnings[0]
    assert "write(values) had no effect" in run(Deaf).warnings[0]


MODEL_FILE = """
import os, tempfile, threading, time

class simulator:
    def __init__(self, rng):
        self.x, self.age, self.lock, self.file = rng.normal(), 0, threading.Lock(), tempfile.mkstemp(dir="open")[1]
    def advance(self, t0, t1, rng):
        import beside
        self.age += 1
        self.x = beside.RATE * self.x + rng.normal() / self.age
        if t0 == 3 and "STOP_WITH" in os.environ:
            os.kill(os.getppid(), int(os.environ.pop("STOP_WITH")))
            time.sleep(60)
    def read(self):
        return [self.x]
    def write(self, values):
        self.x = values[0]
    def close(self):
        os.remove(self.file)

noise_covariance = 1.0
timeout = 60
"""
LINE = "model=project/model.py data=data.csv N=6 plots=false"


@pytest.fixture
def project():
    Path("project").mkdir()
    Path("project/model.py").write_text(MODEL_FILE)
    Path("project/beside.py").write_text("RATE = 0.9")
    pd.DataFrame({"time": TIMES, "y": DATA[:, 0]})[:6].to_csv("data.csv", index=False)
    return lambda out: pd.read_csv(f"{out}/estimate.csv")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_leaves_nothing_open_and_is_repeated_exactly(
    project, command, fresh_process, number, open_members, temporary
):
    # A shell starts its background jobs with SIGINT ignored.
    python = ["env", "--default-signal=INT", f"STOP_WITH={number:d}", sys.executable]
    stopped = fresh_process(f"{LINE.removesuffix(' plots=false')} out=stopped", python)
    assert stopped.returncode in (130, -signal.SIGKILL), stopped.stderr
    deadline = time.monotonic() + 50  # after a kill, the members' process has to notice
    while (open_members() or list(temporary.iterdir())) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert open_members() == 0 and list(temporary.iterdir()) == []
    assert command(f"ccdm-run {LINE} out=stopped").status == command(f"ccdm-run {LINE} out=whole").status == 0
    assert project("stopped").equals(project("whole"))


def test_new_rows_start_a_run_afresh_and_it_says_so(project, command):
    command(f"ccdm-run {LINE} out=grown")
    pd.DataFrame({"time": TIMES, "y": DATA[:, 0]}).to_csv("data.csv", index=False)
    ended = command(f"ccdm-run {LINE} out=grown")
    assert ended.status == 0 and "afresh" in ended.out + ended.err
    command(f"ccdm-run {LINE} out=whole")
    assert project("grown").equals(project("whole"))


def test_a_twin_experiment_has_a_live_truth(project, command, open_members):
    assert command("ccdm-run model=project/model.py K=30 N=20 plots=false out=twin").status == 0
    assert pd.read_csv("twin/summary.csv").rmse[0] < 0.5 and open_members() == 0


def test_mpi_ranks_give_the_serial_numbers(project, command, open_members):
    words = [Path(sys.executable).with_name("mpiexec"), "-n", "3", sys.executable, "-m", "mpi4py.futures"]
    subprocess.run([*words, "-m", "ccdm_runner", *LINE.split(), "executor=mpi", "out=ranks"], check=True, timeout=200)
    command(f"ccdm-run {LINE} out=serial")
    assert project("ranks").equals(project("serial")) and open_members() == 0
