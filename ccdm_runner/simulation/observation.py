"""`Observation` under the path from which users' own filters import it."""

from ccdm_runner.observation.row import Observation

__all__ = ["Observation"]
