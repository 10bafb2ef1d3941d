"""What the runner can ask of an adapter, such as `fmu` or `program`, and not of a user's own simulator."""

from abc import ABC, abstractmethod
from collections.abc import Collection

from ccdm_runner.model.definition import Model, underlying


class SimulatorAdapter(ABC):
    """An adapter is handed all the parameters and inputs, and passes on those that its simulator has a name for."""

    @abstractmethod
    def unused(self, argument: str, names: Collection[str]) -> dict[str, str]:
        """Those of these `parameters` or `inputs` that do not reach the simulator, each with a hint for the user."""


def adapter_of(model: Model) -> SimulatorAdapter | None:
    simulator = underlying(model.simulator or model.simulate)
    return simulator if isinstance(simulator, SimulatorAdapter) else None
