"""Moves ensemble members through time with the user's simulator.

Start at `propagator.py`, which defines the interface. There is one implementation for each way to give a simulator:

- `vectors.py`: a `step` function, which advances an array of states.
- `whole_runs.py`: a `simulate` function, which returns a whole path at once.
- `live/`: a `simulator`, whose members are objects with an internal state.

The other modules build on these or support them:

- `forecast.py` chooses the propagator, and replaces members that fail.
- `trajectories.py` keeps the recent past, for filters that correct an earlier state and simulate again.
- `stack.py` calls a model for many parameter sets at once, as a fit needs.
- `member_generators.py` and `rare_noise.py` supply scripted, stratified or tail-heavy random numbers to a model.
- `repeatability.py` decides whether two results of a simulator count as the same.
"""
