"""The filters, for `assimilate(..., filter=ETKF(inflation=1.05))`. Their arguments are public."""

from ccdm_runner.filters.adaptive import Adaptive
from ccdm_runner.filters.ccdm import CCDM
from ccdm_runner.filters.climatology import Climatology
from ccdm_runner.filters.enkf import EnKF
from ccdm_runner.filters.etkf import ETKF
from ccdm_runner.filters.letkf import LETKF
from ccdm_runner.filters.perturbed_enkf import PerturbedEnKF
from ccdm_runner.filters.regularised_pf import RegularisedPF
from ccdm_runner.filters.sir import SIR

__all__ = [
    "CCDM",
    "ETKF",
    "LETKF",
    "SIR",
    "Adaptive",
    "Climatology",
    "EnKF",
    "PerturbedEnKF",
    "RegularisedPF",
]
