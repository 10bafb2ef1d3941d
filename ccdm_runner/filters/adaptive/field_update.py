"""The local Kalman update of a model with coordinates, in time and memory that are in proportion to its states."""

import math

import numpy as np

from ccdm_runner.arrays import Array, Generator, mean_row
from ccdm_runner.filters.adaptive.crowding import uncrowded
from ccdm_runner.filters.adaptive.ensemble import Ensemble, Outcome
from ccdm_runner.filters.adaptive.falloff import learned_falloff
from ccdm_runner.filters.adaptive.field_inflation import variance_factors
from ccdm_runner.filters.adaptive.kalman_update import local_inflation
from ccdm_runner.filters.adaptive.likelihood import Likelihood
from ccdm_runner.filters.adaptive.sites import Sites
from ccdm_runner.filters.adaptive.tempering import MOST_STAGES, affordable_power
from ccdm_runner.filters.protocol import Memory
from ccdm_runner.numerics.kalman import independent_log_density, rotation_for
from ccdm_runner.numerics.neighbours import Pairs
from ccdm_runner.numerics.sparse_kalman import sparse_analysis
from ccdm_runner.simulation.coordinates import checked_coordinates
from ccdm_runner.simulation.observation import Observation

# The update is solved to this share of the sampling error of a mean.
TOLERANCE = 0.02
# The stages follow the worst of this many features, since the worst of all would add stages as the field grows.
FEATURES_FOR_BEND = 32

# Looking for a bend costs two calls of the model. After this many cycles without one, it waits for a wider forecast.
STRAIGHT_LOOKS, WIDER_THAN_LOOKED = 5, 1.5


def is_field(n: int, d: int) -> bool:
    """With no more states than members there is little to pool, and learning each pair by itself costs little."""
    return d > n


class FieldUpdate:
    """One cycle's update. Making it learns from the `forecast` and its `misfit` (n, m), once.

    The members must be equally likely. `overall_inflation` is the `evidence_factor` of the whole field.
    """

    def __init__(
        self,
        forecast: Ensemble,
        misfit: Array,
        slots: Array,
        overall_inflation: float,
        observation: Observation,
        memory: Memory,
    ) -> None:
        (n, d), p = forecast.members.shape, len(observation.row)
        self._forecast, self._misfit, self._memory, self._domain = forecast, misfit, memory, observation.domain
        self._sites = observation.once("sites", lambda: Sites(checked_coordinates(observation.model, d, p)))
        around = self._sites.around(slots, n)
        self._signals, self._innovation, self._spread = misfit_parts(misfit)
        falloff = learned_falloff(forecast.members, self._signals, self._sites, around, memory)
        self._falloff = uncrowded(falloff, self._signals, self._spread, self._sites, around)
        self._neighbourhoods = around.up_to(self._falloff.last_ring)
        self._factors = variance_factors(
            self._innovation, self._spread, overall_inflation, self._falloff, self._neighbourhoods, memory
        )
        #: Each state's sum of squares before the first stage, and after its widening.
        self._variances = np.empty(d)

    @property
    def inflation(self) -> float:
        """The factor by which the forecast is widened, as a root mean square over the states."""
        return math.sqrt(self._factors.mean())

    def outcome(self, likelihood: Likelihood, rng: Generator) -> Outcome:
        members, misfit = self._forecast.members, self._misfit
        signals, innovation, spread = self._signals, self._innovation, self._spread
        # Of the forecast before any widening, with the features taken as independent.
        log_evidence = likelihood.log_peak + independent_log_density(innovation, spread)
        left, may_bend = 1.0, not self._looks_straight()
        for stage in range(1, MOST_STAGES + 1):
            can_split = may_bend and stage < MOST_STAGES and likelihood.can_be_tempered()
            power = _affordable_power(members, misfit, likelihood, left, rng) if can_split else left
            left -= power
            members = self.stage(members, signals, innovation, power, stage == 1, left <= 0, rng)
            if left <= 0:
                break
            misfit = likelihood.misfit(members)
            signals, innovation, _ = misfit_parts(misfit)
        if may_bend:
            self._note_look(stage)
        return Outcome(Ensemble.equal(members), log_evidence, ess=len(members), width=1.0, stages=stage)

    def _looks_straight(self) -> bool:
        """Whether recent looks found no bend that matters, with a forecast about as wide as this one."""
        looks, widest = self._memory.get("straight_looks", (0, 0.0))
        return bool(looks >= STRAIGHT_LOOKS and self._spread.mean() <= widest)

    def _note_look(self, stages: int) -> None:
        looks = self._memory.get("straight_looks", [0])[0] + 1 if stages == 1 else 0
        self._memory["straight_looks"] = np.array([looks, WIDER_THAN_LOOKED * self._spread.mean()])

    def stage(
        self,
        members: Array,
        signals: Array,
        innovation: Array,
        power: float,
        is_first: bool,
        is_last: bool,
        rng: Generator,
    ) -> Array:
        """The members given this power of the observation. The first and the last stage also inflate them."""
        posterior, rotation = np.empty_like(members), rotation_for(members, rng)
        tolerance = TOLERANCE / math.sqrt(len(members))

        def analyse(block: slice, pairs: Pairs) -> None:
            # Measured from a member, so that a constant stays exactly what it is.
            anomalies = members[:, block] - members[0, block]
            anomalies -= (offset := mean_row(anomalies))
            factors = self._factors[block] if is_first else np.ones(len(offset))
            if is_first:
                self._variances[block] = factors * np.einsum("ij,ij->j", anomalies, anomalies)
            # Widening a state and its observations alike is the same as trusting those more.
            taper = self._taper(block, pairs, power * factors)
            changes, anomalies = sparse_analysis(anomalies, signals, innovation, taper, tolerance)
            widening = np.sqrt(factors)
            if is_last:
                variances = factors * np.einsum("ij,ij->j", anomalies, anomalies)
                widening *= local_inflation(variances, self._variances[block], len(members))
            posterior[:, block] = (members[0, block] + offset + changes) + widening * rotation(anomalies)

        self._neighbourhoods.for_each_block(analyse)
        return self._domain.reflected(posterior)

    def _taper(self, block: slice, pairs: Pairs, factors: Array) -> Pairs:
        """The factor on each pair's precision, times its state's of `factors`."""
        falloff = self._falloff
        taper, variables = falloff.taper(block, pairs, self._spread, factors).values, falloff.variables[block]
        for state in np.flatnonzero(self._sites.placeless[block]):
            # Countless weak links would use up the members' every direction, and leave no spread at all.
            # So together they may narrow a direction that is chance only by the square of their weight.
            own = slice(pairs.starts[state], pairs.starts[state + 1])
            allowed = falloff.weights[:, variables[state]].max() ** 2 * (len(self._misfit) - 1) * factors[state]
            taper[own] *= min(1.0, allowed / max(taper[own] @ self._spread[pairs.columns[own]], 1e-300))
        return pairs._replace(values=taper)


def misfit_parts(misfit: Array) -> tuple[Array, Array, Array]:
    """The signals (m, n), the innovation (m,), and the forecast's variance (m,) in units of the noise."""
    signals = np.subtract(misfit.T, misfit[0][:, None], order="C")
    offset = signals @ np.full(len(misfit), 1 / len(misfit))
    signals -= offset[:, None]
    signals /= math.sqrt(len(misfit) - 1)
    return signals, -(misfit[0] + offset), np.vecdot(signals, signals)


def _affordable_power(members: Array, misfit: Array, likelihood: Likelihood, left: float, rng: Generator) -> float:
    some = rng.choice(misfit.shape[1], min(misfit.shape[1], FEATURES_FOR_BEND), replace=False)

    def misfit_of(x: Array) -> Array:
        return likelihood.misfit(x)[:, some]

    return affordable_power(Ensemble.equal(members), misfit[:, some], [slice(None)], np.ones(1), misfit_of, left)
