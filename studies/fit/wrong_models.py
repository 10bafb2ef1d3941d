"""`make table-fit-residuals`: how often a fit notices that its model is wrong, and whether its advice then helps.

A decay is fitted to simulated data, which are sound or have one fault each. Where the fit suggests another noise, that
very line is evaluated and the data are fitted again. HYMOD then shows the same on a real catchment.
"""

import dataclasses
import math
import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, stats

from ccdm_runner import Fit, Model, fit, noise
from ccdm_runner.arrays import Array, Generator
from ccdm_runner.runs.model_file.loading import load_model
from studies.common import Study
from studies.fit.files import files_of
from studies.fit.table import Work
from studies.stored import Record

DATA_SETS, TIMES = 200, np.linspace(0, 10, 80)
TRUTH, DEVIATION, CORRELATION = {"size": 10.0, "rate": 0.25}, 0.3, 0.65
CURVE = TRUTH["size"] * np.exp(-TRUTH["rate"] * TIMES)
PRIORS = {
    "size": stats.lognorm(1, scale=5),
    "rate": stats.lognorm(1, scale=0.5),
    "sigma": stats.lognorm(1.5, scale=0.5),
}
#: For the parameters that the advice may add.
FURTHER_PRIORS = {
    "tau": stats.lognorm(1.5, scale=0.5),
    "relative": stats.lognorm(1.5, scale=0.1),
    "df": stats.lognorm(1, scale=5),
    "dispersion": stats.lognorm(1.5, scale=10),
}
CAPTION = (
    "A decay, fitted to {count} simulated data sets of 80 rows each. The columns are the percentages of fits that are "
    "flagged, that blame the model's shape, and whose 90% intervals hold the true size and rate, each with its "
    "standard error. The last is after following the advice, where there is any."
)
HYMOD_CAPTION = (
    "HYMOD, fitted to two pairs of years apart. The gap is the distance between the two posterior means, over the root "
    "of the sum of their variances, and is about 1 if the intervals are honest. Seed 0."
)


def _correlated(rng: Generator) -> Array:
    shocks = rng.standard_normal(len(TIMES))
    shocks[1:] *= math.sqrt(1 - CORRELATION**2)
    return CURVE + DEVIATION * signal.lfilter([1], [1, -CORRELATION], shocks)


#: How each kind of data is made, and the noise that the model declares for it.
KINDS: dict[str, tuple[Callable[[Generator], Array], Any]] = {
    "sound": (lambda rng: rng.normal(CURVE, DEVIATION), noise.Normal("sigma")),
    "sound counts": (lambda rng: rng.poisson(CURVE).astype(float), noise.Poisson()),
    "correlated errors": (_correlated, noise.Normal("sigma")),
    "noise in proportion": (lambda rng: rng.normal(CURVE, 0.1 * CURVE), noise.Normal("sigma")),
    "two decays": (
        lambda rng: rng.normal(4 * np.exp(-1.2 * TIMES) + 6 * np.exp(-0.15 * TIMES), DEVIATION),
        noise.Normal("sigma"),
    ),
}


def table_fit_residuals(study: Study) -> None:
    work, seeds = Work(study), range(1 if study.tiny else DATA_SETS)
    runs, kinds = (100, ["correlated errors"]) if study.tiny else (None, list(KINDS))
    trials = {kind: [work.add(f"{kind}_{seed}", partial(trial, kind, seed, runs)) for seed in seeds] for kind in kinds}
    halves = {
        title: [work.add(f"hymod_{title}_{year}", partial(_hymod, is_correlated, year), "hymod") for year in (2, 4)]
        for title, is_correlated in ([] if study.tiny else [("plain", False), ("correlated lognormal", True)])
    }
    done = work.done()
    records = [_rates(kind, [done[name] for name in names]) for kind, names in trials.items()]
    _write(study, "fit_residuals", records, CAPTION.format(count=len(seeds)))
    if records := [row for title, names in halves.items() for row in _gaps(title, *(done[name] for name in names))]:
        _write(study, "fit_hymod_halves", records, HYMOD_CAPTION)


def trial(kind: str, seed: int, runs: int | None = None) -> Record:
    make, declared = KINDS[kind]
    data = make(np.random.default_rng([seed, list(KINDS).index(kind)]))
    first = _fit_decay(data, declared, seed, runs)
    advice = "" if first.fits_data else first.warnings[-1]
    line = re.search(r"observation_noise = (\w+\(.*?\))", advice)
    second = _fit_decay(data, eval(line[1], vars(noise)), seed, runs) if line else first
    return {"flagged": not first.fits_data, "shape": "likelier" in advice, "held": _held(first), "after": _held(second)}


def _fit_decay(data: Array, declared: Any, seed: int, runs: int | None) -> Fit:
    names = ["size", "rate", *declared.names.values()]
    model = Model(
        simulate=lambda times, rng, parameters: parameters["size"] * np.exp(-parameters["rate"] * times[:, None]),
        observation_noise=declared,
        parameter_priors={name: (PRIORS | FURTHER_PRIORS)[name] for name in names},
    )
    with warnings.catch_warnings(action="ignore"):
        return fit(model, data, TIMES, seed, runs=runs, progress=False)


def _held(found: Fit) -> float:
    table = found.parameters
    return float(np.mean([table.q05[name] <= value <= table.q95[name] for name, value in TRUTH.items()]))


def _rates(kind: str, trials: Sequence[Record]) -> Record:
    def percentage(key: str) -> str:
        values = 100 * np.array([one[key] for one in trials], dtype=float)
        return f"{values.mean():.1f} ± {values.std() / math.sqrt(len(values)):.1f}"

    # Two decays have no one true rate.
    held = {"held": percentage("held"), "held after the advice": percentage("after")}
    held = dict.fromkeys(held, "") if kind == "two decays" else held
    return {"data": kind, "flagged": percentage("flagged"), "shape blamed": percentage("shape"), **held}


def _hymod(is_correlated: bool, first_year: int) -> Record:
    """The model runs from the record's start, and only the flows of two years are kept."""
    model_file, data_file = files_of("hymod")
    model, table = load_model(model_file).model, pd.read_csv(data_file, comment="#", index_col=0)
    table = table[table.index <= 365.25 * (first_year + 1)]
    table = table.assign(flow=table["flow"].where(table.index > 365.25 * (first_year - 1)))
    priors = dict(model.parameter_priors or {})
    if is_correlated:
        priors |= {"sigma": stats.lognorm(1, scale=0.5), "tau": stats.lognorm(1.5, scale=10)}
    declared = noise.LogNormal("sigma", "tau") if is_correlated else noise.Normal("sigma")
    changes: Any = {"observe": None, "log_likelihood": None, "observation_noise": declared, "parameter_priors": priors}
    with warnings.catch_warnings(action="ignore"):
        found = fit(dataclasses.replace(model, **changes), table, progress=False)
    facts = {"status": found.status, "fits_data": found.fits_data, "warnings": found.warnings}
    return facts | {"table": found.parameters[["mean", "sd"]].to_dict("index")}


def _gaps(title: str, early: Record, late: Record) -> list[Record]:
    verdicts = [f"{one['status']}, {'fits' if one['fits_data'] else 'does not fit'}" for one in (early, late)]
    rows = [["status", *verdicts, ""]]
    for name in [name for name in early["table"] if name not in ("sigma", "tau")]:
        one, other = early["table"][name], late["table"][name]
        gap = abs(one["mean"] - other["mean"]) / math.hypot(one["sd"], other["sd"])
        rows.append([name, *(f"{half['mean']:.3g} ± {half['sd']:.2g}" for half in (one, other)), f"{gap:.1f}"])
    header = ["noise", "parameter", "years 2 and 3", "years 4 and 5", "gap"]
    return [dict(zip(header, [title, *row], strict=True)) for row in rows]


def _write(study: Study, name: str, records: list[Record], caption: str) -> None:
    study.write(name, records, [list(records[0]), *(list(record.values()) for record in records)], caption)
