"""Create the environments for continuous control.

D4RL's environments are rebuilt here on current versions of MuJoCo and Gymnasium. Other Gymnasium
environments, and those of Minari datasets, are also supported.
"""

import difflib
import math
import re
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, SupportsFloat, cast

from cql_utils import _triton_first  # noqa: F401  (it must come before mujoco)

# isort: split
import gymnasium as gym
import mujoco
import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike
from tqdm import tqdm

from cql_utils.d4rl import (
    _DEMO_TASKS,
    D4RL_PATHS,
    KEYS,
    LOCOMOTION,
    MAZES,
    TASKS,
    Columns,
    _is_maze2d,
    task_name,
)
from cql_utils.errors import UserError, explain, optional, require, warn
from cql_utils.maze2d import Maze2D
from cql_utils.minari_data import minari_dataset, minari_env
from cql_utils.runs import run_name

if TYPE_CHECKING:
    from gymnasium.envs.mujoco import MujocoEnv

# mujoco 4 gives this warning for Gymnasium's own HalfCheetah model, which a user cannot change.
_MASS_NOTICE = "compiler attribute 'settotalmass' is deprecated"


def make_env(env_id: str, **kwargs: Any) -> gym.Env:
    """Create the environment for a D4RL, Minari or Gymnasium id.

    Its observations and actions have the same layout and units as the dataset's. Box, Dict and
    Tuple observations are flattened, and an environment without a time limit is given one of 1,000
    steps. `kwargs` are passed to `gymnasium.make`.
    """
    # MuJoCo's default warning handler would leave a log file in the current folder.
    mujoco.set_mju_user_warning(_show_mujoco_warning)
    warnings.filterwarnings("ignore", _MASS_NOTICE)
    if task_name(env_id):
        return make_d4rl_env(env_id, **kwargs)
    dataset = minari_dataset(env_id)
    if dataset is None and env_id not in gym.registry and ":" not in env_id:
        known = [*D4RL_PATHS, *_DEMO_TASKS, "none", *gym.registry]
        remedy = (
            "It is not supported. See docs/datasets.md for the ids, or give your own environment "
            "as my_module:MyEnv-v0."
        )
        if nearest := _near_miss(env_id, known):
            remedy = f"Did you mean {nearest}?"
        raise UserError(f"Unknown --env-id {env_id}. {remedy}")
    remedy = "Check --env-id, and install any packages that the environment needs."
    with explain(f"Could not make the environment of {env_id}", remedy):
        env = gym.make(env_id, **kwargs) if dataset is None else minari_env(dataset, **kwargs)
    if isinstance(env.observation_space, gym.spaces.Dict | gym.spaces.Tuple | Box):
        env = gym.wrappers.FlattenObservation(env)
    if env.spec and env.spec.max_episode_steps:
        return env
    return _DefaultTimeLimit(env, 1000)


def _near_miss(env_id: str, known: list[str]) -> str | None:
    """Return the known id that differs from `env_id` only in version or spelling, or None.

    An id with a different or extra word names another task, so it is never suggested.
    """

    def words(name: str) -> list[str]:
        """Split an id into words, leaving out its version suffix."""
        return re.split(r"[-_]", re.sub(r"[-_]v\d+$", "", name))

    def is_spelled_alike(name: str) -> bool:
        """Return whether `name` has the same words as `env_id`, apart from small misspellings."""
        if len(words(name)) != len(words(env_id)):
            return "".join(words(name)).lower() == "".join(words(env_id)).lower()
        pairs = zip(words(name), words(env_id))
        return all(difflib.SequenceMatcher(None, *pair).ratio() >= 0.75 for pair in pairs)

    candidates = list(filter(is_spelled_alike, known))
    return next(iter(difflib.get_close_matches(env_id, candidates, n=1, cutoff=0)), None)


class _DefaultTimeLimit(gym.wrappers.TimeLimit):
    """A time limit for an environment that has none, and so might never end an episode."""

    has_warned = False
    _elapsed_steps: Any

    def step(self, action: np.ndarray) -> tuple[Any, SupportsFloat, bool, bool, dict]:
        """Take a step, and warn the first time that this limit alone ends an episode."""
        obs, reward, terminated, truncated, info = self.env.step(action)
        self._elapsed_steps += 1
        is_cut = self._elapsed_steps >= self._max_episode_steps and not (terminated or truncated)
        if is_cut and not self.has_warned:
            self.has_warned = True
            warn(
                f"an episode was truncated after {self._max_episode_steps:,} steps, because the "
                "environment has no time limit. Its return counts only those steps. To choose the "
                "limit yourself, pass max_episode_steps to gymnasium.register."
            )
        return obs, reward, terminated, truncated or is_cut, info


def _has_default_limit(env: gym.Env | None) -> bool:
    """Return whether `make_env` added the time limit, because the environment had none."""
    while isinstance(env, gym.Wrapper) and not isinstance(env, _DefaultTimeLimit):
        env = env.env
    return isinstance(env, _DefaultTimeLimit)


def _show_mujoco_warning(message: str) -> None:
    """Print one of MuJoCo's warnings without breaking a progress bar."""
    if not message.startswith(_MASS_NOTICE):
        tqdm.write(message)


def make_eval_env(
    env_id: str, capture_video: bool, run_dir: Path, eval_episodes: int
) -> gym.Env | None:
    """Create the environment in which the policy is evaluated, and check that it works.

    The result is None if there is no simulator: either `env_id` is "none", or it names a Minari
    dataset whose environment cannot be used. With `capture_video`, the first episode of each
    evaluation is recorded.
    """
    return _make_eval_env(make_env, env_id, capture_video, run_dir, eval_episodes)


def _make_eval_env(
    make: Callable, env_id: str, capture_video: bool, run_dir: Path, eval_episodes: int
) -> gym.Env | None:
    """Do the work of `make_eval_env`, with `make` as the function that creates an environment."""
    is_minari = minari_dataset(env_id) is not None
    if env_id == "none":
        require(
            not capture_video,
            "--capture-video needs an environment, but --env-id is none. Remove --capture-video.",
        )
        return None
    options = {"render_mode": "rgb_array"} if capture_video else {}
    try:
        env = make(env_id, **options)
        if not env.has_wrapper_attr("_max_episode_steps"):  # A user's `make` may give it none.
            env = _DefaultTimeLimit(env, 1000)
        check_env(env, env_id)
    except UserError as error:
        if not is_minari:
            raise
        warn(f"{str(error).splitlines()[0]} Training will continue without a simulator.")
        return None
    if not capture_video:
        return env
    optional("moviepy", "moviepy")
    with explain(
        "--capture-video cannot render", "If this machine has no screen, set MUJOCO_GL=egl."
    ):
        env.render()
    return gym.wrappers.RecordVideo(
        env,
        video_folder=f"videos/{run_name(run_dir)}",
        episode_trigger=lambda episode: episode % eval_episodes == 0,
        name_prefix=str(int(time.time())),
    )


def check_env(env: gym.Env, env_id: str) -> None:
    """Raise a UserError if the environment would fail in the first evaluation.

    It must have Box observations and bounded Box actions, and one step must give a single number as
    its reward.
    """
    actions = env.action_space
    if not isinstance(actions, Box) or not isinstance(env.observation_space, Box):
        remedy = "For discrete actions, see the recipe in docs/tutorial.md."
        raise UserError(f"{env_id} needs Box observations and bounded Box actions. {remedy}")
    # Bounds this large are effectively infinite.
    if np.abs([actions.low, actions.high]).max() >= 1e9:
        bounds = describe_range(actions.low.ravel(), actions.high.ravel())
        remedy = "Give it realistic bounds, or take them from the dataset with --env-id none."
        raise UserError(f"{env_id} needs bounded Box actions, but has {bounds}. {remedy}")
    with explain(
        f"Could not step {env_id}",
        "Fix the environment, or train without it by using --env-id none.",
    ):
        env.reset(seed=0)
        _, reward, *_ = env.step((actions.low + actions.high) / 2)
    _as_number(reward)


def _as_number(reward: Any) -> float:
    """Convert a reward to a float, even if it is an array or tensor with one element."""
    try:
        return float(reward.item() if hasattr(reward, "item") else np.asarray(reward).item())
    except (TypeError, ValueError, RuntimeError):
        problem = f"The environment's reward must be one number, not {reward!r}"
        raise UserError(f"{problem}. Make step() return a single number.") from None


def rollout(env: gym.Env, act: Callable[[np.ndarray], np.ndarray], seed: int) -> Columns:
    """Run one episode with the policy `act`, and return it as arrays in D4RL's layout."""
    obs, _ = env.reset(seed=seed)
    rows = []
    terminated = truncated = False
    while not (terminated or truncated):
        action = act(obs)
        next_obs, reward, terminated, truncated, _ = env.step(action)
        rows.append((obs, action, _as_number(reward), next_obs, bool(terminated), bool(truncated)))
        obs = next_obs
    return {key: np.array(column) for key, column in zip(KEYS, zip(*rows))}


def time_limit(env: gym.Env | None) -> int:
    """Return the maximum length of an episode, or a huge number if there is no environment."""
    return 2**62 if env is None else env.get_wrapper_attr("_max_episode_steps")


def describe_range(low: ArrayLike, high: ArrayLike) -> str:
    """Format bounds as an interval for each dimension, such as "[0, 1] x [-2, 2]".

    With more than six dimensions, the result is one interval that contains them all.
    """
    intervals = np.column_stack([low, high])
    if len(intervals) > 6:
        intervals = np.array([[intervals.min(), intervals.max()]])
    return " x ".join(f"[{start:.4g}, {stop:.4g}]" for start, stop in intervals)


# --- D4RL's environments ---


def make_d4rl_env(env_id: str, **kwargs: Any) -> gym.Env:
    """Create the environment of a D4RL dataset, rebuilt on Gymnasium."""
    if _is_maze2d(env_id):
        name = task_name(env_id)
        maze = Maze2D(name.removeprefix("maze2d-"), **kwargs)
        return gym.wrappers.TimeLimit(maze, TASKS[name].horizon)
    name, variety = env_id.split("-")[:2]
    task = TASKS[name]
    kwargs["max_episode_steps"] = 700 if variety == "umaze" else task.horizon
    if name == "antmaze":
        return AntMaze(variety, **kwargs)
    if name in LOCOMOTION:
        return make_locomotion(task.gym_id, **kwargs)
    optional("gymnasium_robotics", "gymnasium-robotics")
    oldest = min(known for known in gym.registry if known.startswith(f"{task.gym_id}-v"))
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
    restore_physics(cast("MujocoEnv", env.unwrapped))
    if gym_id == "Ant-v4":  # D4RL's observations end with 84 contact forces, all of them zero.
        space = Box(-np.inf, np.inf, (111,), np.float64)
        return gym.wrappers.TransformObservation(env, lambda obs: np.pad(obs, (0, 84)), space)
    return env


def restore_physics(env: "MujocoEnv") -> None:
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
            restore_physics(cast("MujocoEnv", self.unwrapped))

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
        hand = cast("MujocoEnv", env.unwrapped)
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
