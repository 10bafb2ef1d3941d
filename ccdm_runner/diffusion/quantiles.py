"""Quantiles of many one-dimensional Gaussian mixtures, by binning and the fast Fourier transform.

1. Share each centre's weight between the two nearest points of a grid.
2. Convolve the grid with the Gaussian kernel.
3. Sum it to the distribution function, and invert that by linear interpolation.

A mixture of n kernels then takes a time of order n, where solving for each quantile would take n². The error is about a
hundredth of the kernel's width.
"""

import math

import numpy as np

from ccdm_runner.arrays import Array

# The error falls, and the time grows, with the grid's points in each standard deviation of the kernel.
POINTS_PER_SIGMA = 3
# The grid reaches this many standard deviations past the centres, so that no mass wraps round its ends.
MARGIN_SIGMAS = 5
# Narrower kernels are widened to this, which keeps the grid to about 6000 points.
SMALLEST_SIGMA = 1e-3
# In squared grid spacings, binning adds a variance of 1/6 and interpolation 1/12. The kernel is narrowed by as much.
GRID_VARIANCE = 1 / 6 + 1 / 12


def mixture_quantiles(centres: Array, weights: Array, sigma: Array) -> Array:
    """The quantiles (m, n) at (r + ½) / n of m mixtures Σ_i w_i N(c_i, sigma²), with centres (m, n) in [-1, 1]."""
    from scipy import fft

    m, n = centres.shape
    sigma = np.maximum(sigma, SMALLEST_SIGMA)[:, None]
    half_length = 1 + MARGIN_SIGMAS * sigma
    points = fft.next_fast_len(math.ceil(POINTS_PER_SIGMA * (2 * half_length / sigma).max()), real=True)
    spacing = 2 * half_length / (points - 1)
    rows = np.arange(m)[:, None]

    positions = (centres + half_length) / spacing
    below = positions.astype(np.intp)
    upper_shares = (weights * (positions - below)).ravel()
    cells = (below + points * rows).ravel()
    masses = np.bincount(cells, weights.ravel() - upper_shares, m * points)
    masses += np.bincount(cells + 1, upper_shares, m * points)

    variance = (sigma / spacing) ** 2 - GRID_VARIANCE
    transfer = np.exp(-2 * (np.pi * fft.rfftfreq(points)) ** 2 * variance)
    smoothed = fft.irfft(fft.rfft(masses.reshape(m, points)) * transfer, points)
    distribution = np.maximum(smoothed, 0).cumsum(axis=1)
    distribution /= distribution[:, -1:]

    # Adding its row's number to each function makes one rising sequence, so that one call inverts them all.
    levels = (np.arange(n) + 0.5) / n + rows
    upper_edges = np.tile(np.arange(points) + 0.5, m)
    return np.interp(levels, (distribution + rows).ravel(), upper_edges) * spacing - half_length
