"""The square-root Kalman update: for a forecast that is Gaussian, or too large for its members to show otherwise."""

import math

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.filters.adaptive.ensemble import Ensemble, Outcome
from ccdm_runner.filters.adaptive.likelihood import Likelihood
from ccdm_runner.filters.adaptive.mixture import as_one_gaussian
from ccdm_runner.filters.adaptive.tempering import MOST_STAGES, affordable_power
from ccdm_runner.numerics.kalman import Directions, independent_log_density, local_analysis, rotate
from ccdm_runner.simulation.domain import Domain

# A local update that removes this share of a state's variance gets the whole of its inflation.
FULL_UPDATE = 0.05


def by_kalman(
    forecast: Ensemble,
    likelihood: Likelihood,
    domain: Domain,
    rng: Generator,
    taper: Array | None = None,
    pooled_cycles: int = 1,
) -> Outcome:
    """`taper` (m, d) makes the update local. `pooled_cycles` is the number of cycles behind the covariance."""
    n = len(forecast.members)
    ensemble = forecast if forecast.is_equal else as_one_gaussian(forecast, domain, rng)
    prior, left, log_evidence = ensemble, 1.0, likelihood.log_peak
    for stage in range(1, MOST_STAGES + 1):
        misfit, power = likelihood.misfit(ensemble.members), left
        if stage < MOST_STAGES and likelihood.can_be_tempered():
            power = affordable_power(ensemble, misfit, [slice(None)], np.ones(1), likelihood.misfit, left)
        left -= power
        tempered = ensemble.of(math.sqrt(power) * misfit)
        mean, signal, innovation = ensemble.mean, tempered.root, -tempered.mean

        if taper is None:
            directions = Directions.of(signal)
            gain, anomalies = directions.analysis(ensemble.members - mean)
            log_density = directions.log_density(innovation)
            # Chance correlations take this share of the variance, on average, from every state.
            factor: Array | float = math.sqrt(1 + directions.learned / ((n - 1) * pooled_cycles))
        else:
            gain, anomalies = local_analysis(ensemble.members - mean, signal, taper)
            log_density = independent_log_density(innovation, np.einsum("ij,ij->j", signal, signal))
            factor = 1.0 if left > 0 else _local_inflation(prior, anomalies)
        log_evidence += log_density
        ensemble = ensemble.of(domain.reflected(mean + innovation @ gain + factor * rotate(anomalies, rng)))
        if left <= 0:
            break
    return Outcome(ensemble, log_evidence, ess=n, width=1.0, stages=stage)


def _local_inflation(prior: Ensemble, anomalies: Array) -> Array:
    before = prior.members - prior.mean
    return local_inflation(
        np.einsum("ij,ij->j", anomalies, anomalies), np.einsum("ij,ij->j", before, before), len(before)
    )


def local_inflation(after: Array, before: Array, n: int) -> Array:
    """The factor (d,) on the anomalies, from each state's variance after and before the update.

    A local update learns about two directions, and none where it did nothing.
    """
    kept = after / np.maximum(before, 1e-300)
    return np.sqrt(1 + 2 * ((1 - kept) / FULL_UPDATE).clip(0, 1) / (n - 1))
