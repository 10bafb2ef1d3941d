"""The likelihood of a series whose only randomness is its start, by adaptive importance sampling.

`initial` is given chosen numbers in place of its normal draws. Pilot rounds move their law to the series' own posterior
(population Monte Carlo with clipped weights, Koblents and Míguez 2015), and a last, independent round is weighed.
That is unbiased, and so precise that the noise of hundreds of series together is still small.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ccdm_runner.arrays import Array, Generator, Stream, generator
from ccdm_runner.filters.protocol import Memory, Update
from ccdm_runner.fitting.likelihood import particle
from ccdm_runner.fitting.likelihood.parameter_sets import ParameterSets, Terms
from ccdm_runner.observation.row import Observation
from ccdm_runner.propagation.member_generators import ScriptedNormals, Stratified
from ccdm_runner.weights import clipped

MOST_EFFECTS, MOST_PILOTS = 8, 12
# A pilot has at least so many draws for each effect. Its effective sample size stays above this share of them.
DRAWS_PER_EFFECT, KEPT_SHARE = 12, 0.2


def final_draws(n: int) -> int:
    """In place of n particles. Sobol's points are most even in powers of two."""
    return 2 ** max(round(math.log2(n / 8)), 4)


class _Proposal(NamedTuple):
    """For each of m sets, a logistic law of k normal draws: its mean (m, 1, k) and covariance (m, k, k).

    Its tails are heavier than the prior's, so every weight is bounded.
    """

    mean: Array
    covariance: Array

    def draw(self, n: int, rng: Stratified) -> tuple[Array, Array]:
        """The draws (m, n, k), and the logarithms (m, n) of their prior density over the proposal's."""
        (m, _, k), root = self.mean.shape, np.linalg.cholesky(self.covariance) * math.sqrt(3) / math.pi
        rng.restart(m, n, is_vectorised=True)
        uniforms = rng.random((m * n, k)).reshape(m, n, k)
        below, above = np.log(uniforms), np.log1p(-uniforms)
        draws = self.mean + (below - above) @ root.mT
        log_volumes = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        return draws, log_volumes - np.einsum("mnk->mn", below + above + (draws**2 + math.log(2 * math.pi)) / 2)

    def refitted(self, draws: Array, weights: Array, is_on_its_way: Array) -> "_Proposal":
        """The last covariance counts as one more draw, so that a few cannot make it collapse. One that is still on its
        way also stays wide along its move, or it would shrink before it arrives."""
        mean, share = weights[:, None] @ draws, np.vecdot(weights, weights)[:, None, None]
        scatter = (draws - mean).mT * weights[:, None] @ (draws - mean)
        move = (mean - self.mean) * is_on_its_way[:, None, None]
        return _Proposal(mean, scatter + share * self.covariance + move.mT @ move)


def guided(sets: ParameterSets) -> Terms:
    """A run's total is spread evenly over its rows, since the proposal suits only all of them together."""
    m, rng = len(sets), ScriptedNormals(np.empty((1, 0)))
    sets.stack()("initial", np.empty((m, 3, 0)), width=sets.series.d, rng=rng)
    if not 0 < (k := rng.most_used) <= MOST_EFFECTS:
        return particle.stacked(sets)
    points, n = Stratified(generator(sets.seed, Stream.FIT, 4).bit_generator), final_draws(sets.estimator.n)
    proposal, spent = _adapted(
        sets.independent(), k, max(n // 2, 2 ** math.ceil(math.log2(DRAWS_PER_EFFECT * k))), points
    )
    draws, log_ratios = proposal.draw(n, points)
    terms, log_likelihoods = _at(sets, draws)
    totals = np.logaddexp.reduce(log_ratios + log_likelihoods, axis=1, keepdims=True) - math.log(n)
    return terms._replace(
        rows=np.tile(totals / len(sets.series.values), len(sets.series.values)), simulations=spent + terms.simulations
    )


def _adapted(sets: ParameterSets, k: int, n: int, rng: Stratified) -> tuple[_Proposal, Array]:
    """Pilots of n draws go on for each run until its weights need no clipping. Also counts its simulations."""
    m = len(sets)
    means, covariances, spent = np.zeros((m, 1, k)), np.tile(np.eye(k), (m, 1, 1)), np.zeros(m, dtype=int)
    left = np.arange(m)
    for _ in range(MOST_PILOTS):
        draws, log_ratios = (proposal := _Proposal(means[left], covariances[left])).draw(n, rng)
        terms, log_likelihoods = _at(sets[left], draws)
        weights, was_clipped = clipped(log_ratios + log_likelihoods, round(KEPT_SHARE * n))
        means[left], covariances[left] = proposal.refitted(draws, weights, was_clipped)
        spent[left] += terms.simulations
        if not len(left := left[was_clipped & np.isfinite(log_likelihoods).any(axis=1)]):
            break
    return _Proposal(means, covariances), spent


def _at(sets: ParameterSets, normals: Array) -> tuple[Terms, Array]:
    """Also the log-likelihood (m, n) of each start, from its normal draws (m, n, k)."""
    filter = _Totals(np.zeros(normals.shape[:2]))
    terms = particle.stacked(sets.using(n=normals.shape[1]), filter, normals)
    return terms, np.where(np.isfinite(terms.rows).all(axis=1, keepdims=True), filter.totals, -np.inf)


@dataclass
class _Totals:
    """A filter that only adds up each member's log-likelihood."""

    totals: Array
    needs: ClassVar[tuple[str, ...]] = ("log_likelihood",)
    uses_draws: ClassVar[bool] = False

    def update(self, members: Array, observation: Observation, memory: Memory, rng: Generator) -> Update:
        memory["totals"] = memory.get("totals", 0) + observation.log_likelihood(members)
        self.totals = memory["totals"].reshape(self.totals.shape)
        return Update(members, {"log_likelihood": 0.0})
