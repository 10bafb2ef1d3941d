"""Writes the simulated data of the simulators' examples: python -m studies.simulators.example_data"""

import pandas as pd

from studies.simulators import queue
from studies.simulators.cases import EXAMPLES, circuit_data, drive_cycle
from studies.simulators.linear import tank_data

if __name__ == "__main__":
    tank_data(60, seed=0).to_csv(EXAMPLES / "tanks/gauge.csv", index=False, float_format="%.3f")
    circuit_data(seed=0).to_csv(EXAMPLES / "circuit/scope.csv", index=False, float_format="%.4g")
    drive_cycle(42).to_csv(EXAMPLES / "battery/current.csv", index_label="time", float_format="%g")
    counts = pd.DataFrame({"hour": range(1, 41), "present": queue.observations(40, seed=0)})
    counts.to_csv(EXAMPLES / "clinic/counts.csv", index=False, float_format="%.2f")
