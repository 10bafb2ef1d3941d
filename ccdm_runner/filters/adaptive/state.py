"""What `adaptive` carries from one cycle to the next. The keys are those of released checkpoints."""

import math
from typing import NamedTuple

from ccdm_runner.support.filter_memory import Record, Stored, stored_array


class InnovationSums(NamedTuple):
    """Running sums over the squared standardised innovations."""

    #: Of their excess over 1, and that sum's variance by chance.
    excess: float = 0.0
    variance: float = 0.0
    #: Of the forecast's share of their variance, which is what widening can change.
    sensitivity: float = 0.0


class PoolingTests(NamedTuple):
    #: The cycles in the pooled regression, and those since that have disagreed with it.
    cycles: float = 0.0
    disagreements: float = 0.0
    #: The running mean of their departures from it, in standard deviations of chance.
    departure: float = 0.0


class ResimulationTests(NamedTuple):
    """The last trial's findings, and the updates between trials and since the last."""

    is_beneficial: float = 0.0
    noise_is_additive: float = 0.0
    wait: float = 0.0
    waited: float = 0.0


class LinearityTests(NamedTuple):
    #: The cycles in a row in which the observation was linear enough, and the widest forecast that this vouches for.
    passed: float = 0.0
    widest: float = 0.0


class LocalisationState(Record):
    """Each earlier time that is updated has one of its own, under a prefix."""

    #: For each feature: its cycles so far, and its mean squared correlation with each state.
    pair_cycles = stored_array("pair_cycles")
    pair_squares = stored_array("pair_squares")
    #: For a field: the same by distance, the variable that each feature observes, and `InnovationSums` for each state.
    ring_squares = stored_array("ring_squares")
    nearest_squares = stored_array("nearest_squares")
    local_innovations = stored_array("local_evidence")


class AdaptiveMemory(Record):
    # inflation.py
    innovation_sums = Stored("evidence", InnovationSums())
    last_innovations = stored_array("last_innovations")
    lag_evidence = stored_array("lag_evidence")
    widened_share = Stored("widened_share", 0.0)

    # gaussianity.py: the evidence against a Gaussian, for the states, their misfits and an earlier time's states.
    departure_of_states = Stored("departure_states", 0.0)
    departure_of_misfit = Stored("departure_misfit", 0.0)
    departure_of_earlier = Stored("departure_earlier", 0.0)

    # pooling.py
    last_analysis = stored_array("last_analysis")
    pooled_root = stored_array("pooled_root")
    pooling_tests = Stored("pooled_tests", PoolingTests())

    # importance.py: the members whose neighbour is their copy, and the process noise's share of the variance.
    copies = stored_array("copies")
    noise_share = Stored("noise_share", math.nan)

    # kalman.py
    linearity_tests = Stored("straight_looks", LinearityTests())

    # relevance.py
    log_odds = stored_array("link_odds")
    best_log_odds = stored_array("best_link_odds")
    last_moments = stored_array("last_moments")
    moments_without_data = stored_array("moments_without_data")

    # resimulation/
    saved_simulations = Stored("saved_simulations", 0.0)
    resimulation_tests = Stored("prospects", ResimulationTests())
    usual_size = Stored("usual_size", math.nan)
    lag = Stored("depth", 1.0)
