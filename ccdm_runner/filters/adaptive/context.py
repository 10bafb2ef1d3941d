"""What one cycle's update works with, and what it gives."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ccdm_runner.arrays import Array, Generator
from ccdm_runner.filters.adaptive.state import AdaptiveMemory
from ccdm_runner.numerics.ensemble import Ensemble
from ccdm_runner.observation.normal_scores import misfit_model
from ccdm_runner.observation.protocol import MisfitModel, ObservationModel
from ccdm_runner.observation.row import Observation


@dataclass
class Context:
    forecast: Ensemble
    observation: Observation
    likelihood: ObservationModel
    state: AdaptiveMemory
    rng: Generator
    _misfit_model: MisfitModel | None = None

    def misfit_model(self) -> MisfitModel:
        """The likelihood in the form that a Kalman update needs. The first call may take draws."""
        self._misfit_model = self._misfit_model or misfit_model(self.likelihood)
        return self._misfit_model

    @property
    def used_misfit(self) -> Array | None:
        """The forecast's misfit (n, m), if this cycle has needed it."""
        return self._misfit_model.forecast_misfit if self._misfit_model else None

    def within_bounds(self, ensemble: Ensemble) -> Ensemble:
        domain = self.observation.domain
        return ensemble if domain.bounds is None else ensemble.of(domain.reflected(ensemble.members))


class Analysis(NamedTuple):
    """The result of an update, or of one of its stages."""

    posterior: Ensemble
    #: The log of the prior's mean likelihood. NaN where the update does not give that of the forecast as it came.
    log_evidence: float
    #: The effective sample size of the prior's members under the likelihood.
    ess: float
    #: The kernels' width, from 0 for weights alone to 1 for the Kalman update.
    width: float = 0.0
    modes: int = 1
    stages: int = 1
    #: Whether the new members are combinations of whole members, which keeps every linear total.
    is_linear: bool = True
    #: The factor on the forecast's anomalies, where the update applied one of its own.
    inflation: float | None = None

    def of_widened_forecast(self) -> "Analysis":
        """A forecast that was widened toward this row gives an evidence that flatters the model, and breaks totals."""
        return self._replace(log_evidence=math.nan, is_linear=False)
