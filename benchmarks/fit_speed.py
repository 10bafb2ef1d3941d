"""`make bench-fit`: the CPU time and the runs of a fit against emcee's, on NIST's problems. Use an idle machine.

emcee gets every advantage: it starts in a small ball at the fit's best run, and samples the priors' normal scores, so
that the parameters are equally scaled and the prior costs it next to nothing. It calls the same curve, once for each
run. It stops at the fit's effective sample size of 500, once its chains are long enough to tell.
"""

import argparse
import math
import statistics
import time
import warnings
from pathlib import Path

import emcee
import numpy as np
from scipy.special import ndtr, ndtri
from threadpoolctl import threadpool_limits

from benchmarks.__main__ import write
from ccdm_runner import fit
from ccdm_runner.arrays import Array
from studies.fit.suite.problems import PROBLEMS, data_of, model_of

WALKERS, WANTED_ESS, STEPS_BETWEEN_CHECKS = 32, 500, 100
# In autocorrelation times: the burn-in, and the shortest chain from which that time is believed. emcee advises 50.
BURN_IN, SHORTEST_CHAIN = 3, 15
CAPTION = (
    "Runs and CPU seconds with seed {seed}. The fit's include its search, its checks and its states. emcee starts at "
    "the mode, and stops at the same effective sample size or after {most} runs, which is marked with >. It samples "
    "one mode only. The ratios are of the fit's time to emcee's, and the last row has their geometric means."
)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.fit_speed")
    parser.add_argument("problems", nargs="*", default=[name for name in PROBLEMS if PROBLEMS[name].group == "NIST"])
    parser.add_argument("--outputs", type=Path, default=Path("outputs"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--most-runs", type=int, default=400_000, help="after which emcee is stopped")
    options = parser.parse_args()
    threadpool_limits(1)
    # The first fit pays for the imports.
    _our_fit(options.problems[0], options.seed, declares_noise=False)
    table = [["problem", "runs", "emcee's runs", "seconds", "emcee's seconds", "ratio", "ratio, noise recognised"]]
    ratios = []
    for name in options.problems:
        (runs, seconds, best), recognised = (_our_fit(name, options.seed, declares) for declares in (True, False))
        their_runs, their_seconds = _by_emcee(name, best, options.seed, options.most_runs)
        ratios.append((seconds / their_seconds, recognised[1] / their_seconds))
        mark = ">" * (their_runs >= options.most_runs)
        times = f"{seconds:.2f}", f"{mark}{their_seconds:.2f}"
        table.append([name, str(runs), f"{mark}{their_runs}", *times, *(f"{ratio:.2f}" for ratio in ratios[-1])])
        print(*table[-1], sep=" | ", flush=True)
    table.append(
        ["all", *[""] * 4, *(f"{statistics.geometric_mean(column):.2f}" for column in zip(*ratios, strict=True))]
    )
    write(options.outputs / "tables/fit_speed", table, CAPTION.format(seed=options.seed, most=options.most_runs))


def _our_fit(name: str, seed: int, declares_noise: bool) -> tuple[int, float, Array]:
    """The runs, the seconds, and the best run's parameters."""
    data, started = data_of(name), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        found = fit(model_of(PROBLEMS[name], data, declares_noise), data["y"], seed=seed, progress=False)
    return found.runs, time.process_time() - started, found.parameters["best"].to_numpy()


@np.errstate(all="ignore")
def _by_emcee(name: str, best: Array, seed: int, most_runs: int) -> tuple[int, float]:
    problem, data = PROBLEMS[name], data_of(name)
    priors = list(problem.priors.values())
    # Each prior of these problems is Gaussian or lognormal.
    in_logs = np.array([prior.dist.name == "lognorm" for prior in priors])
    quantiles = np.array([prior.ppf(ndtr([0, 1])) for prior in priors]).T
    centres, ends = np.where(in_logs, np.log(quantiles), quantiles)

    def log_posterior(scores: Array) -> float:
        linear = centres + (ends - centres) * scores
        values = np.where(in_logs, np.exp(linear), linear)
        errors = (problem.curve(dict(zip(problem.priors, values, strict=True)), data) - data["y"]) / values[-1]
        found = -(errors @ errors + scores @ scores) / 2 - len(errors) * np.log(values[-1])
        return found if math.isfinite(found) else -math.inf

    start = ndtri([prior.cdf(value) for prior, value in zip(priors, best, strict=True)])
    state = emcee.State(
        start + 1e-6 * np.random.default_rng(seed).standard_normal((WALKERS, len(start))),
        random_state=np.random.RandomState(seed).get_state(),
    )
    sampler, seconds = emcee.EnsembleSampler(WALKERS, len(start), log_posterior), 0.0
    while WALKERS * sampler.iteration < most_runs:
        # Only the sampling is timed, and not the checks between.
        started = time.process_time()
        steps = max(STEPS_BETWEEN_CHECKS, sampler.iteration // 10)
        state = sampler.run_mcmc(state, steps, skip_initial_state_check=True)
        seconds += time.process_time() - started
        lengths = sampler.iteration / sampler.get_autocorr_time(tol=0, discard=sampler.iteration // 5).max()
        if lengths >= SHORTEST_CHAIN and WALKERS * (lengths - BURN_IN) >= WANTED_ESS:
            break
    return WALKERS * sampler.iteration, seconds


if __name__ == "__main__":
    main()
