"""Record a new dataset from the policy that a file holds.

    python benchmarks/regenerate.py --env-id hopper-medium-v2 \\
        --sources hopper_medium-v2.hdf5 --out runs/recorded/hopper_medium-v2.hdf5

D4RL's medium-v2 files hold the policy that recorded them, so the result is a new sample of the same
dataset. A source may also be an .npz file of a policy's weights, as in the DOPE benchmark.
"""

import math
import sys
from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import tyro

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import behavior

from cql_utils import d4rl, envs, robots
from cql_utils.errors import UserError, require

Episode = dict[str, np.ndarray]


@dataclass
class Args:
    env_id: str  # the environment to record in, named as for cql_continuous.py
    sources: tuple[Path, ...]  # files that each hold a policy
    out: Path  # the .hdf5 or .npz file to write
    shares: tuple[float, ...] = ()  # each source's share of the transitions; equal by default
    size: int = 1_000_000  # the number of transitions, which is rounded up to whole episodes
    seed: int = 1  # the seed of the episodes
    navigate: bool = False  # in AntMaze, steer the policy along the shortest path, as D4RL did
    rewarded_goal: tuple[float, float] | None = None  # in AntMaze, always reward this position


def record_episode(env: gym.Env, policy: behavior.Behavior, rng: np.random.Generator) -> Episode:
    """Record one episode of sampled actions, in the environment's own units."""
    assert isinstance(env.action_space, gym.spaces.Box)
    centre = (env.action_space.high + env.action_space.low) / 2
    radius = (env.action_space.high - env.action_space.low) / 2
    return envs.rollout(
        env, lambda obs: centre + radius * policy.act(obs, rng), int(rng.integers(2**31))
    )


def record_maze(
    env: robots.AntMaze, policy: behavior.Behavior, args: Args, rng: np.random.Generator
) -> Episode:
    """Record one trajectory. Like D4RL's, it continues past the goal until the time limit."""
    _, maze = d4rl.MAZES[args.env_id.split("-")[1]]
    navigator = behavior.Navigator(policy, maze.split())
    obs, _ = env.reset(seed=int(rng.integers(2**31)))
    rows = []
    truncated = False
    while not truncated:
        action = navigator.act(obs, env.goal, rng) if args.navigate else policy.act(obs, rng)
        next_obs, reward, terminated, truncated, _ = env.step(action)
        if args.rewarded_goal:  # D4RL relabelled each of its files with one goal
            terminated = math.dist(next_obs[:2], args.rewarded_goal) <= 0.5
            reward = float(terminated)
        rows.append((obs, action, reward, next_obs, terminated, truncated))
        obs = next_obs
    return {key: np.array(column) for key, column in zip(d4rl.KEYS, zip(*rows))}


def record(
    env: gym.Env, policy: behavior.Behavior, size: float, args: Args, rng: np.random.Generator
) -> list[Episode]:
    """Record whole episodes from one policy, until there are `size` transitions."""
    episodes = []
    rows = 0
    while rows < size:
        if isinstance(env, robots.AntMaze):
            episode = record_maze(env, policy, args, rng)
        else:
            episode = record_episode(env, policy, rng)
        episodes.append(episode)
        rows += len(episode["rewards"])
    return episodes


def main(args: Args) -> None:
    """Record each source's share, and save them together with a note of where they came from."""
    args.out = args.out.expanduser()
    require(args.out.suffix in (".hdf5", ".npz"), "--out must end in .hdf5 or .npz.")
    is_hdf5 = args.out.suffix == ".hdf5"
    # Such a file may be one of D4RL's own, which have the same names as their new recordings.
    require(not (is_hdf5 and args.out.exists()), f"{args.out} exists. Choose another --out.")
    shares = np.array(args.shares or [1.0] * len(args.sources))
    require(len(shares) == len(args.sources), "Give one of --shares for each of --sources.")
    require(args.size > 0 and (shares > 0).all(), "--size and --shares must be positive.")
    rng = np.random.default_rng(args.seed)
    episodes = []
    with envs.make_env(args.env_id) as env:
        for source, share in zip(map(Path.expanduser, args.sources), shares / shares.sum()):
            recorded = record(env, behavior.load(source), share * args.size, args, rng)
            mean_return = np.mean([episode["rewards"].sum() for episode in recorded])
            print(
                f"{source.name}: {len(recorded):,} episodes, mean return {mean_return:.1f}",
                flush=True,
            )
            episodes += recorded
    columns: dict = {
        key: np.concatenate([episode[key] for episode in episodes], dtype=np.float32)
        for key in d4rl.KEYS
    }
    args.out.parent.mkdir(parents=True, exist_ok=True)
    label = f"{', '.join(source.name for source in args.sources)}, with seed {args.seed}"
    if is_hdf5:
        with h5py.File(args.out, "x") as file:
            file.update(columns, regenerated_from=label)
    else:
        np.savez(args.out, regenerated_from=label, **columns)


if __name__ == "__main__":
    try:
        main(tyro.cli(Args, description=__doc__))
    except (UserError, OSError) as error:
        sys.exit(f"Error: {error}")
