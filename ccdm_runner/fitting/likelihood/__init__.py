"""The likelihood of a set of parameters, by the cheapest way that the model allows.

| method | for a model | the way |
|---|---|---|
| `single` | whose parameters fix its path | `paths.py` runs it, and `deterministic.py` scores the path |
| `kalman` | that is linear and Gaussian | `kalman.py` |
| `particles`, `filter` | of any kind | `particle.py`, perhaps guided by `auxiliary.py` or `random_effects.py` |

`choice.py` chooses among them from a few probes, and `confirmation.py` tests the choice with plain calls.
`estimators.py` puts all of this behind the `Likelihood` that a fit's samplers see. Every way works on the
`ParameterSets` of `parameter_sets.py`: one series of data, and the sets of parameters at which it is wanted.
"""
