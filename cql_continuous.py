# /// script
# requires-python = ">=3.11"
# dependencies = [
#     "filelock>=3.16,<5", "gymnasium[mujoco]>=1.2,<2", "h5py>=3.11,<4", "mujoco>=3.5,<3.12",
#     "numpy>=2,<3", "psutil>=5.9,<8", "requests>=2.32,<3", "tensorboard>=2.18,<3",
#     "torch>=2.11,<3", "tqdm>=4.66,<5", "tyro>=1,<2",
# ]
# ///
"""Conservative Q-Learning (Kumar et al. 2020, arXiv:2006.04779) for continuous actions.

Offline, SAC's critic overrates actions that the data lacks, and its actor then seeks them out.
CQL adds one term to the critic's loss, which pushes those actions down and the data's up:

    gap  = log integral exp Q(s, b) db - Q(s, a)        (s, a) from the dataset
    loss = alpha * gap + 1/2 (Q(s, a) - target)^2       Equation 4

alpha rises while the gap is over a threshold. Unlike the paper's, it also has a floor, where
by default it starts and usually stays.

Read `cql_penalty`, then `CQL`, then `train_steps`. The rest is SAC. On a first read, follow
variant "h", and skip the options that are off by default.
Everything above the divider needs only torch, so you can copy it as it is.
To see it learn in a minute or two: python cql_continuous.py --env-id hopper-demo
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn


@dataclass(kw_only=True)
class Config:
    """CQL's settings, then SAC's, then those for speed."""

    cql_variant: Literal["h", "rho", "var"] = "h"  # the form of the penalty (Appendix A)
    cql_alpha: float = 5.0  # the penalty's weight, where Lagrange starts; 0 is offline SAC
    cql_lagrange: bool = True  # raise alpha while the gap is over the threshold, else lower it
    cql_threshold: float = 10.0  # the gap that Lagrange allows (the paper's tau)
    cql_alpha_min: float = 5.0  # alpha's floor; at most --cql-alpha, which lowers this default
    cql_num_actions: int = 10  # actions sampled from each proposal distribution
    cql_next_actions: bool = True  # CQL(H) also proposes the policy's actions at the next state
    cql_gap_min: float | None = None  # clip each transition's gap from below
    cql_pointwise: bool = False  # Equation 1: do not push the data's Q-values up

    batch_size: int = 256  # transitions in a gradient step
    gamma: float = 0.99  # the discount
    tau: float = 0.005  # the Polyak rate of the target critics
    q_lr: float = 3e-4  # the learning rate of the critics and of CQL's alpha
    policy_lr: float = 3e-5  # the learning rate of the actor and of its entropy weight
    hidden_size: int = 256  # units in each hidden layer
    critic_layers: int = 3  # hidden layers in each critic
    num_critics: int = 2  # the target and the actor use the lowest of them
    max_backup: bool = False  # back up the best of --cql-num-actions next actions
    bc_steps: int = 0  # the actor clones the data for this many steps first

    cql_resample: bool = False  # speed: backpropagate through one sampled action for each state
    bf16: bool = False  # speed: run the critics' inner layers in bfloat16
    compile: bool = False  # speed: compile the loss, with CUDA graphs on a GPU


class Batch(NamedTuple):
    """Transitions: a minibatch, or the whole dataset. All are float32, on the agent's device."""

    obs: Tensor  # [batch, obs_dim]
    actions: Tensor  # [batch, act_dim], scaled to [-1, 1]
    rewards: Tensor  # [batch]
    next_obs: Tensor  # [batch, obs_dim]
    terminals: Tensor  # [batch], 1 or True where the task ended; a time limit is not an end


def cql_penalty(
    q_sampled: Tensor, log_density: Tensor, q_data: Tensor, variant: str = "h"
) -> Tensor:
    """The gap at each state: a soft maximum of Q over actions, minus Q at the data's action.

    q_sampled [..., n] scores n actions that were drawn with log_density [..., n]; q_data is [...].
    """
    if variant == "h":
        # Importance sampling (Appendix F): the integral of exp Q is the mean of exp Q / density.
        n = q_sampled.shape[-1]
        push_down = (q_sampled - log_density).logsumexp(dim=-1) - math.log(n)
    elif variant == "rho":
        # Equation 3: the policy's actions, reweighted by exp Q. The weights get no gradient.
        weights = q_sampled.detach().softmax(dim=-1)
        push_down = (weights * q_sampled).sum(dim=-1)
    elif variant == "var":
        # Appendix A: one standard deviation above the mean, over uniform actions.
        push_down = q_sampled.mean(dim=-1) + q_sampled.std(dim=-1)
    else:
        raise ValueError(f"variant must be h, rho or var, not {variant!r}")
    return push_down - q_data


class CQL(nn.Module):
    """SAC with conservative critics. `alpha` is CQL's weight; SAC's is the entropy weight."""

    ALPHA_MAX = 1e6

    def __init__(
        self, obs_dim: int, act_dim: int, args: Config, device: torch.device | str = "cpu"
    ) -> None:
        super().__init__()
        if args.cql_variant not in ("h", "rho", "var"):
            raise ValueError(f"cql_variant must be h, rho or var, not {args.cql_variant!r}")
        if args.cql_variant == "var" and args.cql_resample:
            raise ValueError("cql_resample needs a softmax to draw from, and CQL(var) has none")
        self.args = args
        self.device = torch.device(device)
        self.actor = Actor(obs_dim, act_dim, args)
        self.critics = Critics(obs_dim, act_dim, args)
        self.targets = copy.deepcopy(self.critics).requires_grad_(False)
        self.log_entropy_weight = nn.Parameter(torch.zeros(()))
        self.log_alpha = nn.Parameter(torch.tensor(float(args.cql_alpha)).log())
        self.to(device)
        groups = [
            {"params": [*self.critics.parameters(), self.log_alpha], "lr": args.q_lr},
            {"params": [*self.actor.parameters(), self.log_entropy_weight], "lr": args.policy_lr},
        ]
        self.optimizer = torch.optim.Adam(groups, fused=self.device.type in ("cpu", "cuda"))
        if args.compile:
            compile_loss(self)

    def critic_loss(self, batch: Batch, pi: "TanhNormal") -> Tensor:
        """Equation 4, summed over the critics, plus the loss that trains alpha."""
        args = self.args
        # 1. The Bellman error, as in SAC but with no entropy bonus in the target.
        with torch.no_grad():
            next_pi = self.actor(batch.next_obs)
            next_actions, _ = next_pi.sample(args.cql_num_actions if args.max_backup else 1)
            next_q = self.targets(batch.next_obs, next_actions)  # [critics, batch, n]
            next_q = next_q.amin(dim=0)  # the lowest critic
            next_q = next_q.amax(dim=-1)  # the best action, if there are several
            continues = 1 - batch.terminals.to(next_q.dtype)
            td_target = batch.rewards + args.gamma * continues * next_q  # [batch]
        q_data = self.critics(batch.obs, batch.actions)  # [critics, batch]
        bellman_loss = 0.5 * ((q_data - td_target) ** 2).mean(dim=-1).sum()
        if args.cql_alpha == 0:
            return bellman_loss

        # 2. CQL: push Q down on the actions that look best, and up on the data's.
        gap = self.gap(batch.obs, q_data, pi, next_pi)  # [critics]
        alpha = self.log_alpha.detach().exp()
        cql_loss = alpha * gap.sum()
        if not args.cql_lagrange:
            return bellman_loss + cql_loss

        # 3. Lagrange (Appendix F): descending this raises alpha while the gap is over its budget.
        # It is written on log alpha, as SAC's is for its entropy weight.
        alpha_loss = -self.log_alpha * (gap.detach().mean() - args.cql_threshold)
        return bellman_loss + cql_loss + alpha_loss

    def gap(self, obs: Tensor, q_data: Tensor, pi: "TanhNormal", next_pi: "TanhNormal") -> Tensor:
        """Each critic's mean gap [critics]. pi and next_pi are the policy at s and at s'."""
        args = self.args
        actions, log_density = self.propose(pi, next_pi)
        if args.cql_resample:  # the same values, with a cheaper gradient
            q_sampled = resampled_q(self.critics, obs, actions, log_density, args.cql_variant)
        else:
            q_sampled = self.critics(obs, actions)  # [critics, batch, n]
        if args.cql_pointwise:  # the same gap, with no gradient through the data's Q
            q_data = q_data.detach()
        gap = cql_penalty(q_sampled, log_density, q_data, args.cql_variant)  # [critics, batch]
        if args.cql_gap_min is not None:
            gap = gap.clamp(min=args.cql_gap_min)
        return gap.mean(dim=-1)

    @torch.no_grad()
    def propose(self, pi: "TanhNormal", next_pi: "TanhNormal") -> tuple[Tensor, Tensor]:
        """The actions to push down [batch, n, act_dim], and their log densities [batch, n]."""
        n = self.args.cql_num_actions
        if self.args.cql_variant == "rho":
            return pi.sample(n)
        batch_size, _, act_dim = pi.mean.shape
        uniform = pi.mean.new_empty(batch_size, n, act_dim).uniform_(-1, 1)
        uniform_log_density = torch.full_like(uniform, math.log(1 / 2)).sum(dim=-1)
        if self.args.cql_variant == "var":
            return uniform, uniform_log_density
        # Uniform actions find stray peaks anywhere; the policy's find those that it is climbing.
        # Each set estimates the same integral, so they can be pooled.
        proposals = [(uniform, uniform_log_density), pi.sample(n)]
        if self.args.cql_next_actions:
            # Drawn at s', but scored at s like the rest: the integral is over Q(s, b) alone.
            proposals.append(next_pi.sample(n))
        actions, log_densities = zip(*proposals)
        return torch.cat(actions, dim=1), torch.cat(log_densities, dim=1)

    def actor_loss(self, batch: Batch, pi: "TanhNormal", cloning: Tensor | None = None) -> Tensor:
        """SAC's two losses, unchanged; or, while `cloning`, the data's negative log-likelihood."""
        # 1. Climb the lowest critic, with a bonus for entropy. This trains no critic.
        actions, log_prob = pi.sample(1)
        q = self.critics(batch.obs, actions, frozen=True).amin(dim=0)  # [batch, 1]
        entropy_weight = self.log_entropy_weight.detach().exp()
        policy_loss = entropy_weight * log_prob - q

        # 2. Raise that bonus while the entropy, -log_prob, is below its target.
        target_entropy = -actions.shape[-1]
        entropy_loss = -self.log_entropy_weight * (log_prob.detach() + target_entropy)
        sac_loss = policy_loss + entropy_loss
        if cloning is None:
            return sac_loss.mean()

        # 3. For `bc_steps` only. With `where` in place of `if`, a compiled loss stays one graph.
        unsquashed = batch.actions[:, None].clamp(-0.999, 0.999).atanh()  # atanh(1) is infinite
        cloning_loss = -pi.log_prob(unsquashed)
        return torch.where(cloning, cloning_loss, sac_loss).mean()

    def forward(self, batch: Batch, cloning: Tensor | None = None) -> Tensor:
        """The total loss. Each term reaches only its own parameters, so one optimiser serves."""
        pi = self.actor(batch.obs)
        return self.critic_loss(batch, pi) + self.actor_loss(batch, pi, cloning)

    def update(self, batch: Batch, step: int) -> Tensor:
        """Take gradient step number `step`, counted from 1, and return its loss."""
        args = self.args
        cloning = None
        if args.bc_steps > 0:
            cloning = batch.obs.new_full((), step <= args.bc_steps, dtype=torch.bool)
        loss = self(batch, cloning)
        loss.backward()
        self.optimizer.step()
        self.optimizer.zero_grad()
        with torch.no_grad():
            for target, critic in zip(self.targets.parameters(), self.critics.parameters()):
                target.lerp_(critic, args.tau)  # (1 - tau) * target + tau * critic
            if args.cql_lagrange and args.cql_alpha > 0:
                # Clamp the parameter itself: a clamp in the loss would stop its gradient for good.
                floor = max(min(args.cql_alpha_min, args.cql_alpha), 1e-30)  # log(0) is an error
                self.log_alpha.clamp_(math.log(floor), math.log(self.ALPHA_MAX))
        return loss.detach()

    @torch.no_grad()
    def act(self, obs: Tensor) -> Tensor:
        """The deterministic action in [-1, 1], for one observation or a batch (NumPy's too)."""
        obs = torch.as_tensor(obs, dtype=self.log_alpha.dtype, device=self.device)
        return self.actor(obs).mean.tanh().squeeze(-2)


def sample(data: Batch, size: int) -> Batch:
    """A minibatch, drawn uniformly with replacement."""
    rows = torch.randint(len(data.obs), (size,), device=data.obs.device)
    return Batch(*(column.index_select(0, rows) for column in data))


def train_steps(agent: CQL, data: Batch, last: int, first: int = 1) -> Iterator[tuple[int, Tensor]]:
    """The whole training loop, with no environment in it: `for step, loss in train_steps(...)`."""
    for step in range(first, last + 1):
        batch = sample(data, agent.args.batch_size)
        yield step, agent.update(batch, step)


# --- SAC's networks. They handle n actions at each state, since CQL needs many. ---


class TanhNormal(NamedTuple):
    """The policy's distribution at a batch of states: a Gaussian squashed into [-1, 1]."""

    mean: Tensor  # [batch, 1, act_dim], before the tanh
    log_std: Tensor

    def sample(self, n: int) -> tuple[Tensor, Tensor]:
        """Reparameterised actions [batch, n, act_dim] and their log-probabilities [batch, n]."""
        noise = torch.randn_like(self.mean.expand(-1, n, -1))
        unsquashed = self.mean + self.log_std.exp() * noise
        return unsquashed.tanh(), self.log_prob(unsquashed)

    def log_prob(self, unsquashed: Tensor) -> Tensor:
        """The log density of the action tanh(unsquashed). Do not pass the action itself."""
        z = (unsquashed - self.mean) / self.log_std.exp()
        log_normal = -0.5 * z**2 - self.log_std - math.log(2 * math.pi) / 2
        # The log of tanh's slope, 1 - tanh^2, in a form that stays finite.
        log_slope = 2 * (math.log(2) - unsquashed - F.softplus(-2 * unsquashed))
        return (log_normal - log_slope).sum(dim=-1)


class Actor(nn.Module):
    """The policy network."""

    def __init__(self, obs_dim: int, act_dim: int, args: Config) -> None:
        super().__init__()
        width = args.hidden_size
        self.trunk = nn.Sequential(
            nn.Linear(obs_dim, width),
            nn.ReLU(),
            nn.Linear(width, width),
            nn.ReLU(),
            nn.Linear(width, width),
            nn.ReLU(),
        )
        self.head = nn.Linear(width, 2 * act_dim)

    def forward(self, obs: Tensor) -> TanhNormal:
        """The policy's distribution at each of obs [batch, obs_dim]."""
        output = self.head(self.trunk(obs)).unsqueeze(-2)  # [batch, 1, 2 * act_dim]
        mean, log_std = output.chunk(2, dim=-1)
        return TanhNormal(mean, log_std.clamp(-5, 2))


class Critics(nn.Module):
    """Independent Q-networks, each an MLP. Their weights are stacked, so that all run at once."""

    def __init__(self, obs_dim: int, act_dim: int, args: Config) -> None:
        super().__init__()
        self.inner_layer = bf16_linear if args.bf16 else linear
        self.weights = nn.ParameterList()
        self.biases = nn.ParameterList()
        sizes = [obs_dim + act_dim] + [args.hidden_size] * args.critic_layers + [1]
        for fan_in, fan_out in pairwise(sizes):
            bound = fan_in**-0.5  # as nn.Linear
            weight = torch.empty(args.num_critics, fan_out, fan_in).uniform_(-bound, bound)
            bias = torch.empty(args.num_critics, fan_out, 1).uniform_(-bound, bound)
            self.weights.append(weight)
            self.biases.append(bias)

    def forward(self, obs: Tensor, actions: Tensor, frozen: bool = False) -> Tensor:
        """Score one action at each state, or n of them.

            actions [batch, act_dim]              ->  Q [critics, batch]
            actions [batch, n, act_dim]           ->  Q [critics, batch, n]
            actions [critics, batch, n, act_dim]  ->  the same, each critic scoring its own

        When `frozen`, gradients reach the actions but not the weights.
        """
        if actions.ndim == 2:
            return self(obs, actions[:, None], frozen).squeeze(-1)
        layers: list[tuple[Tensor, Tensor]] = list(zip(self.weights, self.biases))
        if frozen:
            layers = [(weight.detach(), bias.detach()) for weight, bias in layers]
        first, *inner, last = layers

        batch_size, n, _ = actions.shape[-3:]
        obs = obs[:, None].expand(*actions.shape[:-1], -1)  # a copy of the state for each action
        pairs = torch.cat([obs, actions], dim=-1).flatten(-3, -2)  # [batch * n, features]
        x = pairs.expand(len(self.weights[0]), -1, -1).mT  # [critics, features, batch * n]
        x = linear(x, *first).relu_()
        for layer in inner:
            x = self.inner_layer(x, *layer).relu_()
        return linear(x, *last).view(-1, batch_size, n)


def linear(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """weight @ x + bias, for each critic."""
    return torch.baddbmm(bias, weight, x.to(weight.dtype))


# --- Speed code, which is off by default. Skip it at first. ---


def bf16_linear(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """For inner layers only: bfloat16 would round an input of 33.1 to 33, and a Q of 301 to 300."""
    return linear(x, weight.bfloat16(), bias.bfloat16())


def resampled_q(
    critics: Critics, obs: Tensor, actions: Tensor, log_density: Tensor, variant: str
) -> Tensor:
    """critics(obs, actions), with the gradient of just one action, drawn by its softmax weight.

    The soft maximum's gradient is the softmax-weighted mean of Q's, so this one is unbiased.
    """
    q = critics(obs, actions, frozen=True)  # [critics, batch, n]
    logits = q - log_density if variant == "h" else q
    # The argmax under Gumbel noise is a draw from softmax(logits).
    gumbel = -torch.log(-torch.log(torch.rand_like(logits)))
    drawn = (logits + gumbel).argmax(dim=-1)  # [critics, batch]
    rows = torch.arange(len(obs), device=obs.device)
    q_drawn = critics(obs, actions[rows, drawn].unsqueeze(-2))  # [critics, batch, 1]
    return q + (q_drawn - q_drawn.detach())  # adds zero, but with q_drawn's gradient


def compile_loss(agent: CQL) -> None:
    """Make `agent.forward` one graph of fixed shapes and constants, which a GPU can replay."""
    mode = "reduce-overhead" if agent.device.type == "cuda" else None
    agent.compile(fullgraph=True, dynamic=False, mode=mode)
    # After each step, CUDA graphs may reuse their memory.
    agent.optimizer.register_step_post_hook(lambda *_: torch.compiler.cudagraph_mark_step_begin())


# --------------------------------------------------------------------------------------------------
# The algorithm ends here. The rest feeds it data, evaluates it and saves the run.
# --------------------------------------------------------------------------------------------------

import ctypes
import difflib
import functools
import hashlib
import importlib.metadata
import json
import os
import platform
import re
import shutil
import signal
import statistics
import sys
import tempfile
import textwrap
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import asdict, fields, make_dataclass
from http import HTTPStatus
from itertools import product
from pathlib import Path
from types import ModuleType
from typing import IO, TYPE_CHECKING, Any, NotRequired, SupportsFloat, TypedDict, TypeVar, cast

import filelock
import gymnasium as gym
import h5py
import mujoco
import numpy as np
import psutil
import requests
import tyro
from gymnasium.spaces import Box
from numpy.typing import ArrayLike
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

if TYPE_CHECKING:
    from gymnasium.envs.mujoco import MujocoEnv
    from minari import MinariDataset

Metrics = dict[str, float]
Columns = dict[str, np.ndarray]  # a dataset in D4RL's layout: an array for each of KEYS
Shapes = dict[str, tuple[int, ...]]  # of the arrays in a file, by name
Settings = TypeVar("Settings")


@dataclass(kw_only=True)
class TaskSettings:
    """What to learn from, which preset to start with, and what surrounds the algorithm."""

    env_id: str = "hopper-medium-v2"  # a D4RL, Minari or Gymnasium id; hopper-demo; or none
    dataset: str | None = None  # your own .hdf5 or .npz file; with no simulator, add --env-id none
    quick: bool = False  # default to small networks and a run of minutes on a CPU
    paper: bool = False  # default to the paper's settings wherever ours depart from them
    normalize_states: bool = True  # standardise observations by the dataset's mean and deviation
    reward_scale: float = 1.0  # train on reward_scale * reward + reward_shift
    reward_shift: float = 0.0  # see --reward-scale
    policy_tau: float = 1.0  # below 1, score and export a Polyak average of the actor


@dataclass(kw_only=True)
class RunSettings:
    """How long to train, where, and what to record."""

    total_timesteps: int = 1_000_000  # gradient steps
    eval_frequency: int = 5_000  # gradient steps between evaluations, each with a checkpoint
    eval_episodes: int = 10  # episodes in an evaluation
    seed: int = 1  # seeds the networks, the batches and the evaluation
    cuda: bool = True  # use a GPU when there is one
    torch_deterministic: bool = True  # sets torch.backends.cudnn.deterministic
    run_dir: str | None = None  # where the outputs go; a folder with a checkpoint is continued
    exp_name: str = "cql_continuous"  # part of the run folder's default name
    track: bool = False  # log to Weights & Biases
    wandb_project_name: str = "cql"  # the project for --track
    wandb_entity: str | None = None  # the team for --track
    capture_video: bool = False  # film the first episode of each evaluation into videos/


def with_layered_defaults(cls: type[Settings]) -> type[Settings]:
    """Fill in what the caller left out: first from a saved run, then from the task's preset."""
    plain_init: Callable[..., None] = cls.__init__

    @functools.wraps(plain_init)  # so that help() still lists the fields
    def layered_init(self: Settings, **given: Any) -> None:
        given |= {name: str(value) for name, value in given.items() if isinstance(value, Path)}
        saved = load_checkpoint(given.get("run_dir")).get("args", {})
        chosen = saved | given
        plain_init(self, **(preset(chosen) | chosen))

    cls.__init__ = layered_init  # type: ignore[assignment, method-assign]
    return cls


@with_layered_defaults
@dataclass(kw_only=True)
class Args(RunSettings, TaskSettings, Config):
    """Train CQL on a fixed dataset. The defaults shown include the preset of the given --env-id."""


QUICK = dict(
    total_timesteps=24_000,
    eval_frequency=6_000,
    eval_episodes=10,
    hidden_size=128,
    batch_size=128,
    q_lr=5e-4,
    policy_lr=3e-4,
    tau=0.02,
    policy_tau=0.001,
    cql_num_actions=4,
    cql_resample=True,
)
DEMO = dict(
    total_timesteps=8_000,
    eval_frequency=2_000,
    hidden_size=64,
    batch_size=128,
    q_lr=1e-3,
    policy_lr=1e-4,
    tau=0.05,
    cql_num_actions=4,
)
ANTMAZE = dict(
    cql_threshold=-2.6,
    cql_alpha=6.8,
    cql_alpha_min=0.0,
    cql_gap_min=-200.0,
    policy_lr=1e-4,
    reward_scale=10.0,
    reward_shift=-5.0,
    max_backup=True,
    critic_layers=5,
    normalize_states=False,
    eval_episodes=100,
    eval_frequency=50_000,
)
ADROIT = dict(cql_variant="rho", cql_threshold=5.0)
KITCHEN = dict(cql_threshold=5.0, cql_alpha_min=2.5, max_backup=True)
PAPER = dict(cql_alpha_min=0.0, cql_next_actions=False, normalize_states=False)


def preset(given: dict[str, Any]) -> dict[str, Any]:
    """The defaults that follow from --env-id, --paper and --quick, in that order."""
    env_id = given.get("env_id", Args.env_id)
    task = task_name(env_id)
    settings: dict[str, Any] = {}
    if env_id == "hopper-demo":
        settings |= DEMO
    elif task:
        settings |= TASKS[task].preset

    if given.get("paper"):
        # Keep only the size of the run, and what the paper itself sets for the domain.
        kept = {"total_timesteps", "eval_frequency", "eval_episodes", "hidden_size", "cql_variant"}
        if task != "antmaze":
            kept.add("cql_threshold")
        settings = {name: settings[name] for name in settings if name in kept} | PAPER

    if given.get("quick"):
        settings |= QUICK
        if given.get("cql_variant") == "var":  # which has no softmax to draw from
            settings["cql_resample"] = False

    floor = settings.get("cql_alpha_min", Args.cql_alpha_min)
    settings["cql_alpha_min"] = min(floor, given.get("cql_alpha", floor))
    return settings


def main(args: Args) -> Metrics:
    """Train, or continue, the run that `args` describes, and return its last evaluation."""
    check_args(args)
    run_dir, device = start_run(args)
    with claim(run_dir), make_eval_env(args, run_dir) or nullcontext() as env:
        data, stats = load_dataset(args, env)

        # Put the data in the units that the networks train on.
        obs_mean, obs_std = observation_scale(data.obs, args.normalize_states)
        data.obs.sub_(obs_mean).div_(obs_std)
        data.next_obs.sub_(obs_mean).div_(obs_std)
        data.rewards.mul_(args.reward_scale).add_(args.reward_shift)
        data = Batch(*(column.to(device) for column in data))
        print_advice(args, data.rewards)

        agent = CQL(data.obs.shape[1], data.actions.shape[1], args, device)
        actor = agent.actor if args.policy_tau == 1 else averaged_actor(agent, args.policy_tau)
        if env is None:
            low, high = np.array(stats["action_bounds"], np.float32)
            policy = Policy(actor, obs_mean, obs_std, Box(low, high))
            evaluation = functools.partial(evaluate_on_data, agent, actor, data)
        else:
            policy = Policy(actor, obs_mean, obs_std, cast(Box, env.action_space))
            evaluation = functools.partial(evaluate, agent, policy, env, stats)
        metrics = train(agent, policy, data, stats, run_dir, evaluation)
    print_summary(metrics, stats)
    print(f"Outputs: {run_dir}")
    return metrics


# --- Training and logging ---

LOG_FREQUENCY = 250  # reading a loss waits for the GPU, so it is not done on every step


def train(
    agent: CQL,
    policy: "Policy",
    data: Batch,
    stats: "DatasetStats",
    run_dir: Path,
    evaluate: Callable[[], Metrics],
) -> Metrics:
    """Run `train_steps` from the last checkpoint, with logs, evaluations and new checkpoints."""
    args = cast(Args, agent.args)
    history = restore(run_dir, agent, stats)
    saved_step = int(history[-1]["step"]) if history else 0
    print(f"Data: {stats['transitions']:,} transitions in {stats['episodes']:,} episodes")
    if saved_step >= args.total_timesteps:
        print(f"This run has finished {saved_step:,} steps. A larger --total-timesteps extends it.")
        return history[-1] | evaluate()

    warn_once = functools.cache(warn)
    with open_log(args, run_dir, stats, saved_step) as writer:
        steps = train_steps(agent, data, last=args.total_timesteps, first=saved_step + 1)
        progress = tqdm(steps, initial=saved_step, total=args.total_timesteps, mininterval=1)
        started = time.perf_counter()
        for step, loss in progress:
            evaluating = step % args.eval_frequency == 0 or step == args.total_timesteps
            if step % LOG_FREQUENCY != 0 and not evaluating:
                continue
            metrics = measure(agent, data, loss, step)
            metrics["charts/SPS"] = (step - saved_step) / (time.perf_counter() - started)
            for message in health_warnings(metrics, data.rewards, args):
                warn_once(message)
            if evaluating:
                metrics |= evaluate()
                history.append({"step": step, **metrics})
                save_run(run_dir, agent, policy, stats, history)
                shown = {"Q": metrics["losses/q_values"]}
                if "eval/episodic_return" in metrics:
                    shown["return"] = round(metrics["eval/episodic_return"])
                progress.set_postfix(shown)
                saved_step = step
                started = time.perf_counter()
            for name, value in metrics.items():
                writer.add_scalar(name, value, step)
    return history[-1]


def measure(agent: CQL, data: Batch, loss: Tensor, step: int) -> Metrics:
    """The `losses/` metrics on a fresh batch, drawn without disturbing training's own draws."""
    gpus = [agent.device] if agent.device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        measured = {"losses/total": loss} | diagnose(agent, sample(data, agent.args.batch_size))
    metrics = {name: values.mean().item() for name, values in measured.items()}
    require(
        all(math.isfinite(value) for value in metrics.values()),
        f"The loss is not finite at step {step}; any checkpoint is kept. Lower the learning rate.",
    )
    return metrics


@contextmanager
def open_log(
    args: Args, run_dir: Path, stats: "DatasetStats", saved_step: int
) -> Iterator[SummaryWriter]:
    """Write run.json, and open TensorBoard's log, which --track copies to Weights & Biases."""
    versions = {package.name: package.version for package in importlib.metadata.distributions()}
    description = {"args": asdict(args), "dataset": stats, "versions": versions}
    with atomic(run_dir / "run.json") as path:
        path.write_text(json.dumps(description, indent=2))
    tracker = start_wandb(args, run_dir) if args.track else nullcontext()
    # purge_step hides what a killed run logged after its last checkpoint.
    with tracker, SummaryWriter(run_dir, purge_step=saved_step + 1) as writer:
        yield writer


def start_wandb(args: Args, run_dir: Path) -> AbstractContextManager:
    """Start this folder's Weights & Biases run, or continue it."""
    wandb = optional("wandb", "wandb")
    id_file = run_dir / "wandb-id.txt"
    if not id_file.exists():
        with atomic(id_file) as path:
            path.write_text(uuid.uuid4().hex)
    with explain("--track could not start", "Try: wandb login"):
        return wandb.init(
            project=args.wandb_project_name,
            entity=args.wandb_entity,
            id=id_file.read_text(),
            resume="allow",
            name=run_name(run_dir),
            config=asdict(args),
            allow_val_change=True,
            sync_tensorboard=True,
            save_code=True,
        )


@torch.no_grad()
def diagnose(agent: CQL, batch: Batch) -> dict[str, Tensor]:
    """What a run's health is judged by."""
    q_data = agent.critics(batch.obs, batch.actions)  # [critics, batch]
    uniform = torch.empty_like(batch.actions[:, None].expand(-1, 10, -1)).uniform_(-1, 1)
    q_uniform = agent.critics(batch.obs, uniform)  # [critics, batch, 10]
    gap = agent.gap(batch.obs, q_data, agent.actor(batch.obs), agent.actor(batch.next_obs))
    return {
        "losses/q_values": q_data,
        "losses/cql_gap": gap,
        "losses/uniform_gap": q_uniform.amax(dim=-1) - q_data,  # Appendix B
        "losses/cql_alpha": agent.log_alpha.exp(),
        "losses/alpha": agent.log_entropy_weight.exp(),  # CleanRL's name for it
    }


def health_warnings(metrics: Metrics, rewards: Tensor, args: Args) -> Iterator[str]:
    """Signs that Q or alpha has run away."""
    low = min(rewards.min().item(), 0) / (1 - args.gamma)
    high = max(rewards.max().item(), 0) / (1 - args.gamma)
    slack = 1 + 0.1 * (high - low)  # an untrained network is not exactly zero
    if metrics["losses/q_values"] > high + slack:
        remedy = "Raise --cql-alpha and --cql-alpha-min."
        yield f"Q is above {high:.4g}, the most that the rewards allow. {remedy}"
    if metrics["losses/q_values"] < low - slack:
        remedy = "Lower --q-lr, or a large --cql-alpha."
        yield f"Q is below {low:.4g}, the least that the rewards allow. {remedy}"
    if args.cql_lagrange and metrics["losses/cql_alpha"] > 0.99 * CQL.ALPHA_MAX:
        threshold = f"--cql-threshold {args.cql_threshold}"
        yield f"alpha is at its ceiling, as the gap cannot reach {threshold}. Raise that."


def print_advice(args: Args, rewards: Tensor) -> None:
    """Say when the settings have no evidence behind them, or do not suit the rewards' size."""
    if task_name(args.env_id) in ("", *ADROIT_TOOLS, "kitchen"):
        task = "your data" if args.env_id == "none" else args.env_id
        print(f"No public result supports the preset for {task}.")
    typical = rewards[rewards != 0].abs().mean().item()
    if args.cql_alpha > 0 and rewards.any() and not 0.005 < typical / args.cql_alpha < 20:
        scale = args.reward_scale * args.cql_alpha / 2 / typical
        print(
            f"Hint: rewards are about {typical:.2g} in size, and alpha {args.cql_alpha:g} suits "
            f"about {args.cql_alpha / 2:g}. Try --reward-scale {scale:.1g}"
        )


def print_summary(metrics: Metrics, stats: "DatasetStats") -> None:
    """Set the policy beside the data, and the critics' prediction beside what is known."""

    def with_score(episode_return: float) -> str:
        score = normalized(episode_return, stats).get("eval/normalized_score")
        suffix = "" if score is None else f", normalised score {score:.1f}"
        return f"return {episode_return:.1f}{suffix}"

    print(f"Data:    {with_score(stats['scored_return'])}")
    value = f"predicted {metrics['eval/q_estimate']:.2f}"
    if "eval/episodic_return" in metrics:
        print(f"Policy:  {with_score(metrics['eval/episodic_return'])}")
        print(f"Value:   {value}, actual {metrics['eval/discounted_return']:.2f}")
        return
    distance = metrics["eval/action_distance"]
    print(f"Policy:  its actions are {distance:.1%} of their range from the data's, on average")
    if "eval/data_discounted_return" in metrics:
        value += f", the data's own {metrics['eval/data_discounted_return']:.2f}"
    print(f"Value:   {value}; gap {metrics['losses/cql_gap']:.2f}")


# --- Evaluation ---


class Policy(nn.Module):
    """What is exported: the actor, with the scaling of its inputs and outputs."""

    def __init__(self, actor: Actor, obs_mean: Tensor, obs_std: Tensor, action_space: Box) -> None:
        super().__init__()
        self.actor = actor
        self.example = obs_mean.repeat(2, 1)  # an input for torch.export to trace
        self.obs_mean = nn.Buffer(obs_mean)
        self.obs_std = nn.Buffer(obs_std)
        self.low = nn.Buffer(torch.tensor(action_space.low).float())
        self.high = nn.Buffer(torch.tensor(action_space.high).float())

    def forward(self, obs: Tensor) -> Tensor:
        """Deterministic actions in the environment's units, for a batch of raw observations."""
        pi = self.actor((obs - self.obs_mean) / self.obs_std)
        actions = pi.mean.tanh().view(-1, *self.low.shape)
        return torch.lerp(self.low, self.high, (actions + 1) / 2)


def averaged_actor(agent: CQL, tau: float) -> Actor:
    """A copy of the actor that follows it slowly. At a high learning rate it acts more steadily."""
    average = copy.deepcopy(agent.actor).requires_grad_(False)
    agent.add_module("averaged_actor", average)  # so that checkpoints hold it

    @torch.no_grad()
    def follow(*_: object) -> None:
        steps = agent.optimizer.state[agent.actor.head.bias]["step"]
        rate = (10 / steps).clamp(tau, 1)  # faster at first, to forget the untrained actor
        for slow, fast in zip(average.parameters(), agent.actor.parameters()):
            slow.lerp_(fast, rate)

    agent.optimizer.register_step_post_hook(follow)
    return average


@torch.no_grad()
def evaluate(agent: CQL, policy: Policy, env: gym.Env, stats: "DatasetStats") -> Metrics:
    """The return, and the critics' prediction against what is then earned (the paper's Table 4)."""
    args = cast(Args, agent.args)
    on_cpu = copy.deepcopy(policy).cpu()

    def act(obs: np.ndarray) -> np.ndarray:
        return on_cpu(torch.tensor(obs[None]).float())[0].numpy()

    returns = []
    predicted = []
    actual = []
    for number in range(args.eval_episodes):
        episode = rollout(env, act, seed=args.seed * args.eval_episodes + number)
        raw_start = torch.tensor(episode["observations"][:1])
        start = (raw_start - on_cpu.obs_mean) / on_cpu.obs_std
        predicted.append(predicted_value(agent, policy.actor, start.float().to(agent.device)))
        rewards = episode["rewards"]
        returns.append(rewards.sum())
        # Q is in training's units, and Kitchen's data holds a running count of the goals met.
        if task_name(args.env_id) == "kitchen":
            rewards = rewards.cumsum()
        rewards = args.reward_scale * rewards + args.reward_shift
        actual.append(rewards @ args.gamma ** np.arange(len(rewards)))
    metrics = {
        "eval/episodic_return": statistics.fmean(returns),
        "eval/q_estimate": statistics.fmean(predicted),
        "eval/discounted_return": statistics.fmean(actual),
    }
    return metrics | normalized(metrics["eval/episodic_return"], stats)


@torch.no_grad()
def evaluate_on_data(agent: CQL, actor: Actor, data: Batch) -> Metrics:
    """What can be known without a simulator."""
    # An episode starts at each row that does not follow on from the row before it.
    follows = (data.obs[1:] == data.next_obs[:-1]).all(dim=1) & (data.terminals[:-1] == 0)
    starts = np.flatnonzero([True, *(~follows).tolist()])
    some_starts = starts[:: 1 + len(starts) // 10_000]
    some_rows = slice(None, None, 1 + len(data.obs) // 10_000)
    actions = actor(data.obs[some_rows]).mean.tanh().squeeze(1)
    distance = (actions - data.actions[some_rows]).abs().mean().item()
    metrics = {
        "eval/q_estimate": predicted_value(agent, actor, data.obs[some_starts]),
        "eval/action_distance": distance / 2,  # as a share of the range, which is -1 to 1
    }
    unexplained_starts = len(starts) - data.terminals.sum()
    shuffled = unexplained_starts > len(data.obs) / 2
    if not shuffled:
        episodes = np.split(data.rewards.cpu().numpy(), starts[1:])
        returns = [rewards @ agent.args.gamma ** np.arange(len(rewards)) for rewards in episodes]
        metrics["eval/data_discounted_return"] = statistics.fmean(returns)
    return metrics


def predicted_value(agent: CQL, actor: Actor, obs: Tensor) -> float:
    """The lowest critic's Q for the actor's deterministic action, averaged over `obs`."""
    return agent.critics(obs, actor(obs).mean.tanh()).amin(dim=0).mean().item()


def normalized(episode_return: float, stats: "DatasetStats") -> Metrics:
    """The score from 0 (random) to 100 (expert), where those two returns are known."""
    low, high = stats["references"]
    if low is None or high is None:
        return {}
    return {"eval/normalized_score": 100 * (episode_return - low) / (high - low)}


def rollout(env: gym.Env, act: Callable[[np.ndarray], np.ndarray], seed: int) -> Columns:
    """One episode, in D4RL's layout."""
    obs, _ = env.reset(seed=seed)
    rows = []
    terminated = truncated = False
    while not (terminated or truncated):
        action = act(obs)
        next_obs, reward, terminated, truncated, _ = env.step(action)
        rows.append((obs, action, reward, next_obs, terminated, truncated))
        obs = next_obs
    return {key: np.array(column) for key, column in zip(KEYS, zip(*rows))}


# --- Data: from any source to transitions ---

KEYS = ["observations", "actions", "rewards", "next_observations", "terminals", "timeouts"]
REQUIRED = ["observations", "actions", "rewards", "terminals"]
# A mended log may also have "cuts": flags for the rows after which the recording breaks off.


class DatasetStats(TypedDict):
    """What run.json and the checkpoint record of the data."""

    transitions: int
    episodes: int
    mean_return: float
    scored_return: float  # the mean return as the environment would count it
    checksum: int  # tells whether a resumed run has the same data
    references: NotRequired[list[float | None]]  # the returns of random and of expert play
    action_bounds: NotRequired[list[list[float]]]  # low and high, if there is no environment


def load_dataset(args: Args, env: gym.Env | None) -> tuple[Batch, DatasetStats]:
    """The transitions and their statistics, from wherever --dataset or --env-id points."""
    task = task_name(args.env_id)
    minari = minari_dataset(args.env_id)
    if args.dataset is not None:
        data, stats = load_own_file(args, env)
    elif minari is not None:
        data, stats = make_transitions(read_minari(minari), env, args.env_id)
    elif args.env_id == "hopper-demo":
        data, stats = make_transitions(record_demo(), env, args.env_id)
        stats["checksum"] = 0  # recorded anew each time, so its last digits depend on the machine
    else:
        require(task, f"--env-id {args.env_id} comes with no data. Add --dataset FILE.")
        data, stats = make_transitions(read_file(download(args.env_id)), env, args.env_id)

    stats["references"] = list(TASKS[task].references) if task else [None, None]
    if minari is not None:
        metadata = minari.storage.metadata
        stats["references"] = [metadata.get("ref_min_score"), metadata.get("ref_max_score")]
    if env is None:
        print(f"Action bounds, from the data: {describe_range(*stats['action_bounds'])}")
    return data, stats


def make_transitions(raw: Columns, env: gym.Env | None, env_id: str) -> tuple[Batch, DatasetStats]:
    """The transitions, with actions scaled to [-1, 1], and the dataset's statistics."""
    data = check_arrays(raw, env)
    rewards = data["rewards"]
    terminals = data["terminals"] != 0
    ends = episode_ends(data, env, env_id)
    if "next_observations" in data:
        next_obs = data["next_observations"]
        keep = np.full(len(ends), True)
    else:
        # The successor is the next row, unless that begins another episode. A terminal needs none.
        next_obs = np.roll(data["observations"], -1, axis=0)
        keep = terminals | ~ends
    require(keep.any(), "No row of the dataset has a successor. Add 'next_observations'.")

    if env is None:
        low = data["actions"].min(axis=0)
        high = data["actions"].max(axis=0)
    else:
        low = cast(Box, env.action_space).low.ravel()
        high = cast(Box, env.action_space).high.ravel()
    actions = scale_actions(data["actions"], low, high)
    columns = [data["observations"], actions, rewards, next_obs, terminals]
    columns = [np.asarray(column[keep], np.float32) for column in columns]

    starts = np.flatnonzero([True, *ends[:-1]])
    returns = np.add.reduceat(rewards.astype(float), starts)
    scored = returns
    if task_name(env_id) in ("antmaze", "kitchen"):
        # These store a reward at every step for which a goal is met, but score each goal once.
        scored = np.maximum.reduceat(rewards, starts)
    stats = DatasetStats(
        transitions=int(keep.sum()),
        episodes=len(starts),
        mean_return=float(returns.mean()),
        scored_return=float(scored.mean()),
        checksum=sum(zlib.crc32(column.data) for column in columns),
    )
    if env is None:
        stats["action_bounds"] = [low.tolist(), high.tolist()]
    return Batch(*(torch.from_numpy(column) for column in columns)), stats


def check_arrays(raw: Columns, env: gym.Env | None) -> Columns:
    """The arrays as finite float32, shaped [rows] or [rows, size] to fit the environment."""
    require_columns(raw)
    arrays = {key: np.atleast_1d(np.asarray(raw[key], np.float32)) for key in raw}
    rows = len(arrays["observations"])
    for key, array in arrays.items():
        require(array.size, f"The dataset's '{key}' is empty.")
    if env is None:
        obs_dim = arrays["observations"][0].size
        act_dim = arrays["actions"][0].size
    else:
        obs_dim = gym.spaces.flatdim(env.observation_space)
        act_dim = gym.spaces.flatdim(env.action_space)
    sizes = {"observations": obs_dim, "next_observations": obs_dim, "actions": act_dim}

    for key, array in arrays.items():
        subject = f"The dataset's '{key}'"
        size = sizes.get(key, 1)
        if len(array) != rows:
            remedy = "Save a row for each step in every array."
            raise UserError(
                f"{subject} has {len(array)} rows but 'observations' has {rows}. {remedy}"
            )
        if array[0].size != size and env is not None and key in sizes:
            remedy = "Give the data's own environment or, with no simulator, --env-id none."
            raise UserError(
                f"{subject} has {array[0].size} columns, but --env-id needs {size}. {remedy}"
            )
        require(array[0].size == size, f"{subject} has {array[0].size} columns. It needs {size}.")
        finite = np.isfinite(array.reshape(rows, -1)).all(axis=1)
        require(finite.all(), f"{subject} is not finite in row {finite.argmin()}. Mend or drop it.")
        arrays[key] = array.reshape(rows, size) if key in sizes else array.reshape(rows)
    return arrays


def require_columns(raw: Columns) -> None:
    """Refuse a dataset that lacks an essential column."""
    for key in REQUIRED:
        remedy = f"It needs {', '.join(REQUIRED)}, each as one array for all the steps."
        require(key in raw, f"The dataset has no '{key}'. {remedy}")


def episode_ends(data: Columns, env: gym.Env | None, env_id: str) -> np.ndarray:
    """Whether each row is the last of its episode, for whatever reason."""
    ends = np.full(len(data["rewards"]), False)
    for key in ("timeouts", "cuts"):
        ends |= data.get(key, 0) != 0
    if task_name(env_id) != "antmaze":  # whose trajectories run on through the goal
        ends |= data["terminals"] != 0
    if "timeouts" not in data:
        # Count the environment's time limit from each episode's start.
        horizon = time_limit(env)
        for start, stop in pairwise([0, *np.flatnonzero(ends) + 1, len(ends)]):
            ends[start + horizon - 1 : stop : horizon] = True
    ends[-1] = True
    return ends


def time_limit(env: gym.Env | None) -> int:
    """The most steps that an episode can have."""
    return 2**62 if env is None else env.get_wrapper_attr("_max_episode_steps")


def scale_actions(actions: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Map the bounds to [-1, 1], with a warning if the actions seem to be in other units."""
    least = actions.min(axis=0)
    most = actions.max(axis=0)
    ranges = f"The actions span {describe_range(least, most)}"
    ranges += f" and the bounds are {describe_range(low, high)}."
    outside = np.count_nonzero((actions < low) | (actions > high))
    in_unit_box = 0.9 < np.abs(actions).max() <= 1 and np.abs([low, high]).max() > 1.1
    narrow = (most > least).any() and (most - least < 0.01 * (high - low)).all()
    if outside:
        count = f"{outside} of the dataset's {actions.size} action values"
        warn(f"{count} were out of bounds, and have been clipped. {ranges}")
    elif in_unit_box or narrow:
        warn(f"the actions may be in other units. {ranges} Convert them, or mend the bounds.")
    width = np.where(high > low, high - low, 1)
    return (2 * actions.clip(low, high) - (high + low)) / width


def describe_range(low: ArrayLike, high: ArrayLike) -> str:
    """Each axis's interval or, if there are many, the one that holds them all."""
    intervals = np.column_stack([low, high])
    if len(intervals) > 6:
        intervals = np.array([[intervals.min(), intervals.max()]])
    return " x ".join(f"[{start:.4g}, {stop:.4g}]" for start, stop in intervals)


def observation_scale(obs: Tensor, standardize: bool) -> tuple[Tensor, Tensor]:
    """What to subtract from observations, and then divide them by."""
    if not standardize:
        return torch.zeros(obs.shape[1]), torch.ones(obs.shape[1])
    # NumPy's sums, unlike torch's, do not depend on the number of threads.
    mean = torch.tensor(obs.numpy().mean(axis=0, dtype=float)).float()
    std = torch.tensor(obs.numpy().std(axis=0, dtype=float)).float()
    # Nothing can be learned about a column that never changes, so the policy must ignore it.
    constant = std <= 1e-6 * mean.abs()
    if constant.any():
        print(f"{constant.sum()} of the {len(std)} observations never change, and are ignored.")
    return mean, torch.where(constant, math.inf, std + 1e-3)


# --- Data: files, and logs as people save them ---

DONES = "done dones_float is_done"  # flags that may not tell a time limit from a real end
NAMES = {  # what each column may be called, best first; see `spelling`
    "observations": "observation obs state s o",
    "actions": "action act a",
    "rewards": "reward rew r",
    "next_observations": "next_observation next_obs next_state new_observation new_obs new_state "
    "observation_next obs_next state_next obs2 next_s s_next s2 o2",
    "terminals": f"termination terminal terminated term {DONES}",
    "timeouts": "truncation timeout truncated trunc time_limit TimeLimit.truncated "
    f"episode_terminal {DONES}",
}
HINTS = {  # if a column is missing, an unread key with one of these in its name may hold it
    "next_observations": "next|prime|tp1",
    "timeouts": "mask|done|term|trunc|timeout|episode|ep_|traj|first|last|reset|valid|discount",
}
MANUAL = "docs/your-data.md shows how to convert a table, or a file in another layout."


def load_own_file(args: Args, env: gym.Env | None) -> tuple[Batch, DatasetStats]:
    """Read --dataset, mend what is plainly not a transition, and say what was understood."""
    path = Path(str(args.dataset)).expanduser()
    if args.env_id == Args.env_id:
        print(f"--env-id is {args.env_id}, the default. With no simulator, use --env-id none.")
    shapes = list_arrays(path)
    names = choose_names(shapes)
    try:
        log = read_file(path, names)
        require_columns(log)
        log = flatten_streams(log)
        log = split_final_observations(log, env, args.env_id)
        log = drop_unfilled_rows(check_arrays(log, env))
        log = drop_reset_rows(log, episode_ends(log, env, args.env_id))
        if not np.isin(log["terminals"], (0, 1)).all():
            warn(f"'{names['terminals']}' is not all 0 or 1. Any other value is read as an end.")
        log = separate_time_limits(log, names["terminals"], env, args.env_id)
        data, stats = make_transitions(log, env, args.env_id)
    except UserError as error:
        found = shorten([f"{name} {list(shape)}" for name, shape in shapes.items()])
        problem = str(error).splitlines()[0]
        raise UserError(f"{problem}\n{path} holds {found}. {MANUAL}") from error

    began_with = load_checkpoint(args.run_dir).get("dataset", stats)["checksum"]
    if began_with != stats["checksum"]:
        with suppress(UserError):  # `restore` refuses data that matches neither reading
            old_data, old_stats = load_unmended(path, env, args.env_id)
            if old_stats["checksum"] == began_with:
                warn("this run continues on its old reading of the file. A new run is better.")
                return old_data, old_stats

    ends = episode_ends(log, env, args.env_id)
    report_reading(names, shapes, ends, log["terminals"] != 0)
    check_successors(log, ends)
    return data, stats


def load_unmended(path: Path, env: gym.Env | None, env_id: str) -> tuple[Batch, DatasetStats]:
    """The file as the first release read it, so that its runs can continue."""
    known = [*KEYS, "terminations", "truncations"]
    shapes = {name: shape for name, shape in list_arrays(path).items() if name in known}
    return make_transitions(read_file(path, choose_names(shapes)), env, env_id)


def list_arrays(path: Path) -> Shapes:
    """The name and shape of each array in an .hdf5 or .npz file, from its headers alone."""
    require(path.is_file(), f"There is no file at {path}. Check --dataset.")
    shapes = {}
    with explain_file(path):
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                names: list[str] = []
                file.visit_links(names.append)
                for name in names:
                    if isinstance(file.get(name), h5py.Dataset):
                        shapes[name] = file[name].shape or ()
        else:
            with zipfile.ZipFile(path) as archive:
                for name in archive.namelist():
                    if name.endswith(".npy"):
                        with archive.open(name) as member:
                            shapes[name.removesuffix(".npy")] = npy_shape(member)
        if not shapes:
            raise ValueError("it has no arrays")
    return shapes


def npy_shape(file: IO[bytes]) -> tuple[int, ...]:
    """The shape in an .npy file's header."""
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)[0]
    return np.lib.format.read_array_header_2_0(file)[0]


def explain_file(path: Path) -> AbstractContextManager:
    """Give the remedy for a file that cannot be read."""
    remedy = f"If it is a download that was cut off, delete it. Otherwise, {MANUAL}"
    return explain(f"{path} is not a whole .hdf5 or .npz file of numbers", remedy)


def spelling(name: str) -> str:
    """A name without its case, punctuation, plural or `_buf`."""
    letters = re.sub(r"[^a-z0-9]", "", name.lower())
    return re.sub(r"(?<=.)s?(buf|buffer)?$", "", letters)


def choose_names(shapes: Shapes) -> dict[str, str]:
    """The file's name for each column that it has. No key serves for two."""
    unused = sorted(shapes, key=lambda name: name not in KEYS)  # D4RL's spelling wins a tie
    names: dict[str, str] = {}
    for column, known in NAMES.items():
        for candidate, name in product(known.split(), unused):
            if spelling(name) == spelling(candidate) and fits(column, name, names, shapes):
                names[column] = name
                unused.remove(name)
                break
    return names


def fits(column: str, name: str, chosen: dict[str, str], shapes: Shapes) -> bool:
    """Whether a key with a likely name is that column, and not, say, a scalar `time_limit`."""
    if column in REQUIRED or name in KEYS or not {"observations", "rewards"} <= chosen.keys():
        return True
    if column == "timeouts":
        return shapes[name][:1] == shapes[chosen["rewards"]][:1]
    # Beside both `obs` and `state`, `next_state` follows the simulator's state.
    has_other_state = "state" in map(spelling, shapes.keys() - chosen.values())
    if has_other_state and "state" in spelling(name):
        return False
    return shapes[name] == shapes[chosen["observations"]]


def read_file(path: Path, names: dict[str, str] | None = None) -> Columns:
    """The file's columns as float32, under D4RL's names."""
    shapes = list_arrays(path)
    names = choose_names(shapes) if names is None else names
    needed = 3 * 4 * sum(math.prod(shapes[name]) for name in names.values())  # 3 copies at most
    if needed > free_memory():
        sizes = f"{needed / 1e9:.1f} GB of memory, and {free_memory() / 1e9:.1f} GB is free"
        raise UserError(f"Loading {path} needs {sizes}. Save fewer rows.")
    # Neither reader unpickles.
    reader: Callable = h5py.File if h5py.is_hdf5(path) else np.lib.npyio.NpzFile
    with explain_file(path), reader(path) as file:
        return {
            column: np.atleast_1d(np.asarray(file[name][()], np.float32))
            for column, name in names.items()
        }


def flatten_streams(log: Columns) -> Columns:
    """Lay arrays shaped [time, env, ...] or [episode, time, ...] end to end."""
    obs = log["observations"]
    if obs.ndim < 3 or any(array.ndim < 2 for array in log.values()):
        return log
    if log["rewards"].shape[1] == 1:
        return log
    # Time is the axis on which neighbours are most alike, for the spread along that axis.
    roughness = [math.inf, math.inf]
    for axis in (0, 1):
        if obs.shape[axis] > 1:
            spread = obs.var(axis=axis, ddof=1).mean() + 1e-12
            roughness[axis] = np.square(np.diff(obs, axis=axis)).mean() / spread
    if roughness[0] < roughness[1]:
        log = {key: array.swapaxes(0, 1) for key, array in log.items()}
    streams, steps = log["rewards"].shape[:2]
    print(f"The arrays hold {streams:,} environments or episodes, of {steps:,} steps each.")
    log = {key: array.reshape(-1, *array.shape[2:]) for key, array in log.items()}
    return log | {"cuts": np.arange(streams * steps) % steps == steps - 1}


def split_final_observations(log: Columns, env: gym.Env | None, env_id: str) -> Columns:
    """Form successors, if each episode or recording has one more observation than it has steps."""
    obs = log["observations"]
    rows = len(log["rewards"])
    if "next_observations" in log or not rows < len(obs) <= 2 * rows:
        return log
    steps = check_arrays(log | {"observations": obs[:rows]}, env)
    recording_ends = (steps.get("cuts", 0) != 0) | (np.arange(rows) == rows - 1)
    for ends in (episode_ends(steps, env, env_id), recording_ends):
        if ends.sum() == len(obs) - rows:
            print(f"{ends.sum():,} observations have no action, and are read as final ones.")
            own = np.arange(rows) + np.cumsum(ends) - ends  # skip the final ones before each row
            return log | {"observations": obs[own], "next_observations": obs[own + 1]}
    return log


def drop_unfilled_rows(log: Columns) -> Columns:
    """Drop stretches of rows that are zero throughout, as in a buffer that was never filled."""
    blank = np.full(len(log["rewards"]), True)
    for key in log.keys() & KEYS:
        blank &= ~log[key].reshape(len(blank), -1).any(axis=1)
    two_in_a_row = blank[:-1] & blank[1:]
    if not two_in_a_row.any():
        return log
    # If a step leads to an observation of zero, that is a real state, where a system may idle.
    if "next_observations" in log and (log["next_observations"][~blank] == 0).all(axis=1).any():
        return log
    require(not blank.all(), "The dataset is all zeros. Save the buffer once it has been filled.")
    return drop_rows(log, blank, "they are all zeros, like the unfilled part of a buffer")


def drop_reset_rows(log: Columns, ends: np.ndarray) -> Columns:
    """Drop the steps that leap across a reset, which a vector environment records as any other."""
    obs = log["observations"]
    has_successors = "next_observations" in log
    next_obs = log["next_observations"] if has_successors else np.roll(obs, -1, axis=0)
    stride = interleaved_streams(obs, next_obs)  # the same environment's next row is this far on
    ended = ends & (log.get("cuts", 0) == 0)
    last_rows = np.flatnonzero(ended[:-stride])
    first_rows = last_rows + stride
    # Resets were recorded only if each episode's last observation is the next one's first.
    if len(last_rows) < 2 or not np.array_equal(next_obs[last_rows], obs[first_rows]):
        return log

    reason = "they lead from one episode's end to the next one's start"
    moves = np.abs(next_obs - obs) / (obs.std(axis=0) + 1e-9)

    # Gymnasium's way: the step after an end is the reset, and pays 0.
    dense_rewards = has_successors and np.mean(log["rewards"] != 0) > 0.5
    if not log["rewards"][first_rows].any() and (dense_rewards or leaps(moves, first_rows)):
        return drop_rows(log, np.isin(np.arange(len(obs)), first_rows), reason)

    # The older way: an episode's last step returns the next one's start.
    timed_out = (log.get("timeouts", 0) != 0) & (log["terminals"] == 0)
    if has_successors and timed_out.any() and leaps(moves, timed_out):
        return drop_rows(log, timed_out, reason)
    return log


def interleaved_streams(obs: np.ndarray, next_obs: np.ndarray) -> int:
    """How many environments take turns in the rows, up to 256: where row 0's successor is."""
    for row in range(1, min(257, len(obs))):
        if np.array_equal(next_obs[0], obs[row]):
            return row
    return 1


def leaps(moves: np.ndarray, rows: np.ndarray) -> bool:
    """Whether most observations move much further at `rows` than they usually do."""
    further = np.median(moves[rows], axis=0) > 3 * moves.mean(axis=0)
    return further.sum() > moves.any(axis=0).sum() / 2


def drop_rows(log: Columns, wrong: np.ndarray, reason: str) -> Columns:
    """Remove the `wrong` rows, and mark a cut before each so that nothing is joined across it."""
    if not wrong.any():
        return log
    warn(f"{wrong.sum():,} of the {len(wrong):,} rows are left out: {reason}.")
    cuts = (log.get("cuts", 0) != 0) | np.append(wrong[1:], False)
    return {key: array[~wrong] for key, array in (log | {"cuts": cuts}).items()}


def separate_time_limits(log: Columns, name: str, env: gym.Env | None, env_id: str) -> Columns:
    """Take the time limits out of a done flag. Under any other `name`, only warn of them."""
    terminals = log["terminals"] != 0
    timeouts = log.get("timeouts", 0) != 0
    at_limit = terminals & at_time_limit(episode_ends(log, env, env_id), time_limit(env))
    is_done_flag = spelling(name) in map(spelling, DONES.split())
    remedy = "Save real ends in 'terminals' alone, and time limits in 'timeouts' alone."

    if is_done_flag and "timeouts" in log:  # as in Stable-Baselines3, where a limit sets both
        return log | {"terminals": terminals & ~timeouts}
    if is_done_flag and terminals.any():
        guess = f"{at_limit.sum():,} of its {terminals.sum():,} ends are read as time limits"
        warn(f"'{name}' does not say why an episode ended. By their lengths, {guess}. {remedy}")
        cuts = at_limit | (log.get("cuts", 0) != 0)
        return log | {"terminals": terminals & ~at_limit, "cuts": cuts}

    suspects = at_limit
    if "timeouts" in log:  # suspect only a file that never sets a timeout without a terminal
        suspects = at_limit & timeouts & terminals[timeouts].all()
    if suspects.any():
        problem = f"'{name}' is set at {suspects.sum():,} ends that look like time limits"
        warn(f"{problem}, and stops bootstrapping there. {remedy}")
    return log


def at_time_limit(ends: np.ndarray, limit: int) -> np.ndarray:
    """The last rows of the episodes that reach `limit`, or that often tie for the longest."""
    lengths = np.zeros(len(ends), int)
    lengths[ends] = np.diff(np.flatnonzero(ends), prepend=-1)
    longest = lengths == lengths.max()
    if lengths.max() > 1 and longest.sum() >= max(2, ends.sum() / 10):
        return longest
    return lengths == limit


def report_reading(
    names: dict[str, str],
    shapes: Shapes,
    ends: np.ndarray,
    terminals: np.ndarray,
) -> None:
    """Say which key served for what, and warn of an unread one that may change the transitions."""
    used = [name if name == column else f"{name} as {column}" for column, name in names.items()]
    unread = [name for name in shapes if name not in names.values()]
    print(f"Read: {', '.join(used)}. Not read: {shorten(unread) or 'nothing'}.")
    ended = (ends & terminals).sum()
    print(
        f"Episodes: {ended:,} end by a terminal, {ends.sum() - ended:,} by a time limit or a cut."
    )
    for (column, words), name in product(HINTS.items(), unread):
        for_each_row = shapes[name][:1] == shapes[names["rewards"]][:1]
        if column not in names and for_each_row and re.search(words, name.lower()):
            warn(
                f"'{name}' is not read, and may say where episodes end or what follows a row. If "
                "so, use it to save 'terminals' (real ends), 'timeouts' and 'next_observations'."
            )


def check_successors(log: Columns, ends: np.ndarray) -> None:
    """Warn if successors copy the observations or, lacking any, if the rows are in disorder."""
    obs = log["observations"][:5000]
    varying = obs.std(axis=0) > 1e-6 * np.abs(obs).max(axis=0)
    if len(obs) < 100 or not varying.any() or log["terminals"].mean() > 0.5:
        return
    if "next_observations" in log:
        if np.array_equal(log["next_observations"], log["observations"]):
            warn("the next observations equal the observations. Copy each one as you log it.")
        return

    def change(lag: int) -> np.ndarray:
        return np.abs(obs[lag:] - obs[:-lag]).mean(axis=0)[varying]

    # For each column: about 0 if it moves smoothly, and 1 if neighbours are as unlike as any rows.
    shuffled = np.random.default_rng(0).permutation(obs)
    change_at_random = np.abs(obs - shuffled).mean(axis=0)[varying]
    roughness = change(1) / change_at_random
    # Among k interleaved environments, rows k apart are the most alike. Try up to 64.
    half_an_episode = len(ends) // (2 * ends.sum())
    lags = range(2, min(65, half_an_episode))
    interleaved = any(np.median(change(lag) / change(1)) < 0.5 for lag in lags)
    if roughness.min() > 0.7 or (interleaved and np.median(roughness) > 0.5):
        warn(
            "the rows seem shuffled or interleaved, not in time order, so the next row is the "
            "wrong successor. Add 'next_observations', or keep a vector environment's own axis."
        )


def shorten(items: list[str], most: int = 12) -> str:
    """The first of `items`, and how many more there are."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


# --- Data: D4RL, Minari and the demo ---

NOT_HOSTED = "The host may have moved it."
RETRY = "Repeat the command to continue."


def download(env_id: str) -> Path:
    """The dataset's file in D4RL's cache, fetched if it is not there."""
    name = Path(D4RL_PATHS[env_id]).name
    path = Path(os.environ.get("D4RL_DATASET_DIR") or "~/.d4rl/datasets", name).expanduser()
    if path.exists():
        return path
    urls = [host.format(path=D4RL_PATHS[env_id], name=name) for host in HOSTS]
    if base := os.environ.get("D4RL_DATASET_URL"):
        urls = [f"{base.rstrip('/')}/{name}"]
    path.parent.mkdir(parents=True, exist_ok=True)
    failures = []
    with filelock.FileLock(f"{path}.lock"):  # a sweep's runs all want the file at once
        for url in urls:
            try:
                if not path.exists():
                    download_from(url, path, CHECKSUMS.get(env_id, ""))
                return path
            except UserError as error:
                failures.append(str(error).splitlines()[0])
    demo = "python cql_continuous.py --env-id hopper-demo"
    remedy = f"Put the file at {path}, repeat the command to continue, or try: {demo}"
    raise UserError(f"{' '.join(failures)}\n{remedy}")


def download_from(url: str, path: Path, checksum: str) -> None:
    """Finish the partial file beside `path`, and give it that name if it is sound."""
    partial = Path(f"{path}.partial")
    digest = hashlib.sha256()
    with tqdm(desc=path.name, unit="B", unit_scale=True, leave=False) as progress:
        for chunk in read_chunks(partial, url):
            digest.update(chunk)
            progress.update(len(chunk))
    try:
        require(digest.hexdigest().startswith(checksum), "wrong checksum")
        h5py.File(partial).close()  # without a checksum, this still catches an error page
    except (OSError, UserError) as error:
        partial.unlink()
        raise UserError(f"Could not download {url} ({cause(error)}).") from error
    partial.replace(path)


def minari_dataset(env_id: str) -> "MinariDataset | None":
    """The Minari dataset of this id, or None if the id is of another kind."""
    is_minari = "/" in env_id or (minari_folder(env_id) / "data").is_dir()
    if not is_minari or task_name(env_id) or env_id in gym.registry or ":" in env_id:
        return None
    minari = optional("minari", "minari[hdf5,hf]")
    with explain_minari(env_id):
        return minari.load_dataset(env_id, download=True)


def minari_folder(env_id: str) -> Path:
    """Where Minari keeps this dataset."""
    return Path(os.environ.get("MINARI_DATASETS_PATH", "~/.minari/datasets"), env_id).expanduser()


def explain_minari(env_id: str) -> AbstractContextManager:
    """Give the remedy for a dataset that fails: Minari never fetches one that it has in part."""
    remedy = f"Check --env-id and the network. If {minari_folder(env_id)} exists, delete it."
    return explain(f"Minari could not load {env_id}", remedy)


def minari_env(dataset: "MinariDataset", **kwargs: Any) -> gym.Env:
    """The dataset's own environment, showing only the observations that the dataset stores."""
    env = dataset.recover_environment(eval_env=True, **kwargs)
    shown = env.observation_space
    stored = dataset.observation_space
    both_dicts = isinstance(shown, gym.spaces.Dict) and isinstance(stored, gym.spaces.Dict)
    if both_dicts and set(stored) < set(shown):
        env = gym.wrappers.FilterObservation(env, list(stored))
    stored_size = gym.spaces.flatdim(stored)
    shown_size = gym.spaces.flatdim(env.observation_space)
    require(
        stored_size == shown_size,
        f"It stores {stored_size} observations, but its environment has {shown_size}.",
    )
    return env


def read_minari(dataset: "MinariDataset") -> Columns:
    """A Minari dataset in D4RL's layout."""
    require(isinstance(dataset.action_space, Box), f"{dataset.id} needs Box actions.")
    space = dataset.observation_space
    # The environment may list the keys in another order, and it is what the policy will see.
    with suppress(Exception), minari_env(dataset) as env:
        space = env.observation_space
    episodes = []
    with explain_minari(dataset.id):
        for episode in dataset:
            obs = flatten_observations(space, episode.observations)
            is_last = np.arange(len(episode)) == len(episode) - 1
            columns = {
                "observations": obs[:-1],
                "actions": episode.actions,
                "rewards": episode.rewards,
                "next_observations": obs[1:],
                "terminals": episode.terminations,
                "timeouts": is_last,
            }
            episodes.append(columns)
    return {key: np.concatenate([columns[key] for columns in episodes]) for key in KEYS}


def flatten_observations(space: gym.Space, obs: Any) -> np.ndarray:
    """What Gymnasium's FlattenObservation gives, but for a whole episode at once."""
    if isinstance(space, gym.spaces.Dict):
        return np.hstack([flatten_observations(space[key], obs[key]) for key in space])
    if isinstance(space, gym.spaces.Tuple):
        return np.hstack([flatten_observations(*part) for part in zip(space, obs)])
    if isinstance(space, Box):
        return obs.reshape(len(obs), -1).astype(np.float32)
    return np.array([gym.spaces.flatten(space, row) for row in obs], np.float32)


# Found by random search. A row for each action: a weight for each observation, then a bias.
DEMO_CONTROLLER = (
    (0.29, -8.89, -0.94, 0.39, 0.12, 0.07, 0.0, -0.24, 0.03, 0.07, 0.0, -1.12),
    (-0.36, -0.56, 0.3, -0.37, 0.23, 0.11, -0.11, -0.48, 0.04, -0.06, 0.0, 0.14),
    (0.74, -5.46, 1.02, -0.81, -0.12, -0.23, -0.13, -0.43, 0.04, -0.01, 0.03, -0.64),
)


def record_demo(
    controller: ArrayLike = DEMO_CONTROLLER, noise: float = 0.3, size: int = 30_000
) -> Columns:
    """Whole Hopper episodes, `size` steps or just over, from a linear controller with noise."""
    rng = np.random.default_rng(0)
    weights = np.array(controller)

    def act(obs: np.ndarray) -> np.ndarray:
        return rng.normal(weights @ np.append(obs, 1), noise).clip(-1, 1)

    episodes: list[Columns] = []
    with make_env("hopper-demo") as env:
        while sum(len(episode["rewards"]) for episode in episodes) < size:
            episodes.append(rollout(env, act, seed=int(rng.integers(2**31))))
    return {key: np.concatenate([episode[key] for episode in episodes]) for key in KEYS}


# --- Downloading ---

TIMEOUTS = (6, 15)  # seconds to connect, and to wait for more bytes
PAUSES = (0.5, 1, 2, 4)  # seconds before each retry; new bytes start the list again


def read_chunks(path: Path, url: str | None = None) -> Iterator[bytes]:
    """The bytes of `path` and then, if the caller wants more, the rest of `url`, saved to it."""
    if url:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    # Not in append mode: runs that share a cache then write the same bytes to the same places.
    with path.open("r+b" if url else "rb", buffering=0) as file:
        while chunk := file.read(2**16):
            yield chunk
        if url:
            for chunk in fetch(url, start=file.tell()):
                file.write(chunk)
                yield chunk


def fetch(url: str, start: int) -> Iterator[bytes]:
    """The bytes of `url` from `start` on. After a passing failure, carry on from the last one."""
    began = time.monotonic()
    answered = False
    pauses = list(PAUSES)
    while True:
        headers = {"Range": f"bytes={start}-", "Accept-Encoding": "identity"}
        asked_from = start
        try:
            with requests.get(url, headers=headers, stream=True, timeout=TIMEOUTS) as response:
                answered = True
                if response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                    return  # we have it all
                response.raise_for_status()
                is_page = "text/html" in response.headers.get("Content-Type", "")
                require(not is_page, f"{url} gave a web page. Does this network need a login?")
                position = 0  # a plain server ignores the range, and starts again
                size = response.headers.get("Content-Length")
                if response.status_code == HTTPStatus.PARTIAL_CONTENT:
                    position = start
                    size = response.headers.get("Content-Range", "").partition("/")[2]
                for chunk in response.iter_content(2**16):
                    position += len(chunk)
                    if position > start:
                        yield chunk[start - position :]
                        start = position
                        pauses = list(PAUSES)
                # Without a size, a cut looks like the end, so ask until nothing new comes.
                if str(position) == size or start == asked_from:
                    return
        except requests.RequestException as error:
            status = 0 if error.response is None else error.response.status_code
            if 400 <= status < 500 and status not in (408, 429):
                raise UserError(f"{url} gave HTTP {status}. {NOT_HOSTED}") from error
            offline = isinstance(error, requests.ConnectionError) and not answered
            bad_address = isinstance(error, ValueError)
            if not pauses or bad_address or (offline and time.monotonic() - began > 3):
                raise UserError(f"Could not download {url} ({cause(error)}).\n{RETRY}") from error
            time.sleep(pauses.pop(0))


# --- Environments ---


def make_eval_env(args: Args, run_dir: Path) -> gym.Env | None:
    """The environment to score the policy in, tried once; or None if there is no simulator."""
    is_minari = minari_dataset(args.env_id) is not None
    if args.env_id == "none":
        require(not args.capture_video, "--capture-video needs an environment. Drop the flag.")
        return None
    options = {"render_mode": "rgb_array"} if args.capture_video else {}
    try:
        env = make_env(args.env_id, **options)
        check_env(env, args.env_id)
    except UserError as error:
        if not is_minari:
            raise
        warn(f"{str(error).splitlines()[0]} Training goes on without a simulator.")
        return None
    if not args.capture_video:
        return env
    optional("moviepy", "moviepy")
    with explain("--capture-video cannot render", "With no screen, set MUJOCO_GL=egl."):
        env.render()
    return gym.wrappers.RecordVideo(
        env,
        video_folder=f"videos/{run_name(run_dir)}",
        episode_trigger=lambda episode: episode % args.eval_episodes == 0,
        name_prefix=str(int(time.time())),
    )


def check_env(env: gym.Env, env_id: str) -> None:
    """Refuse an environment that the first evaluation would fail in."""
    actions = env.action_space
    if not isinstance(actions, Box) or not isinstance(env.observation_space, Box):
        raise UserError(f"{env_id} needs Box observations and bounded Box actions.")
    if np.abs([actions.low, actions.high]).max() >= 1e9:  # infinite in all but name
        bounds = describe_range(actions.low.ravel(), actions.high.ravel())
        remedy = "Give it real bounds, or take them from the data with --env-id none."
        raise UserError(f"{env_id} needs bounded Box actions, but has {bounds}. {remedy}")
    with explain(f"Could not step {env_id}", "Mend it, or train without it: --env-id none"):
        env.reset(seed=0)
        env.step((actions.low + actions.high) / 2)


def make_env(env_id: str, **kwargs: Any) -> gym.Env:
    """The environment that a dataset was recorded in, with the dataset's own layout and units."""
    mujoco.set_mju_user_warning(tqdm.write)  # or MuJoCo leaves a log file in the working directory
    if task_name(env_id):
        return make_d4rl_env(env_id, **kwargs)
    dataset = minari_dataset(env_id)
    if dataset is None and env_id not in gym.registry and ":" not in env_id:
        known = [*D4RL_PATHS, "hopper-demo", "none", *gym.registry]
        nearest = difflib.get_close_matches(env_id, known, n=1, cutoff=0)[0]
        raise UserError(f"Unknown --env-id {env_id}. Did you mean {nearest}?")
    remedy = "Check --env-id, and install what it needs."
    with explain(f"Could not make the environment of {env_id}", remedy):
        env = gym.make(env_id, **kwargs) if dataset is None else minari_env(dataset, **kwargs)
    if isinstance(env.observation_space, gym.spaces.Dict | gym.spaces.Tuple | Box):
        env = gym.wrappers.FlattenObservation(env)
    if env.spec and env.spec.max_episode_steps:
        return env
    return gym.wrappers.TimeLimit(env, 1000)


def make_d4rl_env(env_id: str, **kwargs: Any) -> gym.Env:
    """One of D4RL's environments, rebuilt on Gymnasium."""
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
    """v4 keeps D4RL's rules; v5 changes the alive bonus, a foot's friction and Ant's costs."""
    env = gym.make(gym.spec(gym_id), **kwargs)  # given a spec, Gymnasium does not urge v5
    restore_physics(cast("MujocoEnv", env.unwrapped))
    if gym_id == "Ant-v4":  # D4RL's 84 contact forces are all zero
        space = Box(-np.inf, np.inf, (111,), np.float64)
        return gym.wrappers.TransformObservation(env, lambda obs: np.pad(obs, (0, 84)), space)
    return env


def restore_physics(env: "MujocoEnv") -> None:
    """Undo two changes that MuJoCo has made since D4RL was recorded."""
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
            # Switch off the other two ways of placing it.
            geom.fromto[0] = np.nan
            geom.alt.type = mujoco.mjtOrientation.mjORIENTATION_QUAT
    cylinders = spec.compile()
    for field in ["body_mass", "body_inertia", "body_ipos", "body_iquat"]:
        getattr(env.model, field)[:] = getattr(cylinders, field)
    # 2. A contact's margin was the larger of its geoms' margins, and is now their sum.
    env.model.geom_margin[:] /= 2
    mujoco.mj_setConst(env.model, env.data)


class AntMaze(gym.Wrapper):
    """Gymnasium's ant, with D4RL's walls, motors and goal."""

    def __init__(self, maze: str, **kwargs: Any) -> None:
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
        """Start at the origin, and draw a goal."""
        obs, info = self.env.reset(**kwargs)
        obs[3:7] /= np.linalg.norm(obs[3:7])  # the reset's noise leaves the quaternion off length
        self.goal = self.goal_cell + self.np_random.uniform(0, 1, 2)
        self.goal += self.np_random.uniform(0, 0.5, 2)
        return obs, info

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        """Pay 1 and end the episode at the goal."""
        obs, _, _, truncated, info = self.env.step(action)
        arrived = math.dist(obs[:2], self.goal) <= 0.5
        return obs, float(arrived), arrived, truncated, info


class Adroit(gym.Wrapper):
    """An Adroit task of gymnasium-robotics, with D4RL's reward and ending."""

    def __init__(self, name: str, env: gym.Env) -> None:
        super().__init__(env)
        self.name = name
        # Some releases reward the palm's distance from the object, which D4RL penalises.
        # Moving the palm far away for one step shows which kind this is.
        hand = cast("MujocoEnv", env.unwrapped)
        palm = hand.model.site("S_grasp")
        home = palm.pos.copy()
        palm.pos += 1e4
        _, reward, *_ = hand.step(np.zeros(hand.model.nu))
        palm.pos = home
        self.wrong_sign = reward > 100

    def step(self, action: np.ndarray) -> tuple[np.ndarray, SupportsFloat, bool, bool, dict]:
        """Turn the palm's reward into a penalty if need be, and end when the pen is dropped."""
        obs, reward, terminated, truncated, info = self.env.step(action)
        if self.wrong_sign:
            reach = {"door": obs[35:38], "hammer": obs[33:36] - obs[36:39], "relocate": obs[30:33]}
            reward = float(reward) - 0.2 * math.hypot(*reach[self.name])
        dropped = self.name == "pen" and bool(obs[26] < 0.075)
        return obs, reward, terminated or dropped, truncated, info


def make_kitchen(gym_id: str, mixed: bool, **kwargs: Any) -> gym.Env:
    """Franka Kitchen with D4RL's four subtasks, noise and observations."""
    tasks = ["microwave", "kettle", "light switch", "bottom burner" if mixed else "slide cabinet"]
    kwargs = {"robot_noise_ratio": 0.1, "object_noise_ratio": 0.1} | kwargs
    env = gym.make(gym_id, tasks_to_complete=tasks, disable_env_checker=True, **kwargs)
    kitchen = sys.modules[type(env.unwrapped).__module__]
    goal = np.zeros(30)
    for task in tasks:
        goal[kitchen.OBS_ELEMENT_INDICES[task]] = kitchen.OBS_ELEMENT_GOALS[task]

    def as_in_d4rl(obs: dict[str, np.ndarray]) -> np.ndarray:
        robot = obs["observation"][:9]  # positions, without the velocities that follow them
        objects = obs["observation"][18:39]
        return np.concatenate([robot, objects, goal])

    space = Box(-np.inf, np.inf, (60,), np.float64)
    return gym.wrappers.TransformObservation(env, as_in_d4rl, space)


# --- D4RL's tables ---


class Task(NamedTuple):
    """What D4RL's datasets of one robot have in common."""

    gym_id: str
    horizon: int
    references: tuple[float, float]  # the returns of random and of expert play
    preset: dict[str, Any]


LOCOMOTION = ["halfcheetah", "hopper", "walker2d", "ant"]
ADROIT_TOOLS = ["pen", "hammer", "door", "relocate"]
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
    "large": (
        "hardest",
        "############ #....#.....# #.##.#.#.#.# #......#...# #.####.###.# "
        "#..#.#.....# ##.#.#.#.### #..#...#.G.# ############",
    ),
}
HOSTS = [
    "http://rail.eecs.berkeley.edu/datasets/offline_rl/{path}",
    "https://huggingface.co/datasets/imone/D4RL/resolve/main/{name}",  # an unofficial mirror
]
CHECKSUMS = {  # the start of each file's SHA-256, where TensorFlow Datasets publishes it
    "antmaze-large-diverse-v2": "84f775eb7956ea9c",
    "antmaze-large-play-v2": "6d353df245782992",
    "antmaze-medium-diverse-v2": "ad9dcbac05d1f874",
    "antmaze-medium-play-v2": "c9fec1c1daad97c7",
    "antmaze-umaze-diverse-v2": "c771dd63963cd7d9",
    "antmaze-umaze-v2": "5ef15257771c50ef",
    "halfcheetah-expert-v2": "d9fe53bb994eb1e2",
    "halfcheetah-full-replay-v2": "27fdf7ea86e5a2cb",
    "halfcheetah-medium-expert-v2": "015db75dae5bbe8e",
    "halfcheetah-medium-replay-v2": "48d494a4770c11f4",
    "halfcheetah-medium-v2": "41324e8487a9556d",
    "halfcheetah-random-v2": "25407aef85b5d16c",
    "hopper-expert-v2": "01aa219a5f8eea5e",
    "hopper-full-replay-v2": "56baf95963c51c1e",
    "hopper-medium-expert-v2": "9d51ad87f8c905be",
    "hopper-medium-replay-v2": "e121c5f7c9857a30",
    "hopper-medium-v2": "5bdf1bc4a713c829",
    "hopper-random-v2": "63103ef7059db4c0",
    "pen-cloned-v1": "6d1a982cee195050",
    "pen-expert-v1": "3791b8ca6a802061",
    "pen-human-v1": "209e345b2150b633",
    "walker2d-expert-v2": "2985dc3d436a8baa",
    "walker2d-full-replay-v2": "f2720f9d27b2acef",
    "walker2d-medium-expert-v2": "6b8d7f868c45bbae",
    "walker2d-medium-replay-v2": "e75de96a4f77acf7",
    "walker2d-medium-v2": "cf00f43add04c17f",
    "walker2d-random-v2": "4e863bb6090cf4a4",
}


def d4rl_paths() -> dict[str, str]:
    """Each id's file on the origin server."""
    paths = {
        "kitchen-complete-v0": "kitchen/mini_kitchen_microwave_kettle_light_slider-v0.hdf5",
        "kitchen-partial-v0": "kitchen/kitchen_microwave_kettle_light_slider-v0.hdf5",
        "kitchen-mixed-v0": "kitchen/kitchen_microwave_kettle_bottomburner_light-v0.hdf5",
    }
    for robot, quality in product(LOCOMOTION, QUALITIES):
        stem = f"{robot}_{quality.replace('-', '_')}"
        paths[f"{robot}-{quality}-v2"] = f"gym_mujoco_v2/{stem}-v2.hdf5"
        if robot != "ant" and quality != "full-replay":
            stem = stem.replace("medium_replay", "mixed").replace("walker2d_mixed", "walker_mixed")
            paths[f"{robot}-{quality}-v0"] = f"gym_mujoco/{stem}.hdf5"
    for maze in MAZE_DATASETS:
        size, _ = MAZES[maze.split("-")[0]]
        stem = f"{size}-maze_noisy_multistart_{maze != 'umaze'}_multigoal_{'diverse' in maze}"
        paths[f"antmaze-{maze}-v2"] = f"ant_maze_v2/Ant_maze_{stem}_sparse_fixed.hdf5"
    for tool, quality in product(ADROIT_TOOLS, ["human", "cloned", "expert"]):
        paths[f"{tool}-{quality}-v1"] = f"hand_dapg_v1/{tool}-{quality}-v1.hdf5"
    return paths


QUALITIES = ["random", "medium", "expert", "medium-replay", "medium-expert", "full-replay"]
MAZE_DATASETS = ["umaze", "umaze-diverse", "medium-play", "medium-diverse"]
MAZE_DATASETS += ["large-play", "large-diverse"]
D4RL_PATHS = d4rl_paths()


def task_name(env_id: str) -> str:
    """The row of TASKS for a D4RL id or the demo; empty for any other id."""
    return env_id.split("-")[0] if env_id in D4RL_PATHS or env_id == "hopper-demo" else ""


# --- The run folder ---

FORMAT_VERSION = 1
MAY_CHANGE = {  # between one part of a run and the next
    *("total_timesteps", "eval_frequency", "eval_episodes", "eval_max_steps"),
    *("run_dir", "exp_name", "dataset", "cuda", "compile", "torch_deterministic"),
    *("capture_video", "track", "wandb_project_name", "wandb_entity"),
}


def start_run(args: Args) -> tuple[Path, torch.device]:
    """Choose the folder and the device, seed torch, and print the settings."""
    for name, old in load_checkpoint(args.run_dir).get("args", {}).items():
        if name not in MAY_CHANGE and getattr(args, name) != old:
            remedy = "Keep it, or use another --run-dir."
            raise UserError(f"This run began with {flag(name)} {old}. {remedy}")
    device = choose_device(args)
    torch.manual_seed(args.seed)
    torch.backends.cudnn.deterministic = args.torch_deterministic
    if args.compile:
        torch.compiler.reset()  # or earlier runs in this process use up torch's recompilations
    task = re.sub(r'[<>:"/\\|?*]', "_", args.env_id)  # Windows allows none of these in a name
    milliseconds = time.time_ns() // 10**6
    run_dir = Path(args.run_dir or f"runs/{task}__{args.exp_name}__{args.seed}__{milliseconds}")
    print(f"Run: {args.env_id}, seed {args.seed}, {args.total_timesteps:,} steps on {device}")
    print_settings(args)
    print(f"Run folder: {run_dir}")
    return run_dir, device


def print_settings(args: Args) -> None:
    """Print CQL's settings, and any other that is not at its default. run.json has them all."""
    cql = []
    others = []
    for name, value in asdict(args).items():
        if name.startswith("cql_"):
            cql.append(f"{name.removeprefix('cql_')}={value}")
        elif value != getattr(Args, name) and name not in ("env_id", "seed", "total_timesteps"):
            others.append(f"{name}={value}")
    for title, settings in {"CQL": cql, "Other settings": others or ["the defaults"]}.items():
        print(textwrap.fill(f"{title}: {', '.join(settings)}", 100, subsequent_indent="    "))


def run_name(run_dir: Path) -> str:
    """The folder's name, after its parents' if it is just a number, as a sweep's seeds are."""
    return "__".join(run_dir.absolute().parts[1:][-3:]) if run_dir.name.isdigit() else run_dir.name


@contextmanager
def claim(run_dir: Path) -> Iterator[None]:
    """Keep other runs out of the folder. The system frees the lock however this one ends."""
    is_new = not run_dir.exists()
    run_dir.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(run_dir / "run.lock", timeout=0)
    try:
        if os.access(run_dir, os.W_OK):  # a read-only run can still be evaluated
            lock.acquire()
    except filelock.Timeout:
        remedy = "Wait for it, or use another --run-dir."
        raise UserError(f"Another run is using {run_dir}. {remedy}") from None
    try:
        yield
    finally:
        with suppress(OSError):
            os.remove(lock.lock_file)
            if is_new:
                run_dir.rmdir()  # succeeds only if the run was refused before it wrote anything
        lock.release()


def save_run(
    run_dir: Path, agent: CQL, policy: Policy, stats: DatasetStats, history: list[Metrics]
) -> None:
    """Write the policy, the metrics and, last so that the others are never older, a checkpoint."""
    on_cpu = copy.deepcopy(policy).cpu().requires_grad_(False)
    any_batch_size = [{0: torch.export.Dim.DYNAMIC}]
    exported = torch.export.export(on_cpu, (policy.example,), dynamic_shapes=any_batch_size)
    with atomic(run_dir / "policy.pt2") as path:
        torch.export.save(exported, path)
    with atomic(run_dir / "metrics.jsonl") as path:
        path.write_text("".join(json.dumps(metrics) + "\n" for metrics in history))
    checkpoint = {
        "format": FORMAT_VERSION,
        "args": asdict(agent.args),
        "dataset": stats,
        "history": history,
        "agent": agent.state_dict(),
        "optimizer": agent.optimizer.state_dict(),
        "rng": torch.get_rng_state(),
        "cuda_rng": torch.cuda.get_rng_state() if agent.device.type == "cuda" else None,
    }
    with atomic(run_dir / "checkpoint.pt") as path:
        torch.save(checkpoint, path)


def load_checkpoint(run_dir: str | Path | None) -> dict[str, Any]:
    """What `save_run` left in the folder, or an empty dict."""
    if run_dir is None or not Path(run_dir, "checkpoint.pt").exists():
        return {}
    path = Path(run_dir, "checkpoint.pt")
    known = {field.name for field in fields(Args)}
    with explain(f"{path} is damaged or not a checkpoint", "Restore it, or use another --run-dir."):
        saved = torch.load(path, map_location="cpu", weights_only=True)
        require(
            saved["format"] <= FORMAT_VERSION and saved["args"].keys() <= known,
            f"{path} is from another script or a newer release. Use that, or another --run-dir.",
        )
    return saved


def restore(run_dir: Path, agent: CQL, stats: DatasetStats) -> list[Metrics]:
    """Load the run's checkpoint, if it has one, and return its evaluations so far."""
    saved = load_checkpoint(run_dir)
    if not saved:
        return []
    require(
        saved["dataset"]["checksum"] == stats["checksum"],
        f"{run_dir} began with other data. Give the same --dataset, or another --run-dir.",
    )
    agent.load_state_dict(saved["agent"])
    agent.optimizer.load_state_dict(saved["optimizer"])
    torch.set_rng_state(saved["rng"])
    if saved["cuda_rng"] is not None and agent.device.type == "cuda":
        torch.cuda.set_rng_state(saved["cuda_rng"])
    return saved["history"]


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only once it is written whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder:
        scratch = Path(folder, path.name)
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file)
        scratch.replace(path)


# --- The machine ---

INSTALLER = "https://pytorch.org/get-started/locally"


def choose_device(args: Args) -> torch.device:
    """The GPU if one is wanted and works, or else the CPU, with a warning if that will be slow."""
    if args.cuda and torch.cuda.is_available():
        if args.bf16 and not torch.cuda.is_bf16_supported(including_emulation=False):
            raise UserError("This GPU has no bfloat16, which came with Ampere. Drop --bf16.")
        remedy = f"Install a build for this card from {INSTALLER}, or add --no-cuda."
        with explain("PyTorch cannot run on this GPU", remedy):
            torch.ones(1, device="cuda").add(1).item()
        return torch.device("cuda")
    if args.cuda and args.total_timesteps >= 100_000:
        warn(f"no GPU is in use, and this run may take days on the CPU. {why_no_gpu()}\n{SHORTER}")
    features = torch.cpu.get_capabilities()
    if args.bf16 and not any(features.get(name) for name in ("avx512_bf16", "amx_bf16", "bf16")):
        warn("this CPU has no bfloat16, so --bf16 can be 25 times slower. Drop it.")
    return torch.device("cpu")


def why_no_gpu() -> str:
    """The likely reason that PyTorch sees no GPU."""
    if not shutil.which("nvidia-smi"):
        return "There is no NVIDIA driver here, and Apple's GPUs are not supported."
    if torch.version.cuda is None:
        return f"This PyTorch is a CPU-only build: get one for CUDA from {INSTALLER}"
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides the GPUs."
    return f"The driver may be too old for CUDA {torch.version.cuda}: update it, or see {INSTALLER}"


def free_memory() -> float:
    """The bytes of main memory that are available, within a container's limit if there is one."""
    free = psutil.virtual_memory().available
    container = Path("/sys/fs/cgroup/memory.max")
    limit = container.read_text().strip() if container.exists() else ""
    return min(free, int(limit)) if limit.isdigit() else free


def keep_freed_memory() -> None:
    """Stop glibc from handing back memory that the next step needs. It affects the process."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(-3, 2**25)  # M_MMAP_THRESHOLD
        libc.mallopt(-1, 2**28)  # M_TRIM_THRESHOLD


# --- Errors ---


class UserError(Exception):
    """A fault that the user can mend, shown without a traceback."""


def require(condition: object, message: str) -> None:
    """Refuse to go on unless `condition` holds."""
    if not condition:
        raise UserError(message)


def check(args: Args, names: str, wanted: str, is_valid: Callable[[Any], bool]) -> None:
    """Refuse any of the settings in `names` whose value is not as `wanted`."""
    for name in names.split():
        value = getattr(args, name)
        require(is_valid(value), f"{flag(name)} must be {wanted}, not {value}.")


def flag(name: str) -> str:
    """A setting's name on the command line."""
    return "--" + name.replace("_", "-")


def warn(message: str) -> None:
    """Print a warning without breaking a progress bar."""
    tqdm.write(f"Warning: {message}", file=sys.stderr)


def cause(error: BaseException) -> str:
    """The first sentence of the first error in a chain."""
    while error.__context__:
        error = error.__context__
    return re.split(r"\. |\n", str(error))[0] or repr(error)


@contextmanager
def explain(problem: str, remedy: str) -> Iterator[None]:
    """Files and other people's libraries fail in many ways. Turn any into a two-line UserError."""
    try:
        yield
    except (UserError, MemoryError):
        raise
    except Exception as error:
        raise UserError(f"{problem} ({cause(error)}).\n{remedy}") from error


def optional(module: str, package: str) -> ModuleType:
    """Import a module that only some runs need."""
    with explain(f"Could not import {module}", f"Install it with: pip install '{package}'"):
        return importlib.import_module(module)


# --- The command line ---

MEMORY_FLAGS = "--batch-size, --cql-num-actions or --hidden-size, or use fewer rows of data"
SHORTER = "--quick takes minutes, and --no-cuda hides this warning."


def check_args(args: Args) -> None:
    """Refuse settings that make no sense."""
    sizes = "total_timesteps eval_frequency eval_episodes batch_size hidden_size critic_layers"
    sizes += " num_critics cql_num_actions q_lr policy_lr reward_scale"
    check(args, sizes, "positive", lambda x: 0 < x < math.inf)
    check(args, "seed bc_steps cql_alpha", "at least 0 and below 2**31", lambda x: 0 <= x < 2**31)
    check(args, "cql_alpha_min", "between 0 and --cql-alpha", lambda x: 0 <= x <= args.cql_alpha)
    check(args, "cql_threshold reward_shift", "finite", math.isfinite)
    check(args, "cql_gap_min", "finite", lambda x: x is None or math.isfinite(x))
    check(args, "gamma", "at least 0 and below 1", lambda x: 0 <= x < 1)
    check(args, "tau policy_tau", "above 0 and at most 1", lambda x: 0 < x <= 1)
    check(args, "cql_variant", "h, rho or var", lambda x: x in ("h", "rho", "var"))
    if args.cql_variant == "var":
        check(args, "cql_num_actions", "at least 2 for CQL(var)", lambda x: x > 1)
        check(args, "cql_resample", "off for CQL(var), which has no softmax", lambda x: not x)


def parse_args(argv: list[str]) -> Args:
    """Parse twice: the first pass finds the flags that choose the defaults of the second."""
    flags = [word for word in argv if word not in ("-h", "--help")]
    first = asdict(tyro.cli(Args, args=flags))
    given = {name: value for name, value in first.items() if value != getattr(Args, name)}
    defaults = Args(**given)
    if flags != argv:
        show_help(defaults)
    return tyro.cli(Args, args=flags, default=defaults)


def show_help(defaults: Args) -> None:
    """List the flags under the three classes that make up `Args`, and exit."""
    groups = {"algorithm": Config, "task": TaskSettings, "run": RunSettings}
    grouped = make_dataclass("Flags", groups.items())
    shown = [
        group(**{field.name: getattr(defaults, field.name) for field in fields(group)})
        for group in groups.values()
    ]
    flat = (tyro.conf.OmitArgPrefixes,)
    tyro.cli(grouped, args=["-h"], default=grouped(*shown), description=Args.__doc__, config=flat)


def cli() -> None:
    """Run `main` as a program of its own, whose errors are short messages."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it too cleans up
    keep_freed_memory()
    try:
        main(parse_args(sys.argv[1:]))
    except (UserError, OSError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. To continue, repeat the command with --run-dir and its folder.")
    except torch._dynamo.exc.ShortenTraceback as error:  # what a failed compilation raises
        needs = "a C++ compiler"
        if "triton" in repr(error).lower():
            needs = "Triton, and a GPU that it supports"
        sys.exit(f"Error: --compile failed ({cause(error)}).\nIt needs {needs}; or drop the flag.")
    except (MemoryError, RuntimeError) as error:
        # On the CPU, torch raises a plain RuntimeError.
        too_large = re.search("out of memory|DefaultCPUAllocator|bad_alloc", str(error))
        if not isinstance(error, MemoryError) and not too_large:
            raise
        sys.exit(f"Error: out of memory. Lower {MEMORY_FLAGS}.")


if __name__ == "__main__":
    cli()
