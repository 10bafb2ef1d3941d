"""The square-root Kalman update: for a forecast that is Gaussian, or too large for its members to show otherwise."""

from ccdm_runner.arrays import Array
from ccdm_runner.filters.adaptive.context import Analysis, Context
from ccdm_runner.filters.adaptive.inflation import Widening, widened
from ccdm_runner.filters.adaptive.localisation import Localiser, NoLocalisation, PairwiseLocalisation, learned_taper
from ccdm_runner.filters.adaptive.mixture import equally_likely
from ccdm_runner.filters.adaptive.state import LinearityTests, LocalisationState
from ccdm_runner.filters.adaptive.tempering import Stage, linear_power, temper
from ccdm_runner.numerics.ensemble import Ensemble

# The power follows the least linear of this many features, since the worst of all would add stages as a field grows.
PROBED_FEATURES = 32
# A probe costs two calls of the model. After `TRUSTED_AFTER` linear cycles in a row, only one cycle in that many is
# probed, and any whose forecast has `WIDER` times the variance of the last one that was.
TRUSTED_AFTER, WIDER = 5, 1.5


class KalmanStep:
    def __init__(self, context: Context, localiser: Localiser) -> None:
        self._model, self._localiser, self._rng = context.misfit_model(), localiser, context.rng
        self._state = context.state

    def evaluate(self, members: Array) -> Array:
        return self._model.misfit(members)

    def __call__(self, stage: Stage) -> tuple[float, Analysis]:
        power = self.power(stage)
        return power, self.analysis(stage, power)

    def power(self, stage: Stage) -> float:
        # Two calls probe the linearity, and the next stage needs one.
        if not (stage.may_split and self._model.affords(3)):
            return stage.remaining
        if stage.number > 1:
            return self._probed_power(stage)
        passed, widest = self._state.linearity_tests
        spread = float(stage.prior.of(stage.values).variance.mean())
        if passed >= TRUSTED_AFTER and passed % TRUSTED_AFTER and spread <= widest:
            self._state.linearity_tests = LinearityTests(passed + 1, widest)
            return stage.remaining
        power = self._probed_power(stage)
        self._state.linearity_tests = LinearityTests(passed + 1 if power == stage.remaining else 0, WIDER * spread)
        return power

    def _probed_power(self, stage: Stage) -> float:
        if (m := stage.values.shape[1]) <= PROBED_FEATURES:
            return linear_power(stage, self.evaluate)
        some = self._rng.choice(m, PROBED_FEATURES, replace=False)
        return linear_power(stage._replace(values=stage.values[:, some]), lambda x: self.evaluate(x)[:, some])

    def analysis(self, stage: Stage, power: float) -> Analysis:
        members, log_density = self._localiser.update(stage, power, self._rng)
        log_evidence = log_density + power * self._model.log_peak
        is_linear = isinstance(self._localiser, NoLocalisation)
        return Analysis(stage.prior.of(members), log_evidence, len(members), width=1.0, is_linear=is_linear)


def by_kalman(context: Context, widening: Widening, pooled: Ensemble | None = None) -> Analysis:
    """`pooled` is the forecast with a covariance that has next to no sampling error."""
    localiser = NoLocalisation(error_share=0.0 if pooled else 1.0, rotates_each_stage=True)
    return _tempered(context, widening, localiser, pooled)


def by_local_kalman(context: Context, widening: Widening) -> Analysis:
    forecast, model = context.forecast, context.misfit_model()
    taper = learned_taper(forecast, model.forecast_misfit, model.slots, LocalisationState(context.state.memory))
    return _tempered(context, widening, PairwiseLocalisation(taper))


def _tempered(context: Context, widening: Widening, localiser: Localiser, pooled: Ensemble | None = None) -> Analysis:
    """`pooled` takes the forecast's place."""
    step, prior = KalmanStep(context, localiser), pooled or context.forecast
    if pooled is None and widening.factor is None and prior.is_equal:
        return temper(step, prior, context.misfit_model().forecast_misfit, context)
    prior = context.within_bounds(equally_likely(widened(prior, widening, context), context.rng))
    analysis = temper(step, prior, step.evaluate(prior.members), context)
    return analysis if widening.factor is None else analysis.of_widened_forecast()
