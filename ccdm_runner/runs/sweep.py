"""Takes a plan's runs to their end, each once, and gathers their summaries."""

import contextlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor

from ccdm_runner.runs.folder.life_cycle import Reuse
from ccdm_runner.runs.folder.reuse import judge
from ccdm_runner.runs.folder.run_folders import PlannedRuns
from ccdm_runner.runs.io.series_tables import join_tables
from ccdm_runner.runs.run import Run, execute, record_failure
from ccdm_runner.store.files import write_records
from ccdm_runner.store.run_folder import RUNNING, SUMMARY, StoredRun, open_run
from ccdm_runner.support.dotted import flattened, varying_keys
from ccdm_runner.support.parallel import in_isolated_processes


def execute_once(run: Run, executor: Executor | None = None, show_progress: bool = False) -> None:
    """Carry out the run, unless it gets finished elsewhere.

    A cluster's jobs outlive the command that sent them, and a requeued job starts its share again.
    """
    from filelock import FileLock

    run.folder.mkdir(exist_ok=True)
    with FileLock(run.folder / RUNNING):
        stored = open_run(run.folder)
        if not stored or judge(stored, run).reuse is not Reuse.FINISHED:
            execute(run, executor, show_progress)
        with contextlib.suppress(OSError):
            (run.folder / RUNNING).unlink()


def execute_in_parallel(runs: Sequence[Run], workers: int) -> Iterator[Run]:
    """Yield the runs as they end. The largest go first, so that no worker is left with one at the end."""
    return in_isolated_processes(execute_once, sorted(runs, key=lambda run: -run.settings.N), workers, record_crash)


def record_crash(run: Run) -> None:
    record_failure(run, "Its process died, from a crash or for lack of memory.")


def gather(planned: PlannedRuns) -> list[StoredRun]:
    """Reopen the runs that have ended, and write a sweep's summary.csv from them."""
    stored = [found for run in planned.runs if (found := open_run(run.folder)) and found.summary]
    if len(planned.runs) > 1 and stored:
        swept = varying_keys([dict(flattened(run.settings.as_dict())) for run in planned.runs])
        rows = []
        for run in stored:
            summary, flat = dict(run.summary or {}), dict(flattened(run.settings))
            # The filter's settings and the main keys have their columns already.
            others = {key: flat.get(key) for key in swept if key not in summary and not key.startswith("filter.")}
            rows.append(_label_column(run) | summary | others | {"run": run.folder.name})
        write_records(planned.out / SUMMARY, rows)
    for name in planned.joined:
        labelled = {run.settings["where"][run.settings["by"]]: run.folder / name for run in stored}
        if tables := {label: path for label, path in labelled.items() if path.is_file()}:
            join_tables(planned.out / name, stored[0].settings["by"], tables)
    return stored


def _label_column(run: StoredRun) -> dict[str, str]:
    by = run.settings.get("by")
    return {by: run.settings["where"][by]} if by and by not in (run.summary or {}) else {}
