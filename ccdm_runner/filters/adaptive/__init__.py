from ccdm_runner.filters.enkf import EnKF as Adaptive
