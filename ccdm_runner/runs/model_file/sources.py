"""Finds the files of code that a model can run, by reading it: an import inside `step` has not happened yet."""

import ast
import os
import re
import shutil
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

from ccdm_runner.runs.model_file.imports import ModelImports, read_source
from ccdm_runner.simulators.dependencies import CODE_SUFFIXES, first_line, is_code

# Calls that take the name of a module or its file as text.
IMPORTERS = {"import_module", "__import__", "spec_from_file_location", "run_path", "run_module"}
# These only start the simulator. An update of the system's own copy must not stop a run from going on.
LAUNCHERS = re.compile(
    r"(python|pypy|perl|ruby)[\d.]*w?|(ba|da|z|k|t?c)?sh|rscript|julia|octave|matlab|java|node|pwsh|powershell|cmd"
    r"|env|nice|time|timeout|stdbuf|mpirun|mpiexec|srun|docker|apptainer|singularity|conda|uv|wine"
)


def code_files(model: Path, imports: ModelImports, commands: Iterable[Sequence[str]]) -> set[Path]:
    """The user's modules and programs that `model` leads to, without itself. Call it within `imports`."""
    search = _SourceSearch(imports)
    for file in (model, *sorted(imports.files)):
        search.add_module(file)
    for words in commands:
        search.add_command(words)
    return search.found - {model.resolve()}


class _SourceSearch:
    def __init__(self, imports: ModelImports) -> None:
        self.imports = imports
        self.found: set[Path] = set()

    def _is_new(self, file: Path) -> bool:
        known = file.resolve() in self.found
        self.found.add(file.resolve())
        return not known

    def add_module(self, file: Path, folders: Sequence[str] = ()) -> None:
        """`folders` are searched besides the model's path."""
        if not _is_file(file) or not self._is_new(file):
            return
        nodes = _syntax(file)
        words = {getattr(node, "attr", None) or getattr(node, "id", None) for node in nodes}
        texts = [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
        if {"sys", "path"} <= words or "addsitedir" in words:
            # A function may extend the path only when it is called, most likely by a folder that its text names.
            near = [base / text.lstrip("/") for base in file.parents[:3] for text in ("", *texts)]
            folders = [*folders, *(str(place) for place in (*near, *map(Path, texts)) if os.path.isdir(place))]
        for node in nodes:
            if isinstance(node, ast.Import):
                for alias in node.names:
                    self._add_import(alias.name, None, folders)
            elif isinstance(node, ast.ImportFrom) and node.level <= len(file.parents):
                package = [str(file.parents[node.level - 1])] if node.level else None
                for alias in node.names:
                    self._add_import(f"{node.module or ''}.{alias.name}".lstrip("."), package, folders)
        if words & IMPORTERS:
            for text in texts:
                if text.endswith(".py"):
                    self.add_module(file.parent / text, folders)
                elif all(part.isidentifier() for part in text.split(".")):
                    self._add_import(text, None, folders)

    def _add_import(self, dotted: str, package: Sequence[str] | None, folders: Sequence[str]) -> None:
        for name in dotted.split("."):
            if package is None and name == "ccdm_runner":
                return
            spec = self.imports.locate(name, package)
            if spec is None and package is None and folders and name not in sys.stdlib_module_names:
                spec = self.imports.locate(name, folders)
            if spec is None:
                return
            if spec.has_location and spec.origin:
                self.add_module(Path(spec.origin), folders)
            package = list(spec.submodule_search_locations or ())

    def add_command(self, words: Sequence[str]) -> None:
        """Only code counts. Another file among the arguments may be a log, which every call changes."""
        before = ""
        for word in words:
            launched = not before or _is_launcher(Path(before))
            program = Path((launched and shutil.which(word)) or word)
            if before == "-m":
                self._add_import(f"{word}.__main__", None, [str(Path.cwd())])
            elif before == "-c":
                self._add_named_in(word, Path.cwd())
            elif _is_file(program) and (launched or is_code(program)):
                self._add_program(program)
            before = word

    def _add_program(self, file: Path) -> None:
        if _is_launcher(file):
            return
        start = first_line(file)
        if file.suffix == ".py" or re.match(rb"#!.*python", start):
            self.add_module(file.absolute(), [str(file.absolute().parent)])
        elif self._is_new(file) and (file.suffix.lower() in CODE_SUFFIXES - {".jar", ".exe"} or start[:2] == b"#!"):
            self._add_named_in(file.read_text(errors="replace"), file.parent)

    def _add_named_in(self, script: str, folder: Path) -> None:
        """The programs that a wrapper names, also as in `$(dirname $0)/simulator`."""
        for word in sorted(set(re.findall(r"[\w./+-]+", re.sub(r"(?m)^\s*#.*", "", script)))):
            for file in (Path(word), folder / word.lstrip("/"), folder / word.partition("/")[2]):
                if _is_file(file) and is_code(file) and not str(file).startswith(("/bin/", "/usr/bin/")):
                    self._add_program(file)


def _syntax(file: Path) -> list[ast.AST]:
    """Nothing for a compiled module, or for one whose fault will show if it is ever imported."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return list(ast.walk(ast.parse(read_source(file))))
    except (SyntaxError, ValueError):
        return []


def _is_file(file: Path) -> bool:
    """Any text may be asked about, even one too long for a name."""
    return os.path.isfile(file) and os.access(file, os.R_OK)


def _is_launcher(file: Path) -> bool:
    return bool(LAUNCHERS.fullmatch(file.name.lower().removesuffix(".exe")))
