"""Runs in DAPPER's environment: times its filters on the paper's Lorenz-96 and prints JSON."""

import json
import time
from typing import Any

import dapper as dpr
import dapper.da_methods as methods
import dapper.mods as modelling
import dapper.tools.progressbar
import numpy as np
from dapper.mods import Lorenz96
from dapper.tools.localization import nd_Id_localization

D, REPEATS = 20, 5
dapper.tools.progressbar.disable_progbar = True
dpr.set_seed(1)
problem = modelling.HiddenMarkovModel(
    # DAPPER scales process noise by dt, so this adds a variance of 0.01² in a cycle.
    {"M": D, "model": Lorenz96.step, "noise": 0.01**2 / 0.1},
    {"M": D, "model": np.arctan, "noise": 0.5, "localizer": nd_Id_localization((D,), (1,))},
    modelling.Chronology(0.01, dko=10, Ko=499, BurnIn=0),
    modelling.GaussRV(M=D, C=1.0),
)
truth, observations = problem.simulate()


def measured(method: Any) -> dict[str, float]:
    dpr.set_seed(2)
    started = time.perf_counter()
    method.assimilate(problem, truth, observations, liveplots=False)
    return {"seconds": time.perf_counter() - started, "rmse": float(np.mean(method.stats.err.rms.a))}


enkf = [measured(methods.EnKF("PertObs", N=100, infl=1.02)) for _ in range(REPEATS)]
letkf = [measured(methods.LETKF(N=20, infl=1.04, loc_rad=4, rot=True)) for _ in range(REPEATS)]
print(json.dumps({"EnKF": enkf, "LETKF": letkf}))
