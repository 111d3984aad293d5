"""Stochastic policies that record data: read from a D4RL file, or from a file of weights."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cql_utils.errors import explain

LAYERS = ["fc0", "fc1", "last_fc", "last_fc_log_std"]  # as in the DOPE benchmark (Fu et al. 2021)


@dataclass
class Behavior:
    """A Gaussian policy on raw observations, with two hidden layers. It is in NumPy for speed."""

    weights: list[np.ndarray]  # in the order of LAYERS
    biases: list[np.ndarray]
    relu: bool = True  # or else tanh
    squashed: bool = True  # actions go through a tanh, or else are clipped

    def gaussian(self, obs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation of the action, before any tanh or clipping."""
        x = obs.astype(np.float32)
        for weight, bias in zip(self.weights[:2], self.biases[:2]):
            x = weight @ x + bias
            x = np.maximum(x, 0) if self.relu else np.tanh(x)
        mean = self.weights[2] @ x + self.biases[2]
        log_std = self.weights[3] @ x + self.biases[3]
        return mean, np.exp(np.minimum(log_std, 2))

    def act(self, obs: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        """Sample an action in [-1, 1]. If `rng` is None, use the Gaussian's mean instead."""
        mean, std = self.gaussian(obs)
        action = mean if rng is None else rng.normal(mean, std)
        return np.tanh(action) if self.squashed else action.clip(-1, 1)


def load(path: Path) -> Behavior:
    """Read the policy in a D4RL file, or in one of the DOPE benchmark's .npz files."""
    remedy = "Give one of D4RL's medium-v2 files, or an .npz file of weights in DOPE's layout."
    with explain(f"Could not read a policy from {path}", remedy):
        if h5py.is_hdf5(path):
            with h5py.File(path, locking=False) as file:
                return from_arrays(file["metadata/policy"])
        with np.load(path) as file:
            return from_arrays(file)


def from_arrays(arrays: Mapping[str, Any]) -> Behavior:
    """Build a policy from arrays with the names that both D4RL and DOPE use."""
    return Behavior(
        weights=[np.asarray(arrays[f"{layer}/weight"], np.float32) for layer in LAYERS],
        biases=[np.asarray(arrays[f"{layer}/bias"], np.float32) for layer in LAYERS],
        relu=arrays["nonlinearity"][()] in ("relu", b"relu"),
        squashed=arrays["output_distribution"][()] in ("tanh_gaussian", b"tanh_gaussian"),
    )


@dataclass
class Navigator:
    """Steers an ant through a maze, given a policy that walks in the direction that it is shown."""

    walker: Behavior
    maze: list[str]  # its rows, with "#" for a wall and "G" for the goal

    def __post_init__(self) -> None:
        """Search outwards from the goal, so that each cell knows the next one on its way there."""
        self.goal_cell = next((i, row.index("G")) for i, row in enumerate(self.maze) if "G" in row)
        self.next_cell = {self.goal_cell: self.goal_cell}
        frontier = deque([self.goal_cell])
        while frontier:
            i, j = frontier.popleft()
            for cell in [(i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)]:
                if cell not in self.next_cell:
                    self.next_cell[cell] = (i, j)  # walls too, as `act` can place the ant in one
                    if self.maze[cell[0]][cell[1]] != "#":
                        frontier.append(cell)

    def act(self, obs: np.ndarray, goal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Walk towards the next cell, or towards the goal in the last one. Add D4RL's noise."""
        # D4RL rounds down, so its cells lie half a cell off the maze's, and the ant turns late.
        x, y = np.maximum(obs[:2], 0)
        cell = (int(y / 4) + 1, int(x / 4) + 1)
        row, column = self.next_cell.get(cell, cell)
        if (row, column) == self.goal_cell:
            target = goal
        else:
            target = 4.0 * np.array([column - 1, row - 1]) + rng.uniform(0, 1, 2)
        direction = 10 * (target - obs[:2]) / max(math.dist(target, obs[:2]), 1e-6)
        action = self.walker.act(np.concatenate([obs[2:], direction]), rng)
        return rng.normal(action, 0.2).clip(-1, 1)
