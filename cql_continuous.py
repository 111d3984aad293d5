# /// script
# requires-python = ">=3.11"
# dependencies = [
#     "filelock>=3.16", "gymnasium[mujoco]>=1.2", "h5py>=3.11", "mujoco>=3.5", "numpy>=2",
#     "psutil>=5.9", "requests>=2.32.2", "tensorboard>=2.21", "torch>=2.11", "tqdm>=4.66",
#     "tyro>=1",
# ]
# ///
"""Conservative Q-Learning (Kumar et al. 2020, arXiv:2006.04779) for continuous actions.

Offline reinforcement learning trains on a fixed dataset. There, SAC's critic overestimates
out-of-distribution actions, which are those that the dataset lacks, and its actor seeks them out.
CQL adds a penalty to the critic's loss, which pushes Q down on the actions that look best, and up
on the dataset's action. The code calls this penalty the gap:

    gap  = log integral exp Q(s, b) db - Q(s, a)        (s, a) from the dataset
    loss = alpha * gap + 1/2 (Q(s, a) - target)^2       Equation 4 of the paper

The weight alpha is a Lagrange multiplier. It rises while the gap is above a threshold, and falls
otherwise. Unlike the paper, we give it a floor. By default it starts there and usually stays there.

Read `cql_penalty`, then `CQL`, then `train_steps`. The rest is SAC. On a first reading, follow
variant "h", and skip the options that are off by default. docs/tutorial.md explains each step.
Everything above the divider needs only torch, so you can copy it as it is.
The whole file also runs alone. The optional package cql_utils adds datasets, checks and resuming.
To see it learn in a few minutes, run: python cql_continuous.py --env-id hopper-demo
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
    """The algorithm's settings: CQL's come first, then SAC's, then those for speed."""

    cql_variant: Literal["h", "rho", "var"] = "h"  # the penalty: CQL(H), CQL(rho) or CQL(var)
    cql_alpha: float = 5.0  # the penalty's initial weight; 0 gives plain offline SAC
    cql_lagrange: bool = True  # raise alpha while the penalty is above the threshold, else lower it
    cql_threshold: float = 10.0  # the largest penalty that the Lagrange update allows
    cql_alpha_min: float = 5.0  # the Lagrange update keeps alpha above this, unless it starts lower
    cql_num_actions: int = 10  # the number of actions sampled from each proposal distribution
    cql_next_actions: bool = True  # CQL(H) also samples the policy's actions at the next state
    cql_gap_min: float | None = None  # clip each transition's penalty from below at this value
    cql_pointwise: bool = False  # do not push Q up on the dataset's actions (Equation 1)

    batch_size: int = 256  # the number of transitions in a gradient step
    gamma: float = 0.99  # the discount factor
    tau: float = 0.005  # the Polyak averaging coefficient of the target critics
    q_lr: float = 3e-4  # the learning rate of the critics and of CQL's alpha
    policy_lr: float = 3e-5  # the learning rate of the actor and of its entropy weight
    hidden_size: int = 256  # the number of units in each hidden layer
    critic_layers: int = 3  # the number of hidden layers in each critic
    num_critics: int = 2  # the number of critics; the target and the actor use the lowest Q
    orthogonal_init: bool = False  # initialise the critics orthogonally, so that fewer ReLUs die
    layer_norm: bool = False  # use layer normalisation in the critics, which limits extrapolation
    q_scale: float = 1.0  # multiply the critics' output by this, so that Q can grow faster
    max_backup: bool = False  # the Bellman target uses the best of --cql-num-actions next actions
    bc_steps: int = 0  # train the actor by behaviour cloning for this many steps first

    cql_resample: bool = False  # speed: backpropagate through one sampled action for each state
    bf16: bool = False  # speed: run the critics' inner layers in bfloat16
    compile: bool = False  # speed: compile the loss, with CUDA graphs on a GPU


class Batch(NamedTuple):
    """Transitions: a minibatch, or the whole dataset. All are float32, on the agent's device."""

    obs: Tensor  # [batch, obs_dim]
    actions: Tensor  # [batch, act_dim], scaled to [-1, 1]
    rewards: Tensor  # [batch]
    next_obs: Tensor  # [batch, obs_dim]
    terminals: Tensor  # [batch], 1 or True at a termination, but not at a time limit


def cql_penalty(
    q_sampled: Tensor, log_density: Tensor, q_data: Tensor, variant: str = "h"
) -> Tensor:
    """Compute the gap at each state: a soft maximum of Q, minus Q at the dataset's action.

    q_sampled [..., n] is Q at n sampled actions, and log_density [..., n] is the log density with
    which each was drawn. q_data [...] is Q at the dataset's action.
    """
    if variant == "h":
        # Importance sampling (Appendix F): the integral of exp Q is the mean of exp Q / density.
        n = q_sampled.shape[-1]
        push_down = (q_sampled - log_density).logsumexp(dim=-1) - math.log(n)
    elif variant == "rho":
        # Appendix A: the policy's actions, reweighted by exp Q. We give the weights no gradient.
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
    _steps_taken = 0  # counted by `train_steps`
    _logged: dict[str, Tensor] = {}  # noqa: RUF012  (for a subclass that skips our __init__)

    def __init__(
        self, obs_dim: int, act_dim: int, args: Config, device: torch.device | str = "cpu"
    ) -> None:
        super().__init__()
        if args.cql_variant not in ("h", "rho", "var"):
            raise ValueError(f"cql_variant must be h, rho or var, not {args.cql_variant!r}")
        if args.cql_variant == "var" and args.cql_resample:
            raise ValueError("cql_resample needs a softmax to draw from, and CQL(var) has none")
        self.obs_dim = obs_dim
        self.act_dim = act_dim
        self.args = args
        self.device = torch.device(device)
        self._logged = {}  # the parts of the latest loss, for logging
        self.actor = Actor(obs_dim, act_dim, args)
        self.critics = Critics(obs_dim, act_dim, args)
        if getattr(args, "orthogonal_init", False):  # your own settings may leave this out
            _start_orthogonal(self.actor, self.critics)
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
        """Compute Equation 4, summed over the critics, plus the loss that trains alpha."""
        # 1. The Bellman loss, as in SAC.
        with torch.no_grad():
            next_obs = batch.next_obs.nan_to_num(0, 0, 0)  # a terminal row's may be NaN
            next_pi = self.actor(next_obs)
        target = self.bellman_target(batch, next_pi)  # [batch]
        q_data = self.critics(batch.obs, batch.actions)  # [critics, batch]
        bellman_loss = self.bellman_loss(q_data, target)
        self._logged["losses/bellman_loss"] = bellman_loss.detach()
        if self.args.cql_alpha == 0:
            return bellman_loss

        # 2. The CQL penalty pushes Q down on the actions that look best, and up on the dataset's.
        gap = self.gap(batch.obs, q_data, pi, next_pi)  # [critics]
        self._logged["losses/cql_gap"] = gap.detach()
        alpha = self.log_alpha.detach().exp()
        cql_loss = alpha * gap.sum()
        if not self.args.cql_lagrange:
            return bellman_loss + cql_loss

        # 3. The Lagrange loss adjusts alpha, and nothing else.
        return bellman_loss + cql_loss + self.lagrange_loss(gap)

    @torch.no_grad()
    def bellman_target(self, batch: Batch, next_pi: "TanhNormal") -> Tensor:
        """Compute r + gamma * Q(s', a'), with a' from `next_pi`. It has no entropy bonus."""
        args = self.args
        next_actions, _ = next_pi.sample(args.cql_num_actions if args.max_backup else 1)
        next_q = self.targets(batch.next_obs, next_actions)  # [critics, batch, n]
        next_q = next_q.amin(dim=0)  # the lowest critic
        next_q = next_q.amax(dim=-1)  # the best action, if there are several
        continues = 1 - batch.terminals.to(next_q.dtype)
        next_q = next_q.where(continues != 0, 0)  # because 0 * NaN would be NaN
        return batch.rewards + args.gamma * continues * next_q  # [batch]

    def bellman_loss(self, q_data: Tensor, target: Tensor) -> Tensor:
        """Compute half the mean squared TD error of each critic, and sum over the critics."""
        td_error = q_data - target  # [critics, batch]
        return 0.5 * (td_error**2).mean(dim=-1).sum()

    def lagrange_loss(self, gap: Tensor) -> Tensor:
        """Compute the loss that raises alpha while the gap is above the threshold (Appendix F)."""
        # It is written on log alpha, as SAC's loss for its entropy weight is.
        excess = gap.detach().mean() - self.args.cql_threshold
        return -self.log_alpha * excess

    def gap(self, obs: Tensor, q_data: Tensor, pi: "TanhNormal", next_pi: "TanhNormal") -> Tensor:
        """Compute each critic's mean CQL penalty. pi and next_pi are the policy at s and at s'."""
        args = self.args
        actions, log_density = self.propose(pi, next_pi)
        if args.cql_resample:  # the same values, with a cheaper gradient
            q_sampled = resampled_q(self.critics, obs, actions, log_density, args.cql_variant)
        else:
            q_sampled = self.critics(obs, actions)  # [critics, batch, n]
        if args.cql_pointwise:  # the same gap, with no gradient that pushes Q up
            q_data = q_data.detach()
        gap = cql_penalty(q_sampled, log_density, q_data, args.cql_variant)  # [critics, batch]
        if args.cql_gap_min is not None:
            gap = gap.clamp(min=args.cql_gap_min)
        return gap.mean(dim=-1)

    @torch.no_grad()
    def propose(self, pi: "TanhNormal", next_pi: "TanhNormal") -> tuple[Tensor, Tensor]:
        """Sample the actions to push down [batch, n, act_dim], with their log densities."""
        per_proposal = self.args.cql_num_actions
        if self.args.cql_variant == "rho":
            return pi.sample(per_proposal)
        batch_size, _, act_dim = pi.mean.shape
        uniform = pi.mean.new_empty(batch_size, per_proposal, act_dim).uniform_(-1, 1)
        uniform_log_density = torch.full_like(uniform, math.log(1 / 2)).sum(dim=-1)
        if self.args.cql_variant == "var":
            return uniform, uniform_log_density
        # Uniform actions can find a peak of Q anywhere, and the policy's find the one that the
        # actor is climbing. Each set estimates the same integral, so the sets can be pooled.
        proposals = [(uniform, uniform_log_density), pi.sample(per_proposal)]
        if self.args.cql_next_actions:
            # These are drawn at s' but scored at s, because the integral is of Q at s alone.
            proposals.append(next_pi.sample(per_proposal))
        actions, log_densities = zip(*proposals)
        return torch.cat(actions, dim=1), torch.cat(log_densities, dim=1)

    def actor_loss(self, batch: Batch, pi: "TanhNormal", cloning: Tensor | None = None) -> Tensor:
        """Compute SAC's losses for the actor and its entropy weight, which CQL does not change.

        While `cloning` is true, compute the loss of behaviour cloning instead.
        """
        # 1. Maximise the lowest critic's Q, plus an entropy bonus. `frozen` protects the critics.
        actions, log_prob = pi.sample(1)
        q = self.critics(batch.obs, actions, frozen=True).amin(dim=0)  # [batch, 1]
        entropy_weight = self.log_entropy_weight.detach().exp()
        policy_loss = entropy_weight * log_prob - q

        # 2. Raise the entropy weight while the entropy, -log_prob, is below its target.
        target_entropy = -actions.shape[-1]
        entropy_loss = -self.log_entropy_weight * (log_prob.detach() + target_entropy)
        sac_loss = policy_loss + entropy_loss
        if cloning is None:
            return sac_loss.mean()

        # 3. Behaviour cloning maximises the likelihood of the dataset's actions. With `where` in
        # place of `if`, a compiled loss stays one graph.
        unsquashed = batch.actions[:, None].clamp(-0.999, 0.999).atanh()  # atanh(1) is infinite
        cloning_loss = -pi.log_prob(unsquashed)
        return torch.where(cloning, cloning_loss, sac_loss).mean()

    def forward(self, batch: Batch, cloning: Tensor | None = None) -> Tensor:
        """Sum the losses. Each reaches only its own parameters, so one optimiser is enough."""
        pi = self.actor(batch.obs)
        critic_loss = self.critic_loss(batch, pi)
        actor_loss = self.actor_loss(batch, pi, cloning)
        self._logged["losses/actor_loss"] = torch.as_tensor(actor_loss).detach()
        return critic_loss + actor_loss

    def update(self, batch: Batch, step: int) -> Tensor:
        """Take gradient step number `step`, counted from 1, and return its loss."""
        args = self.args
        _check_batch(self, batch)
        self._logged = {}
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
                self._clamp_alpha()
        return loss.detach().clone()  # a CUDA graph would overwrite the original on the next step

    def _clamp_alpha(self) -> None:
        """Keep alpha within its limits. A clamp in the loss would stop its gradient for good."""
        floor = _alpha_floor(self.args.cql_alpha_min, self.args.cql_alpha)
        log_floor = math.log(max(floor, 1e-30))  # log(0) is an error
        self.log_alpha.clamp_(log_floor, math.log(self.ALPHA_MAX))

    @torch.no_grad()
    def act(self, obs: Tensor) -> Tensor:
        """Return the deterministic action in [-1, 1], for one observation or for a batch."""
        obs = torch.as_tensor(obs, dtype=self.log_alpha.dtype, device=self.device)
        return self.actor(obs).mean.tanh().squeeze(-2)


def _alpha_floor(alpha_min: float, initial_alpha: float) -> float:
    """Return the lowest value that alpha may take: `alpha_min`, unless alpha starts below that."""
    return min(alpha_min, initial_alpha)


def sample(data: Batch, size: int) -> Batch:
    """Draw a minibatch uniformly, with replacement."""
    rows = torch.randint(len(data.obs), (size,), device=data.obs.device)
    return Batch(*(column.index_select(0, rows) for column in data))


def train_steps(agent: CQL, data: Batch, last: int, first: int = 1) -> Iterator[tuple[int, Tensor]]:
    """Train on the dataset, with no environment. Use it as `for step, loss in train_steps(...)`."""
    _check_batch(agent, data)
    # Keep counting from one call to the next, so that schedules such as `bc_steps` do not restart.
    earlier_steps = getattr(agent, "_steps_taken", 0) if first == 1 else 0
    for step in range(first, last + 1):
        batch = sample(data, agent.args.batch_size)
        agent._steps_taken = earlier_steps + step
        yield step, agent.update(batch, agent._steps_taken)


def _check_batch(agent: CQL, batch: Batch) -> None:
    """Refuse wrong shapes and types. Rewards shaped [batch, 1] would silently broadcast."""
    rows = len(batch.obs)
    shapes = {"actions": [rows, agent.act_dim], "rewards": [rows], "terminals": [rows]}
    if isinstance(agent.critics, Critics):  # networks of your own may take other observations
        shapes = {"obs": [rows, agent.obs_dim], "next_obs": [rows, agent.obs_dim]} | shapes
    device = agent.log_alpha.device
    dtype = agent.log_alpha.dtype
    for name, shape in shapes.items():
        column = getattr(batch, name)
        if not torch.is_tensor(column) or column.device != device:
            raise ValueError(f"{name} must be a tensor on {device}")
        if list(column.shape) != shape:
            raise ValueError(f"{name} is {list(column.shape)}; for {rows} obs it must be {shape}")
        if name in ("obs", "next_obs") and column.dtype != dtype:
            raise ValueError(f"{name} must be {dtype}, not {column.dtype}")


# --- SAC's networks. They handle n actions at each state, since CQL needs many. ---


class TanhNormal(NamedTuple):
    """The policy's distribution at a batch of states: a Gaussian squashed into [-1, 1]."""

    mean: Tensor  # [batch, 1, act_dim], before the tanh
    log_std: Tensor

    def sample(self, n: int) -> tuple[Tensor, Tensor]:
        """Draw reparameterised actions [batch, n, act_dim], with their log densities [batch, n]."""
        noise = torch.randn_like(self.mean.expand(-1, n, -1))
        unsquashed = self.mean + self.log_std.exp() * noise
        return unsquashed.tanh(), self.log_prob(unsquashed)

    def log_prob(self, unsquashed: Tensor) -> Tensor:
        """Compute the log density of the action tanh(unsquashed). Do not pass the action itself."""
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
        """Return the policy's distribution for a batch of observations [batch, obs_dim]."""
        output = self.head(self.trunk(obs)).unsqueeze(-2)  # [batch, 1, 2 * act_dim]
        mean, log_std = output.chunk(2, dim=-1)
        return TanhNormal(mean, log_std.clamp(-5, 2))


class Critics(nn.Module):
    """Independent Q-networks, each an MLP. Their weights are stacked, so that all run at once."""

    def __init__(self, obs_dim: int, act_dim: int, args: Config) -> None:
        super().__init__()
        self.inner_layer = bf16_linear if args.bf16 else linear
        layer_norm = getattr(args, "layer_norm", False)  # your own settings may leave this out
        self.activation = _normalized_relu if layer_norm else torch.relu_
        self.q_scale = getattr(args, "q_scale", 1.0)
        self.weights = nn.ParameterList()
        self.biases = nn.ParameterList()
        sizes = [obs_dim + act_dim] + [args.hidden_size] * args.critic_layers + [1]
        for fan_in, fan_out in pairwise(sizes):
            bound = fan_in**-0.5  # the initialisation of nn.Linear
            weight = torch.empty(args.num_critics, fan_out, fan_in).uniform_(-bound, bound)
            bias = torch.empty(args.num_critics, fan_out, 1).uniform_(-bound, bound)
            self.weights.append(weight)
            self.biases.append(bias)

    def forward(self, obs: Tensor, actions: Tensor, frozen: bool = False) -> Tensor:
        """Compute every critic's Q for one action at each state, or for n actions.

            actions [batch, act_dim]              ->  Q [critics, batch]
            actions [batch, n, act_dim]           ->  Q [critics, batch, n]
            actions [critics, batch, n, act_dim]  ->  the same, with each critic scoring its own

        When `frozen`, gradients reach the actions but not the critics' weights.
        """
        if actions.ndim == 2:  # treat one action as n = 1
            return self(obs, actions[:, None], frozen).squeeze(-1)
        batch_size, n, _ = actions.shape[-3:]
        inputs = self._inputs(obs, actions)  # [critics, obs_dim + act_dim, batch * n]
        q = self._mlp(inputs, frozen)  # [critics, 1, batch * n]
        return self.q_scale * q.view(-1, batch_size, n)

    def _inputs(self, obs: Tensor, actions: Tensor) -> Tensor:
        """Join each action to its state. Every pair becomes one column of each critic's input."""
        num_critics = len(self.weights[0])
        obs = obs[:, None].expand(*actions.shape[:-1], -1)  # a copy of the state for each action
        pairs = torch.cat([obs, actions], dim=-1)  # [..., batch, n, features]
        pairs = pairs.flatten(-3, -2)  # [..., batch * n, features]
        pairs = pairs.expand(num_critics, -1, -1)  # [critics, batch * n, features]
        return pairs.transpose(1, 2)

    def _mlp(self, x: Tensor, frozen: bool) -> Tensor:
        """Pass x [critics, features, pairs] through each critic's layers."""
        weights = list(self.weights)
        biases = list(self.biases)
        if frozen:
            weights = [weight.detach() for weight in weights]
            biases = [bias.detach() for bias in biases]

        x = self.activation(linear(x, weights[0], biases[0]))
        for weight, bias in zip(weights[1:-1], biases[1:-1]):
            x = self.activation(self.inner_layer(x, weight, bias))
        return linear(x, weights[-1], biases[-1])


def linear(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Compute weight @ x + bias for each critic."""
    return torch.baddbmm(bias, weight, x.to(weight.dtype))


def _normalized_relu(x: Tensor) -> Tensor:
    """Apply layer normalisation with no learned scale, then ReLU. x is [critics, features, n]."""
    x = x - x.mean(dim=1, keepdim=True)
    variance = (x * x).mean(dim=1, keepdim=True)
    return (x * torch.rsqrt(variance + 1e-5)).relu_()


@torch.no_grad()
def _start_orthogonal(actor: Actor, critics: Critics) -> None:
    """Give the critics orthogonal weights, and make all outputs start almost constant."""
    for weights, biases in zip(critics.weights, critics.biases):
        is_last = weights is critics.weights[-1]
        for weight in weights:  # one for each critic
            nn.init.orthogonal_(weight, gain=0.01 if is_last else math.sqrt(2))
        biases.zero_()
    nn.init.xavier_uniform_(actor.head.weight, gain=0.01)
    mean, log_std = actor.head.bias.chunk(2)
    mean.zero_()
    log_std.fill_(-1)


# --- Speed code, which is off by default. Skip it at first. ---


def bf16_linear(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Compute `linear` in bfloat16.

    It suits the inner layers only: it would round an input of 33.1 to 33, and a Q of 301 to 300.
    """
    return linear(x, weight.bfloat16(), bias.bfloat16())


def resampled_q(
    critics: Critics, obs: Tensor, actions: Tensor, log_density: Tensor, variant: str
) -> Tensor:
    """Compute critics(obs, actions), but backpropagate through only one action for each state.

    The gradient of the soft maximum is the mean of Q's gradients, weighted by the softmax. Drawing
    one action from that softmax therefore gives an unbiased estimate of it.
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
    """Compile `agent.forward` into one graph of fixed shapes, which a GPU can replay."""
    mode = "reduce-overhead" if agent.device.type == "cuda" else None
    agent.compile(fullgraph=True, dynamic=False, mode=mode)
    # After each step, CUDA graphs may reuse their memory.
    agent.optimizer.register_step_post_hook(lambda *_: torch.compiler.cudagraph_mark_step_begin())


# --------------------------------------------------------------------------------------------------
# The algorithm ends here. The rest feeds it data, evaluates it and saves the run.
# --------------------------------------------------------------------------------------------------

import functools
import importlib
import json
import os
import re
import shutil
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast
from zipfile import BadZipFile

import gymnasium as gym
import h5py
import numpy as np
import tyro
from gymnasium.spaces import Box
from tqdm import tqdm

Metrics = dict[str, float]
_Stats = Mapping[str, Any]  # the dataset's statistics, as run.json lists them

# The code below reaches files and simulators only through the functions of `_plumbing`. The end
# of this file takes those from the package cql_utils, or else uses plain versions of its own.
_plumbing: Any


@dataclass(kw_only=True)
class TaskSettings:
    """The dataset, the presets, and the processing around the algorithm."""

    env_id: str = "hopper-medium-v2"  # a D4RL, Minari or Gymnasium id, a demo, or none
    dataset: str | None = None  # your own .hdf5 or .npz file; with no simulator, add --env-id none
    quick: bool = False
    """Use a preset that trains in minutes on a CPU. It has smaller networks and batches, fewer
    steps and higher learning rates. It also changes the algorithm: it normalises the critics'
    layers (--layer-norm), scales their output (--q-scale), changes the initialisation
    (--orthogonal-init), resamples the penalty's gradient (--cql-resample), and evaluates an average
    of recent actors (--policy-tau)."""
    paper: bool = False
    """Use the paper's settings where ours depart from them, except for the networks' third hidden
    layer. We expect Q to diverge with these on the locomotion tasks, because alpha has no floor and
    decays at the paper's threshold."""
    normalize_states: bool = True  # standardise observations by the dataset's mean and deviation
    reward_scale: float = 1.0  # train on reward_scale * reward + reward_shift
    reward_shift: float = 0.0  # see --reward-scale
    policy_tau: float = 1.0  # if below 1, evaluate and export a Polyak average of the actor


@dataclass(kw_only=True)
class RunSettings:
    """How long to train, on which device, and what to record."""

    total_timesteps: int = 1_000_000  # the number of gradient steps
    eval_frequency: int = 5_000  # evaluate and save a checkpoint after this many gradient steps
    eval_episodes: int = 10  # the number of episodes in an evaluation
    seed: int = 1  # the seed of the networks, the batches and the evaluation
    cuda: bool = True  # use a GPU when there is one
    torch_deterministic: bool = True  # sets torch.backends.cudnn.deterministic
    run_dir: str | None = None  # the output folder; if it has a checkpoint, that run is continued
    exp_name: str = "cql_continuous"  # part of the output folder's default name
    track: bool = False  # log to Weights & Biases
    wandb_project_name: str = "cql"  # the Weights & Biases project for --track
    wandb_entity: str | None = None  # the Weights & Biases team for --track
    keep_policies: bool = False  # also save each evaluation's policy, as policies/STEP.pt2
    capture_video: bool = False  # record the first episode of each evaluation in videos/


@dataclass(kw_only=True)
class Args(RunSettings, TaskSettings, Config):
    """Train CQL on a fixed dataset. The defaults shown include the preset of the given --env-id."""


QUICK = dict(
    total_timesteps=16_000,
    eval_frequency=4_000,
    eval_episodes=10,
    hidden_size=128,
    batch_size=128,
    q_lr=5e-4,
    policy_lr=3e-4,
    tau=0.05,
    policy_tau=0.001,
    cql_num_actions=4,
    cql_resample=True,
    orthogonal_init=True,
    layer_norm=True,
    q_scale=30.0,
)
MAZE2D = QUICK | dict(
    eval_episodes=100,
    cql_alpha=0.5,
    cql_lagrange=False,
    reward_scale=10.0,
    hidden_size=64,
    q_lr=1e-3,
    policy_lr=1e-3,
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
PRESETS: dict[str, dict[str, Any]] = {"antmaze": ANTMAZE, "kitchen": KITCHEN}
PRESETS |= dict.fromkeys(["pen", "hammer", "door", "relocate"], ADROIT)
PRESETS |= dict.fromkeys(["maze2d-umaze", "maze2d-medium", "maze2d-large"], MAZE2D)


def preset(given: dict[str, Any]) -> dict[str, Any]:
    """Return the defaults that --env-id, --paper and --quick choose. The later ones win."""
    env_id = given.get("env_id", Args.env_id)
    task = _plumbing.task_name(env_id)
    settings: dict[str, Any] = {}
    if env_id == "hopper-demo":
        settings |= DEMO
    else:
        settings |= PRESETS.get(task, {})

    if given.get("paper"):
        # Keep only the size of the run, and what the paper itself sets for the domain.
        kept = {"total_timesteps", "eval_frequency", "eval_episodes", "hidden_size", "cql_variant"}
        if task != "antmaze":
            kept.add("cql_threshold")
        settings = {name: settings[name] for name in settings if name in kept} | PAPER

    if given.get("quick") and settings != MAZE2D:  # Maze2D's preset is already quick
        settings |= QUICK
    if given.get("cql_variant") == "var" and "cql_resample" in settings:
        settings["cql_resample"] = False  # CQL(var) has no softmax to draw from

    floor = settings.get("cql_alpha_min", Args.cql_alpha_min)
    alpha = (settings | given).get("cql_alpha", floor)
    settings["cql_alpha_min"] = _alpha_floor(floor, alpha)
    return settings


def main(args: Args) -> Metrics:
    """Train, or continue, the run that `args` describes, and return its last evaluation."""
    _plumbing.check_settings(args)
    run_dir, device = start_run(args)
    with _plumbing.open_env(args, run_dir, make_env) as env:  # it is None with --env-id none
        data, stats = load_dataset(args, env)
        _plumbing.describe_dataset(args, env, data, stats)

        # Convert the dataset to the units that the networks train on.
        obs_mean, obs_std = observation_scale(data.obs, args.normalize_states)
        data.obs.sub_(obs_mean).div_(obs_std)
        data.next_obs.sub_(obs_mean).div_(obs_std)
        data.rewards.mul_(args.reward_scale).add_(args.reward_shift)
        data = Batch(*(column.to(device) for column in data))

        agent = CQL(data.obs.shape[1], data.actions.shape[1], args, device)
        actor = agent.actor if args.policy_tau == 1 else averaged_actor(agent, args.policy_tau)
        if env is None:
            low, high = np.array(stats["action_bounds"], np.float32)
            policy = Policy(actor, obs_mean, obs_std, Box(low, high))
            evaluation = functools.partial(evaluate_on_data, agent, actor, data)
        else:
            policy = Policy(actor, obs_mean, obs_std, env.action_space)
            evaluation = functools.partial(evaluate, agent, policy, env, stats)
        metrics = train(agent, policy, data, stats, run_dir, evaluation)
    data_score = normalized(stats["scored_return"], stats).get("eval/normalized_score")
    _plumbing.print_summary(metrics, stats["scored_return"], data_score)
    print(f"Outputs: {run_dir}")
    return metrics


def start_run(args: Args) -> tuple[Path, torch.device]:
    """Choose the folder and the device, print the settings, and seed torch."""
    run_dir, device = _plumbing.prepare(args, preset, SHORTER)
    torch.manual_seed(args.seed)
    torch.backends.cudnn.deterministic = args.torch_deterministic
    return run_dir, device


def load_dataset(args: Args, env: gym.Env | None) -> tuple[Batch, _Stats]:
    """Load the transitions, with actions scaled to [-1, 1], and the dataset's statistics."""
    arrays, stats = _plumbing.load(args, env)
    return Batch(*map(torch.from_numpy, arrays)), stats


def observation_scale(obs: Tensor, standardize: bool) -> tuple[Tensor, Tensor]:
    """Return the mean to subtract from observations, and the deviation to divide them by."""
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


# --- Training and logging ---

LOG_FREQUENCY = 250  # reading a loss waits for the GPU, so it is not done on every step


def train(
    agent: CQL,
    policy: "Policy",
    data: Batch,
    stats: _Stats,
    run_dir: Path,
    evaluate: Callable[[], Metrics],
) -> Metrics:
    """Run `train_steps` from the last checkpoint, with logs, evaluations and new checkpoints.

    The parameter `evaluate` takes no arguments. `main` makes it by filling in those of the
    function `evaluate` or, if there is no simulator, of `evaluate_on_data`.
    """
    args = cast(Args, agent.args)
    with _plumbing.open_run(run_dir, agent, policy, data, stats) as run:
        if run.step >= args.total_timesteps:  # a finished run is only evaluated again
            return run.history[-1] | evaluate()
        steps = train_steps(agent, data, last=args.total_timesteps, first=run.step + 1)
        for step, loss in run.show_progress(steps):
            evaluating = step % args.eval_frequency == 0 or step == args.total_timesteps
            if evaluating or step % LOG_FREQUENCY == 0:
                run.log(step, measure(agent, data, loss, step))
            if evaluating:
                run.save(step, evaluate())
    return run.history[-1]


def measure(agent: CQL, data: Batch, loss: Tensor, step: int) -> Metrics:
    """Collect the `losses/` metrics, without changing training's random numbers."""
    gpus = [agent.device] if agent.device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        measured = diagnose(agent, sample(data, agent.args.batch_size))
    # Where training computed a value itself, log that one.
    measured = {"losses/total": loss} | measured | getattr(agent, "_logged", {})
    return _plumbing.finite_means(measured, step)


# Logging must not call a subclass's version of this method, which may have side effects.
_standard_propose = CQL.propose


@torch.no_grad()
def diagnose(agent: CQL, batch: Batch) -> dict[str, Tensor]:
    """Compute Q, the standard CQL penalty, the entropy and the two weights on one batch."""
    q_data = agent.critics(batch.obs, batch.actions)  # [critics, batch]
    batch_size, act_dim = batch.actions.shape
    uniform = batch.actions.new_empty(batch_size, 10, act_dim).uniform_(-1, 1)
    q_uniform = agent.critics(batch.obs, uniform)  # [critics, batch, 10]
    pi = agent.actor(batch.obs)
    next_pi = agent.actor(batch.next_obs.nan_to_num(0, 0, 0))
    actions, log_density = _standard_propose(agent, pi, next_pi)
    q_sampled = agent.critics(batch.obs, actions)
    gap = cql_penalty(q_sampled, log_density, q_data, agent.args.cql_variant)
    _, log_prob = pi.sample(1)
    return {
        "losses/q_values": q_data,
        "losses/cql_gap": gap.mean(dim=-1),
        "losses/uniform_gap": q_uniform.amax(dim=-1) - q_data,  # Appendix B
        "losses/entropy": -log_prob,
        "losses/cql_alpha": agent.log_alpha.exp(),
        "losses/alpha": agent.log_entropy_weight.exp(),  # CleanRL's name for the entropy weight
    }


# --- Evaluation ---


class Policy(nn.Module):
    """The policy that is evaluated and exported: the actor, with its input and output scaling."""

    def __init__(self, actor: Actor, obs_mean: Tensor, obs_std: Tensor, action_space: Box) -> None:
        super().__init__()
        self.actor = actor
        self.example = obs_mean.repeat(2, 1)  # an input for torch.export to trace
        self.obs_mean = nn.Buffer(obs_mean)
        self.obs_std = nn.Buffer(obs_std)
        self.low = nn.Buffer(torch.tensor(action_space.low).float())
        self.high = nn.Buffer(torch.tensor(action_space.high).float())

    def forward(self, obs: Tensor) -> Tensor:
        """Map a batch of raw observations to deterministic actions in the environment's units."""
        pi = self.actor((obs - self.obs_mean) / self.obs_std)
        actions = pi.mean.tanh().view(-1, *self.low.shape)
        return torch.lerp(self.low, self.high, (actions + 1) / 2)


def averaged_actor(agent: CQL, tau: float) -> Actor:
    """Give the agent a Polyak average of its actor, which every optimiser step updates.

    At a high learning rate, the average acts more steadily. Training itself never uses it.
    """
    average = copy.deepcopy(agent.actor).requires_grad_(False)
    agent.add_module("averaged_actor", average)  # so that checkpoints hold it
    # The agent keeps the averager, so that a copy of the agent gets one of its own.
    vars(agent)["_averager"] = _Averager(average, agent.actor, agent.optimizer, tau)
    return average


@dataclass
class _Averager:
    """After each optimiser step, this moves `average` a fraction `tau` of the way to `network`."""

    average: nn.Module
    network: nn.Module
    optimizer: torch.optim.Optimizer
    tau: float

    def __post_init__(self) -> None:
        self.optimizer.register_step_post_hook(self.follow)

    def __reduce__(self) -> tuple:
        """Make a copy register its own hook, because a copied optimiser has none."""
        return _Averager, (self.average, self.network, self.optimizer, self.tau)

    @torch.no_grad()
    def follow(self, *_: object) -> None:
        """Update the average. The first steps count for more, to forget the untrained network."""
        parameters = list(self.network.parameters())
        steps = self.optimizer.state[parameters[-1]].get("step", math.inf)  # Adam counts them
        fraction = (10 / torch.as_tensor(steps)).clamp(self.tau, 1)
        for slow, fast in zip(self.average.parameters(), parameters):
            slow.lerp_(fast, fraction)


@torch.no_grad()
def evaluate(agent: CQL, policy: Policy, env: gym.Env, stats: _Stats) -> Metrics:
    """Play episodes, and compare Q at their start with the discounted return that follows."""
    args = cast(Args, agent.args)
    on_cpu = copy.deepcopy(policy).cpu()

    def act(obs: np.ndarray) -> np.ndarray:
        return on_cpu(torch.tensor(obs[None]).float())[0].numpy()

    returns = []
    predicted = []
    actual = []
    for number in range(args.eval_episodes):
        episode = _plumbing.rollout(env, act, seed=args.seed * args.eval_episodes + number)
        raw_start = torch.tensor(episode["observations"][:1])
        start = (raw_start - on_cpu.obs_mean) / on_cpu.obs_std
        predicted.append(predicted_value(agent, policy.actor, start.float().to(agent.device)))
        rewards = episode["rewards"]
        returns.append(rewards.sum())
        # Convert the rewards to Q's units. Kitchen's datasets pay for a goal at every later step.
        if _plumbing.task_name(args.env_id) == "kitchen":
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
    """Estimate the policy's value and its distance from the dataset's actions, without rollouts."""
    # An episode starts at each transition that does not follow on from the one before it.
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
    # In a shuffled dataset most transitions look like starts, so its returns cannot be computed.
    unexplained_starts = len(starts) - data.terminals.sum()
    shuffled = unexplained_starts > len(data.obs) / 2
    if not shuffled:
        episodes = np.split(data.rewards.cpu().numpy(), starts[1:])
        returns = [rewards @ agent.args.gamma ** np.arange(len(rewards)) for rewards in episodes]
        metrics["eval/data_discounted_return"] = statistics.fmean(returns)
    return metrics


def predicted_value(agent: CQL, actor: Actor, obs: Tensor) -> float:
    """Average, over `obs`, the lowest critic's Q for the actor's deterministic action."""
    return agent.critics(obs, actor(obs).mean.tanh()).amin(dim=0).mean().item()


def normalized(episode_return: float, stats: _Stats) -> Metrics:
    """Rescale a return so that random play is 0 and the expert is 100, if both are known."""
    low, high = stats["references"]
    if low is None or high is None:
        return {}
    return {"eval/normalized_score": 100 * (episode_return - low) / (high - low)}


def load_agent(run_dir: str | Path) -> tuple[CQL, Policy]:
    """Load a saved run's agent on the CPU, and its policy, which holds the dataset's scaling."""
    weights, scale, step = _plumbing.load_run(run_dir)
    args = Args(run_dir=str(run_dir), compile=False)  # the rest are the saved run's
    agent = CQL(len(scale["obs_mean"]), scale["low"].numel(), args)
    actor = agent.actor if args.policy_tau == 1 else averaged_actor(agent, args.policy_tau)
    agent.load_state_dict(weights)
    agent._steps_taken = step
    action_space = Box(scale["low"].numpy(), scale["high"].numpy())
    return agent, Policy(actor, scale["obs_mean"], scale["obs_std"], action_space)


# --- The command line ---

MEMORY_FLAGS = "--batch-size, --cql-num-actions or --hidden-size, or use a smaller dataset"
SHORTER = "Add --quick for a run of minutes, or --no-cuda to hide this warning."


def parse_args(argv: list[str]) -> Args:
    """Parse the flags. A setting that they leave out comes from the preset or the saved run."""
    return _plumbing.parse_args(Args, argv)


def cli() -> None:
    """Run `main` from the command line, showing errors as short messages."""
    with _plumbing.as_a_program(MEMORY_FLAGS):
        main(parse_args(sys.argv[1:]))


# --- Plain plumbing, for when this file is copied alone. You can skip it, as none of it is CQL. ---

_ROBOTS = {  # each one's environment, and D4RL's returns for a random and an expert policy
    "halfcheetah": ("HalfCheetah-v4", -280.178953, 12135.0),
    "hopper": ("Hopper-v4", -20.272305, 3234.3),
    "walker2d": ("Walker2d-v4", 1.629008, 4592.3),
}
_D4RL_ID = r"(\w+)-(random|medium|expert|medium-replay|medium-expert|full-replay)-v2"
_D4RL_HOST = "http://rail.eecs.berkeley.edu/datasets/offline_rl/gym_mujoco_v2"
_KEYS = ["observations", "actions", "rewards", "next_observations", "terminals", "timeouts"]
_DEMO_CONTROLLER = [  # for each action dimension, a weight for each observation and then a bias
    [0.29, -8.89, -0.94, 0.39, 0.12, 0.07, 0.0, -0.24, 0.03, 0.07, 0.0, -1.12],
    [-0.36, -0.56, 0.3, -0.37, 0.23, 0.11, -0.11, -0.48, 0.04, -0.06, 0.0, 0.14],
    [0.74, -5.46, 1.02, -0.81, -0.12, -0.23, -0.13, -0.43, 0.04, -0.01, 0.03, -0.64],
]
_Arrays = dict[str, np.ndarray]  # transitions in D4RL's layout, under the names in _KEYS


class _Refusal(Exception):
    """Something that this file cannot do alone."""


def _insist(condition: object, rule: str) -> None:
    """Refuse to go on unless `condition` holds."""
    if not condition:
        raise _Refusal(f"Without the package cql_utils, {rule}.")


@contextmanager
def _refusing_errors(rule: str) -> Iterator[None]:
    """Turn a library's error in the `with` block into a refusal."""
    try:
        yield
    except (OSError, ValueError, EOFError, ImportError, BadZipFile, gym.error.Error) as error:
        _insist(False, f"{rule} ({error})")


class _PlainPlumbing:
    """The simplest settings, simulator, dataset and folder. It refuses what cql_utils repairs."""

    def set_up_script(self, names: dict[str, Any]) -> None:
        """Make `Args`, among the script's `names`, fill in from the preset what it is not given."""
        plain_init = names["Args"].__init__

        def init_with_preset(args: Args, **given: Any) -> None:
            plain_init(args, **(preset(given) | given))

        names["Args"].__init__ = init_with_preset

    def parse_args(self, cls: Any, argv: list[str]) -> Args:
        """Parse the flags once to find the preset, and again with that preset as the defaults."""
        first = tyro.cli(cls, args=[word for word in argv if word not in ("-h", "--help")])
        given = {name: x for name, x in vars(first).items() if x != getattr(cls, name, None)}
        return tyro.cli(cls, args=argv, default=cls(**given))

    @contextmanager
    def as_a_program(self, memory_flags: str) -> Iterator[None]:
        """Show a refusal without a traceback."""
        try:
            yield
        except (_Refusal, OSError) as error:
            sys.exit(f"Error: {error}")

    def check_settings(self, args: Args) -> None:
        """Refuse the flags that need cql_utils, and values that cannot work."""
        for name in ["track", "capture_video", "keep_policies"]:
            _insist(not getattr(args, name), f"--{name.replace('_', '-')} is not available")
        for name in ["total_timesteps", "eval_frequency", "eval_episodes", "batch_size", "q_scale"]:
            _insist(getattr(args, name) > 0, f"--{name.replace('_', '-')} must be positive")
        _insist(args.reward_scale > 0, "--reward-scale must be positive")
        _insist(0 < args.tau <= 1, "--tau must be above 0 and at most 1")
        _insist(args.cql_alpha >= 0, "--cql-alpha must be at least 0")
        _insist(0 <= args.gamma < 1, "--gamma must be at least 0 and below 1")

    def prepare(self, args: Args, *_: object) -> tuple[Path, torch.device]:
        """Choose a folder that holds no earlier run, and the device."""
        name = re.sub(r"[^\w.-]", "_", f"{args.env_id}__{args.exp_name}__{args.seed}")
        run_dir = Path(args.run_dir or f"runs/{name}__{time.time_ns() // 10**6}").expanduser()
        _insist(not any(run_dir.glob("*")), f"no run can be resumed, so {run_dir} must be empty")
        device = torch.device("cuda" if args.cuda and torch.cuda.is_available() else "cpu")
        print(f"Run: on {device}, with {args}")
        return run_dir, device

    def task_name(self, env_id: str) -> str:
        """Return the robot or domain that a D4RL id names, or "" for a Gymnasium id."""
        if env_id in gym.registry or ":" in env_id:
            return ""
        return env_id.split("-")[0]

    def make_env(self, env_id: str, **kwargs: Any) -> gym.Env:
        """Create a Gymnasium environment, or one of D4RL's robots with D4RL's physics."""
        # This loads Triton, which would crash if it came after MuJoCo's software renderer.
        importlib.import_module("torch._dynamo")
        import mujoco

        mujoco.set_mju_user_warning(warnings.warn)  # or else MuJoCo leaves a log file here
        warnings.filterwarnings("ignore", ".*'settotalmass' is deprecated")  # in HalfCheetah
        robot = self.task_name(env_id)
        if not robot:
            with _refusing_errors(f"Gymnasium must be able to make {env_id}"):
                return gym.make(env_id, **kwargs)
        is_known = env_id == "hopper-demo" or (robot in _ROBOTS and re.fullmatch(_D4RL_ID, env_id))
        _insist(is_known, f"--env-id {env_id} is not available, so try hopper-medium-v2")
        gym_id, _, _ = _ROBOTS[robot]
        env = gym.make(gym.spec(gym_id), **kwargs)
        _restore_physics(env.unwrapped)
        return env

    def open_env(self, args: Args, run_dir: Path, make_env: Callable) -> gym.Env:
        """Create the environment for evaluation, and check that it suits this script."""
        env = make_env(args.env_id)
        for space in [env.observation_space, env.action_space]:
            _insist(isinstance(space, Box) and len(space.shape) == 1, f"{space} must be a flat Box")
        bounds = [env.action_space.low, env.action_space.high]
        _insist(np.abs(bounds).max() < 1e9, "the environment's actions must have bounds")
        _insist(env.has_wrapper_attr("_max_episode_steps"), "the environment needs a time limit")
        return env

    def rollout(self, env: gym.Env, act: Callable, seed: int) -> _Arrays:
        """Play one episode with the policy `act`."""
        obs, _ = env.reset(seed=seed)
        rows = []
        terminated = truncated = False
        while not (terminated or truncated):
            action = act(obs)
            next_obs, reward, terminated, truncated, _ = env.step(action)
            rows.append((obs, action, np.asarray(reward).item(), next_obs, terminated, truncated))
            obs = next_obs
        return {key: np.array(column) for key, column in zip(_KEYS, zip(*rows))}

    def load(self, args: Args, env: Any) -> tuple[list[np.ndarray], _Stats]:
        """Return the dataset's columns in the order of Batch, and its statistics."""
        robot = self.task_name(args.env_id)
        if args.dataset is not None:
            arrays = _read_file(Path(args.dataset).expanduser(), env)
            _refuse_false_transitions(arrays)
        elif args.env_id == "hopper-demo":
            arrays = self._record_demo()
        else:
            _insist(robot, f"--env-id {args.env_id} needs --dataset FILE")
            arrays = _read_file(_download(args.env_id), env)
        obs, actions, rewards, next_obs, terminals, timeouts = (arrays[key] for key in _KEYS)

        low = env.action_space.low
        high = env.action_space.high
        _insist((actions == actions.clip(low, high)).all(), f"actions must lie in {low} to {high}")
        actions = (2 * actions - (high + low)) / np.where(high > low, high - low, 1)

        # An episode also ends at the time limit, which matters if the file has no `timeouts`.
        ends = np.flatnonzero(np.logical_or(terminals, timeouts))
        lengths = np.diff([-1, *ends, len(obs) - 1])
        episodes = int(np.ceil(lengths / env.get_wrapper_attr("_max_episode_steps")).sum())
        mean_return = rewards.sum(dtype=float) / episodes
        stats = dict(transitions=len(obs), episodes=episodes, mean_return=mean_return)
        stats["scored_return"] = mean_return
        stats["references"] = _ROBOTS[robot][1:] if robot else (None, None)
        return [obs, actions.astype(np.float32), rewards, next_obs, terminals], stats

    def _record_demo(self) -> _Arrays:
        """Record 30,000 transitions of Hopper, from a linear controller with Gaussian noise."""
        rng = np.random.default_rng(0)

        def act(obs: np.ndarray) -> np.ndarray:
            return rng.normal(np.array(_DEMO_CONTROLLER) @ np.append(obs, 1), 0.3).clip(-1, 1)

        env = self.make_env("hopper-demo")
        episodes: list[_Arrays] = []
        while sum(len(episode["rewards"]) for episode in episodes) < 30_000:
            episodes.append(self.rollout(env, act, seed=int(rng.integers(2**31))))
        return {key: np.concatenate([each[key] for each in episodes], dtype="f4") for key in _KEYS}

    def describe_dataset(self, args: Args, env: gym.Env, data: Batch, stats: _Stats) -> None:
        """Print the size of the dataset."""
        print(f"Data: {stats['transitions']:,} transitions in {stats['episodes']:,} episodes")

    @contextmanager
    def open_run(
        self, run_dir: Path, agent: CQL, policy: Policy, data: Batch, stats: _Stats
    ) -> Iterator["_PlainRun"]:
        """Create the run's folder, with its settings, a copy of this script and a log."""
        from torch.utils.tensorboard import SummaryWriter  # only now, as it may load TensorFlow

        run_dir.mkdir(parents=True, exist_ok=True)
        with open(run_dir / "run.json", "x") as file:  # this fails if another run came first
            json.dump({"args": vars(agent.args), "dataset": stats}, file, indent=2, default=str)
        if "__file__" in globals():  # a notebook has none
            shutil.copyfile(__file__, run_dir / f"{Path(__file__).stem}.from-step-0.py")
        with SummaryWriter(run_dir) as writer:
            yield _PlainRun(run_dir, writer, policy, cast(Args, agent.args).total_timesteps)

    def finite_means(self, measured: dict[str, Tensor], step: int) -> Metrics:
        """Return the mean of each tensor, and stop the run if any is not finite."""
        metrics = {name: values.float().mean().item() for name, values in measured.items()}
        if not all(map(math.isfinite, metrics.values())):
            raise _Refusal(f"The loss is not finite at step {step}. Lower the learning rate.")
        return metrics

    def print_summary(self, metrics: Metrics, data_return: float, data_score: float | None) -> None:
        """Print the dataset's return and the policy's, and the predicted and actual value."""
        data = f"return {data_return:.1f}"
        policy = f"return {metrics['eval/episodic_return']:.1f}"
        if data_score is not None:
            data += f", normalised score {data_score:.1f}"
            policy += f", normalised score {metrics['eval/normalized_score']:.1f}"
        predicted = metrics["eval/q_estimate"]
        print(f"Data:    {data}\nPolicy:  {policy}")
        print(f"Value:   predicted {predicted:.2f}, actual {metrics['eval/discounted_return']:.2f}")

    def load_run(self, run_dir: str | Path) -> None:
        """Refuse, because a plain run saves no checkpoint."""
        _insist(False, "no agent can be loaded, so use torch.export.load on policy.pt2")


class _PlainRun:
    """A run's folder, which receives its metrics and its policy. It has no checkpoint."""

    def __init__(self, folder: Path, writer: Any, policy: Policy, total_steps: int) -> None:
        self.folder = folder
        self.writer = writer
        self.policy = policy
        self.total_steps = total_steps
        self.step = 0  # the step of the latest evaluation
        self.history: list[Metrics] = []
        self.started = time.perf_counter()

    def show_progress(self, steps: Iterable) -> Iterable:
        """Wrap the training steps in a progress bar."""
        return tqdm(steps, total=self.total_steps, mininterval=1)

    def log(self, step: int, metrics: Metrics) -> None:
        """Write the metrics, and the speed since the latest evaluation, to TensorBoard."""
        speed = (step - self.step) / (time.perf_counter() - self.started)
        self.latest = metrics | {"charts/SPS": speed}
        for name, value in self.latest.items():
            self.writer.add_scalar(name, value, step)

    def save(self, step: int, evaluation: Metrics) -> None:
        """Record an evaluation, and export the policy."""
        for name, value in evaluation.items():
            self.writer.add_scalar(name, value, step)
        tqdm.write(f"Step {step:,}: return {evaluation['eval/episodic_return']:.1f}")
        self.history.append({"step": step} | self.latest | evaluation)
        with open(self.folder / "metrics.jsonl", "a") as file:
            print(json.dumps(self.history[-1]), file=file)

        on_cpu = copy.deepcopy(self.policy).cpu().requires_grad_(False)
        any_batch_size = [{0: torch.export.Dim.DYNAMIC}]
        exported = torch.export.export(on_cpu, (on_cpu.example,), dynamic_shapes=any_batch_size)
        torch.export.save(exported, self.folder / "policy.pt2")
        self.step = step
        self.started = time.perf_counter()


def _restore_physics(env: Any) -> None:
    """Undo two changes that MuJoCo has made to its physics since D4RL was recorded."""
    import mujoco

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
            geom.fromto[0] = np.nan  # these two lines switch off other ways to place a shape
            geom.alt.type = mujoco.mjtOrientation.mjORIENTATION_QUAT
    cylinders = spec.compile()
    for field in ["body_mass", "body_inertia", "body_ipos", "body_iquat"]:
        getattr(env.model, field)[:] = getattr(cylinders, field)
    # 2. Two shapes used to touch at the larger of their two margins, and now do so at their sum.
    env.model.geom_margin[:] /= 2
    mujoco.mj_setConst(env.model, env.data)


def _download(env_id: str) -> Path:
    """Return the dataset's file in D4RL's cache, and download it first if it is not there."""
    name = env_id.removesuffix("-v2").replace("-", "_") + "-v2.hdf5"
    path = Path(os.environ.get("D4RL_DATASET_DIR") or "~/.d4rl/datasets", name).expanduser()
    if path.exists():
        return path
    url = f"{(os.environ.get('D4RL_DATASET_URL') or _D4RL_HOST).rstrip('/')}/{name}"
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        partial = Path(folder, name)
        with _refusing_errors(f"{url} must arrive whole at the first try"):
            torch.hub.download_url_to_file(url, str(partial))
            h5py.File(partial).close()  # this fails if the file was cut short
        partial.replace(path)
    return path


def _read_file(path: Path, env: Any) -> _Arrays:
    """Read an .hdf5 or .npz file that has exactly D4RL's layout. It may leave out `timeouts`."""
    reader: Any = h5py.File if h5py.is_hdf5(path) else np.lib.npyio.NpzFile
    with _refusing_errors(f"{path} must be a whole .hdf5 or .npz file"), reader(path) as file:
        names = {name for name in file if not name.startswith(("infos", "metadata"))}
        _insist(names | {"timeouts"} == set(_KEYS), f"{path} must hold just {', '.join(_KEYS)}")
        arrays = {name: np.array(file[name], np.float32, ndmin=1) for name in names}
    rows = len(arrays["observations"])
    _insist(rows > 0, f"{path} must not be empty")
    arrays.setdefault("timeouts", np.zeros(rows, np.float32))

    row_shapes = dict.fromkeys(["observations", "next_observations"], env.observation_space.shape)
    row_shapes["actions"] = env.action_space.shape
    for name, array in arrays.items():
        shape = (rows, *row_shapes.get(name, ()))
        fits = len(array) == rows and array.size == math.prod(shape)
        _insist(fits, f"'{name}' must have the shape {shape} for this --env-id, not {array.shape}")
        _insist(np.isfinite(array).all(), f"'{name}' must be finite")
        arrays[name] = array.reshape(shape)
    _insist(np.isin(arrays["terminals"], [0, 1]).all(), "'terminals' must be 0 or 1")
    return arrays


def _refuse_false_transitions(arrays: _Arrays) -> None:
    """Refuse a log with rows that the environment did not make."""
    obs, actions, _, next_obs, terminals, timeouts = (arrays[key] for key in _KEYS)
    is_blank = ~np.hstack([obs, actions, next_obs]).any(axis=1)
    _insist(not is_blank.any(), "no row may be all zeros, as in an unfilled replay buffer")
    both = np.logical_and(terminals, timeouts)
    _insist(both.sum() <= timeouts.sum() / 2, "'terminals' must not be set at time limits")
    # A vector environment logs its resets as steps, so an episode's end leads to another row.
    ends = next_obs[np.logical_or(terminals, timeouts)]
    leads_on = np.isin(ends.sum(axis=1, dtype=float), obs.sum(axis=1, dtype=float))
    _insist(2 * leads_on.sum() < max(len(ends), 1), "no row may lead into the next episode")


# --- Use the plumbing of cql_utils if that package is installed, or is beside this file. ---

if "__file__" in globals() and Path(__file__).with_name("cql_utils").is_dir():
    sys.path.append(str(Path(__file__).parent))  # Python does not look here inside a package
try:
    from cql_utils import _continuous_plumbing as _plumbing
except ModuleNotFoundError as error:
    if error.name != "cql_utils":  # it is there, but broken
        raise
    _plumbing = _PlainPlumbing()

make_env = globals().get("make_env", _plumbing.make_env)  # yours, if you define one above
_plumbing.set_up_script(globals())

if __name__ == "__main__":
    cli()
