"""A program that works on files, as a model's `simulate`. Each run has a new folder."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.errors import InputError
from ccdm_runner.model.adapter import ProgramAdapter
from ccdm_runner.model.priors import entries_of
from ccdm_runner.simulators.copied_files import backdate, hidden, stamps
from ccdm_runner.simulators.dependencies import beside_model, is_code, record_command, required_file
from ccdm_runner.simulators.external_program import read_numbers
from ccdm_runner.simulators.templates import SEED, Template
from ccdm_runner.support.run_program import ProgramResult, guarded_group, run_in_group
from ccdm_runner.support.validation import require_number

FileName = str | os.PathLike[str]

STDOUT, STDERR = "stdout.txt", "stderr.txt"
KEPT_OUTPUT_BYTES = 2**26
# A fit may meet thousands of failures. Each process keeps the folders of this many.
MOST_KEPT_FOLDERS = 10
COPIED_IN = "A file that files= copied in, and that the program left as it was, is no result."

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
        templates: {file to write: its template}. In a template, `{{name}}` is a parameter's value,
            `{{name:10.3e}}` is that value in Python's format, and `{{seed}}` is a seed for the program's generator.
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
    texts = {_inside(name): Template(required_file("The template", one)) for name, one in (templates or {}).items()}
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


class _FileProgram(ProgramAdapter):
    def __init__(
        self,
        words: tuple[str, ...],
        templates: dict[Path, Template],
        copies: dict[Path, Path],
        read: Callable[[Path, Array], Any] | None,
        timeout: float | None,
    ) -> None:
        self._words, self._templates, self._copies, self._read, self._timeout = words, templates, copies, read, timeout
        self.has_reader = read is not None
        #: The copied files that some run has rewritten, which are therefore results.
        self._known_results: set[Path] = set()

    def __call__(
        self,
        times: Array,
        rng: Generator | None,
        parameters: Mapping[str, Any] | None = None,
        whole_numbers: Collection[str] = (),
        default_format: str | None = None,
    ) -> Array:
        numbers = self._numbers(parameters or {}, whole_numbers, rng)
        contents = {name: template.filled(numbers, default_format) for name, template in self._templates.items()}
        folder, is_kept = Path(tempfile.mkdtemp(prefix="ccdm-program-")), False
        try:
            with guarded_group(folder) as group:
                return self._run_in(folder, group, contents, np.asarray(times, dtype=float))
        except Exception as error:
            kept = _kept_folders[self._words] = [one for one in _kept_folders.get(self._words, ()) if one.exists()]
            if is_kept := len(kept) < MOST_KEPT_FOLDERS:
                kept.append(folder)
            error.add_note(f"{'Its folder' if is_kept else 'The folder of an earlier failure'} is kept: {kept[-1]}")
            raise
        finally:
            if not is_kept:
                shutil.rmtree(folder, ignore_errors=True)

    def _numbers(self, parameters: Mapping[str, Any], whole: Collection[str], rng: Generator | None) -> dict[str, Any]:
        # A whole array keeps its name too, so that a template that asks for it is told why it cannot have it.
        numbers = {**parameters, **entries_of(parameters)}
        for label, value in entries_of({name: parameters[name] for name in whole}).items():
            numbers[label] = int(value) if float(value).is_integer() else value
        if SEED not in numbers and any(SEED in template.names for template in self._templates.values()):
            if rng is None:
                raise InputError("A template has {{seed}}, so the program must be called with a generator as rng.")
            numbers[SEED] = int(rng.integers(1, 2**31))
        return numbers

    def unused(self, argument: str, names: Collection[str]) -> dict[str, str]:
        """A program is given only parameters."""
        known = {name for template in self._templates.values() for name in template.names}
        return {name: f"No template has {{{{{name}}}}}." for name in names if name not in known}

    def unformatted(self) -> set[str]:
        return {name for template in self._templates.values() for name in template.unformatted}

    def _lay_out(self, folder: Path, contents: dict[Path, bytes]) -> None:
        for name in (*self._copies, *contents):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self._copies.items():
            if source.is_dir():
                shutil.copytree(source, folder / name, dirs_exist_ok=True)
            else:
                shutil.copy(source, folder / name)
        if self._copies:
            backdate(folder)
        for name, content in contents.items():
            (folder / name).write_bytes(content)
            if os.access(self._templates[name].path, os.X_OK):
                (folder / name).chmod(0o700)

    def _run_in(self, folder: Path, group: int | None, contents: dict[Path, bytes], times: Array) -> Array:
        self._lay_out(folder, contents)
        before = stamps(folder) if self._copies else {}
        ended = run_in_group(group, self._words, "", self._timeout, KEPT_OUTPUT_BYTES, folder=folder)
        after = stamps(folder) if self._copies else {}
        untouched = {name for name in before if after.get(name) == before[name]}
        for name, text in (STDOUT, ended.stdout), (STDERR, ended.stderr):
            if not (folder / name).exists() or (Path(name) in untouched and Path(name) not in contents):
                (folder / name).write_text(text, encoding="utf-8")
                untouched.discard(Path(name))
        ended.require_success(" ".join(self._words), self._timeout)
        self._known_results |= (before.keys() & after.keys()) - untouched - contents.keys()
        try:
            if not self._read:
                return _checked(_printed_rows(ended, len(times)), times)
            return self._read_new_results(folder, times, untouched, untouched - contents.keys())
        except Exception as error:
            # Many programs report an error in words, and exit with status 0.
            error.add_note(f"{' '.join(self._words)} exited with status 0.{ended.last_words()}")
            raise

    def _read_new_results(self, folder: Path, times: Array, untouched: set[Path], copies: set[Path]) -> Array:
        """`read` may use the `copies` that the program left as they were, such as a mesh, but not those alone."""

        def read() -> Array:
            assert self._read
            return _checked(np.array(self._read(folder, times), dtype=float), times)

        if old_results := sorted(copies & self._known_results):
            try:
                with hidden(folder, old_results):
                    values = read()
            except OSError as error:
                raise ValueError(f"The program did not rewrite {_listed(old_results)}. {COPIED_IN}") from error
        else:
            values = read()

        def is_same_without(names: set[Path]) -> bool:
            with hidden(folder, names), contextlib.suppress(Exception):
                return np.array_equal(read(), values)
            return False

        # A result that needs the copies no more than the new files comes from outside the folder.
        if copies and is_same_without(stamps(folder).keys() - untouched) and not is_same_without(copies):
            raise ValueError(f"read gives the same without anything that the program wrote. {COPIED_IN}")
        return values


def _listed(names: list[Path]) -> str:
    return ", ".join(map(str, names[:5]))


def _printed_rows(ended: ProgramResult, count: int) -> Array:
    """So many rows. One may take several lines, as Fortran wraps them, but must end with a line. Or all is one line."""
    lines = [numbers for numbers in map(read_numbers, ended.stdout.splitlines()) if len(numbers)]
    line_ends = np.cumsum([0, *map(len, lines)])
    total = int(line_ends[-1])
    is_whole = total > 0 and total % count == 0 and not ended.cut
    if not is_whole or (len(lines) > 1 and not np.isin(total // count * np.arange(count), line_ends).all()):
        raise ValueError(
            f"It printed {total} numbers in {len(lines)} line(s), which is not a row for each of the {count} times. "
            "For any other layout, give program a read=."
        )
    return np.concatenate(lines).reshape(count, -1)


def _checked(values: Array, times: Array) -> Array:
    if values.ndim not in (1, 2) or len(values) != len(times):
        raise ValueError(f"read(folder, times) returned shape {values.shape}; expected ({len(times)}, d).")
    values = values.reshape(len(times), -1)
    if not (is_finite := np.isfinite(values).all(axis=1)).all():
        first = times[np.argmin(is_finite)]
        raise ValueError(f"The program's results hold NaN or infinite values, or are missing, first at time {first:g}.")
    return values
