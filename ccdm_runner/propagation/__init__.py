"""What moves members through time.

`propagator.py` is the protocol, and `vectors.py`, `whole_runs.py` and `live/` follow it for the three ways to give a
simulator. `forecast.py` replaces members that fail. `stack.py` calls a model for many sets of parameters at once.
"""
