"""Show that CQL can combine the good parts of episodes, when no whole episode is good.

    python examples/slalom.py

A skier moves down a slope at a constant speed, and steers sideways. There are four gates, which
lie on the right and on the left in turn, and each pays 1. One logged skier always swings out to
the left, and the other always to the right, so no episode passes more than two gates.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import torch
import tyro
from torch import Tensor

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from cql_continuous import CQL, Batch, Config, predicted_value, train_steps

GATES = [1.0, -1.0, 1.0, -1.0]  # the sideways position of each gate
GATE_WIDTH = 0.6
TURN = 4  # the steps from one gate to the next
LENGTH = TURN * len(GATES)
REWARD_SCALE = 10  # training multiplies every reward by this

Skier = Callable[[Tensor], Tensor]  # maps observations [episodes, 2] to actions [episodes, 1]


@dataclass
class Args:
    seeds: tuple[int, ...] = (1, 2, 3)  # each has its own dataset and initial weights
    steps: int = 2_000  # the number of gradient steps for each method
    only: str = ""  # run just the methods whose names contain this, such as CQL


def observe(step: int, position: Tensor) -> Tensor:
    """Return the progress down the slope and the sideways position, as [episodes, 2]."""
    progress = torch.full_like(position, 4 * step / LENGTH - 2)
    return torch.stack([progress, position], dim=1)


def ski(skier: Skier, episodes: int) -> Batch:
    """Play several episodes at once. Each column of the result is shaped [episodes, steps, ...]."""
    position = 0.1 * torch.randn(episodes)
    steps = []
    for step in range(LENGTH):
        obs = observe(step, position)
        actions = skier(obs).clamp(-1, 1)
        position = position + actions[:, 0] + 0.03 * torch.randn(episodes)
        rewards = torch.zeros(episodes)
        if (step + 1) % TURN == TURN // 2:
            rewards += (position - GATES[step // TURN]).abs() < GATE_WIDTH / 2
        terminals = torch.full((episodes,), float(step + 1 == LENGTH))
        steps.append((obs, actions, rewards, observe(step + 1, position), terminals))
    return Batch(*(torch.stack(column, dim=1) for column in zip(*steps)))


def record(episodes: int = 200) -> Batch:
    """Record skiers who swing out to one side and return to the middle, four times over."""
    side = 2.0 * (torch.arange(episodes) % 2) - 1

    def skier(obs: Tensor) -> Tensor:
        step = round((obs[0, 0].item() + 2) * LENGTH / 4)
        distance_out = [0.5, 1.0, 0.5, 0.0][step % TURN]
        steering = side * distance_out - obs[:, 1] + 0.1 * torch.randn(episodes)
        return steering[:, None]

    return ski(skier, episodes)


def best_episodes(log: Batch, fraction: float) -> Batch:
    """Keep the given fraction of the episodes, those with the highest returns."""
    order = log.rewards.sum(dim=1).argsort(descending=True, stable=True)
    kept = order[: round(fraction * len(order))]
    return Batch(*(column[kept] for column in log))


def train(log: Batch, config: Config, steps: int) -> CQL:
    """Train an agent on the transitions of all the episodes in `log`."""
    data = Batch(*(column.flatten(0, 1) for column in log))
    data = data._replace(rewards=REWARD_SCALE * data.rewards)
    agent = CQL(obs_dim=2, act_dim=1, args=config)
    for _ in train_steps(agent, data, steps):
        pass
    return agent


def methods(steps: int) -> dict[str, tuple[Config, float]]:
    """Return each method's settings, and the fraction of the episodes that it trains on."""
    cql = Config(
        cql_alpha=1.0,
        cql_lagrange=False,
        cql_num_actions=3,
        hidden_size=64,
        critic_layers=2,
        batch_size=64,
        q_lr=3e-3,
        policy_lr=1e-3,
        tau=0.05,
        gamma=0.9,
    )
    sac = replace(cql, cql_alpha=0.0)
    cloning = replace(sac, bc_steps=steps)
    return {
        "BC": (cloning, 1.0),
        "BC on the best 10%": (cloning, 0.1),
        "Offline SAC": (sac, 1.0),
        "Offline SAC with layer norm": (replace(sac, layer_norm=True), 1.0),
        "CQL": (cql, 1.0),
    }


def train_and_ski(method: str, seed: int, steps: int) -> tuple[CQL, Batch]:
    """Record a dataset, train one of the `methods` on it, and play 100 episodes with the agent."""
    config, fraction = methods(steps)[method]
    torch.manual_seed(seed)
    agent = train(best_episodes(record(), fraction), config, steps)
    return agent, ski(agent.act, episodes=100)


def describe_values(agent: CQL, episodes: Batch) -> str:
    """Compare Q at the start with the discounted return that the episodes then earned."""
    predicted = predicted_value(agent, agent.actor, episodes.obs[:, 0])
    discounts = agent.args.gamma ** torch.arange(LENGTH)
    actual = REWARD_SCALE * (episodes.rewards @ discounts).mean().item()
    return f"predicted value {predicted:.3g}, actual {actual:.3g}"


def main(args: Args) -> dict[str, list[float]]:
    """Print, and return, how many gates each method passes on average with each seed."""
    gates: dict[str, list[float]] = {}
    for name in methods(args.steps):
        if args.only not in name:
            continue
        for seed in args.seeds:
            agent, episodes = train_and_ski(name, seed, args.steps)
            passed = episodes.rewards.sum(dim=1).mean().item()
            gates.setdefault(name, []).append(passed)
            values = "" if agent.args.bc_steps else f"; {describe_values(agent, episodes)}"
            print(f"{name}, seed {seed}: {passed:.1f} gates{values}", flush=True)
    return gates


if __name__ == "__main__":
    torch.set_num_threads(1)
    main(tyro.cli(Args, description=__doc__))
