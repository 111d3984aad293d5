"""Simulate D4RL's Maze2D, and record datasets in it by D4RL's recipe.

A ball rolls through a maze, and earns 1 for each step that it spends near one fixed goal. In the
datasets, a controller drives the ball from one random cell to another. Each such drive is a "trip".
"""

import math
import tempfile
from collections import deque
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
from gymnasium.envs.mujoco.mujoco_env import MujocoEnv
from gymnasium.spaces import Box

from cql_utils.d4rl import MAZES, TASKS, Arrays

Cell = tuple[int, int]  # a row and a column
GOALS = {"umaze": (1, 1), "medium": (6, 6), "large": (7, 9)}
SIZES = {"umaze": 200_000, "medium": 400_000, "large": 500_000}  # the rows in a recording
GOAL_RADIUS = 0.5
SPEED_LIMIT = 5.0

# The ball's position is measured from (1.2, 1.2), and the cell in row i and column j is centred at
# (i + 1, j + 1). In an observation, the centre of that cell is therefore (i - 0.2, j - 0.2).
# D4RL's contact margin of 0.002 is now the sum of the two shapes' margins.
MODEL = """
<mujoco>
  <option timestep="0.01" integrator="Euler" iterations="20" gravity="0 0 0"/>
  <default>
    <joint type="slide" damping="1"/>
    <geom condim="1" margin="0.001" density="1000"/>
    <motor gear="100" ctrlrange="-1 1"/>
  </default>
  <worldbody>
    <body pos="1.2 1.2 0">
      <geom type="sphere" size="0.1" rgba="0.2 0.6 1 1"/>
      <joint name="x" axis="1 0 0"/>
      <joint name="y" axis="0 1 0"/>
    </body>
    {scenery}
  </worldbody>
  <actuator>
    <motor joint="x"/>
    <motor joint="y"/>
  </actuator>
</mujoco>
"""


class Maze2D(MujocoEnv):
    """D4RL's Maze2D. An observation is the ball's position and velocity, and an action a force."""

    def __init__(self, maze: str, **kwargs: Any) -> None:
        """Build the maze called `maze`, which is "umaze", "medium" or "large"."""
        _, rows = MAZES[maze]
        self.walls = np.array([[cell == "#" for cell in row] for row in rows.split()])
        self.free_cells = [(int(i), int(j)) for i, j in np.argwhere(~self.walls)]
        self.goal = GOALS[maze]

        x, y = self.goal
        scenery = f'<site pos="{x + 1.2} {y + 1.2} -0.2" size="0.2" rgba="1 0.3 0.3 1"/>'
        for i, j in np.argwhere(self.walls):
            scenery += f'<geom type="box" pos="{i + 1} {j + 1} 0" size="0.5 0.5 0.2"/>'
        self.metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 100}
        from_above = {"elevation": -90.0, "azimuth": 180.0, "distance": 1.5 * len(self.walls.T)}
        with tempfile.TemporaryDirectory() as folder:
            xml = Path(folder, "maze.xml")
            xml.write_text(MODEL.format(scenery=scenery))
            space = Box(-np.inf, np.inf, (4,), np.float64)
            super().__init__(str(xml), 1, space, default_camera_config=from_above, **kwargs)

    def reset_model(self) -> np.ndarray:
        """Place the ball near the middle of a random free cell, which may be the goal's."""
        cell = self.free_cells[self.np_random.integers(len(self.free_cells))]
        position = cell + self.np_random.uniform(-0.1, 0.1, 2)
        velocity = self.np_random.normal(0, 0.1, 2)
        self.set_state(position, velocity)
        return self.state_vector()

    def step(self, action: np.ndarray) -> tuple[np.ndarray, Any, bool, bool, dict]:
        """Take a step, which pays 1 if it ends near the goal. An episode never terminates."""
        self.data.qvel = self.data.qvel.clip(-SPEED_LIMIT, SPEED_LIMIT)
        self.data.ctrl = action
        mujoco.mj_step(self.model, self.data)
        obs = self.state_vector()
        return obs, goal_reward(obs, self.goal), False, False, {}


def goal_reward(obs: np.ndarray, goal: Cell) -> float:
    """Return 1 if the ball is near the goal, and otherwise 0."""
    return float(math.dist(obs[:2], goal) <= GOAL_RADIUS)


class Controller:
    """D4RL's controller for one trip. It steers the ball from cell to cell on a shortest path."""

    def __init__(self, env: Maze2D, obs: np.ndarray, target: Cell) -> None:
        """Plan the trip from the ball's position in `obs` to the cell `target`."""
        start = (round(obs[0] + 0.2), round(obs[1] + 0.2))
        between = shortest_path(env.walls, start, target)[1:-1]
        self.waypoints = deque(cell - env.np_random.uniform(0, 0.2, 2) for cell in between)
        self.waypoints.append(np.array(target, float))
        self.has_arrived = False

    def act(self, obs: np.ndarray) -> np.ndarray:
        """Push the ball towards the next waypoint, and move on to the one after when it is near."""
        position = obs[:2]
        velocity = obs[2:]
        waypoint = self.waypoints[0]
        if math.dist(position, waypoint) < 0.1:
            if len(self.waypoints) > 1:
                self.waypoints.popleft()
            else:
                self.has_arrived = True
        return (10 * (waypoint - position) - velocity).clip(-1, 1)


def shortest_path(walls: np.ndarray, start: Cell, target: Cell) -> list[Cell]:
    """List the cells from `start` to `target`, both included, by breadth-first search."""
    paths = {start: [start]}
    frontier = deque([start])
    while target not in paths:
        i, j = frontier.popleft()
        for cell in [(i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)]:
            if not walls[cell] and cell not in paths:
                paths[cell] = [*paths[i, j], cell]
                frontier.append(cell)
    return paths[target]


def record(maze: str, size: int | None = None, seed: int = 0) -> Arrays:
    """Record one unbroken run of trips to random cells, with Gaussian noise on the actions.

    The layout is that of D4RL's files. There are no next observations, "timeouts" marks the last
    row of each trip, and a row's reward is for its own observation. By default, a larger maze gets
    more rows: `size` is 200,000, 400,000 or 500,000.
    """
    size = SIZES[maze] if size is None else size
    longest_trip = TASKS[f"maze2d-{maze}"].horizon
    observations = np.zeros((size, 4), np.float32)
    actions = np.zeros((size, 2), np.float32)
    rewards = np.zeros(size, np.float32)
    timeouts = np.zeros(size, bool)

    with Maze2D(maze) as env:
        obs, _ = env.reset(seed=seed)
        noise = env.np_random.normal(0, 0.5, (size, 2))
        for row in range(size):
            if row == 0 or timeouts[row - 1]:
                target = env.free_cells[env.np_random.integers(len(env.free_cells))]
                controller = Controller(env, obs, target)
                last_row = row + longest_trip - 1
            observations[row] = obs
            actions[row] = (controller.act(obs) + noise[row]).clip(-1, 1)
            rewards[row] = goal_reward(obs, env.goal)
            timeouts[row] = controller.has_arrived or row == last_row
            obs, *_ = env.step(actions[row])
    return {
        "observations": observations,
        "actions": actions,
        "rewards": rewards,
        "terminals": np.zeros(size, bool),
        "timeouts": timeouts,
    }
