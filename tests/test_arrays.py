import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccdm_runner.arrays import Stream, all_finite, generator


@pytest.mark.parametrize("seed", [0, 7, 2**32 - 1, 2**32, 2**63])
@given(stream=st.sampled_from(Stream), position=st.lists(st.integers(0, 10**7), max_size=3))
def test_a_generator_is_the_one_that_numpy_spawns(seed, stream, position):
    spawned = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *position)))
    assert generator(seed, stream, *position).random() == spawned.random()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("value", "finite"), [(1.0, True), (-1e300, True), (np.nan, False), (-np.inf, False)])
def test_huge_values_are_finite(value, finite):
    assert all_finite(np.array([[0.0, value], [2.0, 3.0]])) is finite
