"""Groups of states that can be perturbed together when a sparse Jacobian is found by differences.

Two states may share a colour unless some value depends on both. Each colour is a maximal set of such states, built in
rounds: a state joins if it comes first, in a fixed random order, among the candidates of every value that it affects.
"""

import numpy as np

from ccdm_runner.arrays import Array


def colours_of(inputs: Array, d: int) -> Array:
    """A colour (d,) for each state, counted from 0, such that those in each row of `inputs` (p, m) all differ."""
    colours = np.full(d, -1)
    # In their natural order, the states of a chain would join one in each round.
    turns = np.random.default_rng(0).permutation(d)
    while (is_candidate := colours < 0).any():
        colour = colours.max() + 1
        while is_candidate.any():
            row_turns = np.where(is_candidate, turns, d)[inputs]
            joins = is_candidate.copy()
            joins[inputs[row_turns > row_turns.min(axis=1, keepdims=True)]] = False
            colours[joins] = colour
            is_candidate &= ~joins
            is_candidate[inputs[joins[inputs].any(axis=1)]] = False
    return colours
