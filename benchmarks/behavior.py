"""Stochastic policies that record data: fitted to a dataset, or read from a file of weights."""

import math
import zipfile
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from torch import nn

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


def load(path: Path) -> Behavior | None:
    """Read the policy in a D4RL file or in one of DOPE's .npz files. Return None if it has none."""
    if h5py.is_hdf5(path):
        with h5py.File(path, locking=False) as file:
            return from_arrays(file.get("metadata/policy", {}))
    if zipfile.is_zipfile(path):
        with np.load(path) as file:
            return from_arrays(file)
    return None


def from_arrays(arrays: Mapping[str, Any]) -> Behavior | None:
    """Build a policy from arrays with the names that D4RL and DOPE use, if they are there."""
    if "fc0/weight" not in arrays:
        return None
    return Behavior(
        weights=[np.asarray(arrays[f"{layer}/weight"], np.float32) for layer in LAYERS],
        biases=[np.asarray(arrays[f"{layer}/bias"], np.float32) for layer in LAYERS],
        relu=arrays["nonlinearity"][()] in ("relu", b"relu"),
        squashed=arrays["output_distribution"][()] in ("tanh_gaussian", b"tanh_gaussian"),
    )


def fit(obs: torch.Tensor, actions: torch.Tensor, seed: int, steps: int = 5000) -> Behavior:
    """Fit a tanh-Gaussian policy to actions in [-1, 1], by maximum likelihood."""
    torch.manual_seed(seed)
    shift = obs.mean(dim=0)
    scale = obs.std(dim=0) + 1e-3
    inputs = (obs - shift) / scale
    unsquashed = actions.clamp(-0.999, 0.999).atanh()
    first = nn.Linear(obs.shape[1], 128)
    second = nn.Linear(128, 128)
    mean = nn.Linear(128, actions.shape[1])
    log_std = nn.Linear(128, actions.shape[1])
    layers = [first, second, mean, log_std]
    optimizer = torch.optim.Adam(nn.ModuleList(layers).parameters(), lr=1e-3, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        rows = torch.randint(len(obs), (256,))
        hidden = second(first(inputs[rows]).relu()).relu()
        normal = torch.distributions.Normal(
            mean(hidden), log_std(hidden).exp(), validate_args=False
        )
        optimizer.zero_grad()
        (-normal.log_prob(unsquashed[rows]).mean()).backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():  # fold the standardisation into the first layer
        first.weight.div_(scale)
        first.bias.sub_(first.weight @ shift)
    weights = [layer.weight.detach().numpy() for layer in layers]
    biases = [layer.bias.detach().numpy() for layer in layers]
    return Behavior(weights, biases)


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
