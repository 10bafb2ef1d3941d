"""ccdm-run. Each stage imports what it needs, so that help and refusals are quick."""

from collections.abc import Sequence

from ccdm_runner.cli.arguments import Arguments, parse
from ccdm_runner.cli.exits import SUCCESS, guarded, status_of
from ccdm_runner.cli.help import run_help
from ccdm_runner.cli.queries import answered


def main(words: Sequence[str] | None = None) -> int:
    return guarded(_run, words)


def _run(words: Sequence[str]) -> int:
    arguments = parse(words)
    return SUCCESS if answered("ccdm-run", words, arguments, run_help) else _carry_out(arguments)


def _carry_out(arguments: Arguments) -> int:
    from ccdm_runner.cli.plan import checked_plan

    plan = checked_plan(arguments, takes_by=True, takes_posterior=True)

    from ccdm_runner.cli.printing import print_outcome
    from ccdm_runner.cli.session import carry_out

    outcome = carry_out(plan)
    print_outcome(outcome)
    return status_of(outcome.failures)
