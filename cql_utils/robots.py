"""Rebuild D4RL's robots on current MuJoCo: the locomotion tasks, AntMaze, Adroit and Kitchen."""

import importlib
import math
import sys
import tempfile
from pathlib import Path
from typing import Any, SupportsFloat, cast

import gymnasium as gym
import mujoco
import numpy as np
from gymnasium.envs.mujoco import MujocoEnv
from gymnasium.spaces import Box

from cql_utils.d4rl import LOCOMOTION, MAZES, TASKS, horizon
from cql_utils.errors import explain, require


def make_robot(env_id: str, **kwargs: Any) -> gym.Env:
    """Create the environment of any D4RL dataset except those of Maze2D."""
    name, variety = env_id.split("-")[:2]
    gym_id = TASKS[name].gym_id
    kwargs["max_episode_steps"] = horizon(env_id)
    if name == "antmaze":
        return AntMaze(variety, **kwargs)
    if name in LOCOMOTION:
        return make_locomotion(gym_id, **kwargs)

    with explain(f"{env_id} needs another package", "Run: pip install gymnasium-robotics"):
        importlib.import_module("gymnasium_robotics")
    oldest = min(known for known in gym.registry if known.startswith(f"{gym_id}-v"))
    if name == "kitchen":
        return make_kitchen(oldest, variety == "mixed", **kwargs)
    return Adroit(name, gym.make(oldest, **kwargs))


def make_locomotion(gym_id: str, **kwargs: Any) -> gym.Env:
    """Create HalfCheetah, Hopper, Walker2d or Ant with D4RL's physics and observations.

    `gym_id` names a v4 environment, because v4 keeps D4RL's rules. Gymnasium's v5 changes the
    reward for staying alive, the friction of one of Walker2d's feet, and Ant's costs.
    """
    # Passing a spec instead of an id avoids Gymnasium's advice to upgrade to v5.
    env = gym.make(gym.spec(gym_id), **kwargs)
    restore_physics(cast(MujocoEnv, env.unwrapped))
    if gym_id == "Ant-v4":  # D4RL's observations end with 84 contact forces, all of them zero.
        space = Box(-np.inf, np.inf, (111,), np.float64)
        return gym.wrappers.TransformObservation(env, lambda obs: np.pad(obs, (0, 84)), space)
    return env


def restore_physics(env: MujocoEnv) -> None:
    """Undo two changes that MuJoCo has made to its physics since D4RL was recorded."""
    # 1. A capsule used to weigh the same as a cylinder that is one radius longer.
    spec = mujoco.MjSpec.from_file(env.fullpath)
    model = spec.compile()
    for geom in spec.geoms:
        if geom.type == mujoco.mjtGeom.mjGEOM_CAPSULE:
            capsule = model.geom(geom.id)
            radius, half_length, _ = capsule.size
            geom.type = mujoco.mjtGeom.mjGEOM_CYLINDER
            geom.size[:2] = radius, half_length + radius / 2
            geom.pos = capsule.pos
            geom.quat = capsule.quat
            # A shape can also be placed in two other ways, which must not override these values.
            geom.fromto[0] = np.nan
            geom.alt.type = mujoco.mjtOrientation.mjORIENTATION_QUAT
    cylinders = spec.compile()
    for field in ["body_mass", "body_inertia", "body_ipos", "body_iquat"]:
        getattr(env.model, field)[:] = getattr(cylinders, field)
    # 2. A contact's margin, the distance at which two shapes start to interact, used to be the
    # larger of the two shapes' margins. It is now their sum.
    env.model.geom_margin[:] /= 2
    mujoco.mj_setConst(env.model, env.data)


class AntMaze(gym.Wrapper):
    """D4RL's AntMaze, built from Gymnasium's ant with D4RL's walls, motors and goal."""

    def __init__(self, maze: str, **kwargs: Any) -> None:
        """Build the maze called `maze`, which is "umaze", "medium" or "large"."""
        spec = mujoco.MjSpec.from_file(
            str(Path(gym.__file__).parent / "envs/mujoco/assets/ant.xml")
        )
        spec.option.timestep = 0.02
        _, rows = MAZES[maze]
        for i, row in enumerate(rows.split()):
            for j, cell in enumerate(row):
                centre = 4.0 * np.array([j - 1, i - 1])
                if cell == "G":
                    self.goal_cell = centre
                if cell == "#":
                    box = mujoco.mjtGeom.mjGEOM_BOX
                    spec.worldbody.add_geom(
                        type=box, pos=[*centre, 1], size=[2, 2, 1], conaffinity=1
                    )
        for geom in spec.geoms:
            geom.solimp[:3] = 0.8, 0.8, 0.01
        for motor in spec.actuators:
            motor.gear[0] = 30
        kwargs["terminate_when_unhealthy"] = False
        kwargs["exclude_current_positions_from_observation"] = False
        kwargs["include_cfrc_ext_in_observation"] = False
        with tempfile.TemporaryDirectory() as folder:
            xml = Path(folder, "maze.xml")
            xml.write_text(spec.to_xml())
            super().__init__(gym.make("Ant-v5", xml_file=str(xml), **kwargs))
            restore_physics(cast(MujocoEnv, self.unwrapped))

    def reset(self, **kwargs: Any) -> tuple[np.ndarray, dict]:
        """Start an episode near the origin, and sample the goal's position."""
        obs, info = self.env.reset(**kwargs)
        # The reset adds noise to the orientation quaternion, which must have a length of 1.
        obs[3:7] /= np.linalg.norm(obs[3:7])
        self.goal = self.goal_cell + self.np_random.uniform(0, 1, 2)
        self.goal += self.np_random.uniform(0, 0.5, 2)
        return obs, info

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        """Take a step. Reaching the goal gives a reward of 1 and terminates the episode."""
        obs, _, _, truncated, info = self.env.step(action)
        arrived = math.dist(obs[:2], self.goal) <= 0.5
        return obs, float(arrived), arrived, truncated, info


class Adroit(gym.Wrapper):
    """An Adroit hand task from gymnasium-robotics, with D4RL's reward and termination rule."""

    def __init__(self, name: str, env: gym.Env) -> None:
        """Wrap the task called `name`, and find out whether its reward needs correcting."""
        super().__init__(env)
        self.name = name
        # Some releases of gymnasium-robotics reward the palm's distance from the object, which D4RL
        # penalises. Moving the palm far away for one step reveals the sign.
        hand = cast(MujocoEnv, env.unwrapped)
        palm = hand.model.site("S_grasp")
        home = palm.pos.copy()
        palm.pos += 1e4
        _, reward, *_ = hand.step(np.zeros(hand.model.nu))
        palm.pos = home
        self.wrong_sign = reward > 100

    def step(self, action: np.ndarray) -> tuple[np.ndarray, SupportsFloat, bool, bool, dict]:
        """Take a step, correct the reward if necessary, and terminate if the pen is dropped."""
        obs, reward, terminated, truncated, info = self.env.step(action)
        if self.wrong_sign:
            reach = {"door": obs[35:38], "hammer": obs[33:36] - obs[36:39], "relocate": obs[30:33]}
            reward = float(reward) - 0.2 * math.hypot(*reach[self.name])
        dropped = self.name == "pen" and bool(obs[26] < 0.075)
        return obs, reward, terminated or dropped, truncated, info


def make_kitchen(gym_id: str, mixed: bool, **kwargs: Any) -> gym.Env:
    """Create Franka Kitchen with D4RL's four subtasks, observation noise and observations.

    If `mixed` is true, the last subtask is the bottom burner instead of the slide cabinet, as in
    kitchen-mixed-v0.
    """
    version = mujoco.__version__
    loads = tuple(map(int, version.split(".")[:2])) < (3, 12)
    require(loads, f"Kitchen does not load on mujoco {version}. Run: pip install 'mujoco<3.12'")
    tasks = ["microwave", "kettle", "light switch", "bottom burner" if mixed else "slide cabinet"]
    kwargs = {"robot_noise_ratio": 0.1, "object_noise_ratio": 0.1} | kwargs
    env = gym.make(gym_id, tasks_to_complete=tasks, disable_env_checker=True, **kwargs)
    kitchen = sys.modules[type(env.unwrapped).__module__]
    goal = np.zeros(30)
    for task in tasks:
        goal[kitchen.OBS_ELEMENT_INDICES[task]] = kitchen.OBS_ELEMENT_GOALS[task]

    def as_in_d4rl(obs: dict[str, np.ndarray]) -> np.ndarray:
        """Convert an observation to D4RL's 60 values: the robot, the objects and the goal."""
        robot = obs["observation"][:9]  # D4RL keeps the positions, but not the velocities.
        objects = obs["observation"][18:39]
        return np.concatenate([robot, objects, goal])

    space = Box(-np.inf, np.inf, (60,), np.float64)
    return gym.wrappers.TransformObservation(env, as_in_d4rl, space)
