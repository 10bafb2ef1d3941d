"""Randomised maximum likelihood: members that each fit their own perturbed data, from their own draw of the prior."""

import math
from collections.abc import Callable

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.fitting.sampling.diagnostics import Posterior, Sample
from ccdm_runner.fitting.search.linearised import Linearised, Residuals
from ccdm_runner.fitting.target import Target

# The members have settled when a step promises the median one less than this gain in its log posterior.
LEAST_GAIN = 0.1


class RandomisedEnsemble:
    """Members (n, K) in coordinates whose prior is N(0, I). `points` takes them and the noise's scores to points."""

    def __init__(
        self, target: Target, points: Callable[[Array, Array], Array], priors: Array, perturbations: Array, noise: Array
    ) -> None:
        """Each member has its own mean of the prior (n, K), and its own perturbation of the residuals (n, R)."""
        self._target, self._points, self.noise = target, points, noise
        self._priors, self._perturbations = priors, perturbations
        #: The share of a Gauss-Newton step that each member takes next.
        self._shares = np.ones((len(priors), 1))

    def place(self, members: Array) -> None:
        """Members whose runs fail are left out."""
        outputs = self._run(members)
        kept = np.logical_and.reduce(np.isfinite(outputs), axis=1) & bool(outputs.size)
        if kept.any():
            kept[kept] = np.isfinite(
                Residuals.of(self._target, outputs[kept], self._points(members[kept], self.noise))[1]
            )
        if kept.sum() < 3:
            raise self._target.nothing_possible()
        self._members, self._outputs = members[kept], outputs[kept]
        self._priors, self._perturbations, self._shares = (
            self._priors[kept],
            self._perturbations[kept],
            self._shares[kept],
        )

    def regression(self, noise: Array) -> Linearised:
        values, constant = map(np.nan_to_num, self._residuals(self._members, self._outputs, noise))
        anomalies = self._members - self._members.mean(axis=0)
        gram = anomalies.T @ anomalies
        gram += 1e-12 * np.trace(gram) / len(gram) * np.eye(len(gram))
        slopes = np.linalg.solve(gram, anomalies.T @ np.column_stack([values, constant]))
        return Linearised(
            self._members.mean(axis=0), values.mean(axis=0), constant.mean(), slopes[:, :-1], slopes[:, -1]
        )

    def step(self, linear: Linearised) -> bool:
        """One batch. A member keeps its step only if its true misfit falls. False if there is no more to gain."""
        before = self._residuals(self._members, self._outputs, self.noise)
        gradients = linear.gradient(self._members - self._priors, before.values + self._perturbations)
        moves = -linear.solve(gradients)
        if np.median(-np.vecdot(moves, gradients) / 2) < LEAST_GAIN or self._target.runs_left < len(moves):
            return False
        outputs = self._run(members := self._members + self._shares * moves)
        if not outputs.size:
            outputs = np.full_like(self._outputs, np.nan)
        better = self._misfits(members, self._residuals(members, outputs, self.noise)) < self._misfits(
            self._members, before
        )
        self._members[better], self._outputs[better] = members[better], outputs[better]
        self._shares = np.where(better[:, None], np.minimum(1.5 * self._shares, 1), self._shares / 2.5)
        return True

    def posterior(self, linear: Linearised, deviations: Array, reason: str, error: float, rng: Generator) -> Posterior:
        """`deviations` are the noise's, and `error` is what is known of the means' beyond the members' number."""
        count, residuals = len(self._members), self._residuals(self._members, self._outputs, self.noise).values
        noise = self.noise + deviations * rng.standard_normal((count, len(deviations)))
        log_evidence = linear.log_evidence - self.noise @ self.noise / 2 + np.log(deviations).sum()
        sample = Sample(self._points(self._members, noise), np.full(count, log_evidence), math.nan)
        misfit = float(np.median(np.sqrt(np.mean(residuals**2, axis=1))))
        accuracy = (
            f"Its draws are an ensemble of {count}, which would be exact for a linear model but for a chance error of "
            f"{math.hypot(error, count**-0.5):.2g} deviations in each mean. In true runs they miss the data by "
            f"{misfit:.2g} times the noise, where about 1 is right. The log evidence is that of a linearised model"
        )
        return Posterior(sample, sample, "approximate", reason, accuracy, error)

    def _run(self, members: Array) -> Array:
        """The outputs, with NaN for a run that has none."""
        found = self._target.runs(self._points(members, self.noise)).outputs
        size = max((len(outputs) for outputs in found if outputs is not None), default=0)
        return np.array([np.full(size, np.nan) if outputs is None else outputs for outputs in found])

    def _residuals(self, members: Array, outputs: Array, noise: Array) -> Residuals:
        return Residuals.of(self._target, outputs, self._points(members, noise))

    def _misfits(self, members: Array, residuals: Residuals) -> Array:
        with np.errstate(all="ignore"):
            squares = np.square(residuals.values + self._perturbations).sum(axis=1)
            return (squares + np.square(members - self._priors).sum(axis=1)) / 2 - residuals.constant
