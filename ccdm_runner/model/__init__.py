"""What a model is, and how its functions are called.

`definition.py` has `Model`. `binding.py` hands its functions their parameters and inputs, and `calls.py` makes one
checked call. The other modules read what a model declares: `priors.py`, `domain.py`, `coordinates.py` and `grids.py`.
"""

from ccdm_runner.model.definition import Model

__all__ = ["Model"]
