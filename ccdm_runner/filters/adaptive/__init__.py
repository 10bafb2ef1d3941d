"""A conditional kernel mixture that needs only samples, and chooses its own settings."""

from ccdm_runner.filters.adaptive.filter import Adaptive

__all__ = ["Adaptive"]
