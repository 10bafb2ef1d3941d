"""The Kalman update of a field: a model with coordinates and more states than members, localised by distance.

Its time and memory grow in proportion to the number of states.

- `geometry.py` finds the observations near each state, and bins their distances.
- `taper.py` learns how an observation's weight falls with distance.
- `radius.py` shortens the taper if a state has more observations than the members can use.
- `inflation.py` widens the forecast where it has fallen behind the data.
- `localiser.py` puts these together, and is the place to start reading.
"""
