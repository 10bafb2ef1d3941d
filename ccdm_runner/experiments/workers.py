"""Local processes and MPI ranks, for runs and for members."""

import contextlib
import os
import queue
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor, as_completed

from ccdm_runner.errors import InputError
from ccdm_runner.experiments.run import Run, execute, record_failure


def _limit_threads() -> None:
    from threadpoolctl import threadpool_limits

    threadpool_limits(1, user_api="blas")


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it was killed."""
    import multiprocessing

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    _limit_threads()
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=follow_parent, daemon=True).start()


def _process_pool(workers: int) -> Executor:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker)


def _kill_workers() -> None:
    import multiprocessing

    for child in multiprocessing.active_children():
        child.kill()


@contextlib.contextmanager
def member_executor(kind: str, workers: int) -> Iterator[Executor | None]:
    """What simulates the members of one run: `process` or `mpi`. None means in series."""
    if kind == "mpi":
        try:
            from mpi4py.futures import MPIPoolExecutor
        except (ImportError, RuntimeError) as error:
            raise InputError(f"executor=mpi needs the extra `mpi` and an MPI library ({error}).") from None
        with MPIPoolExecutor(workers, initializer=_limit_threads) as ranks:
            yield ranks
    elif workers == 1:
        yield None
    else:
        with _process_pool(workers) as pool:
            try:
                yield pool
            except KeyboardInterrupt:
                _kill_workers()
                raise


def execute_in_parallel(runs: Sequence[Run], workers: int) -> Iterator[Run]:
    """Yield the runs as they end. Each worker is a pool of its own, so a crash costs only its run."""
    idle: queue.SimpleQueue[Executor] = queue.SimpleQueue()
    for _ in range(workers):
        idle.put(_process_pool(1))
    stopping = threading.Event()

    def carry_out(run: Run) -> Run:
        pool = idle.get()
        try:
            pool.submit(execute, run).result()
        except BrokenExecutor:
            if not stopping.is_set():
                record_failure(run, "Its process died, from a crash or for lack of memory.")
                pool = _process_pool(1)
        finally:
            idle.put(pool)
        return run

    threads = ThreadPoolExecutor(workers)
    try:
        # The largest go first, so that no worker is left with one at the end.
        futures = [threads.submit(carry_out, run) for run in sorted(runs, key=lambda run: -run.settings.N)]
        yield from (future.result() for future in as_completed(futures))
    except BaseException:
        stopping.set()
        threads.shutdown(wait=False, cancel_futures=True)
        _kill_workers()
        raise
    threads.shutdown()
    for _ in range(workers):
        idle.get().shutdown()
