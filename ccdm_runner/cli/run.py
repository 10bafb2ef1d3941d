"""ccdm-run. Each stage imports what it needs, so that help and refusals are quick."""

from collections.abc import Sequence

from ccdm_runner.cli.arguments import Arguments, parse
from ccdm_runner.cli.exits import SUCCESS, guarded, status_of
from ccdm_runner.cli.help import VERSION, run_help


def main(words: Sequence[str] | None = None) -> int:
    return guarded(_run, words)


def _run(words: Sequence[str]) -> int:
    arguments = parse(words)
    if "help" in arguments.flags:
        print(run_help())
    elif "version" in arguments.flags:
        print(VERSION)
    elif "cfg" in arguments.flags:
        _print_configuration(arguments)
    else:
        return _carry_out(arguments)
    return SUCCESS


def _print_configuration(arguments: Arguments) -> None:
    import yaml

    from ccdm_runner.cli.plan import make_plan

    print(yaml.safe_dump_all([run.as_dict() for run in make_plan(arguments).runs], sort_keys=False), end="")


def _carry_out(arguments: Arguments) -> int:
    from ccdm_runner.cli.plan import checked_plan

    plan = checked_plan(arguments)

    from ccdm_runner.cli.printing import print_outcome
    from ccdm_runner.cli.session import carry_out

    outcome = carry_out(plan)
    print_outcome(outcome)
    return status_of(outcome.failures)
