import numpy as np
import pytest

from ccdm_runner.numerics.normality import fits_lognormal_better


@pytest.mark.filterwarnings("error")
def test_lognormal_draws_are_told_from_normal_ones_and_rounding_gives_no_warning():
    normal = np.random.default_rng(0).standard_normal(2048)
    rounding = np.resize([1e9 + 0.5, np.nextafter(1e9 + 0.5, np.inf)], 2048)
    found = fits_lognormal_better(np.column_stack([np.exp(0.3 * normal), 5 + normal, rounding]))
    assert found[:2].tolist() == [True, False]
