"""Executors that are not those of concurrent.futures."""

import dataclasses
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from ccdm_runner import InputError, Model, Tracker, assimilate, check, fit
from ccdm_runner.support.parallel import map_tasks

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

LEVEL = Model(
    initial=lambda n, rng, parameters: rng.normal(parameters["level"], 1, (n, 1)),
    step=lambda x, t0, t1, rng: x + rng.normal(size=x.shape),
    observe=lambda x, t, rng: rng.normal(x),
    log_likelihood=lambda x, y, t: -0.5 * ((y[0] - x[:, 0]) ** 2 + np.log(2 * np.pi)),
    parameter_priors={"level": stats.norm(0, 3)},
)
CALLS = {
    "assimilate": lambda executor: assimilate(LEVEL, [1, 2], n=20, executor=executor).mean.tolist(),
    "check": lambda executor: check(LEVEL, [1, 2], filter="enkf", n=10, executor=executor, progress=False).error,
    "fit": lambda executor: fit(LEVEL, [1, 2], runs=50, n=10, executor=executor, progress=False).log_evidence,
}


class Client:
    """As dask's: its futures are of a class of its own, `map` returns futures, and tasks are pickled."""

    def __init__(self):
        self.ran, self.cancelled = 0, 0

    def submit(self, function, *arguments):
        function, arguments = pickle.loads(pickle.dumps((function, arguments)))

        def result():
            self.ran += 1
            return function(*arguments)

        def cancel():
            self.cancelled += 1

        return SimpleNamespace(result=result, cancel=cancel)

    def map(self, function, items):
        return [self.submit(function, item) for item in items]


@pytest.mark.parametrize("call", CALLS)
def test_a_client_or_a_pool_gives_the_serial_numbers(call):
    client, pool = Client(), SimpleNamespace(map=lambda function, items: [function(item) for item in items])
    assert CALLS[call](None) == CALLS[call](client) == CALLS[call](pool)
    assert client.ran


@pytest.mark.parametrize("call", [*CALLS.values(), lambda executor: Tracker(LEVEL, executor=executor).forecast([1, 2])])
@pytest.mark.parametrize("executor", [4, "process", ThreadPoolExecutor, SimpleNamespace(submit=lambda *_: "job 7")])
def test_what_cannot_take_tasks_is_refused_with_the_way_on(call, executor):
    with pytest.raises(InputError, match=r"ProcessPoolExecutor\(4\)"):
        call(executor)


@pytest.mark.parametrize("call", [check, fit])
def test_a_prior_that_scipy_cannot_unpickle_stays_here(call):
    model = dataclasses.replace(LEVEL, parameter_priors={"level": stats.truncate(stats.Normal(), 0, 2)})
    options = {"runs": 50} if call is fit else {"filter": "enkf"}
    call(model, [1, 2], n=10, executor=(client := Client()), progress=False, **options)
    assert client.ran


def test_an_interruption_withdraws_the_waiting_tasks():
    def interrupt(task, result):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        map_tasks(abs, range(6), client := Client(), chunks=4, after_each=interrupt)
    assert (client.ran, client.cancelled) == (1, 3)


INTERRUPTED_AT_THE_START = """
import os, signal
from ccdm_runner.support.parallel import open_executor

if __name__ == "__main__":
    with open_executor("process", 2) as pool:
        pool.submit(abs, -1).result()
else:  # a worker imports this file before it comes to the pool's initializer
    os.kill(os.getpid(), signal.SIGINT)
"""


def test_ctrl_c_does_not_reach_a_worker_that_is_still_starting():
    Path("starting.py").write_text(INTERRUPTED_AT_THE_START)
    # A shell starts its background jobs with SIGINT ignored.
    words = ["env", "--default-signal=INT", sys.executable, "starting.py"]
    ended = subprocess.run(words, capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (0, "")
