"""The table: for each simulator its lines of glue, its error, and our time beside its own."""

import ast
import os
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ccdm_runner.report.aggregate import Mean
from ccdm_runner.report.formats import plus_minus
from studies.common import Study
from studies.simulators import cases
from studies.simulators.cases import Bench, Measured

KALMAN, PARTICLES = "miss from Kalman's filter", "miss from 50,000 particles"
N, ROWS = 100, 40


class Case(NamedTuple):
    name: str
    measure: Callable[[Bench, int], Measured]
    error: str
    seeds: int = 5
    #: A file that is other people's, and is looked for in the folder SIMULATOR_FILES.
    needs: str | None = None
    is_heavy: bool = False


CASES = [
    *(
        Case(f"Two tanks, FMI {version} {words}", partial(cases.tanks, version, interface), KALMAN, seeds)
        for interface, words, seeds in (("CoSimulation", "co-simulation", 5), ("ModelExchange", "model exchange", 2))
        for version in (2, 3)
    ),
    Case("VanDerPol, Reference FMU", cases.van_der_pol, PARTICLES, needs="VanDerPol.fmu"),
    Case("BouncingBall, Reference FMU", cases.bouncing_ball, PARTICLES, needs="BouncingBall.fmu"),
    Case("A reaction chain, SBML", cases.chain, KALMAN),
    Case("Boehm et al., SBML", cases.boehm, "distance from the published log-likelihood", 1, needs="boehm.xml"),
    Case("A reservoir with its own rain, BMI", cases.reservoir, KALMAN),
    Case("Landlab's LinearDiffuser, BMI", cases.hillslope, KALMAN, 3, is_heavy=True),
    Case("A circuit in ngspice, fitted", cases.circuit, "miss from the exact posterior", 2, is_heavy=True),
    Case("An epidemic in Mesa", cases.agents, "RMSE of the counts; baseline: sir on the full state", 10, is_heavy=True),
    Case("A queue in SimPy, copied by replay", cases.clinic, "miss from the exact filter"),
    Case("A cell in PyBaMM", cases.battery, "RMSE of the charge; baseline: counting it", 3, is_heavy=True),
]
CAPTION = (
    "Real simulators with defaults, N={n} and {rows} rows, as means ± standard errors over seeds from 0. A miss "
    "is the RMS distance of the mean from the reference's, in its deviations. Glue counts the model file's lines of "
    "code. Times are CPU milliseconds for one step of one member, or for one launch of ngspice: ours is the whole "
    "run with its filter, and bare is a plain loop that makes the same calls of the simulator, without replays."
)


def table_simulators(study: Study) -> None:
    given = os.environ.get("SIMULATOR_FILES")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for file in [*(Path(given).iterdir() if given else ()), *cases.MODELS.iterdir()]:
            if file.is_file():
                shutil.copyfile(file, folder / file.name)
        bench = Bench(folder, 10, 3) if study.tiny else Bench(folder, N, ROWS)
        records = []
        for case in CASES:
            if case.needs and not (folder / case.needs).exists():
                print(f"Left out: {case.name}. It needs {case.needs} in the folder SIMULATOR_FILES.")
            elif not (study.tiny and case.is_heavy):
                records.append(_record(case._replace(seeds=1) if study.tiny else case, bench))
                print(records[-1], flush=True)
    header = ["simulator", "glue", "seeds", "error", "baseline", "the error is the", "bare", "ours", "overhead"]
    study.write("simulators", records, [header, *map(_cells, records)], CAPTION.format(n=bench.n, rows=bench.rows))


def _record(case: Case, bench: Bench) -> dict[str, Any]:
    if bench.n == N and case.measure is not cases.circuit:
        case.measure(bench._replace(n=20, rows=4), 100)  # imports and compiles
    runs = [case.measure(bench, seed) for seed in range(case.seeds)]
    record = {
        "simulator": case.name,
        "glue": lines_of_code(runs[0].model_file),
        "seeds": case.seeds,
        "kind": case.error,
    }
    columns = {
        "error": [run.error for run in runs],
        "baseline": [run.baseline for run in runs],
        "bare_ms": [1e3 * run.bare_seconds / run.steps for run in runs],
        "our_ms": [1e3 * run.seconds / run.steps for run in runs],
        "overhead": [run.seconds / run.bare_seconds - 1 for run in runs],
    }
    for name, values in columns.items():
        record[name], record[f"{name}_se"] = Mean.of([value for value in values if value == value])[:2]
    return record


def _cells(record: dict[str, Any]) -> list[str]:
    def mean(name: str) -> str:
        return plus_minus(record[name], record[f"{name}_se"])

    overhead = "" if record["overhead"] is None else f"{record['overhead']:.0%}"
    overhead += "" if record["overhead_se"] is None else f" ± {record['overhead_se']:.0%}"
    first = [str(record[name]) for name in ("simulator", "glue", "seeds")]
    return [*first, mean("error"), mean("baseline"), record["kind"], mean("bare_ms"), mean("our_ms"), overhead]


def lines_of_code(file: Path) -> int:
    """Without blank lines, comments and docstrings."""
    text = file.read_text()
    texts = [
        node
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    ]
    skipped = {number for node in texts for number in range(node.lineno, (node.end_lineno or 0) + 1)}
    lines = (line.strip() for number, line in enumerate(text.splitlines(), start=1) if number not in skipped)
    return sum(bool(line) and not line.startswith("#") for line in lines)
