"""Record one robot's datasets from our own SAC run, following D4RL's recipe.

    python benchmarks/remake.py --robot hopper

SAC learns online, and its policies then record the data. If it is stopped, repeat the command.
Scores on these datasets are not D4RL scores.
"""

import copy
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import gymnasium as gym
import numpy as np
import torch
import tyro

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from cql_continuous import CQL, Actor, Batch, Config, keep_freed_memory, train_steps
from cql_utils.d4rl import KEYS, Arrays, normalized_score
from cql_utils.envs import make_env, rollout
from cql_utils.errors import UserError, require

SAC = Config(
    cql_alpha=0, hidden_size=128, critic_layers=2, batch_size=128, q_lr=1e-3, policy_lr=1e-3
)
MEDIUM_SCORES = {"hopper": 44, "walker2d": 62, "halfcheetah": 40}
HOLD = 5  # SAC must average the medium score over this many evaluations, since one may be lucky


@dataclass
class Args:
    robot: Literal["hopper", "walker2d", "halfcheetah"]
    out: Path = Path("runs/remade")  # the folder for ROBOT-medium.npz and the other datasets
    steps: int = 200_000  # SAC's steps; it takes up to twice as many to reach the medium score
    warm_up: int = 5_000  # the untrained policy plays this many steps before learning starts
    eval_frequency: int = 5_000  # evaluate and save a checkpoint after this many steps
    medium_score: float | None = None  # the medium policy's score; by default, that of D4RL's
    size: int = 100_000  # transitions to record from each of the random, medium and expert policies
    seed: int = 1  # the seed of the networks and of the episodes


def join(parts: list[Arrays]) -> Arrays:
    """Join episodes or datasets end to end."""
    return {key: np.concatenate([part[key] for part in parts], dtype=np.float32) for key in KEYS}


@torch.no_grad()
def play(env: gym.Env, actor: Actor) -> Arrays:
    """Play one episode with sampled actions."""

    def act(obs: np.ndarray) -> np.ndarray:
        pi = actor(torch.from_numpy(obs).float())
        return torch.normal(pi.mean, pi.log_std.exp()).tanh()[0].numpy()

    return rollout(env, act, seed=int(torch.randint(2**31, ())))


def score(data: Arrays, robot: str) -> float:
    """Compute the normalised score of the episodes' mean return."""
    episodes = np.logical_or(data["terminals"], data["timeouts"]).sum()
    return float(normalized_score(f"{robot}-medium-v2", data["rewards"].sum() / episodes))


def train_online(env: gym.Env, agent: CQL, args: Args, wanted: float) -> dict[str, Any]:
    """Train SAC, with one gradient step for each step played. Return its buffer and policies."""
    path = args.out / f"{args.robot}-sac.pt"
    recipe = [args.seed, args.warm_up, args.eval_frequency]
    untrained = {"step": 0, "score": -np.inf, "actor": copy.deepcopy(agent.actor.state_dict())}
    run: dict[str, Any] = {"recipe": recipe, "buffer": {}, "policies": [untrained]}
    if path.exists():
        run = torch.load(path, weights_only=True)
        require(run["recipe"] == recipe, f"{path} began with other settings. Use another --out.")
        agent.load_state_dict(run["agent"])
        agent.optimizer.load_state_dict(run["optimizer"])
        torch.set_rng_state(run["rng"])

    buffer = run["buffer"]
    policies = run["policies"]
    while policies[-1]["step"] < (1 if first_hold(policies, wanted) else 2) * args.steps:
        episode = join([play(env, agent.actor)])
        for key in KEYS:
            rows = torch.from_numpy(episode[key])
            buffer[key] = torch.cat([buffer.get(key, rows[:0]), rows])
        step = len(buffer["rewards"])
        if step > args.warm_up:
            data = Batch(*(buffer[key] for key in KEYS if key != "timeouts"))
            for _ in train_steps(agent, data, len(episode["rewards"])):
                pass

        if step // args.eval_frequency > policies[-1]["step"] // args.eval_frequency:
            result = score(join([play(env, agent.actor) for _ in range(5)]), args.robot)
            print(f"Step {step:,}: score {result:.1f}", flush=True)
            weights = copy.deepcopy(agent.actor.state_dict())
            policies.append({"step": step, "score": result, "actor": weights})
            run["agent"] = agent.state_dict()
            run["optimizer"] = agent.optimizer.state_dict()
            run["rng"] = torch.get_rng_state()
            partial = path.with_suffix(".partial")
            torch.save(run, partial)
            partial.replace(path)
    return run


def first_hold(policies: list[dict[str, Any]], wanted: float) -> list[dict[str, Any]]:
    """Find the first HOLD evaluations in a row whose mean reaches `wanted`, or else return []."""
    for stop in range(HOLD, len(policies) + 1):
        recent = policies[stop - HOLD : stop]
        if np.mean([each["score"] for each in recent]) >= wanted:
            return recent
    return []


def choose_medium(policies: list[dict[str, Any]], wanted: float) -> tuple[dict[str, Any], int]:
    """Return the policy nearest to `wanted` when SAC first holds it, and the steps until then."""
    held = first_hold(policies, wanted)
    require(held, f"SAC never held a score of {wanted:g}. Raise --steps.")
    return min(held, key=lambda each: abs(each["score"] - wanted)), held[-1]["step"]


def record(env: gym.Env, actor: Actor, policy: dict[str, Any], size: int) -> Arrays:
    """Record whole episodes from a past policy of SAC, until there are `size` transitions."""
    actor.load_state_dict(policy["actor"])
    episodes = []
    rows = 0
    while rows < size:
        episodes.append(play(env, actor))
        rows += len(episodes[-1]["rewards"])
    return join(episodes)


def main(args: Args) -> None:
    """Train SAC, choose its three policies, and save the six datasets."""
    args.out = args.out.expanduser()
    args.out.mkdir(parents=True, exist_ok=True)
    require(min(args.steps, args.eval_frequency, args.size) > 0, "Sizes must be positive.")
    torch.set_num_threads(1)
    torch.manual_seed(args.seed)
    with make_env(f"{args.robot}-medium-v2") as env:
        obs_dim = gym.spaces.flatdim(env.observation_space)
        agent = CQL(obs_dim, gym.spaces.flatdim(env.action_space), SAC)
        wanted = MEDIUM_SCORES[args.robot] if args.medium_score is None else args.medium_score
        run = train_online(env, agent, args, wanted)

        medium, medium_step = choose_medium(run["policies"], wanted)
        chosen = {
            "random": run["policies"][0],
            "expert": max(run["policies"], key=lambda each: each["score"]),
            "medium": medium,
        }
        family: dict[str, Any] = {
            name: record(env, agent.actor, chosen[name], args.size) for name in chosen
        }

    family["medium-replay"] = {key: run["buffer"][key][:medium_step].numpy() for key in KEYS}
    family["medium-expert"] = join([family["medium"], family["expert"]])
    family["random-expert"] = join([family["random"], family["expert"]])
    for name, data in family.items():
        np.savez(args.out / f"{args.robot}-{name}.npz", **data)
        print(f"{name}: {len(data['rewards']):,} rows, score {score(data, args.robot):.1f}")


if __name__ == "__main__":
    keep_freed_memory()
    try:
        main(tyro.cli(Args, description=__doc__))
    except (UserError, OSError) as error:
        sys.exit(f"Error: {error}")
