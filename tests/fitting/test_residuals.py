import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from ccdm_runner import Model, fit, noise
from ccdm_runner.checking.residuals import ResidualSeries, misfits, neighbour_correlation
from studies.fit.wrong_models import CURVE, KINDS, PRIORS, TIMES, trial


def kinds_of(scores, fitted=CURVE):
    return [misfit.kind for misfit in misfits([[ResidualSeries(np.arange(len(scores)), fitted, scores[None])]])]


FAULTS = {
    "correlation": lambda z: signal.lfilter([0.7], [1, -0.7], z),
    "shape": lambda z: 0.7 * z + np.cos(TIMES * 0.9),
    "uneven spread": lambda z: z * CURVE / 5,
    "heavy tails": lambda z: 0.7 * z + 6 * (np.arange(80) == 40),
    "bias": lambda z: 0.8 * z + 1,
    "spread": lambda z: 2 * z,
}


@pytest.mark.parametrize("kind", FAULTS)
def test_each_fault_is_found_and_named(kind):
    found = [kinds_of(FAULTS[kind](z)) for z in np.random.default_rng(0).standard_normal((100, 80))]
    assert np.mean([own[:1] == [kind] for own in found]) > 0.85


@pytest.mark.parametrize("count", [3, 12, 80, 600])
def test_sound_residuals_are_seldom_blamed(count):
    rng = np.random.default_rng(count)
    assert np.mean([bool(kinds_of(rng.standard_normal(count), rng.random(count))) for _ in range(300)]) < 0.05


def test_neighbours_are_those_within_a_series():
    ones = [ResidualSeries(np.arange(2), np.zeros(2), np.array([[sign, sign]])) for sign in (1.0, -1.0) * 5]
    assert neighbour_correlation(ones) == pytest.approx(0.99)


def test_a_field_is_tested_as_a_whole():
    scores = 1.5 * np.random.default_rng(0).standard_normal((50, 1, 3))
    (found,) = misfits([[ResidualSeries(np.arange(3), np.zeros(3), own)] for own in scores])
    assert (found.column, found.kind) == (None, "spread") and found.size == pytest.approx(1.5, abs=0.2)


def quietly(*arguments, **further):
    with warnings.catch_warnings(action="ignore"):
        return fit(*arguments, progress=False, **further)


def decay(declared, **priors):
    return Model(
        simulate=lambda times, rng, parameters: parameters["size"] * np.exp(-parameters["rate"] * times[:, None]),
        observation_noise=declared,
        parameter_priors={name: PRIORS[name] for name in ("size", "rate", *declared.names.values())} | priors,
    )


@pytest.mark.parametrize(
    ("kind", "advice"),
    [
        ("correlated errors", 'observation_noise = Normal(sd="sigma", correlation_time="tau")'),
        ("noise in proportion", 'observation_noise = Normal(sd="sigma", relative="relative")'),
        ("two decays", "shape of the model is the likelier fault"),
    ],
)
def test_the_last_line_says_what_to_try(kind, advice, tmp_path):
    found = quietly(decay(noise.Normal("sigma")), KINDS[kind][0](np.random.default_rng(1)), TIMES)
    assert (found.status, found.fits_data) == ("ok", False)
    assert advice in (last := str(found).splitlines()[-1]) and "too narrow" in last
    assert not any("lost track" in message for message in found.warnings)
    assert len(found.plot_residuals(tmp_path / "residuals.png").axes) == 4


def test_a_sound_model_fits_its_data():
    assert not trial("sound", 0)["flagged"] and not trial("sound counts", 0)["flagged"]


def test_the_stated_narrowing_is_what_correlated_noise_then_shows():
    data = KINDS["correlated errors"][0](np.random.default_rng(1))
    plain = quietly(decay(noise.Normal("sigma")), data, TIMES)
    model = decay(noise.Normal("sigma"), tau=stats.lognorm(1.5, scale=0.5))
    lasting = quietly(
        Model(
            simulate=model.simulate,
            parameter_priors=model.parameter_priors,
            observation_noise=noise.Normal("sigma", correlation_time="tau"),
        ),
        data,
        TIMES,
    )
    stated = float(re.search(r"about ([\d.]+) times too narrow", plain.warnings[-1])[1])
    assert lasting.fits_data and lasting.parameters.sd["rate"] / plain.parameters.sd["rate"] == pytest.approx(
        stated, rel=0.4
    )


def test_clustered_counts_are_told_of_the_negative_binomial():
    counts = np.random.default_rng(0).negative_binomial(2, 2 / (2 + 5 * CURVE))
    assert 'NegativeBinomial(dispersion="dispersion")' in quietly(decay(noise.Poisson()), counts, TIMES).warnings[-1]


@pytest.mark.parametrize(("drift", "fits"), [(0.0, True), (1.0, False)])
def test_a_model_with_process_noise_is_tested_by_its_forecasts(drift, fits):
    rng = np.random.default_rng(0)
    data = np.cumsum(drift + 0.5 * rng.standard_normal(60)) + 0.3 * rng.standard_normal(60)
    walk = Model(
        initial=lambda n, rng: rng.standard_normal((n, 1)),
        step=lambda x, t0, t1, rng, parameters: x + parameters["q"] * rng.standard_normal(x.shape),
        observation_noise=noise.Normal(0.3),
        parameter_priors={"q": stats.lognorm(1, scale=0.5)},
    )
    assert quietly(walk, data).fits_data == fits


def test_series_that_differ_contradict_a_model_that_has_them_alike():
    rng = np.random.default_rng(0)
    tables = [
        pd.DataFrame({"site": site, "y": rng.normal(CURVE[::8] + offset, 0.2)}, TIMES[::8])
        for site, offset in enumerate([-1, 0.5, 1, -0.5])
    ]
    found = quietly(decay(noise.Normal("sigma")), pd.concat(tables), by="site")
    assert not found.fits_data and "correlation of" in found.warnings[-1]


def test_a_gross_misfit_is_not_approximate():
    found = quietly(decay(noise.Normal(0.01)), KINDS["two decays"][0](np.random.default_rng(0)), TIMES, runs=300)
    assert found.status == "unconverged" and "times the noise" in found.warnings[0]


def test_replicates_are_tested_as_one_column_with_its_own_noise():
    values = np.random.default_rng(0).normal(np.repeat(CURVE[::4], 2), 0.6)
    table = pd.DataFrame({"level": values}, np.repeat(TIMES[::4], 2))
    table.attrs["ccdm_replicates"] = True
    model = decay(noise.Normal(0.2))
    named = {"state_names": ["level"], "observed_names": ["level"], "parameter_priors": model.parameter_priors}
    found = quietly(Model(simulate=model.simulate, observation_noise={"level": noise.Normal(0.2)}, **named), table)
    assert 'observation_noise = Normal(sd="sigma")' in found.warnings[-1] and len(found.plot_residuals().axes) == 4
