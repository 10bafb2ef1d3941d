"""Compiles and imports what a run will need, so that its `seconds` hold no start-up."""

from ccdm_runner.diffusion.samplers import ODE_SAMPLERS
from ccdm_runner.loop.cycle import Loop
from ccdm_runner.loop.problem import Problem
from ccdm_runner.model.coordinates import has_coordinates
from ccdm_runner.runs.settings import Settings
from ccdm_runner.systems.ar1 import AR1
from ccdm_runner.systems.sensors import Sensor
from ccdm_runner.systems.twin import Design, built_in_twin


def warm_up(settings: Settings, problem: Problem) -> None:
    next(problem.rows())
    if settings.filter.get("sampler") in ODE_SAMPLERS:
        import scipy.integrate  # noqa: F401
    if settings.reference != "none":
        import ot  # noqa: F401
    name, is_field = settings.filter["name"], len(problem.state_names) > settings.N
    is_local = settings.filter.get("radius") is not None or name in ("ensf", "enff")
    if has_coordinates(problem.model) and (is_local or (name == "adaptive" and is_field)):
        # A cycle on a tiny ring loads the trees and the compiled local update.
        twin = built_in_twin(AR1(0.5), Sensor("identity"), Design(1.0, 0.0, False, [], 1.0, False), d=8, seed=0)
        loop, row = Loop(twin.model, settings.built_filter, seed=0, built_in=True), next(twin.rows(1))
        loop.advance(loop.start(4), row.time, row.observed)
