# /// script
# requires-python = ">=3.11"
# dependencies = [
#     "ale-py>=0.12", "crc32c>=2.7", "filelock>=4", "gymnasium>=1.2", "numpy>=2", "pillow>=11",
#     "protobuf>=6.31", "psutil>=5.9", "requests>=2.32", "tensorboard>=2.21", "torch>=2.11",
#     "tqdm>=4.66", "tyro>=1.0.17", "urllib3>=2",
# ]
# ///
"""Conservative Q-Learning (Kumar et al. 2020, arXiv:2006.04779) for discrete actions and Atari.

Offline reinforcement learning trains on a fixed dataset. There, the max in DQN's target picks
out-of-distribution actions, which are those that the dataset lacks, and nothing can correct their
overestimated values. CQL adds a penalty to the loss, which pushes Q down on the actions that look
best, and up on the dataset's action. The code calls this penalty the gap:

    gap  = log sum_b exp Q(s, b) - Q(s, a)        (s, a) from the dataset
    loss = alpha * gap + Bellman loss             Equation 4 of the paper

As in the paper, the Bellman loss is that of quantile regression DQN (QR-DQN). The network predicts
quantiles of each action's return, and Q is their mean.

Read `cql_penalty`, then `CQL`, then `train_steps`. The rest is QR-DQN.
Everything above the divider needs only torch, so you can copy it as it is. Below it, `main` runs
the experiment. The file needs no other file of this project.
To see it learn in a few minutes, run: python cql_atari.py --env-id breakout-demo
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn


@dataclass(kw_only=True)
class Config:
    """The algorithm's settings: CQL's, then QR-DQN's, then extras that are not in the paper."""

    cql_alpha: float = 4.0  # the penalty's weight; 0 gives plain offline QR-DQN

    batch_size: int = 32  # the number of transitions in a gradient step
    gamma: float = 0.99  # the discount factor
    learning_rate: float = 5e-5  # Adam's learning rate
    target_network_frequency: int = 2_000  # gradient steps between copies to the target network
    num_quantiles: int = 200  # the number of quantiles that the Atari network gives each action
    num_channels: int = 32  # the channels of its first convolution; later layers are in proportion

    bc_steps: int = 0  # train by behaviour cloning for this many steps first
    policy_tau: float = 1.0  # if below 1, act with a Polyak average of the network
    center_frames: bool = False  # subtract the mean frame, and scale up inputs and initial weights
    bf16: bool = False  # speed: run the hidden layers in bfloat16; this needs recent hardware
    compile: bool = False  # speed: compile the loss, with CUDA graphs on a GPU


class Batch(NamedTuple):
    """Transitions: a minibatch, or the whole dataset. All are on the agent's device."""

    obs: Tensor  # [batch, ...]; on Atari [batch, 4, 84, 84], uint8
    actions: Tensor  # [batch], int64
    rewards: Tensor  # [batch]
    next_obs: Tensor  # as obs
    terminals: Tensor  # [batch], 1 or True at a termination


def cql_penalty(q: Tensor, actions: Tensor) -> Tensor:
    """Compute the gap: a soft maximum of q [batch, actions], minus q at the dataset's action."""
    push_down = q.logsumexp(dim=1)
    push_up = q.gather(1, actions[:, None]).squeeze(1)
    return push_down - push_up


class CQL(nn.Module):
    """QR-DQN with the conservative penalty.

    For a task other than Atari, pass your own `network`. It must map a batch of observations to
    [batch, actions, quantiles] or [batch, actions * quantiles], with any number of quantiles.
    """

    def __init__(
        self,
        num_actions: int,
        args: Config,
        device: torch.device | str = "cpu",
        network: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.num_actions = num_actions
        self.args = args
        self.device = torch.device(device)
        self.network = QuantileNetwork(num_actions, args) if network is None else network
        self.target = copy.deepcopy(self.network).requires_grad_(False).eval()
        self.example_obs: Tensor | None = None  # lets `act` tell one observation from a batch
        self.averaged_network: nn.Module | None = None
        if args.policy_tau < 1:
            self.averaged_network = copy.deepcopy(self.network).requires_grad_(False)
        self.steps = 0  # the gradient steps taken so far
        self.metrics: dict[str, Tensor] = {}  # whatever a loss writes here is logged
        self.to(device)
        self.optimizer = torch.optim.Adam(
            self.network.parameters(),
            lr=args.learning_rate,
            eps=3.125e-4,  # as in QR-DQN
            fused=self.device.type in ("cpu", "cuda"),
        )
        if args.compile:
            compile_loss(self)

    def forward(self, batch: Batch, cloning: bool = False) -> Tensor:
        """Compute the loss of Equation 4."""
        if cloning:  # an extra, which is off by default
            return self.cloning_loss(batch)

        # 1. The Bellman loss, as in QR-DQN.
        quantiles = self.quantiles(self.network, batch.obs)  # [batch, actions, quantiles]
        bellman_loss = self.bellman_loss(batch, quantiles)  # [batch]
        self.metrics["losses/bellman_loss"] = bellman_loss.detach()

        # 2. The CQL penalty pushes Q down on the actions that look best, and up on the dataset's.
        gap = self.gap(batch, quantiles.mean(dim=2))  # [batch]
        cql_loss = self.args.cql_alpha * gap
        return (bellman_loss + cql_loss).mean()

    def gap(self, batch: Batch, q: Tensor) -> Tensor:
        """Compute each transition's CQL penalty, from the Q of every action [batch, actions]."""
        gap = cql_penalty(q, batch.actions)
        self.metrics["losses/cql_gap"] = gap.detach()
        self.metrics["losses/q_values"] = q.detach().gather(1, batch.actions[:, None])
        return gap

    def bellman_loss(self, batch: Batch, quantiles: Tensor) -> Tensor:
        """Compare the quantiles of the dataset's actions with their target, for a loss [batch]."""
        rows = torch.arange(len(batch.obs), device=self.device)
        return quantile_loss(quantiles[rows, batch.actions], self.bellman_target(batch))

    @torch.no_grad()
    def bellman_target(self, batch: Batch) -> Tensor:
        """Compute r + gamma * the quantiles of the next action that the target network prefers."""
        rows = torch.arange(len(batch.obs), device=self.device)
        next_quantiles = self.quantiles(self.target, batch.next_obs)
        next_actions = next_quantiles.mean(dim=2).argmax(dim=1)
        next_returns = next_quantiles[rows, next_actions]  # [batch, quantiles]
        continues = 1 - batch.terminals[:, None].to(next_returns.dtype)
        next_returns = next_returns.where(continues != 0, 0)  # because 0 * NaN would be NaN
        rewards = batch.rewards[:, None].to(next_returns.dtype)
        return rewards + self.args.gamma * continues * next_returns

    def update(self, batch: Batch) -> Tensor:
        """Take one gradient step, and return its loss."""
        check_batch(self, batch)
        self.example_obs = batch.obs[0]
        self.steps += 1
        self.metrics = {}
        self.target.eval()  # the target never uses dropout, even after a call of `agent.train()`

        is_cloning = self.steps <= self.args.bc_steps
        loss = self(batch, cloning=True) if is_cloning else self(batch)
        loss.backward()
        self.optimizer.step()
        self.optimizer.zero_grad()

        if self.steps % self.args.target_network_frequency == 0:
            self.target.load_state_dict(self.network.state_dict())
        if self.averaged_network is not None:
            tau = max(self.args.policy_tau, 1 / self.steps)  # at first, it is a plain mean
            move_towards(self.averaged_network, self.network, tau)
        return loss.detach().clone()  # a CUDA graph would overwrite the original on the next step

    @torch.no_grad()
    def act(self, obs: Tensor) -> Tensor:
        """Return the greedy action for one observation or for a batch, from torch or NumPy.

        Until `example_obs` is set, by `update` or by you, an observation must be a vector or image.
        """
        obs = torch.as_tensor(obs, device=self.device)
        example = self.example_obs
        is_one = obs.ndim in (1, 3) if example is None else obs.ndim == example.ndim
        if example is None or example.is_floating_point():
            obs = obs.float()
        network = self.averaged_network or self.network
        with evaluating(network):
            quantiles = self.quantiles(network, obs[None] if is_one else obs)
        actions = quantiles.mean(dim=2).argmax(dim=1)
        return actions[0] if is_one else actions

    def quantiles(self, network: nn.Module, obs: Tensor) -> Tensor:
        """Run the network or its target, and shape the output as [batch, actions, quantiles]."""
        if obs.is_floating_point():  # NumPy gives float64. Integers are kept, for embeddings.
            obs = obs.to(next(network.parameters()).dtype)
        use_bf16 = self.args.bf16 and isinstance(network, QuantileNetwork)
        output = network(obs, bf16=True) if use_bf16 else network(obs)
        if output.ndim == 3 and output.shape[1] not in (1, self.num_actions):
            raise ValueError(f"network gave {list(output.shape)}, not [batch, actions, quantiles]")
        return output.reshape(len(obs), self.num_actions, -1)

    def cloning_loss(self, batch: Batch) -> Tensor:
        """Compute the loss of behaviour cloning, whose cross-entropy is exactly the penalty."""
        q = self.quantiles(self.network, batch.obs).mean(dim=2)
        return self.gap(batch, q).mean()


def quantile_loss(predicted: Tensor, target: Tensor) -> Tensor:
    """Compute QR-DQN's loss between two sets of quantiles [batch, n] (Dabney et al. 2018)."""
    n = predicted.shape[1]
    levels = (torch.arange(n, device=predicted.device)[:, None] + 0.5) / n  # [n, 1]
    # Compare each prediction with each target: [batch, predictions, targets].
    predicted, target = torch.broadcast_tensors(predicted[:, :, None], target[:, None, :])
    errors = F.huber_loss(predicted, target, reduction="none")
    # Weight errors on the two sides unequally, so that the loss is lowest when a fraction
    # `level` of the targets lies below the prediction. That makes the prediction a quantile.
    weights = torch.where(target < predicted, 1 - levels, levels)
    return (weights * errors).mean(dim=2).sum(dim=1)


def sample(data: "Batch | Replay", size: int) -> Batch:
    """Draw a minibatch uniformly, with replacement."""
    if isinstance(data, Replay):
        drawn = torch.randint(len(data.valid), (size,), device=data.valid.device)
        return gather(data, data.valid[drawn])
    rows = torch.randint(len(data.obs), (size,), device=data.obs.device)
    return Batch(*(column.index_select(0, rows) for column in data))


def train_steps(agent: CQL, data: "Batch | Replay", steps: int) -> Iterator[tuple[int, Tensor]]:
    """Train on the dataset, with no environment. Use it as `for step, loss in train_steps(...)`."""
    if isinstance(data, Replay):
        check_actions(agent, data.actions[data.valid])
        if not (data.rewards + data.terminals)[data.valid].isfinite().all():
            raise ValueError("rewards or terminals has a value that is not finite")
    else:
        check_shapes(agent, data)
        check_values(agent, data)
    for _ in range(steps):
        loss = agent.update(sample(data, agent.args.batch_size))
        yield agent.steps, loss


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    """Put the network in evaluation mode, and afterwards restore each layer's own mode."""
    modes = {layer: layer.training for layer in network.modules()}
    network.eval()
    try:
        yield
    finally:
        for layer, training in modes.items():
            layer.training = training


# --- For Atari only: its network, and a way to fit its frames in memory. ---


class QuantileNetwork(nn.Module):
    """DQN's network, padded as in TensorFlow, with quantiles of the return for each action."""

    def __init__(self, num_actions: int, args: Config) -> None:
        super().__init__()
        self.num_actions = num_actions
        # With `center_frames`, copy the dataset's mean frame here, then pass this network to CQL.
        self.mean_frame = nn.Buffer(torch.zeros(84, 84))
        self.scale = 64 if args.center_frames else 255  # centred pixels have a smaller range
        width = args.num_channels
        self.trunk = nn.Sequential(
            nn.Conv2d(4, width, kernel_size=8, stride=4, padding=2),  # to 21 x 21
            nn.ReLU(inplace=True),
            nn.ZeroPad2d((1, 2, 1, 2)),
            nn.Conv2d(width, 2 * width, kernel_size=4, stride=2),  # to 11 x 11
            nn.ReLU(inplace=True),
            nn.Conv2d(2 * width, 2 * width, kernel_size=3, padding=1),
            nn.ReLU(inplace=True),
            nn.Flatten(),
            nn.Linear(2 * width * 11 * 11, 16 * width),
            nn.ReLU(inplace=True),
        )
        self.head = nn.Linear(16 * width, num_actions * args.num_quantiles)

        gain = 6**0.5 if args.center_frames else 3**0.25  # He's initialisation, or Dopamine's
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d | nn.Linear):
                fan_in = layer.weight[0].numel()
                bound = gain / fan_in**0.5
                nn.init.uniform_(layer.weight, -bound, bound)
                nn.init.zeros_(layer.get_parameter("bias"))

    def forward(self, obs: Tensor, bf16: bool = False) -> Tensor:
        """Map stacks of frames [batch, 4, 84, 84] to quantiles [batch, actions, quantiles]."""
        x = (obs - self.mean_frame).div_(self.scale)
        x = x.contiguous(memory_format=torch.channels_last)  # the layout that convolves fastest
        with torch.autocast("cuda" if x.is_cuda else "cpu", torch.bfloat16, enabled=bf16):
            x = self.trunk(x)
        output = self.head(x.to(self.head.weight.dtype))  # bfloat16 is too coarse for Q itself
        return output.unflatten(1, (self.num_actions, -1))


class Replay(NamedTuple):
    """A dataset that stores each frame once. A Batch would hold it eight times."""

    frames: Tensor  # [rows, 84, 84], the newest frame of each state
    actions: Tensor
    rewards: Tensor
    terminals: Tensor
    valid: Tensor  # the indices of the rows at which a transition starts
    device: torch.device  # the device to which batches are sent


def gather(data: Replay, rows: Tensor) -> Batch:
    """Build the transitions at `rows`. Row i's observation is frames i-3 to i."""
    # The next observation is frames i-2 to i+1, so five frames hold both.
    window = rows[:, None] + torch.arange(-3, 2, device=rows.device)  # [batch, 5]
    frames = data.frames.index_select(0, window.flatten()).view(-1, 5, 84, 84)
    columns = [frames, data.actions[rows], data.rewards[rows], data.terminals[rows]]
    frames, actions, rewards, terminals = (x.to(data.device, non_blocking=True) for x in columns)
    return Batch(frames[:, :4], actions, rewards, frames[:, 1:], terminals)


# --- Checks of the data, for when you paste this into your own code. ---


def check_batch(agent: CQL, batch: Batch) -> None:
    """Check every batch's shapes, but only the first one's values, as that waits for the GPU."""
    check_shapes(agent, batch)
    if agent.steps == 0:
        check_values(agent, batch)


def check_shapes(agent: CQL, batch: Batch) -> None:
    """Refuse wrong shapes and types. Rewards shaped [batch, 1] would silently broadcast."""
    device = next(agent.parameters()).device
    rows = len(batch.obs)
    for name in Batch._fields:
        column = getattr(batch, name)
        if not torch.is_tensor(column) or column.device != device:
            raise ValueError(f"{name} must be a tensor on {device}")
        shape = list(batch.obs.shape) if name in ("obs", "next_obs") else [rows]
        if list(column.shape) != shape:
            raise ValueError(f"{name} is {list(column.shape)}; for these obs it must be {shape}")
    if batch.actions.dtype not in (torch.int64, torch.int32):
        raise ValueError(f"actions must be torch.int64, not {batch.actions.dtype}")


def check_values(agent: CQL, batch: Batch) -> None:
    """Refuse values that would silently spoil training."""
    check_actions(agent, batch.actions)
    next_obs = batch.next_obs
    if next_obs.is_floating_point():  # the target ignores it after a termination, so it may be NaN
        next_obs = next_obs[batch.terminals != 1]
    for name, column in batch._replace(next_obs=next_obs)._asdict().items():
        if column.is_floating_point() and not column.isfinite().all():
            raise ValueError(f"{name} has a value that is not finite")


def check_actions(agent: CQL, actions: Tensor) -> None:
    """Refuse actions that are not numbered from 0."""
    last = agent.num_actions - 1
    if actions.min() < 0 or actions.max() > last:
        raise ValueError(f"actions must be 0 to {last}, not {actions.min()} to {actions.max()}")


# --- Extras, which are not in the paper and are off by default. Skip them at first. ---


@torch.no_grad()
def move_towards(slow: nn.Module, fast: nn.Module, tau: float) -> None:
    """Take a step of Polyak averaging: slow becomes (1 - tau) * slow + tau * fast."""
    for slow_weights, fast_weights in zip(slow.parameters(), fast.parameters()):
        slow_weights.lerp_(fast_weights, tau)
    for slow_buffer, fast_buffer in zip(slow.buffers(), fast.buffers()):
        slow_buffer.copy_(fast_buffer)  # such as the running statistics of batch normalisation


def compile_loss(agent: CQL) -> None:
    """Compile `agent.forward` into graphs that a GPU can replay: one for cloning, one for CQL."""
    mode = "reduce-overhead" if agent.device.type == "cuda" else None
    agent.compile(fullgraph=True, dynamic=False, mode=mode)


# --------------------------------------------------------------------------------------------------
# The algorithm ends here. The rest feeds it data, evaluates it and saves the run.
# --------------------------------------------------------------------------------------------------

import ctypes
import difflib
import glob
import gzip
import importlib.metadata
import io
import json
import math
import os
import pickle
import platform
import re
import sys
import textwrap
import time
import zlib
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing, suppress
from dataclasses import MISSING, Field, asdict, fields
from itertools import islice
from pathlib import Path
from typing import Any

import ale_py
import crc32c
import filelock
import gymnasium as gym
import numpy as np
import psutil
import requests
import tyro
from google.protobuf.empty_pb2 import Empty
from google.protobuf.unknown_fields import UnknownFieldSet
from PIL import Image
from requests.adapters import HTTPAdapter
from tqdm import tqdm
from urllib3 import Retry

Metrics = dict[str, float]


@dataclass(kw_only=True)
class Task:
    """The settings that choose the dataset and the preset. --help lists them first."""

    env_id: str = "Pong"  # the game, as listed above
    dataset: str | None = None  # a folder with a copy of DQN Replay, or with your own log
    data_fraction: float = 0.01  # use this fraction of each replay checkpoint, from its start
    num_checkpoints: int = 50  # use this many of the replay checkpoints, from the first
    data_run: int = 1  # which of the five DQN runs recorded the dataset
    quick: bool = False  # train in minutes on a CPU, with extras that are not in the paper


@dataclass(init=False)
class Args(Config, Task):
    """Train CQL on a fixed dataset of an Atari game.

    Here are three commands to try:

        python cql_atari.py --env-id breakout-demo
        python cql_atari.py --env-id Pong --quick
        python cql_atari.py --env-id Seaquest --data-fraction 0.1

    --env-id takes these families of ids:
    - A demo, which records its own dataset: breakout-demo
    - A game, in any usual spelling: Pong, pong, ALE/Pong-v5, PongNoFrameskip-v4

    The defaults below include the preset of the --env-id that you give.
    """

    total_timesteps: int = 12_500_000  # the number of gradient steps
    eval_frequency: int = 62_500  # evaluate and save a checkpoint after this many gradient steps
    eval_episodes: int = 10  # the number of games in an evaluation
    eval_max_steps: int = 27_000  # an evaluation game is truncated after this many steps
    seed: int = 1  # the seed of the networks, the batches and the evaluation
    cuda: bool = True  # use a GPU when there is one
    torch_deterministic: bool = True  # let cuDNN use only its deterministic algorithms
    run_dir: str | None = None  # the output folder, by default in runs/; a run there is continued
    exp_name: str = Path(globals().get("__file__", "cql")).stem  # a name for the output folder
    track: bool = False  # log to Weights & Biases
    wandb_project_name: str = "cql"  # the Weights & Biases project for --track
    wandb_entity: str | None = None  # the Weights & Biases team for --track
    keep_policies: bool = False  # also save each evaluation's policy, as policies/STEP.pt2
    capture_video: bool = False  # record the first game of each evaluation in videos/

    def __init__(self, **given: Any) -> None:
        """Take the settings that are not `given` from the saved run, or else from the preset."""
        vars(self).update(layered_settings(given))

    def __setattr__(self, name: str, value: Any) -> None:
        """Change a setting, unless it chooses the preset, which has already been applied."""
        choosers = ("env_id", "quick", "dataset", "data_fraction", "num_checkpoints")
        require(name not in choosers, f"Give {name} when you call Args(...).")
        vars(self)[name] = plain_value(name, value)


DEMO = dict(
    data_fraction=0.03,
    num_checkpoints=1,
    total_timesteps=6_000,
    eval_frequency=2_000,
    eval_episodes=5,
    eval_max_steps=1_500,
    learning_rate=3e-4,
    target_network_frequency=200,
    num_quantiles=50,
    num_channels=16,
    center_frames=True,
)
QUICK = dict(
    total_timesteps=10_000,
    eval_frequency=2_500,
    eval_episodes=10,
    eval_max_steps=5_000,
    cql_alpha=2.0,
    gamma=0.95,
    learning_rate=5e-4,
    target_network_frequency=500,
    policy_tau=0.002,
    num_quantiles=20,
    num_channels=16,
    center_frames=True,
)
CHECKPOINT_ROWS = 1_000_000  # a run of DQN Replay has 50 "replay checkpoints" with this many rows


def preset(given: dict[str, Any]) -> dict[str, Any]:
    """Return the defaults that --env-id, the dataset and --quick choose. The later ones win."""
    is_demo = given.get("env_id") == "breakout-demo"
    settings: dict[str, Any] = dict(DEMO) if is_demo else {}

    # The paper uses 1% of DQN Replay by default, but a user's own log is read whole.
    own_sizes = own_log_sizes(given)
    if own_sizes:
        settings |= dict(data_fraction=1.0, num_checkpoints=len(own_sizes))

    if not is_demo:
        chosen = settings | given
        sizes = own_sizes or 50 * [CHECKPOINT_ROWS]
        rows = sum(sizes[: chosen.get("num_checkpoints", Args.num_checkpoints)])
        settings["cql_alpha"] = papers_alpha(rows * chosen.get("data_fraction", Args.data_fraction))
    if given.get("quick"):
        settings |= QUICK
    return settings


def papers_alpha(rows: float) -> float:
    """Return the alpha that the paper uses for about this much data: 1%, 10% or 20% of a run."""
    share = rows / (50 * CHECKPOINT_ROWS)
    if share < 0.03:
        return 4.0
    if share < 0.15:
        return 1.0
    return 0.5


def check_settings(args: Args) -> None:
    """Refuse settings that cannot work."""
    lengths = ["total_timesteps", "eval_frequency", "eval_episodes", "target_network_frequency"]
    sizes = ["batch_size", "num_quantiles", "num_channels", "num_checkpoints", "learning_rate"]
    check(args, lengths + sizes, "positive", lambda x: 0 < x < math.inf)
    check(args, ["seed", "bc_steps", "cql_alpha"], "from 0 to 2**31", lambda x: 0 <= x <= 2**31)
    check(args, ["gamma"], "at least 0 and below 1", lambda x: 0 <= x < 1)
    check(args, ["policy_tau", "data_fraction"], "above 0 and at most 1", lambda x: 0 < x <= 1)
    check(args, ["eval_max_steps"], "from 1 to the emulator's 27,000", lambda x: 1 <= x <= 27_000)
    check(args, ["data_run"], "from 1 to 5", lambda x: 1 <= x <= 5)
    if args.capture_video:
        with explain("--capture-video needs another package", "Run: pip install moviepy"):
            importlib.import_module("moviepy")


def main(args: Args) -> Metrics:
    """Train, or continue, the run that `args` describes, and return its last evaluation."""
    check_settings(args)
    run = Run(args)
    device = set_up_torch(args)
    with closing(make_envs(args.env_id, 1)) as envs:
        num_actions = int(envs.single_action_space.n)
    data, stats = load_dataset(args, num_actions, device)
    run.check_dataset(stats)
    print(f"Data: {stats.transitions:,} transitions, with {stats.episodes:,} whole episodes")

    torch.manual_seed(args.seed)
    network = QuantileNetwork(num_actions, args)
    if args.center_frames:
        some_rows = data.valid[:: 1 + len(data.valid) // 2000]
        network.mean_frame.copy_(data.frames[some_rows].float().mean(dim=0))
    agent = CQL(num_actions, args, device, network)
    policy = Policy(agent)
    run.resume(agent)
    if agent.steps >= args.total_timesteps:
        print("This run has finished. A larger --total-timesteps extends it.")
        metrics = run.history[-1] | evaluate(args, agent, policy, run.name)
        print_summary(metrics, stats, run.folder)
        return metrics

    with run.recording(stats):
        for step, loss in train_steps(agent, data, args.total_timesteps - agent.steps):
            run.progress.update()
            is_evaluating = step % args.eval_frequency == 0 or step == args.total_timesteps
            if not is_evaluating and step % LOG_FREQUENCY != 0:
                continue
            metrics = run.training_metrics(agent, loss) | {"losses/cql_alpha": args.cql_alpha}
            run.warn_once(signs_of_divergence(args, metrics))
            if is_evaluating:
                metrics |= evaluate(args, agent, policy, run.name)
                run.save(agent, policy, stats, metrics)
            run.log(step, metrics)

    print_summary(run.history[-1], stats, run.folder)
    return run.history[-1]


# --- Evaluation, and what a run prints ---

EVAL_EPSILON = 0.001  # the chance of a random action, as in Dopamine, which recorded DQN Replay


class Policy(nn.Module):
    """The policy that is evaluated and exported. It takes the action with the highest Q."""

    def __init__(self, agent: CQL) -> None:
        super().__init__()
        self.network = agent.network if agent.averaged_network is None else agent.averaged_network
        self.example = torch.zeros(2, 4, 84, 84, dtype=torch.uint8)  # for torch.export to trace

    def forward(self, obs: Tensor) -> Tensor:
        """Map stacks of frames [batch, 4, 84, 84] to indices into the game's minimal action set."""
        return self.network(obs).mean(dim=2).argmax(dim=1)


def load_agent(run_dir: str | Path) -> tuple[CQL, Policy]:
    """Load a saved run's agent on the CPU, and its policy."""
    saved = load_checkpoint(run_dir)
    require(saved, f"{run_dir} has no checkpoint.pt. Give the folder of a saved run.")
    args = Args(run_dir=run_dir, compile=False)
    agent = CQL(len(saved["agent"]["network.head.bias"]) // args.num_quantiles, args)
    restore(agent, saved)
    return agent, Policy(agent)


@torch.no_grad()
def evaluate(args: Args, agent: CQL, policy: Policy, run_name: str) -> Metrics:
    """Play one game in each environment. Taking the first to finish would favour short games."""
    games = args.eval_episodes
    rng = np.random.default_rng(args.seed)
    seed = int(rng.integers(2**30))
    playing = np.full(games, True)
    returns = np.zeros(games)
    clipped = np.zeros(games)  # the dataset and Q count rewards clipped to [-1, 1]
    discounted = np.zeros(games)
    first_game = []  # its actions, for the video
    with closing(make_envs(args.env_id, games)) as envs:
        obs, _ = envs.reset(seed=seed)
        start_q = policy.network(torch.tensor(obs, device=agent.device)).mean(dim=2)
        for step in range(args.eval_max_steps):
            actions = rng.integers(envs.single_action_space.n, size=games)
            greedy = playing & (rng.random(games) >= EVAL_EPSILON)
            actions[greedy] = policy(torch.tensor(obs[greedy], device=agent.device)).cpu().numpy()
            if playing[0]:
                first_game.append(actions[:1])
            obs, rewards, terminated, truncated, _ = envs.step(actions)
            returns += playing * rewards
            clipped += playing * rewards.clip(-1, 1)
            discounted += playing * rewards.clip(-1, 1) * args.gamma**step
            playing &= ~(terminated | truncated)
            if not playing.any():
                break
    if args.capture_video:
        film(args.env_id, seed, first_game, Path("videos", run_name, f"{agent.steps}.mp4"))
    return {
        "eval/episodic_return": returns.mean().item(),
        "eval/clipped_return": clipped.mean().item(),
        "eval/q_estimate": start_q.amax(dim=1).mean().item(),
        "eval/discounted_return": discounted.mean().item(),
    }


def film(env_id: str, seed: int, actions: list[np.ndarray], path: Path) -> None:
    """Replay a game from its seed and actions, and save it in colour at its full size."""
    from moviepy.video.io.ffmpeg_writer import FFMPEG_VideoWriter

    path.parent.mkdir(parents=True, exist_ok=True)
    envs = make_envs(env_id, 1, grayscale=False, img_height=210, img_width=160)
    with closing(envs), FFMPEG_VideoWriter(str(path), (160, 210), fps=15) as video:
        envs.reset(seed=seed)
        for action in actions:
            obs, *_ = envs.step(action)
            video.write_frame(obs[0, -1])


def signs_of_divergence(args: Args, metrics: Metrics) -> Iterator[str]:
    """Yield a warning if Q is outside the range that rewards clipped to [-1, 1] allow."""
    limit = 1 / (1 - args.gamma)
    q = metrics.get("losses/q_values", 0)
    if q > 1 + 1.1 * limit:
        yield f"Q is above {limit:.4g}, the most that the rewards allow. Raise --cql-alpha."
    if q < -1 - 1.1 * limit:
        remedy = "Lower --learning-rate, or lower --cql-alpha if it is large."
        yield f"Q is below {-limit:.4g}, the least that the rewards allow. {remedy}"


def print_summary(metrics: Metrics, stats: "Stats", folder: Path) -> None:
    """Print the dataset's return and the policy's, and the predicted and the actual value."""
    data = "no whole episode" if stats.mean_return is None else f"return {stats.mean_return:.1f}"
    clipped = f"{metrics['eval/clipped_return']:.1f} clipped as in the dataset"
    predicted = metrics["eval/q_estimate"]
    print(f"Data:    {data}")
    print(f"Policy:  return {metrics['eval/episodic_return']:.1f}, or {clipped}")
    print(f"Value:   predicted {predicted:.2f}, actual {metrics['eval/discounted_return']:.2f}")
    print(f"Outputs: {folder}")


# --- The emulator ---

GAMES = {spec.name.lower(): spec.name for spec in gym.registry.values() if spec.namespace == "ALE"}


def game_name(env_id: str) -> str:
    """Return the emulator's name for a game, from any usual spelling."""
    key = re.sub(r"^ale/|(noframeskip|deterministic)?-v\d$|_", "", env_id.lower())
    if env_id == "breakout-demo":
        key = "breakout"
    if key not in GAMES:
        (nearest,) = difflib.get_close_matches(key, GAMES, n=1, cutoff=0)
        problem = f"--env-id must be an Atari game or breakout-demo, not {env_id}."
        raise UserError(f"{problem} The nearest game is {GAMES[nearest]}.")
    return GAMES[key]


def make_envs(env_id: str, num_envs: int, **options: Any) -> Any:
    """Create copies of a game as Dopamine does: whole games, with sticky actions."""
    gym.register_envs(ale_py)
    options |= dict(noop_max=0, use_fire_reset=False, reward_clipping=False)
    gym_id = f"ALE/{game_name(env_id)}-v5"
    return gym.make_vec(gym_id, num_envs, num_threads=torch.get_num_threads(), **options)


# --- The dataset ---


class Row(NamedTuple):
    """One step of a game, as every source of data yields it."""

    frame: np.ndarray  # [84, 84], the newest of the four frames in the observation
    action: int
    reward: float
    terminal: bool
    is_last: bool  # the episode, or the recorded piece of it, ends here
    is_early: bool = False  # `reward` belongs to the next row


class Source(NamedTuple):
    """One replay checkpoint, whose rows are read only as they are needed."""

    name: str
    size: int  # the most rows that it yields
    rows: Iterator[Row]


@dataclass(kw_only=True)
class Stats:
    """What a run knows about its dataset. It is saved in run.json."""

    transitions: int
    episodes: int  # only whole episodes are counted
    mean_return: float | None
    checksum: int  # these two show whether a continued run has the same data
    frames_checksum: int


# As in Dopamine, three blank rows go before an episode, to fill its first stacks of frames.
PADDING = 3 * [Row(np.zeros((84, 84), np.uint8), 0, 0.0, False, False)]
REPAIR = "Restore the file or, if you recorded it yourself, see the layout in docs/datasets.md."


def load_dataset(args: Args, num_actions: int, device: torch.device) -> tuple[Replay, Stats]:
    """Load the start of each replay checkpoint into one dataset, and compute its statistics."""
    sources = list(open_sources(args))
    capacity = sum(source.size for source in sources)
    needed = 1e9 + capacity * 84 * 84
    free = psutil.virtual_memory().available
    problem = f"The data needs {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is free."
    require(needed < free, f"{problem} Lower --data-fraction or --num-checkpoints.")

    # The frames are filled in place, because joining them afterwards would double the memory.
    frames = np.zeros((capacity, 84, 84), np.uint8)
    start = 0
    parts = []
    returns = []
    for source in tqdm(sources, "Loading", leave=False):
        columns = read_source(source, frames[start:], num_actions)
        actions, rewards, terminals, is_last, is_early = columns

        # A state is four frames of one episode. Unless it is terminal, it needs a fifth.
        rows = np.arange(3, len(actions) - 1)
        has_state = ~(is_last[rows - 3] | is_last[rows - 2] | is_last[rows - 1])
        rows = rows[has_state & (terminals[rows] | ~is_last[rows])]
        remedy = "Raise --data-fraction, or check that its frames are not all blank."
        require(len(rows), f"{source.name} gave no transitions. {remedy}")
        parts.append((actions, rewards, terminals, is_early, start + rows))

        is_padded = not frames[start : start + 3].any()
        returns += whole_returns(rewards, terminals, is_last, is_padded)
        start += len(actions)

    frames = frames[:start]
    actions, rewards, terminals, is_early, valid = map(np.concatenate, zip(*parts))
    require(frames.max() != 1, "The frames hold only 0 and 1. Save pixel values from 0 to 255.")
    on_time = np.where(is_early, 0, rewards)
    rewards = np.where(np.roll(is_early, 1), np.roll(rewards, 1), on_time)  # move early ones down
    columns = [actions, rewards, terminals.astype(np.float32), valid]

    # The demo is recorded anew for each run, and may vary with the emulator.
    is_demo = args.env_id == "breakout-demo" and args.dataset is None
    stats = Stats(
        transitions=len(valid),
        episodes=len(returns),
        mean_return=sum(returns) / len(returns) if returns else None,
        checksum=0 if is_demo else sum(zlib.crc32(column.data) for column in columns),
        frames_checksum=0 if is_demo else zlib.crc32(frames.data),
    )

    # Keep the dataset on the GPU only if that leaves 2 GB free.
    fits = device.type == "cuda" and frames.nbytes + 2e9 < torch.cuda.mem_get_info(device)[0]
    tensors = (torch.from_numpy(x).to(device if fits else "cpu") for x in [frames, *columns])
    return Replay._make([*tensors, device]), stats


def open_sources(args: Args) -> Iterator[Source]:
    """Yield a source for each replay checkpoint: from --dataset, the demo or the download."""
    size = round(args.data_fraction * CHECKPOINT_ROWS)
    if args.dataset is not None:
        files = find_files(args.dataset, game_name(args.env_id), args.data_run)
        numbers = list(files)[: args.num_checkpoints]
        print(f"Reading {args.data_fraction:.2%} of each of the replay checkpoints {numbers}.")
        for number in numbers:
            path = files[number]
            if path.suffix == ".gz":
                rows = round(args.data_fraction * load_array(path).size)
                yield Source(str(path), rows, read_dqn_replay(path, rows))
            else:
                yield Source(str(path), size, islice(read_unplugged(path, number), size))
    elif args.env_id == "breakout-demo":
        for number in range(min(args.num_checkpoints, 50)):
            seed = 50 * (args.data_run - 1) + number
            yield Source("The demo", size, islice(record_demo(seed), size))
    else:
        game = game_name(args.env_id)
        count = 49 if game in ("Carnival", "Gravitar", "StarGunner") else 50
        for number in range(min(args.num_checkpoints, count)):
            name = f"{game}/run_{args.data_run}-{number:05d}-of-{count:05d}"
            yield Source(name, size, islice(read_hosted(name, number), size))


def read_source(source: Source, frames: np.ndarray, num_actions: int) -> list[np.ndarray]:
    """Copy a source's frames into the start of `frames`, and return its other columns."""
    steps = np.zeros((source.size, 5))
    count = 0
    with explain(f"Cannot use {source.name}", REPAIR):
        for frame, *step in source.rows:
            frames[count] = frame
            steps[count] = step
            count += 1
    actions, rewards, terminals, is_last, is_early = steps[:count].T

    is_known = np.isin(actions, range(num_actions))
    if not is_known.all():
        problem = f"{source.name} has action {actions[is_known.argmin()]:g}"
        remedy = "Check --env-id, and that the actions are from the game's minimal action set."
        raise UserError(f"{problem}, but this game has 0 to {num_actions - 1}. {remedy}")
    require(np.isfinite(rewards).all(), f"The rewards for {source.name} are not all finite.")

    # Three blank rows show where an episode has ended, and the flags must agree with some of those.
    is_blank = ~frames[:count].any(axis=(1, 2)) & (actions == 0)
    befores = np.flatnonzero(~is_blank[:-1] & is_blank[1:])
    ends = [row for row in befores if is_blank[row + 1 : row + 5].tolist() == [1, 1, 1, 0]]
    are_misplaced = len(ends) > 1 and not is_last[ends].any()
    require(
        np.isin(terminals, [0, 1]).all() and terminals.sum() <= count / 2 and not are_misplaced,
        f"The terminal flags for {source.name} must be 1 in an episode's last row, and else 0.",
    )
    clipped = rewards.clip(-1, 1).astype(np.float32)
    return [actions.astype(np.int64), clipped, terminals == 1, is_last == 1, is_early == 1]


def whole_returns(
    rewards: np.ndarray, terminals: np.ndarray, is_last: np.ndarray, is_padded: bool
) -> list[float]:
    """Compute the return of each episode that a replay checkpoint holds from start to end."""
    returns = np.diff(rewards.cumsum()[is_last], prepend=0)
    is_whole = terminals[is_last]
    if not is_padded:  # with no blank rows before it, the first began in an earlier checkpoint
        is_whole[:1] = False
    return returns[is_whole].tolist()


def record_demo(seed: int) -> Iterator[Row]:
    """Yield rows of Breakout endlessly, played by `follow_ball` with 15% random actions."""
    rng = np.random.default_rng(seed)
    envs = make_envs("Breakout", 1)
    while True:
        obs, _ = envs.reset(seed=int(rng.integers(2**20)))
        yield from PADDING
        is_over = False
        while not is_over:
            frame = obs[0, -1].copy()
            action = int(rng.integers(4)) if rng.random() < 0.15 else follow_ball(frame)
            obs, rewards, terminated, truncated, _ = envs.step(np.array([action]))
            is_over = terminated[0] or truncated[0]
            yield Row(frame, action, rewards[0], is_over, is_over)


def follow_ball(frame: np.ndarray) -> int:
    """Move Breakout's paddle right (2) or left (3) to get under the ball, or else fire (1)."""
    ball = np.flatnonzero(frame[39:75, 5:79].any(axis=0))
    paddle = np.flatnonzero(frame[76, 5:79])
    if ball.size == 0 or paddle.size == 0 or abs(ball.mean() - paddle.mean()) <= 5:
        return 1
    return 2 if ball.mean() > paddle.mean() else 3


# --- File formats and the download. None of this is CQL, so you can skip it. ---

HOST = "https://storage.googleapis.com/rl_unplugged/atari_episodes_ordered"
LAYOUTS = [  # each matches one file of a replay checkpoint: its only file, or its file of actions
    r"/(((?P<run>[1-5])/)?replay_logs/)?\$store\$_action_ckpt\.(?P<number>\d+)\.gz$",  # DQN Replay
    r"/((?P<run>[1-5])/)?(?P<number>\d+)/action\.gz$",  # the same files, as d4rl-atari names them
    r"/run_(?P<run>\d+)-(?P<number>\d+)-of-\d+$",  # RL Unplugged
]


def find_files(folder: str, game: str, run: int) -> dict[int, Path]:
    """Find the replay checkpoints of a game and a run below `folder`, in order of their numbers."""
    root = Path(os.path.expanduser(folder)).absolute()
    found: dict[int, Path] = {}
    others = []
    for name in sorted(glob.glob("**/*", root_dir=root, recursive=True)):
        path = root / name
        for match in filter(None, (re.search(layout, path.as_posix()) for layout in LAYOUTS)):
            parent = Path(match.string[: match.start()]).name  # in a dataset, this names the game
            if GAMES.get(parent.lower(), game) != game or int(match["run"] or run) != run:
                others.append(path)
                continue
            first = found.setdefault(int(match["number"]), path)
            require(first == path, f"{root} has both {first} and {path}. Give the folder of one.")

    remedy = "See the layouts in docs/datasets.md."
    if others:
        remedy = f"It has {others[0]}, so check --env-id and --data-run."
    require(found, f"{root} holds no replay files of {game}, run {run}. {remedy}")
    if len(found) > 1 and max(found) == 50:  # that one is a dump of the buffer at the run's end
        del found[50]
    return dict(sorted(found.items()))


def own_log_sizes(given: dict[str, Any]) -> list[int]:
    """List the rows in each replay checkpoint of --dataset, or nothing if it is DQN Replay."""
    if given.get("dataset") is None:
        return []
    game = game_name(given.get("env_id", Args.env_id))
    paths = list(find_files(given["dataset"], game, given.get("data_run", Args.data_run)).values())
    if paths[0].suffix != ".gz" or load_array(paths[0]).size == CHECKPOINT_ROWS:
        return []
    return [load_array(path).size for path in paths]


def load_array(path: Path) -> np.ndarray:
    """Load a gzipped .npy file as a flat array. Nothing is ever unpickled."""
    with explain(f"Cannot use {path}", REPAIR):
        return np.load(io.BytesIO(gzip.decompress(path.read_bytes()))).ravel()


def read_dqn_replay(actions_path: Path, size: int) -> Iterator[Row]:
    """Yield up to `size` rows of a replay checkpoint, from a gzipped .npy file for each column."""

    def path_of(column: str) -> Path:
        return actions_path.with_name(actions_path.name.replace("action", column))

    actions = load_array(actions_path)
    rewards = load_array(path_of("reward"))
    terminals = load_array(path_of("terminal"))
    capacity = len(actions)
    for column, values in {"reward": rewards, "terminal": terminals}.items():
        problem = (
            f"{path_of(column)} has {len(values)} rows, but {actions_path.name} has {capacity}."
        )
        require(len(values) == capacity, f"{problem} {REPAIR}")

    # The buffer is circular. The rows after its newest one are old, or were never written.
    count_path = actions_path.with_name(actions_path.name.replace("$store$_action", "add_count"))
    has_count = count_path != actions_path and count_path.exists()
    filled = capacity
    if has_count:
        with explain(f"Cannot use {count_path}", REPAIR):
            filled = (int(load_array(count_path).item()) - 1) % capacity + 1

    frames_path = path_of("observation")
    with explain(f"Cannot use {frames_path}", REPAIR), gzip.open(frames_path) as file:
        np.lib.format.read_magic(file)
        layout = np.lib.format.read_array_header_1_0(file)
        if layout != ((capacity, 84, 84), False, np.uint8):
            raise ValueError(f"it must hold uint8 frames [{capacity}, 84, 84], in C order")
        sent = 0
        for i in range(filled):
            if sent >= size:
                break
            frame = np.frombuffer(file.read(84 * 84), np.uint8).reshape(84, 84)
            # With no count, hold blank rows back until a real frame shows that they were written.
            if has_count or frame.any():
                for row in range(sent, min(i + 1, size)):
                    its_frame = frame if row == i else np.zeros_like(frame)
                    yield Row(its_frame, actions[row], rewards[row], terminals[row], terminals[row])
                sent = i + 1
        if size == capacity:
            file.seek(0, os.SEEK_END)  # gzip verifies its checksum only at the end of the file


def read_unplugged(gzipped: Any, number: int) -> Iterator[Row]:
    """Yield the rows of replay checkpoint `number` from a path or a file of RL Unplugged."""
    if number == 0:  # a later checkpoint may start in the middle of an episode
        yield from PADDING
    for record in read_records(gzipped):
        episode = parse_example(record)
        require(
            episode.keys() >= {"observations", "actions", "clipped_rewards", "discounts"},
            f"A record holds {', '.join(sorted(episode))}, but we read only RL Unplugged's layout "
            "atari_episodes_ordered, which has an episode in each record.",
        )
        pngs = episode["observations"]
        actions = episode["actions"][0]  # each is below 128, and so takes one byte
        rewards = np.frombuffer(episode["clipped_rewards"][0], "<f4")
        discounts = np.frombuffer(episode["discounts"][0], "<f4")
        # RL Unplugged stores each reward one row before the emulator pays it, and so has 0 left for
        # the last row. An episode that ends with any other reward cannot have been stored that way.
        is_early = rewards[-1] == 0
        steps = zip(pngs, actions, rewards, discounts, strict=True)
        for count, (png, action, reward, discount) in enumerate(steps, start=1):
            frame = np.asarray(Image.open(io.BytesIO(png)))
            yield Row(frame, action, reward, discount == 0, count == len(pngs), is_early)
        yield from PADDING


def read_records(gzipped: Any) -> Iterator[bytes]:
    """Yield the records of a gzipped TFRecord file. Each has its length, and then its content."""

    def read_verified(size: int) -> bytes:
        content = file.read(size)
        crc = crc32c.crc32c(content)
        rotated = (crc >> 15) | (crc << 17)
        if file.read(4) != ((rotated + 0xA282EAD8) % 2**32).to_bytes(4, "little"):
            raise ValueError("a record is cut short, or has the wrong checksum")
        return content

    with gzip.open(gzipped) as file:
        while file.tell() == 0 or file.peek(1):  # an empty file is an error too
            length = int.from_bytes(read_verified(8), "little")
            yield read_verified(length)


def parse_example(record: bytes) -> dict[str, list[bytes]]:
    """Unpack a tf.train.Example, which is protobuf messages nested five deep."""

    def parts(message: bytes) -> list[bytes]:
        return [part.data for part in UnknownFieldSet(Empty.FromString(message))]

    (features,) = parts(record)
    episode = {}
    for entry in parts(features):
        name, feature = parts(entry)
        (values,) = parts(feature)
        episode[name.decode()] = parts(values)
    return episode


def read_hosted(name: str, number: int) -> Iterator[Row]:
    """Yield the rows of a file of RL Unplugged, downloading only as much of it as is read."""
    whole = Path(os.environ.get("ATARI_DATASET_DIR") or "~/.cache/cql/atari", name).expanduser()
    prefix = whole.with_suffix(".prefix")
    url = f"{(os.environ.get('ATARI_DATASET_URL') or HOST).rstrip('/')}/{name}"
    path = whole if whole.exists() else prefix
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    try:
        # Windows cannot delete or rename a file until both its reader and its writer are closed.
        with path.open("rb") as file, closing(GrowingFile(file, url)) as growing:
            yield from read_unplugged(file if path == whole else growing, number)
    except (ValueError, EOFError, zlib.error, gzip.BadGzipFile) as error:
        path.unlink(missing_ok=True)
        problem = f"{path}, from {url}, was damaged ({error}) and has been removed."
        raise UserError(f"{problem}\nRepeat the command to download it again.") from error
    with suppress(OSError):  # the cache may be read-only, or another run may have done this
        path.replace(whole)


class GrowingFile:
    """The cached start of a hosted file. Reading past its end downloads more of it."""

    def __init__(self, file: io.BufferedReader, url: str) -> None:
        self.file = file
        self.downloads = self.download(url)

    def read(self, size: int) -> bytes:
        """Read up to `size` bytes. There are none only at the end of the hosted file."""
        chunk = self.file.read(size)
        while not chunk and next(self.downloads, None):
            chunk = self.file.read(size)
        return chunk

    def close(self) -> None:
        """Stop the download, which closes its connection and its copy of the file."""
        self.downloads.close()

    def download(self, url: str) -> Generator[bytes]:
        """Add the rest of `url` to the cached file, and pause after each chunk."""
        start = self.file.tell()
        remedy = "Repeat the command to continue, give --dataset, or try --env-id breakout-demo."
        with (
            explain(f"Could not download {url}", remedy),
            open(self.file.name, "r+b", 0) as cache,
            request_from(url, start) as response,
        ):
            if response.status_code == 416:  # there is nothing after `start`
                return
            problem = f"There is no file at {url} (error 404). RL Unplugged has only 46 games."
            require(response.status_code != 404, f"{problem} Choose another, or give --dataset.")
            response.raise_for_status()
            # A simple server sends the whole file. Runs that share the cache write the same bytes.
            cache.seek(start if response.status_code == 206 else 0)
            for chunk in response.raw.stream(2**16):
                cache.write(chunk)
                yield chunk


def request_from(url: str, start: int) -> requests.Response:
    """Ask for a file from the byte `start` onwards. If the host is busy, wait and ask again."""
    busy = [408, 429, *range(500, 600)]
    retry = Retry(6, connect=2, status_forcelist=busy, backoff_factor=1, raise_on_status=False)
    client = requests.Session()
    for scheme in ["http://", "https://"]:
        client.mount(scheme, HTTPAdapter(max_retries=retry))
    headers = {"Range": f"bytes={start}-", "Accept-Encoding": "identity"}
    return client.get(url, headers=headers, stream=True, timeout=30)


# --- The settings and the run folder. This is the same in cql_continuous.py and cql_atari.py. ---

LOG_FREQUENCY = 250  # reading a loss waits for the GPU, so it is not done on every step
MAY_CHANGE = {  # the settings, of either script, that may change when a run is continued
    *("total_timesteps", "eval_frequency", "eval_episodes", "eval_max_steps", "dataset"),
    *("run_dir", "exp_name", "cuda", "compile", "torch_deterministic", "capture_video"),
    *("track", "wandb_project_name", "wandb_entity", "keep_policies", "on_doubt"),
}


class UserError(Exception):
    """An error that the user can fix. The command line shows it without a traceback."""


def require(condition: object, message: str) -> None:
    """Refuse to go on unless `condition` holds."""
    if not condition:
        raise UserError(message)


@contextmanager
def explain(problem: str, remedy: str) -> Iterator[None]:
    """Turn a library's error in the `with` block into a UserError, with its cause and a remedy."""
    try:
        yield
    except (UserError, MemoryError):
        raise
    except Exception as error:
        first_sentence = re.split(r"\. |\n", str(error))[0] or repr(error)
        raise UserError(f"{problem} ({first_sentence}).\n{remedy}") from error


def flag(name: str) -> str:
    """Return a setting's name on the command line, such as --cql-alpha for cql_alpha."""
    return "--" + name.replace("_", "-")


def check(args: Args, names: list[str], wanted: str, is_valid: Callable[[Any], bool]) -> None:
    """Refuse any of the named settings whose value is not as `wanted`."""
    for name in names:
        value = getattr(args, name)
        require(is_valid(value), f"{flag(name)} must be {wanted}, not {value}.")


def plain_value(name: str, value: Any) -> Any:
    """Convert a setting to one of Python's own types, since a checkpoint can hold no others."""
    field: Field | None = Args.__dataclass_fields__.get(name)
    if field is None:
        raise UserError(f"This script has no setting called {name}.")
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    with explain(f"{flag(name)} cannot be {value!r}", "Check its type."):
        if hasattr(value, "item"):  # a number from NumPy or torch
            value = value.item()
        if field.type == float | None and value is not None:
            return float(value)
        if field.type not in (bool, int, float):
            return value
        converted = field.type(float(value))
        if field.type is not float and converted != float(value):
            raise ValueError(f"it is not of type {field.type.__name__}")
        return converted


def plain_defaults() -> dict[str, Any]:
    """Return each setting's default in the dataclass, with no preset."""
    return {
        field.name: field.default if field.default_factory is MISSING else field.default_factory()
        for field in fields(Args)
    }


def layered_settings(given: dict[str, Any]) -> dict[str, Any]:
    """Complete the `given` settings from the saved run if there is one, or else from the preset."""
    given = {name: plain_value(name, value) for name, value in given.items()}
    saved = load_checkpoint(given.get("run_dir")).get("args")
    # A setting that is newer than a saved run gets its plain default, and never a preset's.
    return plain_defaults() | (saved or preset(given)) | given


def parse_args(argv: list[str]) -> Args:
    """Parse the flags. A setting that they leave out comes from the preset or the saved run."""
    words = [word for word in argv if word not in ("-h", "--help")]
    parsed = vars(tyro.cli(Args, args=words))
    # tyro fills in every default, so find which flags were really typed.
    typed = {word.split("=")[0].replace("_", "-").replace("--no-", "--") for word in words}
    args = Args(**{name: value for name, value in parsed.items() if flag(name) in typed})
    if words != argv:  # show the help, with the preset's values as its defaults
        tyro.cli(Args, args=["--help"], default=args)
    return args


def set_up_torch(args: Args) -> torch.device:
    """Choose the device, and print the settings of CQL and any others that are not the defaults."""
    torch.backends.cudnn.deterministic = args.torch_deterministic
    if args.compile:
        torch.compiler.reset()  # or earlier runs in this process use up torch's recompilations
    device = torch.device("cuda" if args.cuda and torch.cuda.is_available() else "cpu")
    if args.cuda and device.type == "cpu":
        print("There is no GPU, so this run uses the CPU.")

    shown = []
    for name, value in asdict(args).items():
        if name.startswith("cql_") or value != plain_defaults()[name]:
            shown.append(f"{name}={value}")
    print(f"Run: {args.env_id}, seed {args.seed}, {args.total_timesteps:,} steps on {device}")
    print(textwrap.fill(f"Settings: {', '.join(shown)}", 100, subsequent_indent="    "))
    return device


def load_checkpoint(run_dir: str | Path | None) -> dict[str, Any]:
    """Return the checkpoint in `run_dir`, or an empty dict if there is none."""
    if run_dir is None:
        return {}
    path = Path(os.path.expanduser(run_dir), "checkpoint.pt")
    if not path.exists():
        return {}
    upgrade = f"If an early release saved it, run: python -m cql_utils.upgrade {path.parent}"
    with explain(f"{path} is damaged", "Restore it, or use another --run-dir."):
        try:
            saved = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise UserError(f"{path} cannot be loaded safely. {upgrade}") from None
        is_ours = saved["format"] == 1 and saved["args"].keys() <= Args.__dataclass_fields__.keys()
    require(is_ours, f"{path} was saved by another script or a newer release. Continue it there.")
    require("policy_buffers" in saved, f"{path} lacks the policy's scaling. {upgrade}")
    return saved


def optimizers(agent: CQL) -> dict[str, Any]:
    """Find the agent's optimisers and schedules, whose state its own `state_dict` leaves out."""
    return {name: part for name, part in vars(agent).items() if hasattr(part, "load_state_dict")}


def restore(agent: CQL, saved: dict[str, Any]) -> None:
    """Give an agent the weights, the optimiser's state and the step count of a checkpoint."""
    with explain("The checkpoint does not fit this script's agent", "Use another --run-dir."):
        agent.load_state_dict(saved["agent"])
        for name, optimizer in optimizers(agent).items():
            optimizer.load_state_dict(saved[name])
    agent.steps = saved["history"][-1]["step"]


class Run:
    """A run's folder, which holds its logs, its policy and the checkpoint that continues it."""

    def __init__(self, args: Args) -> None:
        """Choose the folder, and read its checkpoint if it has one. Nothing is written yet."""
        task = re.sub(r'[<>:"/\\|?*]', "_", args.env_id)  # Windows allows none of these in a name
        new_folder = f"runs/{task}__{args.exp_name}__{args.seed}__{time.time_ns() // 10**6}"
        self.args = args
        self.folder = Path(os.path.expanduser(args.run_dir or new_folder))
        self.name = self.folder.name
        if self.name.isdigit():  # a sweep's folders are DATASET/VARIANT/SEED
            self.name = "__".join(self.folder.absolute().parts[1:][-3:])
        self.saved = load_checkpoint(self.folder)
        self.history: list[Metrics] = list(self.saved.get("history", []))  # the evaluations
        self.warned: set[str] = set()

        remedy = "Use another --run-dir."
        if self.saved:
            began_with = vars(Args(run_dir=self.folder))
            for name in sorted(began_with.keys() - MAY_CHANGE):
                problem = f"This run began with {flag(name)} {began_with[name]}."
                require(getattr(args, name) == began_with[name], f"{problem} {remedy}")
        elif (self.folder / "policy.pt2").exists():
            was_killed_while_saving = (self.folder / "checkpoint.pt.partial").exists()
            problem = f"{self.folder} holds a policy but no checkpoint, so it cannot be continued."
            require(was_killed_while_saving, f"{problem} {remedy}")

    def check_dataset(self, stats: Stats) -> None:
        """Refuse to continue a saved run on other data than it began with."""
        for name, value in self.saved.get("dataset", {}).items():
            require(
                not name.endswith("checksum") or value == getattr(stats, name),
                f"The run in {self.folder} began with other data, or with a release that read "
                "this data differently. Give the same --dataset, or use another --run-dir.",
            )

    def resume(self, agent: CQL) -> None:
        """Restore the agent and the random number generators, if the run has a checkpoint."""
        if not self.saved:
            return
        restore(agent, self.saved)
        torch.set_rng_state(self.saved["rng"])
        if self.saved["cuda_rng"] is not None and agent.device.type == "cuda":
            torch.cuda.set_rng_state(self.saved["cuda_rng"])

    @contextmanager
    def recording(self, stats: Stats) -> Iterator[None]:
        """Lock the folder, describe the run in it, and open the logs and the progress bar."""
        from torch.utils.tensorboard import SummaryWriter  # only now, as it may load TensorFlow

        self.folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            stack.enter_context(self.lock())
            # Another run may have come and gone while this one was loading its data.
            latest = load_checkpoint(self.folder).get("history", [])
            remedy = "Repeat the command, or use another --run-dir."
            require(len(latest) == len(self.history), f"Another run used {self.folder}. {remedy}")

            step = int(self.history[-1]["step"]) if self.history else 0
            print(f"Training from step {step:,}, in the folder {self.folder}")
            self.describe(stats, step)
            if self.args.track:
                stack.enter_context(self.start_wandb())
            # `purge_step` hides whatever a killed run logged after its last checkpoint.
            self.writer = stack.enter_context(SummaryWriter(self.folder, purge_step=step + 1))
            progress = tqdm(initial=step, total=self.args.total_timesteps, mininterval=1)
            self.progress = stack.enter_context(progress)
            self.last_log = step, time.perf_counter()
            yield

    def lock(self) -> Any:
        """Take the folder's lock, and return a context manager that releases it."""
        path = self.folder / "run.lock"
        with explain(f"Could not lock {path}", "Put --run-dir on a disk that supports locks."):
            try:
                return filelock.FileLock(path).acquire(timeout=0)
            except filelock.Timeout:
                remedy = f"Wait, or use another --run-dir. If that run was killed, delete {path}."
                raise UserError(f"Another run is using {self.folder}. {remedy}") from None

    def describe(self, stats: Stats, step: int) -> None:
        """Write run.json, and a copy of the script that trains the run from `step` onwards."""
        packages = reversed(list(importlib.metadata.distributions()))  # Python imports the first
        versions = {package.name: package.version for package in packages}
        description = {"args": asdict(self.args), "dataset": asdict(stats), "versions": versions}
        files = {"run.json": json.dumps(description, indent=2).encode()}
        if "__file__" in globals():  # a notebook has none
            files[f"{Path(__file__).stem}.from-step-{step}.py"] = Path(__file__).read_bytes()
        self.write(files)

    def start_wandb(self) -> Any:
        """Start or continue this folder's Weights & Biases run, which copies TensorBoard's log."""
        id_file = self.folder / "wandb-id.txt"
        remedy = f"Run `pip install wandb` and `wandb login`. To start a new run, delete {id_file}."
        with explain("--track could not start", remedy):
            import wandb

            tracker = wandb.init(
                project=self.args.wandb_project_name,
                entity=self.args.wandb_entity,
                id=id_file.read_text() if id_file.exists() else None,
                resume="allow",
                name=self.name,
                config=asdict(self.args),
                allow_val_change=True,
                sync_tensorboard=True,
                save_code=True,
            )
        self.write({id_file.name: tracker.id.encode()})
        return tracker

    def training_metrics(self, agent: CQL, loss: Tensor) -> Metrics:
        """Average what the losses wrote to `agent.metrics`, and stop if the loss is not finite."""
        metrics = {"losses/total": loss.item()}
        for name, values in agent.metrics.items():
            metrics[name] = values.float().mean().item()
        require(
            math.isfinite(metrics["losses/total"]),
            f"The loss is not finite at step {agent.steps}, so training has stopped. Any earlier "
            "checkpoint is kept. Lower the learning rate.",
        )
        last_step, last_time = self.last_log
        metrics["charts/SPS"] = (agent.steps - last_step) / (time.perf_counter() - last_time)
        return metrics

    def warn_once(self, messages: Iterator[str]) -> None:
        """Print each warning, unless this run has already given it."""
        for message in messages:
            if message not in self.warned:
                self.warned.add(message)
                tqdm.write(f"Warning: {message}", file=sys.stderr)

    def log(self, step: int, metrics: Metrics) -> None:
        """Write the metrics to TensorBoard, and show the latest return on the progress bar."""
        for name, value in metrics.items():
            self.writer.add_scalar(name, value, step)
        if "eval/episodic_return" in metrics:
            self.progress.set_postfix_str(f"return {metrics['eval/episodic_return']:.1f}")
        self.last_log = step, time.perf_counter()

    def save(self, agent: CQL, policy: Policy, stats: Stats, metrics: Metrics) -> None:
        """Record an evaluation, export the policy, and save a checkpoint."""
        self.history.append({"step": agent.steps} | metrics)
        on_cpu = copy.deepcopy(policy).cpu().requires_grad_(False)
        any_batch_size = [{0: torch.export.Dim.DYNAMIC}]
        exported = torch.export.export(on_cpu, (on_cpu.example,), dynamic_shapes=any_batch_size)
        checkpoint = {
            "format": 1,
            "args": asdict(self.args),
            "dataset": asdict(stats),
            "history": self.history,
            "agent": agent.state_dict(),  # every parameter and buffer of the agent
            "policy_buffers": dict(on_cpu.named_buffers(recurse=False)),
            **{name: optimizer.state_dict() for name, optimizer in optimizers(agent).items()},
            "rng": torch.get_rng_state(),
            "cuda_rng": torch.cuda.get_rng_state() if agent.device.type == "cuda" else None,
        }

        # Serialise in memory, because torch's own writer aborts the process if the disk is full.
        policy_file = io.BytesIO()
        checkpoint_file = io.BytesIO()
        torch.export.save(exported, policy_file)
        torch.save(checkpoint, checkpoint_file)
        files = {"policy.pt2": policy_file.getvalue()}
        if self.args.keep_policies:
            files[f"policies/{agent.steps}.pt2"] = policy_file.getvalue()
        files["metrics.jsonl"] = "".join(json.dumps(line) + "\n" for line in self.history).encode()
        files["checkpoint.pt"] = checkpoint_file.getvalue()  # last, so the others are never older
        self.write(files)

    def write(self, files: dict[str, bytes]) -> None:
        """Write files in full before any replaces its old version, so that a crash harms none."""
        for name, content in files.items():
            partial = self.folder / f"{name}.partial"
            partial.parent.mkdir(exist_ok=True)
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file)
        for name in files:
            (self.folder / f"{name}.partial").replace(self.folder / name)


def keep_freed_memory() -> None:
    """Make the C library keep freed memory for the next step, which is faster on a CPU."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(-3, 2**25)  # M_MMAP_THRESHOLD
        libc.mallopt(-1, 2**28)  # M_TRIM_THRESHOLD


def cli() -> None:
    """Run `main` from the command line, and show a user's errors as short messages."""
    keep_freed_memory()
    if isinstance(sys.stdout, io.TextIOWrapper):  # it may not be able to show every character
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        main(parse_args(sys.argv[1:]))
    except (UserError, OSError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. To continue, repeat the command with --run-dir and its folder.")
    except torch._dynamo.exc.ShortenTraceback as error:
        cause = str(error).splitlines()[0]
        sys.exit(f"Error: --compile failed ({cause}). It needs a compiler, and Triton on a GPU.")
    except (MemoryError, RuntimeError) as error:
        # torch reports a lack of memory as a RuntimeError.
        is_too_large = re.search("out of memory|allocate memory|overflowed", str(error))
        if isinstance(error, RuntimeError) and not is_too_large:
            raise
        sys.exit("Error: out of memory. Lower --batch-size, or use smaller networks or less data.")


if __name__ == "__main__":
    cli()
