"""Which filters can use censored values, and how the forecast of such a value is scored."""

import dataclasses

import numpy as np

from ccdm_runner.arrays import Array
from ccdm_runner.data.series import Series
from ccdm_runner.errors import InputError
from ccdm_runner.filters.adaptive import Adaptive
from ccdm_runner.filters.climatology import Climatology
from ccdm_runner.loop.cycle import Loop
from ccdm_runner.model.censored_values import with_censoring
from ccdm_runner.numerics.marginals import Marginals


def for_censored_data(loop: Loop, series: Series) -> Loop:
    """The loop for these data. If any are censored, its filter must take them through their likelihood."""
    if series.sides is None:
        return loop
    model, filter = with_censoring(loop.model, series), loop.filter
    if not isinstance(filter, Adaptive | Climatology) and tuple(filter.needs) != ("log_likelihood",):
        raise InputError(
            f"The data have censored values, such as {series.first_censored()}, and {type(filter).__name__} would "
            "take a limit for a measurement.\nUse the filter adaptive, sir or regularised_pf."
        )
    return dataclasses.replace(loop, model=model)


def censored_scores(predicted: Marginals, limits: Array, sides: Array) -> Array:
    """The CRPS and the coverage of a forecast, (2, p), for values that lie beyond these limits.

    The CRPS is that of the forecast censored alike. The coverage is the chance that the 90% interval holds the value,
    if the forecast is right. Leaving such values out would judge the forecast by the largest measurements alone.
    """
    share = predicted.share_beyond(limits, sides)
    coverage = (share.clip(0.05, 0.95) - 0.05) / np.maximum(share, 0.05)
    censored = predicted.clipped(np.where(sides < 0, limits, -np.inf), np.where(sides > 0, limits, np.inf))
    return np.array([censored.crps(limits), coverage])
