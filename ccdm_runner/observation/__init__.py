"""Observation models: the likelihood of one row of observations, given the state.

The filters, the fit and each cycle's `log_likelihood` metric all take their likelihoods from here. Start at
`identify.py`, which chooses the most exact `ObservationModel` (`protocol.py`) that the user's model allows:

- `KnownNoise` (`known_noise.py`): a distribution declared as `observation_noise`, or recognised in `observe`.
- `Stated` (`stated.py`): the model's own `log_likelihood`. `normalising.py` finds any constant that it omits.
- `Gaussian` (`gaussian.py`): a function of the state plus Gaussian noise, either stated by the model or detected in its
  draws by `additive.py`.
- `LocationScale` (`location_scale.py`): continuous noise that the state shifts and scales. `noise_density.py` estimates
  its density.
- `Drawn` (`drawn.py`): anything else. `kernel_likelihood.py` estimates each member's likelihood from its draws.

The other modules support these:

- `row.py` holds one cycle's observation, and calls the model's functions for it.
- `sampler.py` draws from `observe` within a budget, and `common_random_numbers.py` does so with fixed seeds.
- `normal_scores.py` and `censored_misfit.py` approximate non-Gaussian and censored rows for a Kalman update.
- `predictive.py` computes the density of a row under the forecast.
- `stacked.py` gives a fit the distribution of a row for many parameter sets at once.
"""
