import math

import pytest

from studies.dimension import Needed, growth, needed_size


def test_the_needed_size_is_exact_for_a_power_law_and_a_bound_outside_the_sizes():
    errors = {n: 10 / math.sqrt(n) for n in (10, 100, 1000)}
    assert needed_size(errors, 0.5).size == pytest.approx(400)
    assert [str(needed_size(errors, target)) for target in (5, 0.5, 0.1)] == ["≤ 10", "400", "> 1000"]


def test_growth_is_fitted_without_the_bounds():
    needed = {5: Needed(10, "≤"), 10: Needed(30), 20: Needed(120), 40: Needed(480), 80: Needed(1000, ">")}
    assert growth(needed) == "d^2.0, for d from 10 to 40"
    assert growth(needed | {20: Needed(1000, ">")}) == ""
