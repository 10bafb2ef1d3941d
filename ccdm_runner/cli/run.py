"""ccdm-run."""

from collections.abc import Sequence

import yaml

import ccdm_runner
from ccdm_runner.cli.arguments import parse
from ccdm_runner.cli.exits import SUCCESS, guarded, status_of
from ccdm_runner.cli.help import run_help
from ccdm_runner.cli.plan import make_plan
from ccdm_runner.cli.printing import print_outcome
from ccdm_runner.cli.session import carry_out


def main(words: Sequence[str] | None = None) -> int:
    return guarded(_run, words)


def _run(words: Sequence[str]) -> int:
    arguments = parse(words)
    if "help" in arguments.flags:
        print(run_help())
    elif "version" in arguments.flags:
        print(f"ccdm-runner {ccdm_runner.__version__}")
    elif "cfg" in arguments.flags:
        print(yaml.safe_dump_all([run.as_dict() for run in make_plan(arguments).runs], sort_keys=False), end="")
    else:
        outcome = carry_out(make_plan(arguments))
        print_outcome(outcome)
        return status_of(outcome.failures)
    return SUCCESS
