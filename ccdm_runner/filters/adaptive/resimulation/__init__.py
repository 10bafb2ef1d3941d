"""An iterative ensemble smoother, which corrects the members' recent trajectories and simulates them again.

A Kalman update moves members along straight lines, away from the curved set of states that a nonlinear model can reach.
Earlier states are better known and nearer to Gaussian, so updating those and simulating forward keeps the members on
that set. Each stage takes a power of the likelihood, as in multiple data assimilation (Emerick and Reynolds, 2013).

A segment is the stretch of a trajectory between two updates, and the lag is the number of segments that are revisited.

- `budget.py` counts the simulations that a cycle may spend.
- `benefit.py` tests whether simulating again would help.
- `update.py` runs the update, and adapts the lag.
- `localiser.py` localises the update at each earlier time.
"""
