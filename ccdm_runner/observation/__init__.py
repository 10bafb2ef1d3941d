"""What is known of how one row of observations depends on the state.

`identify` gives the best `ObservationModel` that the user's model allows:

- `KnownNoise`: the model's `observation_noise`, or the same objects as recognised in its `observe`.
- `Stated`: the model's own `log_likelihood`.
- `Gaussian`: a function of the state plus Gaussian noise, as the model states it or as its draws show it.
- `LocationScale`: noise of any continuous law, which the state shifts and scales.
- `Drawn`: anything else, such as counts. Each member's likelihood is estimated from its own draws.

The filters, the fit and each cycle's `log_likelihood` all take their likelihoods from here. `row.py` is the row as a
filter meets it, and `stacked.py` gives a fit its distribution for many sets of parameters at once.
"""
