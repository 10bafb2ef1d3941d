"""Short runs whose numbers may change only along with their method's version.

Stored runs are reused while the version stays the same, so a change of numbers without one would mix two methods.
After raising a version, record the new numbers: `python tests/released/test_golden_runs.py NAME`.
The runs are too short for chaos to amplify the rounding that depends on the processor.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from ccdm_runner import Model, assimilate, fit
from ccdm_runner.filters import Adaptive
from ccdm_runner.fitting.strategy import VERSION as FIT_VERSION

GOLDEN = Path(__file__).with_name("golden")
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def gaussian(d):
    return lambda n, rng: rng.normal(size=(n, d))


def two_modes(n, rng):
    return rng.normal(rng.choice([-3.0, 3.0], (n, 1)), 0.5, (n, 2))


def diffuse(x, t0, t1, rng):
    return 0.6 * x + 0.3 * np.roll(x, 1, axis=1) + rng.normal(0, 0.3, x.shape)


def swing(x, t0, t1, rng):
    return np.column_stack([x[:, 0] + x[:, 1], x[:, 1] - np.sin(x[:, 0] + x[:, 1])])


def with_noise(sd):
    return lambda x, t, rng: rng.normal(x, sd)


def with_laplace_noise(x, t, rng):
    return rng.laplace(x, 0.05)


PLACES = np.arange(30.0)[:, None]
#: For each route of `adaptive`, a model that takes it, the number of members and the number of rows.
ROUTES = {
    "kalman": (Model(gaussian(2), diffuse, with_noise(0.5)), 50, 1),
    "pooled_kalman": (Model(gaussian(2), diffuse, with_noise(0.5)), 50, 5),
    "local_kalman": (Model(gaussian(12), diffuse, with_noise(0.5)), 10, 3),
    "field_kalman": (
        Model(gaussian(30), diffuse, with_noise(0.5), state_coordinates=PLACES, observed_coordinates=PLACES),
        10,
        3,
    ),
    "weights": (Model(two_modes, diffuse, with_noise(8.0)), 200, 2),
    "tempered_weights": (Model(two_modes, diffuse, with_laplace_noise), 200, 1),
    "kernel_mixture": (Model(two_modes, diffuse, with_noise(0.1)), 200, 1),
    "resimulation": (Model(gaussian(2), swing, with_noise(0.5), t0=-1), 6, 3),
}


def rows(count, p):
    return 2 + 0.3 * np.sin(np.arange(count * p).reshape(count, p))


def last_moments(result):
    return [*result.mean[-1, :2], *result.sd[-1, :2]]


def route_numbers(name):
    model, n, count = ROUTES[name]
    p = model.initial(2, np.random.default_rng(0)).shape[1]
    filter = Adaptive(simulations=8 if name == "resimulation" else 1)
    result = assimilate(model, rows(count, p), filter=filter, n=n, seed=1)
    assert result.metrics["route"][-1] == name
    return [*last_moments(result), result.summary["log_likelihood"]]


def smoother_numbers(name):
    d, n = {"many_members": (2, 100), "few_members": (12, 10)}[name]
    model = Model(gaussian(d), diffuse, with_noise(0.5), observe_mean=lambda x, t: x, noise_covariance=0.25)
    smoothed = assimilate(model, rows(4, d), filter="perturbed_enkf", n=n, seed=1, smooth=True).smoothed
    return [*smoothed.mean[0, :2], *smoothed.sd[0, :2]]


def fit_numbers(name):
    noise = {"one_path": 0.0, "particles": 0.2}[name]
    model = Model(
        # Not linear, or the searches would end at one point, and rounding would decide which of them is the best.
        initial=lambda n, rng, parameters: np.full((n, 1), 2 * np.arcsinh(parameters["level"])),
        step=lambda x, t0, t1, rng: x + noise * rng.normal(size=x.shape),
        observe=with_noise(1.0),
        log_likelihood=lambda x, y, t: stats.norm.logpdf(y[0], x[:, 0]),
        parameter_priors={"level": stats.norm(0, 3)},
    )
    fitted = fit(model, rows(3, 1), seed=1, runs=100, progress=False)
    return [*fitted.parameters.loc["level", ["mean", "sd"]], fitted.log_evidence]


#: Each method's version, the function that gives its numbers, and its cases. No stored run reuses the smoother's.
METHODS = {
    "adaptive": (Adaptive.version, route_numbers, list(ROUTES)),
    "smoother": (None, smoother_numbers, ["many_members", "few_members"]),
    "fit": (FIT_VERSION, fit_numbers, ["one_path", "particles"]),
}


@pytest.mark.parametrize(("method", "case"), [(method, case) for method in METHODS for case in METHODS[method][2]])
def test_numbers_change_only_with_the_version(method, case):
    version, numbers_of, _ = METHODS[method]
    golden = json.loads((GOLDEN / f"{method}.json").read_text())
    assert golden["version"] == version
    assert numbers_of(case) == pytest.approx(golden[case], rel=1e-6)


def record(method):
    version, numbers_of, cases = METHODS[method]
    lines = [f'"version": {json.dumps(version)}']
    lines += [f'"{case}": {[float(f"{number:.9g}") for number in numbers_of(case)]}' for case in cases]
    (GOLDEN / f"{method}.json").write_text("{\n  " + ",\n  ".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(sys.argv[1])
