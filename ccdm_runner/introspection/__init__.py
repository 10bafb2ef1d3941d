"""Everything that finds out by experiment what a user's code does.

What is declared need not be inferred. What is inferred may only propose a shortcut, and plain calls must confirm it.

| to find out | see |
|---|---|
| all that a fit wants to know, as one `ModelTraits` | `probes.py`, and `traits.py` for the result |
| which noise an `observe` draws, as the objects of `ccdm_runner.noise` | `noise_recognition.py` |
| whether `log_likelihood` is the density of those draws | `stated_likelihood.py` |
| whether the measurement changes with time, and which states it reads | `measurement_dependence.py` |
| whether the simulator has noise, however rare | `process_noise.py` |
| whether a function takes arrays of parameters | `array_parameters.py` |
| whether calls for different parameters may alternate | `call_order.py` |
| whether a function is linear in its states and its normal draws | `linearity.py` |
| whether real draws bear an inferred distribution out | `draw_tests.py` |
| whether a model ignores `rng`, or keeps a state or a clock | `audit.py`, and `trial_members.py` for objects |
| where on a grid the observations lie | `observed_places.py` |

The other modules are the tools of these.
"""
