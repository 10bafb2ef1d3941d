"""How a run finds the likelihood at one set of parameters, and what it gives."""

from typing import Any, Literal, NamedTuple

from ccdm_runner.arrays import Array
from ccdm_runner.introspection.traits import ModelTraits, Shortcut

Method = Literal["single", "kalman", "particles", "filter"]
#: Where a row's density comes from: `observation_noise`, `noise_covariance`, the model's own `log_likelihood`, the
#: noise that was recognised in `observe`, or else an estimate from many draws of `observe`.
Density = Literal["declared", "covariance", "stated", "recognised", "draws"]
#: The probes examine the model. A `plain_probe` gives it a plain dict, and so cannot see which parameters it reads.
Purpose = Literal["likelihood", "probe", "plain_probe", "noise_probe", "confirmation"]


class Estimator(NamedTuple):
    """`single` follows one member, which is enough when the parameters fix the path. Its `n` only sets the number of
    draws from `observe`. `kalman` is for a linear Gaussian model, and its `n` is for the runs in which that does not
    hold. `particles` is the bootstrap particle filter, and `filter` is the user's filter or `adaptive`.
    """

    method: Method
    n: int
    density: Density = "draws"
    #: Whether the likelihood has no noise. Runs of `single` then have outputs.
    is_exact: bool = False
    traits: ModelTraits = ModelTraits()
    #: Whether a pilot run steers the particles to where the data need them.
    is_guided: bool = False
    purpose: Purpose = "likelihood"

    def as_json(self) -> dict[str, Any]:
        return self._asdict() | {"traits": self.traits.as_json()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Estimator":
        return cls(**stored)._replace(traits=ModelTraits.from_json(stored["traits"]))


class RunFindings(NamedTuple):
    """What a run has shown about the model, beside its likelihood."""

    #: From a probe whose simulation did not fail.
    traits: ModelTraits | None = None
    #: From a probe: a few sums of its path, by which a second run can be compared with it.
    path_sums: tuple[float, ...] = ()
    #: A shortcut that this run contradicts.
    refuted: Shortcut | None = None

    def as_json(self) -> list[Any]:
        return [self.traits and self.traits.as_json(), self.path_sums, self.refuted]

    @classmethod
    def from_json(cls, stored: list[Any]) -> "RunFindings":
        traits, path_sums, refuted = stored
        return cls(traits and ModelTraits.from_json(traits), tuple(path_sums), refuted and Shortcut(refuted))


class Evaluation(NamedTuple):
    """What one run gave."""

    #: The log-likelihood of each block of consecutive rows. All are -inf if the parameters are impossible, and NaN
    #: while the outputs wait to be scored along with those of other runs.
    terms: Array
    #: How often one member was moved over one interval.
    simulations: int
    failure: str = ""
    #: (M,): all that scoring needs of the run. None if it failed, or if scoring would not give its terms.
    outputs: Array | None = None
    findings: RunFindings = RunFindings()
