# /// script
# requires-python = ">=3.11"
# dependencies = [
#     "gymnasium[mujoco]>=1.2,<2", "h5py>=3.11,<4", "mujoco>=3.5,<3.12", "numpy>=2,<3", "pooch>=1.8,<2",
#     "tensorboard>=2.18,<3", "torch>=2.13,<3", "tqdm>=4.66,<5", "tyro>=1,<2",
# ]
# ///
"""Conservative Q-Learning (Kumar et al. 2020, arXiv:2006.04779) for continuous actions, on top of SAC.

Each critic minimises Equation 4, while dual ascent on alpha holds the gap under a threshold (Appendix F):

    alpha * gap + 1/2 (Q(s, a) - target)^2,    gap = log sum_b exp Q(s, b) - Q(s, a),    (s, a) from the dataset

The target is r + gamma * min Q'(s', a'), with a' from the actor. The actor maximises min Q plus its entropy, as in SAC.
Unlike the paper's, our alpha has a floor, and it stays there for as long as the gap is under the threshold.

Above the divider: settings, networks, `cql_penalty` and the update, which are the whole algorithm.
Below it: tasks, environments, data, evaluation and `main`. Start with `--env-id hopper-demo`.
"""

import copy
import ctypes
import difflib
import importlib.metadata
import json
import math
import os
import platform
import re
import signal
import sys
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import asdict, dataclass
from itertools import pairwise, product
from pathlib import Path
from typing import Any, Literal, NamedTuple

import gymnasium as gym
import h5py
import mujoco
import numpy as np
import pooch
import torch
import torch.nn.functional as F
import tyro
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm


@dataclass(init=False)
class Args:
    """Train CQL on a fixed dataset. The defaults shown include the preset of the given --env-id."""

    env_id: str = "hopper-medium-v2"  # a D4RL id, a Minari id, hopper-demo, or a Gymnasium id with --dataset
    dataset: str | None = None  # your own .hdf5 or .npz file in D4RL's layout
    exp_name: str = "cql_continuous"  # part of the run folder's default name
    run_dir: str | None = None  # where the outputs go; a folder with a checkpoint is continued
    seed: int = 1  # seeds the networks, the batches and the evaluation
    cuda: bool = True  # use a GPU when there is one
    torch_deterministic: bool = True  # sets torch.backends.cudnn.deterministic
    compile: bool = False  # compile the loss, with CUDA graphs on a GPU
    bf16: bool = False  # run the critics' hidden layers in bfloat16; slow without hardware for it
    track: bool = False  # log to Weights & Biases
    wandb_project_name: str = "cql"  # the project for --track
    wandb_entity: str | None = None  # the team for --track
    capture_video: bool = False  # film the first episode of each evaluation into videos/
    total_timesteps: int = 1_000_000  # gradient steps
    eval_frequency: int = 5_000  # gradient steps between evaluations, each with a checkpoint
    eval_episodes: int = 10  # episodes in an evaluation

    batch_size: int = 256  # transitions in a gradient step
    gamma: float = 0.99  # the discount
    tau: float = 0.005  # the Polyak rate of the target critics
    q_lr: float = 3e-4  # the learning rate of the critics and of CQL's alpha
    policy_lr: float = 3e-5  # the learning rate of the actor and of its entropy weight
    hidden_size: int = 256  # units in each hidden layer
    critic_layers: int = 3  # hidden layers in each critic
    num_critics: int = 2  # critics, of which the backup and the actor use the lowest
    max_backup: bool = False  # back up the best of --cql-num-actions next actions, not a single one
    bc_steps: int = 0  # the actor clones the data for this many steps first
    normalize_states: bool = True  # standardise observations by the dataset's mean and deviation
    reward_scale: float = 1.0  # train on reward_scale * reward + reward_shift
    reward_shift: float = 0.0  # see --reward-scale

    cql_variant: Literal["h", "rho", "var"] = "h"  # the form of the penalty (Appendix A)
    cql_alpha: float = 5.0  # the penalty's weight; Lagrange starts here and may fall to its floor; 0 is offline SAC
    cql_lagrange: bool = True  # raise alpha while the gap is above the threshold, and lower it otherwise
    cql_threshold: float = 10.0  # the gap that Lagrange allows (the paper's tau)
    cql_alpha_min: float = 5.0  # Lagrange's floor for alpha; unless given, it follows a lower --cql-alpha
    cql_num_actions: int = 10  # actions sampled from each proposal distribution
    cql_next_actions: bool = True  # CQL(H) also proposes the policy's actions at the next state
    cql_gap_min: float | None = None  # clip each transition's gap from below
    cql_pointwise: bool = False  # Equation 1: do not push the data's Q-values up
    cql_resample: bool = False  # a cheaper, unbiased gradient through one sampled action for each state
    paper: bool = False  # default to the paper's settings wherever ours depart from them

    def __init__(self, **given: Any) -> None:
        """Defaults come in layers: the fields above, the task's preset, a saved run's settings, then `given`."""
        if unknown := given.keys() - Args.__annotations__.keys():
            raise TypeError(f"Args has no setting named {', '.join(unknown)}")
        given |= {name: str(value) for name, value in given.items() if isinstance(value, Path)}
        given = load_checkpoint(given.get("run_dir")).get("args", {}) | given
        vars(self).update(preset(given) | given)


class Batch(NamedTuple):
    obs: Tensor  # [batch, obs_dim]
    actions: Tensor  # [batch, act_dim], scaled to [-1, 1]
    rewards: Tensor  # [batch]
    next_obs: Tensor  # [batch, obs_dim]
    terminals: Tensor  # [batch], 1 where the task ended; a time limit is not an end


class Critics(nn.Module):
    """An ensemble of Q-networks with stacked weights, so that each layer is one batched matrix product."""

    def __init__(self, obs_dim: int, act_dim: int, args: Args) -> None:
        super().__init__()
        self.dtype = torch.bfloat16 if args.bf16 else torch.float32
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for fan_in, fan_out in pairwise([obs_dim + act_dim, *[args.hidden_size] * args.critic_layers, 1]):
            bound = fan_in**-0.5  # as nn.Linear
            self.weights.append(torch.empty(args.num_critics, fan_out, fan_in).uniform_(-bound, bound))
            self.biases.append(torch.empty(args.num_critics, fan_out, 1).uniform_(-bound, bound))

    def forward(self, obs: Tensor, actions: Tensor, frozen: bool = False) -> Tensor:
        """Score n actions [(critics,) batch, n, act_dim] at each state. `frozen` weights get no gradient."""
        layers = [(w.detach(), b.detach()) if frozen else (w, b) for w, b in zip(self.weights, self.biases)]
        x = torch.cat([obs[:, None].expand(*actions.shape[:-1], -1), actions], -1)
        x = x.flatten(-3, -2).expand(len(self.weights[0]), -1, -1).mT  # [critics, obs_dim + act_dim, batch * n]
        for weight, bias in layers[:-1]:
            x = torch.baddbmm(bias.to(self.dtype), weight.to(self.dtype), x.to(self.dtype)).relu_()
        weight, bias = layers[-1]  # in float32 always: bfloat16 rounds a Q-value of 300 to the nearest 2
        return torch.baddbmm(bias, weight, x.float()).view(len(x), len(obs), -1)  # [critics, batch, n]


class TanhNormal(NamedTuple):
    """The policy's distribution at a batch of states: a Gaussian squashed into [-1, 1]."""

    mean: Tensor  # [batch, 1, act_dim]
    log_std: Tensor

    def sample(self, n: int) -> tuple[Tensor, Tensor]:
        unsquashed = self.mean + self.log_std.exp() * torch.randn_like(self.mean.expand(-1, n, -1))
        return unsquashed.tanh(), self.log_prob(unsquashed)  # [batch, n, act_dim], [batch, n]

    def log_prob(self, unsquashed: Tensor) -> Tensor:
        normal = -0.5 * ((unsquashed - self.mean) / self.log_std.exp()) ** 2 - self.log_std - math.log(2 * math.pi) / 2
        log_slope = 2 * (math.log(2) - unsquashed - F.softplus(-2 * unsquashed))  # log(1 - tanh^2), but finite
        return (normal - log_slope).sum(-1)


class Actor(nn.Module):
    def __init__(self, obs_dim: int, act_dim: int, args: Args) -> None:
        super().__init__()
        sizes = [obs_dim, *[args.hidden_size] * 3]
        self.trunk = nn.Sequential(*(layer for io in pairwise(sizes) for layer in (nn.Linear(*io), nn.ReLU())))
        self.head = nn.Linear(args.hidden_size, 2 * act_dim)

    def forward(self, obs: Tensor) -> TanhNormal:
        mean, log_std = self.head(self.trunk(obs))[:, None].chunk(2, -1)  # [batch, 1, act_dim] each
        return TanhNormal(mean, log_std.clamp(-5, 2))


def cql_penalty(q_sampled: Tensor, log_density: Tensor, q_data: Tensor, variant: str = "h") -> Tensor:
    """The gap at each state: a soft maximum of Q over actions, minus Q at the dataset's action.

    q_sampled [..., n] scores n actions that were drawn with log_density [..., n]; q_data is [...].
    """
    if variant == "h":  # Equation 4, with the sum over all actions estimated by importance sampling (Appendix F)
        soft_max = (q_sampled - log_density).logsumexp(-1) - math.log(q_sampled.shape[-1])
    elif variant == "rho":  # Equation 3, whose best mu reweights the policy's actions by exp Q
        soft_max = (q_sampled.detach().softmax(-1) * q_sampled).sum(-1)
    else:  # CQL(var) of Appendix A, over uniform actions
        soft_max = q_sampled.mean(-1) + q_sampled.std(-1)
    return soft_max - q_data


class CQL(nn.Module):
    ALPHA_MAX = 1e6

    def __init__(self, obs_dim: int, act_dim: int, args: Args, device: torch.device) -> None:
        super().__init__()
        self.args, self.device = args, device
        self.actor = Actor(obs_dim, act_dim, args)
        self.critics = Critics(obs_dim, act_dim, args)
        self.targets = copy.deepcopy(self.critics).requires_grad_(False)
        self.log_entropy_weight = nn.Parameter(torch.zeros(()))
        self.log_alpha = nn.Parameter(torch.tensor(float(args.cql_alpha)).log())
        self.to(device)
        critic_group = {"params": [*self.critics.parameters(), self.log_alpha], "lr": args.q_lr}
        actor_group = {"params": [*self.actor.parameters(), self.log_entropy_weight], "lr": args.policy_lr}
        self.optimizer = torch.optim.Adam([critic_group, actor_group], fused=device.type != "meta")  # tests use meta
        if args.compile:
            self.compile(fullgraph=True, mode="reduce-overhead" if device.type == "cuda" else None)

    @torch.no_grad()
    def propose(self, pi: TanhNormal, next_pi: TanhNormal) -> tuple[Tensor, Tensor]:
        """The actions to push down [batch, n, act_dim], and the log density each was drawn with [batch, n]."""
        n, variant = self.args.cql_num_actions, self.args.cql_variant
        proposals = []
        if variant != "rho":
            uniform = 2 * torch.rand_like(pi.mean.expand(-1, n, -1)) - 1
            proposals.append((uniform, torch.full_like(uniform, -math.log(2)).sum(-1)))
        if variant != "var":
            proposals.append(pi.sample(n))
        if variant == "h" and self.args.cql_next_actions:
            proposals.append(next_pi.sample(n))
        actions, log_densities = zip(*proposals)
        return torch.cat(actions, 1), torch.cat(log_densities, 1)

    def gap(self, obs: Tensor, q_data: Tensor, pi: TanhNormal, next_pi: TanhNormal) -> Tensor:
        """Each critic's mean gap [critics]."""
        args = self.args
        actions, log_density = self.propose(pi, next_pi)
        q_sampled = self.critics(obs, actions, frozen=args.cql_resample)  # [critics, batch, n]
        if args.cql_resample:
            # The soft maximum's gradient is a softmax-weighted mean of Q's, so one action drawn by weight estimates it.
            logits = q_sampled - log_density if args.cql_variant == "h" else q_sampled
            drawn = (logits - (-torch.rand_like(logits).log()).log()).argmax(-1, keepdim=True)  # the Gumbel-max trick
            q_drawn = self.critics(obs, actions[None].take_along_dim(drawn[..., None], 2))  # [critics, batch, 1]
            q_sampled = q_sampled + (q_drawn - q_drawn.detach())  # adds zero, but with q_drawn's gradient
        q_data = q_data.detach() if args.cql_pointwise else q_data  # Equation 1 does not push the data up
        gap = cql_penalty(q_sampled, log_density, q_data, args.cql_variant)
        return (gap if args.cql_gap_min is None else gap.clamp(min=args.cql_gap_min)).mean(-1)

    def critic_loss(self, batch: Batch, pi: TanhNormal) -> Tensor:
        args = self.args
        with torch.no_grad():
            next_pi = self.actor(batch.next_obs)
            next_actions, _ = next_pi.sample(args.cql_num_actions if args.max_backup else 1)
            next_q = self.targets(batch.next_obs, next_actions).amin(0).amax(-1)  # lowest critic, best action: [batch]
            td_target = batch.rewards + args.gamma * (1 - batch.terminals) * next_q  # unlike SAC's, no entropy bonus
        q_data = self.critics(batch.obs, batch.actions[:, None]).squeeze(-1)  # [critics, batch]
        loss = 0.5 * ((q_data - td_target) ** 2).mean(-1).sum()
        if args.cql_alpha > 0:
            gap = self.gap(batch.obs, q_data, pi, next_pi)
            loss = loss + self.log_alpha.detach().exp() * gap.sum()  # Equation 4
            if args.cql_lagrange:  # Appendix F: descending this raises alpha while the gap is above the threshold
                loss = loss - self.log_alpha * (gap.detach().mean() - args.cql_threshold)
        return loss

    def actor_loss(self, batch: Batch, pi: TanhNormal, cloning: Tensor) -> Tensor:
        """SAC's losses for the actor and its entropy weight or, while `cloning`, the data's negative log-likelihood."""
        actions, log_prob = pi.sample(1)
        q = self.critics(batch.obs, actions, frozen=True).amin(0)  # [batch, 1]
        sac_loss = self.log_entropy_weight.detach().exp() * log_prob - q
        entropy_loss = -self.log_entropy_weight * (log_prob.detach() - actions.shape[-1])  # aims for entropy -act_dim
        cloning_loss = -pi.log_prob(batch.actions[:, None].clamp(-0.999, 0.999).atanh())  # atanh(1) is infinite
        return torch.where(cloning, cloning_loss, sac_loss + entropy_loss).mean()

    def forward(self, batch: Batch, cloning: Tensor) -> Tensor:
        """Each loss reaches only its own parameters, so their sum needs one backward pass and one optimiser."""
        pi = self.actor(batch.obs)
        return self.critic_loss(batch, pi) + self.actor_loss(batch, pi, cloning)

    def update(self, batch: Batch, step: int) -> Tensor:
        """Gradient step number `step`, counted from 1. Its shapes are fixed and it never waits for the device."""
        args = self.args
        torch.compiler.cudagraph_mark_step_begin()
        loss = self(batch, batch.obs.new_full((), step <= args.bc_steps, dtype=torch.bool))  # a bool would recompile
        loss.backward()
        self.optimizer.step()
        self.optimizer.zero_grad()
        with torch.no_grad():  # move the targets a share tau of the way to the critics
            torch._foreach_lerp_(list(self.targets.parameters()), list(self.critics.parameters()), args.tau)
            if args.cql_lagrange and args.cql_alpha > 0:  # clamping alpha in the loss would kill its gradient for good
                self.log_alpha.clamp_(math.log(max(args.cql_alpha_min, 1e-30)), math.log(self.ALPHA_MAX))
        return loss.detach()


# ----------------------------------------------------------------------------------------------------------------------
# The algorithm ends here. The rest feeds it data, evaluates it and saves the run.
# ----------------------------------------------------------------------------------------------------------------------


class Task(NamedTuple):
    gym_id: str
    horizon: int
    references: tuple[float, float]  # the returns of random and of expert play
    preset: dict[str, Any]


ANTMAZE = dict(cql_threshold=-2.6, cql_alpha=6.8, cql_alpha_min=0.0, cql_gap_min=-200.0, policy_lr=1e-4)
ANTMAZE |= dict(reward_scale=10.0, reward_shift=-5.0, max_backup=True, critic_layers=5, normalize_states=False)
ANTMAZE |= dict(eval_episodes=100, eval_frequency=50_000)
ADROIT = dict(cql_variant="rho", cql_threshold=5.0)
KITCHEN = dict(cql_threshold=5.0, cql_alpha_min=2.5, max_backup=True)
DEMO = dict(total_timesteps=8_000, eval_frequency=2_000, hidden_size=64, batch_size=128, q_lr=1e-3, policy_lr=1e-4)
DEMO |= dict(tau=0.05, cql_num_actions=4)
PAPER = dict(cql_alpha_min=0.0, cql_next_actions=False, normalize_states=False)  # over the fields' own defaults
TASKS = {
    "halfcheetah": Task("HalfCheetah-v4", 1000, (-280.178953, 12135.0), {}),
    "hopper": Task("Hopper-v4", 1000, (-20.272305, 3234.3), {}),
    "walker2d": Task("Walker2d-v4", 1000, (1.629008, 4592.3), {}),
    "ant": Task("Ant-v4", 1000, (-325.6, 3879.7), {}),
    "antmaze": Task("Ant-v5", 1000, (0.0, 1.0), ANTMAZE),
    "pen": Task("AdroitHandPen", 100, (96.262799, 3076.833102), ADROIT),
    "hammer": Task("AdroitHandHammer", 200, (-274.856578, 12794.134825), ADROIT),
    "door": Task("AdroitHandDoor", 200, (-56.512833, 2880.569309), ADROIT),
    "relocate": Task("AdroitHandRelocate", 200, (-6.425911, 4233.877798), ADROIT),
    "kitchen": Task("FrankaKitchen", 280, (0.0, 4.0), KITCHEN),
}
MAZES = {  # D4RL's name for the maze, then its rows; the ant starts in row 1, column 1
    "umaze": ("u", "##### #...# ###.# #G..# #####"),
    "medium": ("big", "######## #..##..# #..#...# ##...### #..#...# #.#..#.# #...#.G# ########"),
    "large": ("hardest", "############ #....#.....# #.##.#.#.#.# #......#...# #.####.###.# #..#.#.....# "
              "##.#.#.#.### #..#...#.G.# ############"),
}  # fmt: skip
HOSTS = [
    "http://rail.eecs.berkeley.edu/datasets/offline_rl/{path}",
    "https://huggingface.co/datasets/imone/D4RL/resolve/main/{name}",  # an unofficial mirror
]
CHECKSUM_TABLE = """
    antmaze-umaze-v2 5ef15257771c50ef  antmaze-umaze-diverse-v2 c771dd63963cd7d9  pen-human-v1 209e345b2150b633
    antmaze-medium-play-v2 c9fec1c1daad97c7  antmaze-medium-diverse-v2 ad9dcbac05d1f874  pen-expert-v1 3791b8ca6a802061
    antmaze-large-play-v2 6d353df245782992  antmaze-large-diverse-v2 84f775eb7956ea9c  pen-cloned-v1 6d1a982cee195050
    halfcheetah-random-v2 25407aef85b5d16c  hopper-random-v2 63103ef7059db4c0  walker2d-random-v2 4e863bb6090cf4a4
    halfcheetah-medium-v2 41324e8487a9556d  hopper-medium-v2 5bdf1bc4a713c829  walker2d-medium-v2 cf00f43add04c17f
    halfcheetah-expert-v2 d9fe53bb994eb1e2  hopper-expert-v2 01aa219a5f8eea5e  walker2d-expert-v2 2985dc3d436a8baa
    halfcheetah-medium-replay-v2 48d494a4770c11f4  halfcheetah-full-replay-v2 27fdf7ea86e5a2cb
    hopper-medium-replay-v2 e121c5f7c9857a30  hopper-full-replay-v2 56baf95963c51c1e
    walker2d-medium-replay-v2 e75de96a4f77acf7  walker2d-full-replay-v2 f2720f9d27b2acef
    halfcheetah-medium-expert-v2 015db75dae5bbe8e  hopper-medium-expert-v2 9d51ad87f8c905be
    walker2d-medium-expert-v2 6b8d7f868c45bbae
"""
CHECKSUMS = dict(re.findall(r"(\S+) (\w+)", CHECKSUM_TABLE))  # the start of each file's SHA-256
D4RL_PATHS = {  # each id's file on the origin server
    "kitchen-complete-v0": "kitchen/mini_kitchen_microwave_kettle_light_slider-v0.hdf5",
    "kitchen-partial-v0": "kitchen/kitchen_microwave_kettle_light_slider-v0.hdf5",
    "kitchen-mixed-v0": "kitchen/kitchen_microwave_kettle_bottomburner_light-v0.hdf5",
}
QUALITIES = ["random", "medium", "expert", "medium-replay", "medium-expert", "full-replay"]
for robot, quality in product(["halfcheetah", "hopper", "walker2d", "ant"], QUALITIES):
    stem = f"{robot}_{quality.replace('-', '_')}"
    D4RL_PATHS[f"{robot}-{quality}-v2"] = f"gym_mujoco_v2/{stem}-v2.hdf5"
    if robot != "ant" and quality != "full-replay":
        stem = stem.replace("medium_replay", "mixed").replace("walker2d_mixed", "walker_mixed")
        D4RL_PATHS[f"{robot}-{quality}-v0"] = f"gym_mujoco/{stem}.hdf5"
for maze in ["umaze", "umaze-diverse", "medium-play", "medium-diverse", "large-play", "large-diverse"]:
    stem = f"{MAZES[maze.split('-')[0]][0]}-maze_noisy_multistart_{maze != 'umaze'}_multigoal_{'diverse' in maze}"
    D4RL_PATHS[f"antmaze-{maze}-v2"] = f"ant_maze_v2/Ant_maze_{stem}_sparse_fixed.hdf5"
for tool, quality in product(["pen", "hammer", "door", "relocate"], ["human", "cloned", "expert"]):
    D4RL_PATHS[f"{tool}-{quality}-v1"] = f"hand_dapg_v1/{tool}-{quality}-v1.hdf5"


def task_name(env_id: str) -> str:
    """The row of TASKS for a D4RL id or the demo; empty for any other id."""
    return env_id.split("-")[0] if env_id in D4RL_PATHS or env_id == "hopper-demo" else ""


def preset(given: dict[str, Any]) -> dict[str, Any]:
    env_id = given.get("env_id", Args.env_id)
    name = task_name(env_id)
    settings: dict[str, Any] = DEMO if env_id == "hopper-demo" else TASKS[name].preset if name else {}
    if given.get("paper"):  # of a preset, keep only the size of the run and what the paper itself sets for the domain
        kept = {"total_timesteps", "eval_frequency", "eval_episodes", "hidden_size", "cql_variant"}
        kept |= set() if name == "antmaze" else {"cql_threshold"}
        settings = {key: value for key, value in settings.items() if key in kept} | PAPER
    floor = settings.get("cql_alpha_min", Args.cql_alpha_min)
    return settings | {"cql_alpha_min": min(floor, given.get("cql_alpha", floor))}


def restore_physics(env: Any) -> None:
    """Undo two changes that MuJoCo has made since D4RL was recorded."""
    spec = mujoco.MjSpec.from_file(env.fullpath)
    model = spec.compile()
    for geom in spec.geoms:  # a capsule used to weigh the same as a cylinder that is one radius longer
        if geom.type == mujoco.mjtGeom.mjGEOM_CAPSULE:
            capsule = model.geom(geom.id)
            geom.fromto[0], geom.alt.type = np.nan, mujoco.mjtOrientation.mjORIENTATION_QUAT  # place by pos and quat
            geom.type, geom.pos, geom.quat = mujoco.mjtGeom.mjGEOM_CYLINDER, capsule.pos, capsule.quat
            geom.size[:2] = capsule.size[0], capsule.size[1] + capsule.size[0] / 2
    cylinders = spec.compile()
    for field in ["body_mass", "body_inertia", "body_ipos", "body_iquat"]:
        getattr(env.model, field)[:] = getattr(cylinders, field)
    env.model.geom_margin[:] /= 2  # a contact's margin was the larger of its geoms' margins, and is now their sum
    mujoco.mj_setConst(env.model, env.data)


def make_locomotion(gym_id: str, **kwargs: Any) -> gym.Env:
    """v4 keeps D4RL's rules, where v5 changes the alive bonus, a foot's friction and Ant's contact cost."""
    env = gym.make(gym.spec(gym_id), **kwargs)  # given a spec, Gymnasium does not urge v5
    restore_physics(env.unwrapped)
    if gym_id == "Ant-v4":  # D4RL's 84 contact forces are all zero
        space = gym.spaces.Box(-np.inf, np.inf, (111,), np.float64)
        return gym.wrappers.TransformObservation(env, lambda obs: np.r_[obs, np.zeros(84)], space)
    return env


class AntMaze(gym.Wrapper):
    def __init__(self, maze: str, **kwargs: Any) -> None:
        cells = np.array([list(row) for row in MAZES[maze][1].split()])
        walls, goals = (4.0 * (np.argwhere(cells == mark)[:, ::-1] - 1) for mark in "#G")  # (row, column) to (x, y)
        self.goal_cell = goals[0]
        spec = mujoco.MjSpec.from_file(str(Path(gym.__file__).parent / "envs/mujoco/assets/ant.xml"))
        spec.option.timestep = 0.02
        for x, y in walls:
            spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_BOX, pos=[x, y, 1], size=[2, 2, 1], conaffinity=1)
        for geom in spec.geoms:
            geom.solimp[:3] = 0.8, 0.8, 0.01
        for motor in spec.actuators:
            motor.gear[0] = 30
        kwargs |= dict(exclude_current_positions_from_observation=False, include_cfrc_ext_in_observation=False)
        with tempfile.TemporaryDirectory() as folder:
            xml = Path(folder, "maze.xml")
            xml.write_text(spec.to_xml())
            super().__init__(gym.make("Ant-v5", xml_file=str(xml), terminate_when_unhealthy=False, **kwargs))
            restore_physics(self.unwrapped)

    def reset(self, **kwargs: Any) -> Any:
        obs, info = self.env.reset(**kwargs)
        self.goal = self.goal_cell + self.np_random.uniform(0, 1, 2) + self.np_random.uniform(0, 0.5, 2)
        return obs, info

    def step(self, action: Any) -> Any:
        obs, _, _, truncated, info = self.env.step(action)
        arrived = math.dist(obs[:2], self.goal) <= 0.5
        return obs, float(arrived), arrived, truncated, info


class Adroit(gym.Wrapper):
    def __init__(self, name: str, env: Any) -> None:
        super().__init__(env)
        # Some releases reward the palm's distance from the object, which D4RL penalises. A far-off palm shows which.
        palm = env.unwrapped.model.site("S_grasp")
        home = palm.pos.copy()
        palm.pos += 1e4
        self.name, self.wrong_sign = name, env.unwrapped.step(np.zeros(env.action_space.shape))[1] > 100
        palm.pos = home

    def step(self, action: Any) -> Any:
        obs, reward, terminated, truncated, info = self.env.step(action)
        if self.wrong_sign:
            reach = {"door": obs[35:38], "hammer": obs[33:36] - obs[36:39], "relocate": obs[30:33]}[self.name]
            reward = float(reward) - 0.2 * math.hypot(*reach)
        return obs, reward, terminated or (self.name == "pen" and bool(obs[26] < 0.075)), truncated, info


def make_kitchen(gym_id: str, mixed: bool, **kwargs: Any) -> gym.Env:
    tasks = ["microwave", "kettle", "light switch", "bottom burner" if mixed else "slide cabinet"]
    kwargs = {"robot_noise_ratio": 0.1, "object_noise_ratio": 0.1} | kwargs
    env = gym.make(gym_id, tasks_to_complete=tasks, disable_env_checker=True, **kwargs)
    kitchen, goal = sys.modules[type(env.unwrapped).__module__], np.zeros(30)
    for task in tasks:
        goal[kitchen.OBS_ELEMENT_INDICES[task]] = kitchen.OBS_ELEMENT_GOALS[task]
    space, positions = gym.spaces.Box(-np.inf, np.inf, (60,), np.float64), np.r_[:9, 18:39]  # D4RL has no velocities
    return gym.wrappers.TransformObservation(env, lambda obs: np.r_[obs["observation"][positions], goal], space)


def minari_dataset(env_id: str) -> Any:
    """The Minari dataset of this id, or None if the id is of another kind."""
    store = Path(os.environ.get("MINARI_DATASETS_PATH", "~/.minari/datasets")).expanduser()
    is_minari = "/" in env_id or (store / env_id / "data").is_dir()
    if not is_minari or task_name(env_id) or env_id in gym.registry or ":" in env_id:
        return None
    with explain(f"Minari could not load {env_id}", "Check --env-id and the network."):
        return optional("minari", "minari[hdf5,hf]").load_dataset(env_id, download=True)


def make_env(env_id: str, **kwargs: Any) -> gym.Env:
    """The environment that a dataset was recorded in, with the dataset's own layout and units."""
    mujoco.set_mju_user_warning(tqdm.write)  # or MuJoCo leaves a log file in the working directory
    if name := task_name(env_id):
        (gym_id, horizon, _, _), variety = TASKS[name], env_id.split("-")[1]
        kwargs["max_episode_steps"] = 700 if variety == "umaze" else horizon
        if gym_id in gym.registry:
            return AntMaze(variety, **kwargs) if name == "antmaze" else make_locomotion(gym_id, **kwargs)
        optional("gymnasium_robotics", "gymnasium-robotics")
        gym_id = min(known for known in gym.registry if known.startswith(f"{gym_id}-v"))
        if name == "kitchen":
            return make_kitchen(gym_id, variety == "mixed", **kwargs)
        return Adroit(name, gym.make(gym_id, **kwargs))
    dataset = minari_dataset(env_id)
    if dataset is None and env_id not in gym.registry and ":" not in env_id:
        nearest = difflib.get_close_matches(env_id, [*D4RL_PATHS, "hopper-demo", *gym.registry], n=1, cutoff=0)[0]
        raise UserError(f"Unknown --env-id {env_id}. Did you mean {nearest}?")
    with explain(f"Could not make the environment of {env_id}", "Check --env-id, and install what it needs."):
        env = gym.make(env_id, **kwargs) if dataset is None else dataset.recover_environment(eval_env=True, **kwargs)
    if isinstance(env.observation_space, gym.spaces.Dict | gym.spaces.Box):
        env = gym.wrappers.FlattenObservation(env)
    return env if env.spec and env.spec.max_episode_steps else gym.wrappers.TimeLimit(env, 1000)


def rollout(env: gym.Env, act: Callable[[np.ndarray], np.ndarray], seed: int) -> dict[str, np.ndarray]:
    """One episode, in D4RL's layout."""
    obs, _ = env.reset(seed=seed)
    rows, terminated, truncated = [], False, False
    while not (terminated or truncated):
        action = act(obs)
        next_obs, reward, terminated, truncated, _ = env.step(action)
        rows.append((obs, action, reward, next_obs, terminated, truncated))
        obs = next_obs
    return dict(zip(KEYS, map(np.array, zip(*rows))))


KEYS = ["observations", "actions", "rewards", "next_observations", "terminals", "timeouts"]
DEMO_CONTROLLER = (  # found by random search: a row for each action, with a weight for each observation and a bias
    (0.29, -8.89, -0.94, 0.39, 0.12, 0.07, 0.0, -0.24, 0.03, 0.07, 0.0, -1.12),
    (-0.36, -0.56, 0.3, -0.37, 0.23, 0.11, -0.11, -0.48, 0.04, -0.06, 0.0, 0.14),
    (0.74, -5.46, 1.02, -0.81, -0.12, -0.23, -0.13, -0.43, 0.04, -0.01, 0.03, -0.64),
)


def record_demo(controller: Any = DEMO_CONTROLLER, noise: float = 0.3, size: int = 30_000) -> dict[str, Any]:
    """Whole Hopper episodes, `size` steps or just over, from a linear controller with Gaussian action noise."""
    rng, weights = np.random.default_rng(0), np.array(controller)
    episodes: list[dict[str, np.ndarray]] = []
    with make_env("hopper-demo") as env:
        while sum(len(episode["rewards"]) for episode in episodes) < size:
            seed = int(rng.integers(2**31))
            episodes.append(rollout(env, lambda obs: rng.normal(weights @ [*obs, 1], noise).clip(-1, 1), seed))
    return {key: np.concatenate([episode[key] for episode in episodes]) for key in KEYS}


def download(env_id: str) -> Path:
    """The dataset's file in D4RL's cache, fetched if it is not there."""
    name = Path(D4RL_PATHS[env_id]).name
    path = Path(os.environ.get("D4RL_DATASET_DIR") or "~/.d4rl/datasets", name).expanduser()
    if path.exists():
        return path
    base, failures = os.environ.get("D4RL_DATASET_URL", "").rstrip("/"), []
    for url in [f"{base}/{name}"] if base else [host.format(path=D4RL_PATHS[env_id], name=name) for host in HOSTS]:
        try:
            with atomic(path) as partial:
                pooch.HTTPDownloader(progressbar=True, chunk_size=2**16, timeout=(3, 15))(url, partial, None)
                require(pooch.file_hash(partial).startswith(CHECKSUMS.get(env_id, "")), "wrong checksum")
                h5py.File(partial).close()  # without a checksum, this still catches a cut-off file or an error page
            return path
        except (OSError, UserError) as error:
            failures.append(f"{url} ({cause(error)})")
    remedy = f"Put the file at {path}, or try the offline demo: python cql_continuous.py --env-id hopper-demo"
    raise UserError(f"Could not download {' or '.join(failures)}.\n{remedy}")


def read_file(path: Path) -> dict[str, Any]:
    names = {key: key for key in KEYS} | {"terminations": "terminals", "truncations": "timeouts"}
    require(path.is_file(), f"There is no file at {path}. Check --dataset.")
    reader: Any = h5py.File if h5py.is_hdf5(path) else np.lib.npyio.NpzFile  # neither unpickles
    remedy = "Save it again or, if it is in D4RL's cache, delete it to fetch it anew."
    with explain(f"{path} is not a whole .hdf5 or .npz file of numbers", remedy), reader(path) as file:
        return {key: np.asarray(file[name][()], np.float32) for name, key in names.items() if name in file}


def read_minari(dataset: Any) -> dict[str, Any]:
    def flatten(space: Any, obs: Any) -> np.ndarray:  # as Gymnasium's FlattenObservation, but a whole episode at once
        if isinstance(space, gym.spaces.Dict):
            return np.hstack([flatten(space[key], obs[key]) for key in space])
        return obs.reshape(len(obs), -1).astype(np.float32)

    episodes = []
    with dataset.recover_environment(eval_env=True) as env:  # the stored space may list its keys in another order
        for episode in dataset:
            obs, last = flatten(env.observation_space, episode.observations), np.arange(len(episode))[::-1] == 0
            episodes.append((obs[:-1], episode.actions, episode.rewards, obs[1:], episode.terminations, last))
    return dict(zip(KEYS, map(np.concatenate, zip(*episodes))))


def check_arrays(raw: dict[str, Any], env: gym.Env) -> dict[str, np.ndarray]:
    """The dataset's arrays as finite float32, shaped [rows] or [rows, size] to fit the environment."""
    for key in ["observations", "actions", "rewards", "terminals"]:
        require(key in raw, f"The dataset has no '{key}'. It needs observations, actions, rewards and terminals.")
    obs_dim, act_dim = gym.spaces.flatdim(env.observation_space), gym.spaces.flatdim(env.action_space)
    sizes = {"observations": obs_dim, "next_observations": obs_dim, "actions": act_dim}
    rows, data = len(np.atleast_1d(raw["observations"])), {}
    require(rows, "The dataset is empty: 'observations' has no rows.")
    for key in raw:
        array, size = np.atleast_1d(np.asarray(raw[key], np.float32)), sizes.get(key, 1)
        require(len(array) == rows, f"The dataset's '{key}' has {len(array)} rows but 'observations' has {rows}.")
        require(array[0].size == size, f"The dataset's '{key}' has {array[0].size} columns, but --env-id needs {size}.")
        finite = np.isfinite(array.reshape(rows, -1)).all(1)
        require(finite.all(), f"The dataset's '{key}' is not finite in row {finite.argmin()}. Mend or drop that row.")
        data[key] = array.reshape((rows, size) if key in sizes else rows)
    return data


def make_transitions(raw: dict[str, Any], env: Any, env_id: str) -> tuple[Batch, dict[str, Any]]:
    """The transitions, with actions scaled to [-1, 1], and the dataset's statistics."""
    data, name = check_arrays(raw, env), task_name(env_id)
    obs, actions, rewards, terminals = data["observations"], data["actions"], data["rewards"], data["terminals"] != 0
    ends = data.get("timeouts", np.zeros(len(obs))) != 0
    if name != "antmaze":  # AntMaze's trajectories run on through the goal
        ends |= terminals
    if "timeouts" not in data:
        horizon = env.get_wrapper_attr("_max_episode_steps")
        for start, stop in pairwise([0, *np.flatnonzero(ends) + 1, len(ends)]):
            ends[start + horizon - 1 : stop : horizon] = True
    ends[-1] = True
    # Without next_observations the successor is the next row, which after an episode's end belongs to another episode.
    keep = np.full(len(obs), True) if "next_observations" in data else terminals | ~ends
    next_obs = data["next_observations"] if "next_observations" in data else np.roll(obs, -1, 0)
    require(keep.any(), "No row of the dataset has a successor. Add 'next_observations'.")
    low, high = env.action_space.low.ravel(), env.action_space.high.ravel()
    if outside := np.count_nonzero((actions < low) | (actions > high)):
        warn(f"{outside} of the dataset's {actions.size} action values were out of bounds, and have been clipped.")
    actions = (2 * actions.clip(low, high) - (high + low)) / np.where(high > low, high - low, 1)
    arrays = [np.asarray(array[keep], np.float32) for array in (obs, actions, rewards, next_obs, terminals)]
    starts = np.flatnonzero([True, *ends[:-1]])
    returns = np.add.reduceat(rewards.astype(float), starts)
    # AntMaze and Kitchen store a reward at every step for which a goal is met, but are scored once for each goal.
    scored = np.maximum.reduceat(rewards, starts) if name in ("antmaze", "kitchen") else returns
    stats = {"transitions": int(keep.sum()), "episodes": len(starts), "mean_return": float(returns.mean())}
    stats |= {"scored_return": float(scored.mean()), "checksum": sum(zlib.crc32(array.data) for array in arrays)}
    return Batch(*map(torch.from_numpy, arrays)), stats


def load_dataset(args: Args, env: gym.Env) -> tuple[Batch, dict[str, Any]]:
    """The transitions and their statistics, with the random and expert returns where they are known."""
    name, minari = task_name(args.env_id), minari_dataset(args.env_id)
    references = list(TASKS[name].references) if name else [None, None]
    if minari is not None:
        references = [minari.storage.metadata.get(key) for key in ("ref_min_score", "ref_max_score")]
    if args.dataset is not None:
        raw = read_file(Path(args.dataset).expanduser())
    elif minari is not None:
        raw = read_minari(minari)
    else:
        require(name, f"{args.env_id} is an environment, not a dataset. Add --dataset FILE.")
        raw = record_demo() if args.env_id == "hopper-demo" else read_file(download(args.env_id))
    data, stats = make_transitions(raw, env, args.env_id)
    if args.env_id == "hopper-demo" and args.dataset is None:
        stats["checksum"] = 0  # recorded anew each time, so its last digits depend on the machine
    return data, stats | {"references": references}


class Policy(nn.Module):
    """The deterministic policy: raw observations in, environment actions out."""

    def __init__(self, actor: Actor, obs_mean: Tensor, obs_std: Tensor, action_space: Any) -> None:
        super().__init__()
        self.actor, self.example = actor, obs_mean.repeat(2, 1)
        self.obs_mean, self.obs_std = nn.Buffer(obs_mean), nn.Buffer(obs_std)
        self.low, self.high = (nn.Buffer(torch.tensor(x).float()) for x in (action_space.low, action_space.high))

    def forward(self, obs: Tensor) -> Tensor:
        actions = self.actor((obs - self.obs_mean) / self.obs_std).mean.tanh().view(-1, *self.low.shape)
        return torch.lerp(self.low, self.high, (actions + 1) / 2)


def normalized(episode_return: float, stats: dict[str, Any]) -> dict[str, float]:
    """The score from 0 (random) to 100 (expert), where those two returns are known."""
    low, high = stats["references"]
    return {} if None in (low, high) else {"eval/normalized_score": 100 * (episode_return - low) / (high - low)}


@torch.no_grad()
def evaluate(agent: CQL, policy: Policy, env: gym.Env, stats: dict[str, Any]) -> dict[str, float]:
    """The return, and what the critics predict at the start against what is then earned (the paper's Table 4)."""
    args, policy, results = agent.args, copy.deepcopy(policy).cpu(), []
    for seed in range(args.seed * args.eval_episodes, (args.seed + 1) * args.eval_episodes):
        episode = rollout(env, lambda obs: policy(torch.tensor(obs[None]).float())[0].numpy(), seed)
        start = ((torch.tensor(episode["observations"][:1]) - policy.obs_mean) / policy.obs_std).to(agent.log_alpha)
        predicted = agent.critics(start, agent.actor(start).mean.tanh()).min().item()
        rewards = episode["rewards"]
        stored = rewards.cumsum() if task_name(args.env_id) == "kitchen" else rewards  # as the dataset would hold them
        actual = (args.reward_scale * stored + args.reward_shift) @ args.gamma ** np.arange(len(stored))
        results.append((rewards.sum(), predicted, actual))
    earned, predicted, actual = np.mean(results, 0).tolist()
    means = {"eval/episodic_return": earned, "eval/q_estimate": predicted, "eval/discounted_return": actual}
    return means | normalized(earned, stats)


def sample(data: Batch, size: int) -> Batch:
    rows = torch.randint(len(data.obs), (size,), device=data.obs.device)
    return Batch(*(column.index_select(0, rows) for column in data))


@torch.no_grad()
def diagnose(agent: CQL, batch: Batch) -> dict[str, Tensor]:
    q_data = agent.critics(batch.obs, batch.actions[:, None]).squeeze(-1)
    q_uniform = agent.critics(batch.obs, 2 * torch.rand_like(batch.actions[:, None].expand(-1, 10, -1)) - 1)
    return {
        "losses/q_values": q_data,
        "losses/cql_gap": agent.gap(batch.obs, q_data, agent.actor(batch.obs), agent.actor(batch.next_obs)),
        "losses/uniform_gap": q_uniform.amax(-1) - q_data,  # Appendix B
        "losses/cql_alpha": agent.log_alpha.exp(),
        "losses/alpha": agent.log_entropy_weight.exp(),
    }


def health_warnings(metrics: dict[str, float], rewards: Tensor, args: Args) -> Iterator[str]:
    low, high = min(rewards.min().item(), 0) / (1 - args.gamma), max(rewards.max().item(), 0) / (1 - args.gamma)
    slack = 1 + 0.1 * (high - low)  # an untrained network is not exactly zero
    if metrics["losses/q_values"] > high + slack:
        yield f"Q is above {high:.4g}, the most that the rewards allow. Raise --cql-alpha and --cql-alpha-min."
    if metrics["losses/q_values"] < low - slack:
        yield f"Q is below {low:.4g}, the least that the rewards allow. Lower --q-lr, or a large --cql-alpha."
    if args.cql_lagrange and metrics["losses/cql_alpha"] > 0.99 * CQL.ALPHA_MAX:
        yield f"alpha is at its ceiling, as the gap cannot reach --cql-threshold {args.cql_threshold}. Raise that."


def check_args(args: Args) -> None:
    counts = "total_timesteps eval_frequency eval_episodes batch_size hidden_size critic_layers num_critics"
    check(args, f"{counts} cql_num_actions q_lr policy_lr reward_scale", "positive", lambda x: 0 < x < math.inf)
    check(args, "seed bc_steps cql_alpha", "at least 0 and below 2**31", lambda x: 0 <= x < 2**31)
    check(args, "cql_alpha_min", "between 0 and --cql-alpha", lambda x: 0 <= x <= args.cql_alpha)
    check(args, "cql_threshold cql_gap_min reward_shift", "finite", lambda x: x is None or math.isfinite(x))
    check(args, "gamma", "at least 0 and below 1", lambda x: 0 <= x < 1)
    check(args, "tau", "above 0 and at most 1", lambda x: 0 < x <= 1)
    check(args, "cql_variant", "h, rho or var", lambda x: x in ("h", "rho", "var"))
    if args.cql_variant == "var":
        check(args, "cql_num_actions", "at least 2 for CQL(var)", lambda x: x > 1)
        check(args, "cql_resample", "off for CQL(var), which has no softmax to draw from", lambda x: not x)


def make_eval_env(args: Args, run_dir: Path) -> gym.Env:
    env: Any = make_env(args.env_id, **({"render_mode": "rgb_array"} if args.capture_video else {}))
    boxes = all(isinstance(space, gym.spaces.Box) for space in (env.observation_space, env.action_space))
    require(boxes and env.action_space.is_bounded(), f"{args.env_id} needs Box observations and bounded Box actions.")
    if not args.capture_video:
        return env
    optional("moviepy", "moviepy")
    with explain("--capture-video cannot render", "With no screen, set MUJOCO_GL=egl."):
        env.reset()
        env.render()
    folder, prefix = f"videos/{run_dir.name}", str(int(time.time()))
    return gym.wrappers.RecordVideo(env, folder, lambda n: n % args.eval_episodes == 0, name_prefix=prefix)


def main(args: Args) -> dict[str, float]:
    """Train, or continue, the run that `args` describes, and return its last evaluation."""
    check_args(args)
    run_dir, device = start_run(args)
    if task_name(args.env_id) in ("", "pen", "hammer", "door", "relocate", "kitchen"):
        print(f"No public result supports the preset for {args.env_id}.")
    with closing(make_eval_env(args, run_dir)) as env:
        data, stats = load_dataset(args, env)
        mean, std = torch.zeros(data.obs.shape[1]), torch.ones(data.obs.shape[1])
        if args.normalize_states:  # NumPy's sums do not depend on the number of threads
            mean, std = (torch.tensor(f(data.obs.numpy(), 0, float)).float() for f in (np.mean, np.std))
            std += 1e-3
        data.obs.sub_(mean).div_(std)
        data.next_obs.sub_(mean).div_(std)
        data.rewards.mul_(args.reward_scale).add_(args.reward_shift)
        data = Batch(*(column.to(device) for column in data))
        agent = CQL(data.obs.shape[1], data.actions.shape[1], args, device)
        policy = Policy(agent.actor, mean, std, env.action_space)
        metrics = train(agent, policy, data, stats, run_dir, lambda: evaluate(agent, policy, env, stats))
    for name, value in {"Data:": stats["scored_return"], "Policy:": metrics["eval/episodic_return"]}.items():
        scores = [f"normalised score {score:.1f}" for score in normalized(value, stats).values()]
        print(f"{name:8} return {value:.1f}", *scores, sep=", ")
    print(f"Value:   predicted {metrics['eval/q_estimate']:.2f}, actual {metrics['eval/discounted_return']:.2f}")
    print(f"Outputs: {run_dir}")
    return metrics


# From here on, cql_continuous.py and cql_atari.py are identical: errors, the run folder and the training loop.

FORMAT_VERSION = 1
MAY_CHANGE = {"total_timesteps", "eval_frequency", "eval_episodes", "eval_max_steps", "run_dir", "exp_name", "dataset"}
MAY_CHANGE |= {"cuda", "compile", "torch_deterministic", "capture_video", "track", "wandb_project_name", "wandb_entity"}


class UserError(Exception):
    """A fault that the user can mend, shown without a traceback."""


def require(condition: Any, message: str) -> None:
    if not condition:
        raise UserError(message)


def check(args: Args, names: str, wanted: str, is_valid: Callable[[Any], bool]) -> None:
    for name in names.split():
        value = getattr(args, name)
        require(is_valid(value), f"--{name.replace('_', '-')} must be {wanted}, not {value}.")


def warn(message: str) -> None:
    tqdm.write(f"Warning: {message}", file=sys.stderr)


def cause(error: BaseException) -> str:
    """The first sentence of the first error in a chain."""
    return cause(error.__context__) if error.__context__ else re.split(r"\. |\n", str(error))[0] or repr(error)


@contextmanager
def explain(problem: str, remedy: str) -> Iterator[None]:
    """Files, hosts and other people's libraries fail in many ways. Turn any of them into a two-line UserError."""
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        raise UserError(f"{problem} ({cause(error)}).\n{remedy}") from error


def optional(module: str, package: str) -> Any:
    with explain(f"Could not import {module}", f"Install it with: pip install '{package}'"):
        return importlib.import_module(module)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only once it is written whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as scratch:
        yield Path(scratch, path.name)
        with Path(scratch, path.name).open("r+b") as file:
            os.fsync(file)
        Path(scratch, path.name).replace(path)


def load_checkpoint(run_dir: str | Path | None) -> dict[str, Any]:
    if run_dir is None or not (path := Path(run_dir, "checkpoint.pt")).exists():
        return {}
    with explain(f"{path} is damaged or is not a checkpoint", "Restore it, or use another --run-dir."):
        saved = torch.load(path, map_location="cpu", weights_only=True)
        readable = saved["format"] <= FORMAT_VERSION and saved["args"].keys() <= Args.__annotations__.keys()
    require(readable, f"{path} is from another script or a newer release. Use that one, or another --run-dir.")
    return saved


def start_run(args: Args) -> tuple[Path, torch.device]:
    for name, old in load_checkpoint(args.run_dir).get("args", {}).items():
        unchanged = name in MAY_CHANGE or getattr(args, name) == old
        require(unchanged, f"This run began with --{name.replace('_', '-')} {old}. Keep it, or use another --run-dir.")
    device = torch.device("cuda" if args.cuda and torch.cuda.is_available() else "cpu")
    print(f"Settings, on {device}:", ", ".join(f"{name}={value}" for name, value in asdict(args).items()))
    torch.manual_seed(args.seed)
    torch.backends.cudnn.deterministic = args.torch_deterministic
    if platform.libc_ver()[0] == "glibc":  # keep freed memory, which is otherwise faulted in again on every step
        ctypes.CDLL(None).mallopt(-3, 2**25)  # M_MMAP_THRESHOLD
        ctypes.CDLL(None).mallopt(-1, 2**28)  # M_TRIM_THRESHOLD
    name = f"{args.env_id.replace('/', '_')}__{args.exp_name}__{args.seed}__{time.time_ns() // 10**6}"
    run_dir = Path(args.run_dir or f"runs/{name}")
    print(f"Run folder: {run_dir}")
    return run_dir, device


@contextmanager
def open_log(args: Args, run_dir: Path, stats: dict[str, Any], saved_step: int) -> Iterator[SummaryWriter]:
    versions = {package.name: package.version for package in importlib.metadata.distributions()}
    with atomic(run_dir / "run.json") as path:
        path.write_text(json.dumps({"args": asdict(args), "dataset": stats, "versions": versions}, indent=2))
    tracker = nullcontext()
    if args.track:
        wandb, names = optional("wandb", "wandb"), {"project": args.wandb_project_name, "entity": args.wandb_entity}
        with explain("--track could not start", "Try: wandb login"):
            tracker = wandb.init(**names, name=run_dir.name, config=asdict(args), sync_tensorboard=True, save_code=True)
    with tracker, SummaryWriter(run_dir, purge_step=saved_step + 1) as writer:  # hides what a killed run logged later
        yield writer


def save_run(run_dir: Path, agent: CQL, policy: Policy, stats: dict[str, Any], history: list[dict[str, Any]]) -> None:
    """The checkpoint goes last, so the other files are never older than it."""
    with atomic(run_dir / "policy.pt2") as path:
        on_cpu, any_batch = copy.deepcopy(policy).cpu().requires_grad_(False), [{0: torch.export.Dim.DYNAMIC}]
        torch.export.save(torch.export.export(on_cpu, (policy.example,), dynamic_shapes=any_batch), path)
    with atomic(run_dir / "metrics.jsonl") as path:
        path.write_text("".join(json.dumps(metrics) + "\n" for metrics in history))
    state = {"format": FORMAT_VERSION, "args": asdict(agent.args), "dataset": stats, "history": history}
    state |= {"agent": agent.state_dict(), "optimizer": agent.optimizer.state_dict(), "rng": torch.get_rng_state()}
    state |= {"cuda_rng": torch.cuda.get_rng_state() if agent.device.type == "cuda" else None}
    with atomic(run_dir / "checkpoint.pt") as path:
        torch.save(state, path)


def restore(run_dir: Path, agent: CQL, stats: dict[str, Any]) -> list[dict[str, Any]]:
    """Load the run's checkpoint, if it has one, and return its evaluations so far."""
    if not (saved := load_checkpoint(run_dir)):
        return []
    same_data = saved["dataset"]["checksum"] == stats["checksum"]
    require(same_data, f"The run in {run_dir} began with other data. Give the same --dataset, or another --run-dir.")
    agent.load_state_dict(saved["agent"])
    agent.optimizer.load_state_dict(saved["optimizer"])
    torch.set_rng_state(saved["rng"])
    if saved["cuda_rng"] is not None and agent.device.type == "cuda":
        torch.cuda.set_rng_state(saved["cuda_rng"])
    return saved["history"]


def train(agent: CQL, policy: Policy, data: Any, stats: dict, run_dir: Path, evaluate: Callable) -> dict[str, float]:
    args, history, warned = agent.args, restore(run_dir, agent, stats), set[str]()
    saved_step, total = history[-1]["step"] if history else 0, args.total_timesteps
    print(f"Data: {stats['transitions']:,} transitions in {stats['episodes']:,} episodes")
    if saved_step >= total:
        print(f"This run has finished its {saved_step:,} steps. A larger --total-timesteps extends it.")
        return history[-1] | evaluate()
    with open_log(args, run_dir, stats, saved_step) as writer:
        started = time.perf_counter()
        for step in (bar := tqdm(range(saved_step + 1, total + 1), initial=saved_step, total=total, mininterval=1)):
            loss = agent.update(sample(data, args.batch_size), step)
            evaluating = step % args.eval_frequency == 0 or step == total
            if step % 250 and not evaluating:
                continue
            with torch.random.fork_rng([agent.device] if agent.device.type == "cuda" else []):  # or it shifts training
                measured = {"losses/total": loss} | diagnose(agent, sample(data, args.batch_size))
            metrics = {name: value.mean().item() for name, value in measured.items()}
            finite = all(map(math.isfinite, metrics.values()))
            require(finite, f"The loss is not finite at step {step}; any checkpoint is kept. Lower the learning rate.")
            for message in set(health_warnings(metrics, data.rewards, args)) - warned:
                warn(message)
                warned.add(message)
            metrics["charts/SPS"] = (step - saved_step) / (time.perf_counter() - started)
            if evaluating:
                metrics |= evaluate()
                history.append({"step": step, **metrics})
                save_run(run_dir, agent, policy, stats, history)
                bar.set_postfix({"return": round(metrics["eval/episodic_return"]), "Q": metrics["losses/q_values"]})
                saved_step, started = step, time.perf_counter()
            for name, value in metrics.items():
                writer.add_scalar(name, value, step)
    return history[-1]


def parse_args(argv: list[str]) -> Args:
    """Parse twice: the first pass finds the flags that choose the defaults of the second."""
    first = tyro.cli(Args, args=[flag for flag in argv if flag not in ("-h", "--help")])
    chosen = {name: value for name, value in asdict(first).items() if value != getattr(Args, name)}
    return tyro.cli(Args, args=argv, default=Args(**chosen))


def cli() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it too removes half-written files
    try:
        main(parse_args(sys.argv[1:]))
    except (UserError, OSError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. To continue from the last checkpoint, give the run folder printed above as --run-dir.")
    except torch._dynamo.exc.ShortenTraceback as error:  # what a failed compilation raises
        sys.exit(f"Error: --compile failed ({str(error).splitlines()[0]}). Install a C++ compiler, or drop the flag.")


if __name__ == "__main__":
    cli()
