"""Record runs/hopper-mixture.npz: half poor play and half good, from two linear controllers."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from cql_utils.d4rl import KEYS
from cql_utils.datasets import record_demo

# From early in the search that found the demo's controller. It falls after a few hops.
POOR_CONTROLLER = (
    (-0.64, -3.37, -0.43, 0.27, -0.03, -0.06, 0.03, -0.12, -0.03, -0.02, 0.01, 0.55),
    (0.52, -1.35, 0.03, -0.46, 0.1, 0.06, -0.11, -0.28, 0.0, -0.01, -0.02, -0.94),
    (1.35, -2.18, 0.77, -0.37, -0.24, 0.0, -0.14, -0.2, 0.0, 0.04, 0.03, -1.46),
)

if __name__ == "__main__":
    halves = {
        "poor": record_demo(POOR_CONTROLLER, 0.3, 15_000),
        "good": record_demo(noise=0.15, size=15_000),
    }
    for name, half in halves.items():
        episodes = (half["terminals"] | half["timeouts"]).sum()
        print(f"{name}: mean return {half['rewards'].sum() / episodes:.0f}")
    Path("runs").mkdir(exist_ok=True)
    arrays: dict = {key: np.concatenate([half[key] for half in halves.values()]) for key in KEYS}
    np.savez("runs/hopper-mixture.npz", **arrays)
