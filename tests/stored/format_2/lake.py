"""Heat in a small lake, with one cell of land, that the wind warms."""

import numpy as np
import xarray as xr

water = np.ones((3, 4), dtype=bool)
water[0, 0] = False
state_grid = xr.Dataset(
    {"heat": (("y", "x"), np.where(water, 0, np.nan), {"units": "K"})},
    coords={"y": np.arange(3) * 100, "x": np.arange(4) * 100},
)
input_names = ["wind"]


def initial(n, rng):
    return rng.normal(size=(n, 1)) + rng.normal(0, 0.3, (n, water.sum()))


def step(x, t0, t1, rng, inputs):
    return 0.8 * x + inputs["wind"].at(t1) + 0.3 * initial(len(x), rng)


def observe(x, t, rng):
    return x + rng.normal(0, 0.2, x.shape)
