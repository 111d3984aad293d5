"""Simulate a heated tank with no Gymnasium environment, as an example for docs/your-data.md.

    python examples/heater.py log.csv      writes a log of its old controller
    python examples/heater.py policy.pt2   scores an exported policy beside that controller

A tank is heated at 0 to 100% power towards a set point. The heater warms up slowly.
"""

import csv
import os
import sys
from collections.abc import Callable

import numpy as np
import torch

Controller = Callable[[np.ndarray], float]  # maps [temperature, heater, setpoint] to the power
COLUMNS = ["batch", "temperature", "heater", "setpoint", "power", "cost"]


def operate(controller: Controller, batches: int, seed: int) -> list[list[float]]:
    """Run the tank for some batches of 60 minutes, and return a row of COLUMNS for each minute."""
    rng = np.random.default_rng(seed)
    rows = []
    for batch in range(batches):
        temperature = rng.uniform(20, 70)
        heater = temperature
        setpoint = rng.uniform(40, 70)
        for _ in range(60):
            power = controller(np.array([temperature, heater, setpoint]))
            cost = 100 * abs(temperature - setpoint) + power
            rows.append([batch, temperature, heater, setpoint, power, cost])
            flow = 0.3 * (heater - temperature)
            heater += 0.08 * power - flow
            temperature += flow - 0.1 * (temperature - 20) + rng.normal(0, 0.1)
    return rows


def old_controller(noise: float = 20) -> Controller:
    """Make a noisy proportional controller. Even without the noise, it misses the set point."""
    rng = np.random.default_rng(0)
    return lambda obs: float(np.clip(30 + 2 * (obs[2] - obs[0]) + rng.normal(0, noise), 0, 100))


def mean_cost(controller: Controller) -> float:
    """Compute the mean cost of a minute, on batches that are not in the log."""
    return float(np.mean([row[-1] for row in operate(controller, batches=50, seed=1)]))


def main(path: str) -> None:
    """Write a log if `path` is a .csv file. Otherwise, score the policy that it holds."""
    path = os.path.expanduser(path)
    if path.endswith(".csv"):
        with open(path, "w", newline="") as file:
            csv.writer(file).writerows([COLUMNS, *operate(old_controller(), batches=300, seed=0)])
        return
    policy = torch.export.load(path).module()
    controllers: dict[str, Controller] = {
        "The logged controller": old_controller(),
        "The same without its noise": old_controller(noise=0),
        "The policy": lambda obs: policy(torch.tensor(obs).float()[None]).item(),
    }
    for name, controller in controllers.items():
        print(f"{name}: cost {mean_cost(controller):.0f} a minute")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
