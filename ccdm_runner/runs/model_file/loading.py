"""Loads a user's model from a Python file."""

import dataclasses
import functools
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ccdm_runner.data.grids.extra import INSTALL, LIBRARIES, require_extra
from ccdm_runner.errors import InputError
from ccdm_runner.model.binding import moves_one_member
from ccdm_runner.model.declared_noise import EXAMPLE, is_declaration
from ccdm_runner.model.definition import SIGNATURES, THREE_WAYS, Model
from ccdm_runner.model.measurement import is_default
from ccdm_runner.runs.model_file.imports import FreshLoader, ModelImports
from ccdm_runner.runs.model_file.own_variables import names_read, own_variables, with_declared_grid
from ccdm_runner.runs.model_file.sources import code_files
from ccdm_runner.simulators.dependencies import Dependencies, recording_dependencies
from ccdm_runner.store import fingerprints
from ccdm_runner.support.tracebacks import explain, is_user_code, location
from ccdm_runner.support.validation import suggestion

VECTOR_FUNCTIONS = ("initial", "step", "observe")
NO_MEASUREMENT = f"A model needs it, or noise_covariance if its noise is Gaussian. Or name its noise, as in {EXAMPLE}."


class ModelFile(NamedTuple):
    model: Model
    #: Of the file, the user's modules and programs that it leads to, and the files in its `depends_on`.
    fingerprint: str
    #: As runs of format 1 hold it. Of the modules, it covers only those beside the file that loading imports.
    released_fingerprint: str
    #: All that `fingerprint` covers.
    files: tuple[Path, ...]
    #: Why the file's `state_grid` was taken for a variable of its own, if it is a Dataset.
    unfit_grid: str | None = None

    def matches(self, stored: str | None) -> bool:
        """Whether a run that stored this fingerprint was made with this model."""
        return stored in (self.fingerprint, self.released_fingerprint)


class _Loaded(NamedTuple):
    names: dict[str, Any]
    imports: ModelImports
    dependencies: Dependencies


@dataclasses.dataclass(frozen=True)
class _FunctionInFile:
    """Runs among its model's own modules, and travels to a worker as a path, so that nothing has to be pickled."""

    path: Path
    name: str

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return _load(self.path).names[self.name]

    @property
    def own_imports(self) -> ModelImports:
        """For the objects that the function makes, whose methods are the file's code too."""
        return _load(self.path).imports

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        loaded = _load(self.path)
        with loaded.imports:
            return loaded.names[self.name](*arguments, **named)


@functools.cache
def load_model(path: Path) -> ModelFile:
    names, imports, dependencies = _load(path)
    declarations = _declarations(names, path)
    try:
        model = Model(**declarations)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    own: dict[str, Any] = dict.fromkeys(own_variables(model, path))
    batches = model.batches or (sys.maxsize if moves_one_member(model.step) else None)
    functions = [name for name in SIGNATURES if callable(function := getattr(model, name)) and not is_default(function)]
    in_file = {name: _FunctionInFile(path, name) for name in functions}
    declared = [*_declared_files(path, names.get("depends_on", ())), *dependencies.files]
    with imports:
        released = fingerprints.of_files([path, *_modules_beside(path), *declared])
        code = code_files(path, imports, dependencies.commands)
    # Names without folders, so that a project can be moved.
    digests = sorted((file.name, fingerprints.of_files([file])) for file in code)
    fingerprint = fingerprints.of_value([fingerprints.of_files([path, *declared]), digests])
    changes: dict[str, Any] = {**own, **in_file, "batches": batches}
    model, unfit_grid = with_declared_grid(dataclasses.replace(model, **changes), path)
    if model.state_grid:
        require_extra("state_grid")
    return ModelFile(model, fingerprint, released, (path, *sorted(code), *declared), unfit_grid)


def _declarations(names: dict[str, Any], path: Path) -> dict[str, Any]:
    """The file's names that are meant for the model. Beside its one way to simulate, the others are its own."""
    given = {field.name: names[field.name] for field in dataclasses.fields(Model) if field.name in names}
    describes_noise = not {"observe", "noise_covariance"}.isdisjoint(given)
    if describes_noise and not is_declaration(given.get("observation_noise")):
        given.pop("observation_noise", None)
    ways = [name for name in ("initial", "step", "simulator", "simulate") if given.get(name) is not None]
    meant = ["initial", "step"]
    if ways[:2] != meant and not {"simulator", "simulate"}.isdisjoint(ways):
        # What the file itself calls is a helper.
        meant = ways if len(ways) == 1 else [name for name in ways if name not in names_read(path)] or ways
    if meant not in (["initial", "step"], ["simulator"], ["simulate"]):
        raise InputError(f"{path} defines {' and '.join(ways)}.\n{THREE_WAYS}")
    for name in meant if describes_noise or "observation_noise" in given else [*meant, "observe"]:
        if name not in given:
            functions = [key for key, value in names.items() if callable(value)]
            found = suggestion(name, functions).replace("Did you mean", "Is that the one named")
            needs = NO_MEASUREMENT if name == "observe" else THREE_WAYS
            raise InputError(f"{path} does not define {SIGNATURES[name]}.{found}\n{needs}")
    own = {*ways, *["timeout"] * (meant != ["simulator"])} - set(meant)
    return {name: value for name, value in given.items() if name not in own}


def load_reader(path: Path, name: str) -> Callable[..., Any]:
    """The function of the model file that the key `reader` names."""
    functions = [key for key, value in _load(path).names.items() if callable(value)]
    if name not in functions:
        raise InputError(f"reader={name} is not a function in {path}.{suggestion(name, functions)}")
    return _FunctionInFile(path, name)


@functools.cache
def _load(path: Path) -> _Loaded:
    if not path.is_file():
        raise InputError(f"model={path} is not a file.")
    module = types.ModuleType(f"ccdm_user_model_{fingerprints.of_value(str(path))}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    imports = ModelImports(path.parent)
    try:
        with imports, recording_dependencies(path.parent) as dependencies:
            FreshLoader(module.__name__, str(path)).exec_module(module)
    except SyntaxError as error:
        raise InputError(f"{error.filename or path}, line {error.lineno or 1}: SyntaxError: {error.msg}") from None
    except InputError as error:
        raise InputError(f"model={path} could not be loaded: {location(error)}\n{error}") from None
    except (Exception, SystemExit) as error:
        lacks_extra = isinstance(error, ModuleNotFoundError) and error.name in LIBRARIES
        advice = f"\nIt needs {INSTALL}" * lacks_extra
        raise InputError(f"model={path} could not be loaded: {explain(error)}{advice}") from None
    names = vars(module)
    if isinstance(whole := names.get("model"), Model) and not all(name in names for name in VECTOR_FUNCTIONS):
        names = {**names, **vars(whole)}
    return _Loaded(names, imports, dependencies)


def _modules_beside(path: Path) -> list[Path]:
    """The files of the imported modules and packages that lie in the model's folder."""
    local = {entry.stem for entry in path.parent.iterdir()} - {"ccdm_runner"}
    modules = [module for name, module in list(sys.modules.items()) if name.partition(".")[0] in local]
    files = {getattr(module, "__file__", None) for module in modules}
    return sorted(Path(file) for file in files if file and is_user_code(file) and path.parent in Path(file).parents)


def _declared_files(path: Path, declared: Any) -> list[Path]:
    files = [path.parent / name for name in ([declared] if isinstance(declared, str | Path) else declared)]
    for file in files:
        if not file.is_file():
            raise InputError(f"{path}: depends_on names {file}, which is not a file.")
    return files
