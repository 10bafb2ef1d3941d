"""`make bench`: writes the tables of speed and of growth. Run it on an idle machine."""

import argparse
import os
from itertools import chain
from pathlib import Path

from benchmarks import speed
from benchmarks.measure import run
from ccdm_runner.report.formats import as_text, write_table

EXACT = "filter.sampler=exact filter.sigma_x=0.1 filter.sigma_y=0.5"
GROWTH = (
    f"{EXACT} N=1000 d=20 K=200",
    f"{EXACT} N=10000 d=20 K=200",
    f"{EXACT} N=1000 d=200 K=200",
    f"{EXACT} N=1000 d=20 K=2000",
    f"{EXACT} N=1000000 d=20 K=2",
    "filter.sigma_x=0.1 filter.sigma_y=0.5 N=1000 d=20 K=1",
    "filter.sigma_x=0.1 filter.sigma_y=0.5 N=10000 d=20 K=1",
    "filter=letkf N=20 d=10000 K=50 filter.inflation=1.04",
    "filter=adaptive N=40 d=1000 K=150 burn_in=50",
)


def write(stem: Path, header: list[str], rows: list[list[str]], caption: str) -> None:
    write_table(stem, [dict(zip(header, row, strict=True)) for row in rows], [header, *rows], caption)
    print(as_text([header, *rows]), flush=True)


def growth(outputs: Path) -> None:
    summaries = {keys: run(f"system=l96 {keys}") for keys in GROWTH}
    rows = [[keys, f"{s['seconds']:.3g}", f"{s['megabytes']:.0f}", f"{s['rmse']:.3g}"] for keys, s in summaries.items()]
    header = ["system=l96 and", "seconds", "peak MB", "RMSE"]
    write(outputs / "tables/growth", header, rows, "One run each, with seed 0. Memory is the whole process's.")


def main() -> None:
    from threadpoolctl import threadpool_limits

    parser = argparse.ArgumentParser("python -m benchmarks")
    parser.add_argument("--dapper", required=True, help="a Python that has DAPPER")
    parser.add_argument("--outputs", type=Path, default=Path("outputs"))
    options = parser.parse_args()
    threadpool_limits(1)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"

    # This comes first because a child's peak memory starts from its parent's, which the plain formula raises.
    growth(options.outputs)
    comparisons = chain(speed.against_dapper(options.dapper), speed.updates(), speed.commands(), speed.workers())
    rows = [
        [work, f"{ours:.3g}", baseline, f"{theirs:.3g}", f"{theirs / ours:.3g}", f"{ours / theirs:.2f}"]
        for work, ours, baseline, theirs in comparisons
    ]
    header = ["work", "seconds", "baseline", "its seconds", "times faster", "times as long"]
    write(options.outputs / "tables/speed", header, rows, "The best of a few repeats, on one BLAS thread.")


if __name__ == "__main__":
    main()
