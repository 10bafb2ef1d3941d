import numpy as np
import pytest

from ccdm_runner import ModelError
from ccdm_runner.model.calls import call


@pytest.mark.parametrize(
    ("step", "about_floats"),
    [
        (lambda x, rng: rng.binomial(x, 0.5), True),
        (lambda x, rng: np.arange(3)[x], True),
        (lambda x, rng: [1, 2][x[0]], True),
        (lambda x, rng: range(x[0]), True),
        (lambda x, rng: rng.normal(x, -1), False),
        (lambda x, rng: np.linalg.inv(x), False),
    ],
)
def test_an_error_in_a_library_points_to_the_users_line(step, about_floats):
    with pytest.raises(ModelError) as failure:
        call("step", step, np.ones(2), np.random.default_rng(0))
    assert f"{__file__}, line {step.__code__.co_firstlineno}," in str(failure.value)
    assert ("astype(int)" in str(failure.value)) == about_floats
