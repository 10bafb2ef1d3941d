"""Measurement noise by name, for a model's `observation_noise`. The classes and their arguments are public.

The noise lies around a mean m, which is the model's `observe_mean`, or else the states that `observed_names` names.
An argument is a number, the name of a parameter, or the name of an input, which gives each row its own value.

Example:
    >>> import ccdm_runner
    >>> from ccdm_runner.noise import Normal
    >>> walk = ccdm_runner.Model(
    ...     initial=lambda n, rng: rng.normal(size=(n, 1)),
    ...     step=lambda x, t0, t1, rng: x + rng.normal(size=x.shape),
    ...     observation_noise=Normal(0.5),
    ... )
    >>> ccdm_runner.assimilate(walk, [0.3, 0.9, 1.4]).mean.shape
    (3, 1)
"""

# For those who change the package: `base.py` says what a noise offers, and each distribution has a file of its own.
# `row_distribution.py` puts them side by side for the columns of a row.
from ccdm_runner.noise.lognormal import LogNormal
from ccdm_runner.noise.negative_binomial import NegativeBinomial
from ccdm_runner.noise.normal import Normal
from ccdm_runner.noise.poisson import Poisson
from ccdm_runner.noise.student_t import StudentT

__all__ = ["LogNormal", "NegativeBinomial", "Normal", "Poisson", "StudentT"]
