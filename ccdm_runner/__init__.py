"""Estimate the state of a system from a simulator and noisy measurements.

The names here and in `ccdm_runner.filters` are the public interface. Every other module is internal.
"""

from ccdm_runner.diffusion.update import condition
from ccdm_runner.errors import InputError, ModelError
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
