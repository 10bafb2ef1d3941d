"""`python -m ccdm_runner` is `ccdm-run`, for starters such as `mpi4py.futures` that take a module."""

from ccdm_runner.cli.run import main

if __name__ == "__main__":
    raise SystemExit(main())
