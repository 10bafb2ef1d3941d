"""Localises the update of all the parts of the trajectories, side by side as the columns of one ensemble.

An observation's correlations with the states move and widen as they go back in time, so each lag learns its own taper.
"""

import copy

import numpy as np

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.filters.adaptive.context import Context
from ccdm_runner.filters.adaptive.field.localiser import FieldLocalisation
from ccdm_runner.filters.adaptive.inflation import Widening
from ccdm_runner.filters.adaptive.localisation import (
    Localiser,
    NoLocalisation,
    PairwiseLocalisation,
    is_field,
    learned_taper,
    needs_localisation,
)
from ccdm_runner.filters.adaptive.resimulation.budget import Budget
from ccdm_runner.filters.adaptive.state import LocalisationState
from ccdm_runner.filters.adaptive.tempering import Stage
from ccdm_runner.model.coordinates import has_coordinates
from ccdm_runner.propagation.trajectories import Label

# The further simulations a cycle with which the members align with the model's unstable directions.
ALIGNING_SIMULATIONS = 4
# Simulating again gives back some of the spread that sampling error takes, which leaves this share to inflation.
INFLATED_SHARE = 0.6
# A taper with a floor under this does no better than the model's coordinates.
LEAST_FLOOR = 0.1


class SideBySide:
    """A field's localiser for each part."""

    def __init__(self, localisers: list[FieldLocalisation]) -> None:
        self._localisers = localisers

    def update(self, stage: Stage, power: float, rng: Generator) -> tuple[Array, float]:
        # Generators in one state mix the members of every part alike.
        shared = np.random.default_rng(rng.integers(2**63))
        parts = np.hsplit(stage.prior.members, len(self._localisers))
        updated = [
            localiser.update(stage._replace(prior=stage.prior.of(part)), power, copy.deepcopy(shared))
            for localiser, part in zip(self._localisers, parts, strict=True)
        ]
        return np.hstack([members for members, _ in updated]), updated[0][1]


def localiser_for(context: Context, widening: Widening, budget: Budget) -> Localiser:
    forecast, model, trajectories = context.forecast, context.misfit_model(), budget.trajectories
    (n, d), misfit = forecast.members.shape, model.forecast_misfit
    if not needs_localisation(n, d, misfit.shape[1]):
        return NoLocalisation(INFLATED_SHARE)
    # Members that are rerun often and without noise align with the few directions in which errors grow. A taper would
    # throw them off these, so it has a floor, which reaches 1 when they can span all the states.
    floor = min(n / d * min((budget.simulations - 1) / ALIGNING_SIMULATIONS, 1), 1) ** 2
    labelled = list(zip(trajectories.labels, trajectories.parts, strict=True))
    if has_coordinates(context.observation.model) and is_field(n, d) and floor < LEAST_FLOOR:
        return SideBySide(
            [FieldLocalisation(part, misfit, widening, context, _state_of(label, context)) for label, part in labelled]
        )
    tapers = {
        label.lag: learned_taper(forecast.of(part), misfit, model.slots, _state_of(label, context))
        for label, part in labelled
        if not label.is_noise
    }
    # An ensemble that has fallen behind needs other directions than its own, and gets them from the taper.
    if widening.factor is not None or any(label.is_noise for label in trajectories.labels):
        floor = 0.0
    if floor == 1:
        return NoLocalisation(INFLATED_SHARE)
    return PairwiseLocalisation(floor + (1 - floor) * np.hstack([tapers[label.lag] for label in trajectories.labels]))


def _state_of(label: Label, context: Context) -> LocalisationState:
    """The end's is shared with the cycles that take one pass."""
    prefix = "" if label == Label(0) else f"{'noise' if label.is_noise else 'lag'}_{label.lag}_"
    return LocalisationState(context.state.memory, prefix)
