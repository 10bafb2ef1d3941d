"""The flags that show something in place of a run: --cfg, --info and shell completion."""

import contextlib
import io
import os
import re
from collections.abc import Sequence
from typing import Any

import yaml

from ccdm_runner.cli.arguments import Arguments, Removal
from ccdm_runner.cli.hydra.application import run_hydra
from ccdm_runner.cli.hydra.compose import PRODUCT, has_own_model, hydra_arguments, split_groups
from ccdm_runner.cli.plan import Plan, make_plan
from ccdm_runner.cli.text_values import as_typed
from ccdm_runner.errors import InputError
from ccdm_runner.support.catalogue import GROUPS, NUMBER_GROUPS
from ccdm_runner.support.validation import require_choice

SHELLS = ("bash", "zsh", "fish")


def show(arguments: Arguments) -> None:
    flags, plan = arguments.flags, make_plan(arguments)
    package = flags.get("package", "_global_")
    if "info" in flags:
        _ask_hydra(["--info", flags["info"]], arguments, plan)
    elif flags["cfg"] == "hydra" or (flags["cfg"] == "all" and package.partition(".")[0] == "hydra"):
        _ask_hydra(["--cfg", "hydra", "--package", package, *["--resolve"] * ("resolve" in flags)], arguments, plan)
    else:
        if flags["cfg"] == "all" and package == "_global_":
            _ask_hydra(["--cfg", "hydra"], arguments, plan)
        selected = [_selected(run.as_dict(), package) for run in plan.runs]
        print(yaml.safe_dump_all(selected, sort_keys=False).removesuffix("...\n"), end="")


def _selected(settings: Any, package: str) -> Any:
    for key in package.split(".") if package != "_global_" else ():
        if not isinstance(settings, dict) or key not in settings:
            raise InputError(f"--package {package}: the configuration has no such key.")
        settings = settings[key]
    return settings


def _ask_hydra(flags: list[str], arguments: Arguments, plan: Plan) -> None:
    """Hydra's own account of the first run."""
    choice = next(iter(plan.choices.values()))
    groups, assigned = split_groups(
        choice, {key: arguments.sources.options(NUMBER_GROUPS.get(key, key)) for key in choice}
    )
    start, name, overrides = hydra_arguments(groups, arguments.sources, has_own_model(choice))
    # Hydra's grammar has no way to write the names of some columns and parameters.
    overrides += [
        f"++{key}={as_typed(value)}"
        for key, value in assigned.items()
        if re.fullmatch(r"[A-Za-z0-9_.]+", key) and not isinstance(value, dict | Removal)
    ]
    run_hydra(start, name, ["ccdm-run", *overrides, *arguments.launcher, *flags])


def complete(command: str, words: Sequence[str]) -> None:
    """Install, uninstall or answer the shell's completion, with Hydra's plug-ins."""
    requests = [word for word in words if not word.startswith("-")]
    action, _, shell = (requests[0] if len(requests) == 1 else "").partition("=")
    if action not in ("install", "uninstall", "query"):
        raise InputError(
            f'--shell-completion takes install=SHELL or uninstall=SHELL: eval "$({command} -sc install=bash)"'
        )
    require_choice(action, shell, SHELLS)
    line = [command, "--shell-completion", requests[0]]
    if action != "query":
        run_hydra(PRODUCT, "config", line)
        return
    # Only the groups decide which keys there are, and Hydra's grammar would reject many of the other words.
    *earlier, last = os.environ.get("COMP_LINE", "").split(" ")
    groups = [word for word in earlier if word.partition("=")[0] in GROUPS and "," not in word and "(" not in word]
    os.environ["COMP_LINE"] = " ".join([command, *groups, last if earlier else ""])
    # A half-typed line may hold anything, and a complaint would land in the middle of it.
    with contextlib.redirect_stderr(io.StringIO()), contextlib.suppress(Exception, SystemExit):
        run_hydra(PRODUCT, "config", line)
