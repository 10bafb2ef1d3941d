"""Estimate the state of a system from a simulator and noisy measurements.

The names here and in `ccdm_runner.filters` are the public interface. Every other module is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ccdm_runner.errors import InputError, ModelError

if TYPE_CHECKING:
    from ccdm_runner import filters as filters
    from ccdm_runner.diffusion.conditioning import condition
    from ccdm_runner.experiments.assimilate import assimilate
    from ccdm_runner.io.observations import read_observations
    from ccdm_runner.model import Model
    from ccdm_runner.recording.result import Result
    from ccdm_runner.simulation.adapters import external_program, per_member

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Model",
    "ModelError",
    "Result",
    "assimilate",
    "condition",
    "external_program",
    "per_member",
    "read_observations",
]
# These are imported on first use, so that commands and workers start quickly.
_HOMES = {
    "Model": "model",
    "Result": "recording.result",
    "assimilate": "experiments.assimilate",
    "condition": "diffusion.conditioning",
    "external_program": "simulation.adapters",
    "per_member": "simulation.adapters",
    "read_observations": "io.observations",
}


def __getattr__(name: str) -> Any:
    if name == "filters":
        return importlib.import_module("ccdm_runner.filters")
    if name not in _HOMES:
        raise AttributeError(f"module 'ccdm_runner' has no attribute {name!r}")
    return getattr(importlib.import_module(f"ccdm_runner.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "filters"})
