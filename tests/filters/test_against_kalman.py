import numpy as np
import pytest

from ccdm_runner import assimilate, filters
from ccdm_runner.support import catalogue


@pytest.mark.parametrize(
    ("filter", "tolerance"),
    [
        ("enkf", 0.07),
        ("sir", 0.08),
        ("adaptive", 0.07),
        (filters.ETKF(1.0), 0.07),
        (filters.LETKF(1.0), 0.07),
        (filters.PerturbedEnKF(1.0), 0.07),
        (filters.RegularisedPF(0.3), 0.08),
        (filters.CCDM(0.01, 0.06, "exact"), 0.2),
    ],
)
def test_filters_match_the_exact_filter_on_data_with_gaps(linear, filter, tolerance):
    result = assimilate(linear.model, linear.data, filter=filter, n=4000)
    assert np.sqrt(np.mean(((result.mean - linear.mean) / linear.sd) ** 2)) < tolerance
    assert np.mean(result.sd / linear.sd) == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize("name", sorted(set(catalogue.names("filter")) - {"ccdm"}))
def test_yaml_and_python_have_the_same_defaults(name):
    assert catalogue.build("filter", catalogue.read(f"filter/{name}")) == catalogue.build("filter", {"name": name})
