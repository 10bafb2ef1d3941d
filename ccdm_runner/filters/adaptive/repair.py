"""Puts back what no update may change: irrelevant states, conserved totals and whole numbers."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ccdm_runner.arrays import Array, Stream, generator
from ccdm_runner.errors import InputError, ModelError
from ccdm_runner.filters.adaptive import pooling, relevance
from ccdm_runner.filters.adaptive.context import Analysis, Context
from ccdm_runner.model.calls import as_rows, call
from ccdm_runner.model.conserved_totals import MOST_SEARCHED_STATES, conserved_totals
from ccdm_runner.model.definition import Model, restarts
from ccdm_runner.numerics.ensemble import Ensemble


def repaired(analysis: Analysis, route: str, context: Context) -> Ensemble:
    posterior, is_linear = analysis.posterior, analysis.is_linear
    # A field's taper already tells which of its variables the observations depend on.
    if route != "field_kalman" and context.observation.can_move_members and relevance.update_odds(context):
        # A pooled covariance has next to no chance correlations, and shows a dependence that one cycle cannot.
        is_exact = route == "pooled_kalman" and is_linear
        if kept := relevance.with_irrelevant_kept(context.forecast, posterior, context.state, is_exact):
            posterior, is_linear = kept, False
    if route != "weights" or not is_linear:
        posterior = with_invariants(posterior, context.forecast, is_linear, context)
    if route.endswith("kalman"):
        pooling.remember_analysis(posterior.members, context.state)
    return posterior


def with_invariants(posterior: Ensemble, prior: Ensemble, is_linear: bool, context: Context) -> Ensemble:
    """With the totals and whole numbers that all the prior's members have. `is_linear` is as in `Analysis`."""
    domain = context.observation.domain.with_whole_states_of(prior.members)
    if is_linear and domain.bounds is None and not len(domain.integers):
        return posterior
    return posterior.of(domain.restored(posterior.members, prior, context.rng, _likely_totals(context)))


def _likely_totals(context: Context) -> Iterator[Array]:
    """Those of the model's start, which are looked for only if they are asked for."""
    observation, d = context.observation, context.forecast.members.shape[1]
    yield observation.once("totals at the start", lambda: _totals_at_start(observation.model, d))


def _totals_at_start(model: Model, d: int) -> Array:
    # Other models would have to make 2d objects, or runs.
    if d <= MOST_SEARCHED_STATES and restarts(model):
        # A start may be a stored ensemble, which has no more members to give.
        with contextlib.suppress(InputError, ModelError):
            drawn = call("initial", model.initial, 2 * d, generator(0, Stream.TRIAL))
            return conserved_totals(as_rows("initial", drawn, 2 * d, d))
    return np.empty((d, 0))
