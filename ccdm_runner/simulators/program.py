"""A program that works on files, as a model's `simulate`. Each run has a new folder."""

import os
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.data.sheets.decoding import marked_encoding
from ccdm_runner.errors import InputError
from ccdm_runner.model.adapter import SimulatorAdapter
from ccdm_runner.model.priors import entries_of
from ccdm_runner.simulators.adapter import nearest_names
from ccdm_runner.simulators.dependencies import beside_model, is_code, record_command, required_file
from ccdm_runner.simulators.external_program import read_numbers
from ccdm_runner.support.run_program import ProgramResult, run_program
from ccdm_runner.support.validation import require_number

FileName = str | os.PathLike[str]

PLACEHOLDER = re.compile(r"\{\{ *([^\W\d][\w.-]*(?:\[\d+\])*) *\}\}")
STDOUT, STDERR = "stdout.txt", "stderr.txt"
KEPT_OUTPUT_BYTES = 2**26
# A fit may meet thousands of failures. Each process keeps the folders of this many.
MOST_KEPT_FOLDERS = 10

_kept_folders: dict[tuple[str, ...], list[Path]] = {}


def program(
    command: Sequence[FileName],
    templates: Mapping[FileName, FileName] | None = None,
    read: Callable[[Path, Array], Any] | None = None,
    files: Sequence[FileName] | None = None,
    timeout: float | None = None,
) -> Callable[..., Array]:
    """A model's `simulate` from a program that works on files. A run that fails keeps its folder.

    Args:
        command: its words. It runs with no shell, in a new folder.
        templates: {file to write: its template}. In a template, `{{name}}` is a parameter's value.
        read: `(folder, times) -> (K, d)`. What the program printed is in the folder's `stdout.txt`. Without `read`,
            that must be a row of d numbers for each time.
        files: files and folders that are copied there as they are.
        timeout: the seconds after which a run is ended, and counts as failed.

    Example:
        >>> import pathlib, sys
        >>> from ccdm_runner.simulators import program
        >>> _ = pathlib.Path("fall.txt").write_text("for t in 1, 2: print({{g}} * t * t / 2)")
        >>> simulate = program([sys.executable, "fall.py"], templates={"fall.py": "fall.txt"})
        >>> simulate([1, 2], None, {"g": 9.8}).tolist()
        [[4.9], [19.6]]
    """
    if isinstance(command, str) or not command:
        raise InputError(f"program takes a list of words, such as {str(command or 'ngspice -b').split()}.")
    if not isinstance(templates or {}, Mapping):
        raise InputError(f'templates must be a dict, such as {{"input.txt": "input.template"}}, not {templates!r}.')
    if read is not None and not callable(read):
        raise InputError(f"read must be a function read(folder, times), not {read!r}.")
    if timeout is not None:
        require_number("timeout", timeout, above=0)
    texts = {_inside(name): _Template(required_file("The template", one)) for name, one in (templates or {}).items()}
    listed = [files] if isinstance(files, str | os.PathLike) else files or ()
    copies = {_place_of(name): required_file("The file", name, or_folder=True) for name in listed}
    if len(copies) < len(listed) or copies.keys() & texts.keys():
        raise InputError("Two of the files and templates would have the same name in the program's folder.")
    return _FileProgram(_located(command, [*texts, *copies]), texts, copies, read, timeout)


def _inside(name: FileName) -> Path:
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise InputError(f"templates would write {name}, which is outside the program's folder.")
    return Path(name)


def _place_of(name: FileName) -> Path:
    """A file below the model's folder keeps its path. Any other goes to the top."""
    path = Path(name)
    return Path(path.name) if path.is_absolute() or not {"..", "~"}.isdisjoint(path.parts) else path


def _located(command: Sequence[FileName], in_folder: list[Path]) -> tuple[str, ...]:
    """The words, with full paths for the program and the scripts that lie beside the model.

    Any other file there may be what a run by hand left, and the program must write its own.
    """
    words = []
    for position, word in enumerate(os.fspath(one) if isinstance(one, os.PathLike) else str(one) for one in command):
        is_local = any(Path(word).is_relative_to(name) for name in in_folder)
        near = beside_model(word)
        if not is_local and os.path.isfile(near) and (is_code(near) or (position == 0 and not shutil.which(word))):
            word = str(near)
        elif position == 0 and is_local:
            word = os.path.join(os.curdir, word)
        elif position == 0 and not shutil.which(word):
            raise InputError(f"The program {word} is neither beside the model nor on the PATH.")
        words.append(word)
    record_command(words)
    return tuple(words)


class _Template:
    def __init__(self, path: Path) -> None:
        self.path, content = path, path.read_bytes()
        # Whatever is not UTF-8 passes through unchanged, as do line ends.
        self._encoding = marked_encoding(content) or "utf-8"
        self._text = content.decode(self._encoding, "surrogateescape")
        self.names = list(dict.fromkeys(PLACEHOLDER.findall(self._text)))

    def filled(self, numbers: Mapping[str, Any]) -> bytes:
        for name in self.names:
            if name not in numbers:
                hint = nearest_names(name, numbers) if numbers else "The model has no parameter_priors."
                raise InputError(f"{self.path.name} has {{{{{name}}}}}, which is no parameter of the model. {hint}")
            if not isinstance(numbers[name], Real) or not np.isfinite(numbers[name]):
                raise InputError(f"Only a finite number may go into a template, but {name} is {numbers[name]!r}.")

        def written(placeholder: re.Match[str]) -> str:
            number = numbers[placeholder[1]]
            return repr(int(number) if isinstance(number, Integral) else float(number))

        return PLACEHOLDER.sub(written, self._text).encode(self._encoding, "surrogateescape")


class _FileProgram(SimulatorAdapter):
    def __init__(
        self,
        words: tuple[str, ...],
        templates: dict[Path, _Template],
        copies: dict[Path, Path],
        read: Callable[[Path, Array], Any] | None,
        timeout: float | None,
    ) -> None:
        self._words, self._templates, self._copies, self._read, self._timeout = words, templates, copies, read, timeout

    def __call__(self, times: Array, rng: Generator | None, parameters: Mapping[str, Any] | None = None) -> Array:
        # A whole array keeps its name too, so that a template that asks for it is told why it cannot have it.
        numbers = {**(parameters or {}), **entries_of(parameters or {})}
        contents = {name: template.filled(numbers) for name, template in self._templates.items()}
        folder, is_kept = Path(tempfile.mkdtemp(prefix="ccdm-program-")), False
        try:
            self._lay_out(folder, contents)
            return self._run_in(folder, np.asarray(times, dtype=float))
        except Exception as error:
            kept = _kept_folders[self._words] = [one for one in _kept_folders.get(self._words, ()) if one.exists()]
            if is_kept := len(kept) < MOST_KEPT_FOLDERS:
                kept.append(folder)
            error.add_note(f"{'Its folder' if is_kept else 'The folder of an earlier failure'} is kept: {kept[-1]}")
            raise
        finally:
            if not is_kept:
                shutil.rmtree(folder, ignore_errors=True)

    def unused(self, argument: str, names: Collection[str]) -> dict[str, str]:
        """A program is given only parameters."""
        known = {name.partition("[")[0] for template in self._templates.values() for name in template.names}
        return {name: f"No template has {{{{{name}}}}}." for name in names if name not in known}

    def _lay_out(self, folder: Path, contents: dict[Path, bytes]) -> None:
        for name in (*self._copies, *contents):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self._copies.items():
            if source.is_dir():
                shutil.copytree(source, folder / name, dirs_exist_ok=True)
            else:
                shutil.copy(source, folder / name)
        for name, content in contents.items():
            (folder / name).write_bytes(content)
            if os.access(self._templates[name].path, os.X_OK):
                (folder / name).chmod(0o700)

    def _run_in(self, folder: Path, times: Array) -> Array:
        ended = run_program(self._words, "", self._timeout, KEPT_OUTPUT_BYTES, folder=folder)
        for name, text in (STDOUT, ended.stdout), (STDERR, ended.stderr):
            if not (folder / name).exists():
                (folder / name).write_text(text, encoding="utf-8")
        ended.require_success(" ".join(self._words), self._timeout)
        try:
            return self._result(folder, times, ended)
        except Exception as error:
            # Many programs report an error in words, and exit with status 0.
            error.add_note(f"{' '.join(self._words)} exited with status 0.{ended.last_words()}")
            raise

    def _result(self, folder: Path, times: Array, ended: ProgramResult) -> Array:
        if self._read:
            values = np.array(self._read(folder, times), dtype=float)
        else:
            values = read_numbers(ended.stdout)
            if ended.cut or not len(values) or len(values) % len(times):
                raise ValueError(f"It printed {len(values)} numbers for {len(times)} times. Give program a read=.")
            values = values.reshape(len(times), -1)
        if values.ndim not in (1, 2) or len(values) != len(times):
            raise ValueError(f"read(folder, times) returned shape {values.shape}; expected ({len(times)}, d).")
        if not np.isfinite(values).all():
            raise ValueError("The program's results hold NaN or infinite values.")
        return values.reshape(len(times), -1)
