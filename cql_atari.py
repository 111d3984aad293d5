# /// script
# requires-python = ">=3.11"
# dependencies = [
#     "ale-py>=0.12", "crc32c>=2.7", "filelock>=3.16", "gymnasium>=1.2", "numpy>=2", "pillow>=11",
#     "protobuf>=6.31", "psutil>=5.9", "requests>=2.32.2", "tensorboard>=2.21", "torch>=2.11",
#     "tqdm>=4.66", "tyro>=1",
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
Everything above the divider needs only torch, so you can copy it as it is.
The whole file also runs alone. The optional package cql_utils adds downloads, checks and resuming.
To see it learn in a few minutes, run: python cql_atari.py --env-id breakout-demo
"""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn


@dataclass(kw_only=True)
class Config:
    """The algorithm's settings: CQL's come first, then QR-DQN's, then those for speed."""

    cql_alpha: float = 4.0  # the penalty's weight; 0 gives plain offline QR-DQN
    bc_steps: int = 0  # train by behaviour cloning for this many steps first

    batch_size: int = 32  # the number of transitions in a gradient step
    gamma: float = 0.99  # the discount factor
    learning_rate: float = 5e-5  # Adam's learning rate
    target_network_frequency: int = 2_000  # gradient steps between copies to the target network
    num_quantiles: int = 200  # the number of quantiles that the Atari network gives each action
    num_channels: int = 32  # the channels of its first convolution; later layers are in proportion
    center_frames: bool = False  # subtract the mean frame, and scale up inputs and initial weights

    bf16: bool = False  # speed: run the Atari network's hidden layers in bfloat16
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

    _steps_taken = 0  # counted by `train_steps`
    _logged: dict[str, Tensor] = {}  # noqa: RUF012  (for a subclass that skips our __init__)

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
        self._logged = {}  # the parts of the latest loss, for logging
        self.to(device)
        self.optimizer = torch.optim.Adam(
            self.network.parameters(),
            lr=args.learning_rate,
            eps=3.125e-4,  # as in QR-DQN
            fused=self.device.type in ("cpu", "cuda"),
        )
        if args.compile:
            compile_loss(self)

    def forward(self, batch: Batch) -> Tensor:
        """Compute the loss of Equation 4."""
        # 1. The Bellman loss, as in QR-DQN.
        target = self.bellman_target(batch)  # [batch, quantiles]
        quantiles = self.quantiles(self.network, batch.obs)  # [batch, actions, quantiles]
        bellman_loss = self.bellman_loss(quantiles, batch.actions, target)

        # 2. The CQL penalty pushes Q down on the actions that look best, and up on the dataset's.
        gap = cql_penalty(quantiles.mean(dim=2), batch.actions)
        cql_loss = self.args.cql_alpha * gap
        loss = (bellman_loss + cql_loss).mean()

        self._logged["losses/bellman_loss"] = bellman_loss.detach()
        self._logged["losses/cql_gap"] = gap.detach()
        return loss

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

    def bellman_loss(self, quantiles: Tensor, actions: Tensor, target: Tensor) -> Tensor:
        """Compare the quantiles of the dataset's actions with their target, for a loss [batch]."""
        rows = torch.arange(len(actions), device=self.device)
        return quantile_loss(quantiles[rows, actions], target)

    def cloning_loss(self, batch: Batch) -> Tensor:
        """Compute the loss of behaviour cloning. The penalty alone is exactly its cross-entropy."""
        q = self.quantiles(self.network, batch.obs).mean(dim=2)
        return cql_penalty(q, batch.actions).mean()

    def update(self, batch: Batch, step: int) -> Tensor:
        """Take gradient step number `step`, counted from 1, and return its loss."""
        _check_batch(self, batch)
        if self.example_obs is None:  # just once, since it waits for the GPU
            _check_actions(self, batch.actions)
        self.example_obs = batch.obs[0]
        self._logged = {}
        self.target.eval()  # the target never uses dropout, even after a call of `agent.train()`
        bc_steps = getattr(self.args, "bc_steps", 0)  # your own settings may leave this out
        cloning = bc_steps > 0 and step <= bc_steps
        loss = self.cloning_loss(batch) if cloning else self(batch)
        loss.backward()
        self.optimizer.step()
        self.optimizer.zero_grad()
        if step % self.args.target_network_frequency == 0:
            self.target.load_state_dict(self.network.state_dict())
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
        with _evaluating(self.network):
            quantiles = self.quantiles(self.network, obs[None] if is_one else obs)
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


def train_steps(
    agent: CQL, data: "Batch | Replay", last: int, first: int = 1
) -> Iterator[tuple[int, Tensor]]:
    """Train on the dataset, with no environment. Use it as `for step, loss in train_steps(...)`."""
    if isinstance(data, Replay):
        _check_actions(agent, data.actions[data.valid])
    else:
        _check_batch(agent, data)
        _check_actions(agent, data.actions)
        next_obs = data.next_obs
        if next_obs.is_floating_point() and not next_obs.is_meta and next_obs.isnan().any():
            warnings.warn("next_obs has blanks, which are safe only in terminal rows", stacklevel=2)
    # Keep counting from one call to the next, so that schedules such as `bc_steps` do not restart.
    earlier_steps = getattr(agent, "_steps_taken", 0) if first == 1 else 0
    for step in range(first, last + 1):
        batch = sample(data, agent.args.batch_size)
        agent._steps_taken = earlier_steps + step
        yield step, agent.update(batch, agent._steps_taken)


def _check_batch(agent: CQL, batch: Batch) -> None:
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


def _check_actions(agent: CQL, actions: Tensor) -> None:
    """Refuse actions that are not numbered from 0. A tensor on the meta device has no values."""
    last = agent.num_actions - 1
    if not actions.is_meta and (actions.min() < 0 or actions.max() > last):
        raise ValueError(f"actions must be 0 to {last}, not {actions.min()} to {actions.max()}")


@contextmanager
def _evaluating(network: nn.Module) -> Iterator[None]:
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


# --- Speed code, which is off by default. Skip it at first. ---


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
import gzip
import json
import math
import re
import shutil
import sys
import time
import zlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, cast

import ale_py
import gymnasium as gym
import numpy as np
import psutil
import tyro
from tqdm import tqdm

Metrics = dict[str, float]
_Stats = Mapping[str, Any]  # the dataset's statistics, as run.json lists them

# The code below reaches files and emulators only through the functions of `_plumbing`. The end
# of this file takes those from the package cql_utils, or else uses plain versions of its own.
_plumbing: Any


@dataclass(kw_only=True)
class TaskSettings:
    """The dataset and the presets. By default, alpha is the paper's for this amount of data."""

    env_id: str = "Pong"  # a game (Pong, pong, ALE/Pong-v5, PongNoFrameskip-v4), or breakout-demo
    dataset: str | None = None  # a folder with your own copy of DQN Replay or RL Unplugged
    data_fraction: float = 0.01  # use this fraction of each replay checkpoint, from its start
    num_checkpoints: int = 50  # use this many of the 50 replay checkpoints, from the first
    data_run: int = 1  # which of the five DQN runs recorded the dataset
    quick: bool = False
    """Use a preset that learns from pixels in about 15 minutes on one CPU core. It has a smaller
    network, centred frames, faster learning, a lower discount factor and its own alpha. It
    evaluates an average of recent networks (--policy-tau), in shorter games. It leaves the dataset
    as it is."""
    policy_tau: float = 1.0  # if below 1, evaluate and export a Polyak average of the network


@dataclass(kw_only=True)
class RunSettings:
    """How long to train, on which device, and what to record."""

    total_timesteps: int = 12_500_000  # the number of gradient steps
    eval_frequency: int = 62_500  # evaluate and save a checkpoint after this many gradient steps
    eval_episodes: int = 10  # the number of games in an evaluation
    eval_max_steps: int = 27_000  # an evaluation game is truncated after this many steps
    seed: int = 1  # the seed of the networks, the batches and the evaluation
    cuda: bool = True  # use a GPU when there is one
    torch_deterministic: bool = True  # sets torch.backends.cudnn.deterministic
    run_dir: str | None = None  # the output folder; if it has a checkpoint, that run is continued
    exp_name: str = "cql_atari"  # part of the output folder's default name
    track: bool = False  # log to Weights & Biases
    wandb_project_name: str = "cql"  # the Weights & Biases project for --track
    wandb_entity: str | None = None  # the Weights & Biases team for --track
    keep_policies: bool = False  # also save each evaluation's policy, as policies/STEP.pt2
    capture_video: bool = False  # record the first game of each evaluation in videos/


@dataclass(kw_only=True)
class Args(RunSettings, TaskSettings, Config):
    """Train CQL on a fixed dataset. The defaults shown include the preset of the given --env-id."""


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


def preset(given: dict[str, Any]) -> dict[str, Any]:
    """Return the defaults that --env-id, the amount of data and --quick choose. --quick wins."""
    settings: dict[str, Any] = {}
    if given.get("env_id") == "breakout-demo":
        settings |= DEMO
    else:
        settings["cql_alpha"] = _papers_alpha(given)
    if given.get("quick"):
        settings |= QUICK
    return settings


def _papers_alpha(given: dict[str, Any]) -> float:
    """Return the alpha that the paper uses for about this much data: 1%, 10% or 20% of a run."""
    fraction = given.get("data_fraction", Args.data_fraction)
    share = fraction * given.get("num_checkpoints", Args.num_checkpoints) / 50
    if share < 0.03:
        return 4.0
    if share < 0.15:
        return 1.0
    return 0.5


def main(args: Args) -> Metrics:
    """Train, or continue, the run that `args` describes, and return its last evaluation."""
    _plumbing.check_settings(args)
    run_dir, device = start_run(args)
    with _plumbing.open_env(args, run_dir) as envs:
        num_actions = int(envs.single_action_space.n)
        data, stats = load_dataset(args, num_actions, device)
        print(f"Data: {stats['transitions']:,} transitions in {stats['episodes']:,} episodes")

        network = QuantileNetwork(num_actions, args)
        if args.center_frames:
            some_rows = data.valid[:: 1 + len(data.valid) // 2000]
            network.mean_frame.copy_(data.frames[some_rows].float().mean(dim=0))
        agent = CQL(num_actions, args, device, network)
        evaluated = network if args.policy_tau == 1 else _averaged_network(agent, args.policy_tau)
        policy = Policy(evaluated)
        evaluation = functools.partial(evaluate, agent, policy, run_dir)
        metrics = train(agent, policy, data, stats, run_dir, evaluation)
    _plumbing.print_summary(metrics, stats["mean_return"], None)
    print(f"Outputs: {run_dir}")
    return metrics


def start_run(args: Args) -> tuple[Path, torch.device]:
    """Choose the folder and the device, print the settings, and seed torch."""
    run_dir, device = _plumbing.prepare(args, preset, SHORTER)
    torch.manual_seed(args.seed)
    torch.backends.cudnn.deterministic = args.torch_deterministic
    return run_dir, device


def load_dataset(args: Args, num_actions: int, device: torch.device) -> tuple[Replay, _Stats]:
    """Load the start of each replay checkpoint into one dataset, and compute its statistics."""
    arrays, stats = _plumbing.load(args, num_actions)
    home = _plumbing.home_for(arrays[0].nbytes, device)  # the CPU, if the GPU is too small
    frames, actions, rewards, terminals, valid = (torch.from_numpy(x).to(home) for x in arrays)
    return Replay(frames, actions, rewards, terminals, valid, device), stats


# --- Training and logging ---

LOG_FREQUENCY = 250  # reading a loss waits for the GPU, so it is not done on every step


def train(
    agent: CQL,
    policy: "Policy",
    data: Replay,
    stats: _Stats,
    run_dir: Path,
    evaluate: Callable[[], Metrics],
) -> Metrics:
    """Run `train_steps` from the last checkpoint, with logs, evaluations and new checkpoints.

    The parameter `evaluate` takes no arguments. `main` makes it by filling in those of the
    function `evaluate`.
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


def measure(agent: CQL, data: Replay, loss: Tensor, step: int) -> Metrics:
    """Collect the `losses/` metrics, without changing training's random numbers."""
    gpus = [agent.device] if agent.device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        measured = diagnose(agent, sample(data, agent.args.batch_size))
    # Where training computed a value itself, log that one.
    measured = {"losses/total": loss} | measured | getattr(agent, "_logged", {})
    return _plumbing.finite_means(measured, step)


# Logging must not call a subclass's version of this method, which may have side effects.
_standard_target = CQL.bellman_target


@torch.no_grad()
def diagnose(agent: CQL, batch: Batch) -> dict[str, Tensor]:
    """Compute Q and the two standard losses on one batch, without updating the agent."""
    target = _standard_target(agent, batch)
    quantiles = agent.quantiles(agent.network, batch.obs)
    q = quantiles.mean(dim=2)  # [batch, actions]
    rows = torch.arange(len(q), device=agent.device)
    return {
        "losses/bellman_loss": quantile_loss(quantiles[rows, batch.actions], target),
        "losses/q_values": q.gather(1, batch.actions[:, None]),
        "losses/cql_gap": cql_penalty(q, batch.actions),
        "losses/cql_alpha": torch.tensor(float(agent.args.cql_alpha)),
    }


# --- Evaluation ---

EVAL_EPSILON = 0.001  # the chance of a random action, as in Dopamine


class Policy(nn.Module):
    """The policy that is evaluated and exported. It takes the action with the highest Q."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        self.example = torch.zeros(2, 4, 84, 84, dtype=torch.uint8)  # for torch.export to trace

    def forward(self, obs: Tensor) -> Tensor:
        """Map stacks of frames [batch, 4, 84, 84] to indices into the game's minimal action set."""
        return self.network(obs).mean(dim=2).argmax(dim=1)


def _averaged_network(agent: CQL, tau: float) -> nn.Module:
    """Give the agent a Polyak average of its network, which every optimiser step updates.

    At a high learning rate, the average plays more steadily. Training itself never uses it.
    """
    average = copy.deepcopy(agent.network).requires_grad_(False)
    agent.add_module("averaged_network", average)  # so that checkpoints hold it
    # The agent keeps the averager, so that a copy of the agent gets one of its own.
    vars(agent)["_averager"] = _Averager(average, agent.network, agent.optimizer, tau)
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
        """Update the average. At first, it is the plain mean of the networks so far."""
        parameters = list(self.network.parameters())
        steps = self.optimizer.state[parameters[-1]].get("step", math.inf)  # Adam counts them
        fraction = (1 / torch.as_tensor(steps)).clamp(self.tau, 1)
        for slow, fast in zip(self.average.parameters(), parameters):
            slow.lerp_(fast, fraction)


@torch.no_grad()
def evaluate(agent: CQL, policy: Policy, run_dir: Path) -> Metrics:
    """Play one game in each environment. Taking the first to finish would favour short games."""
    args = cast(Args, agent.args)
    games = args.eval_episodes
    rng = np.random.default_rng(args.seed)
    seed = int(rng.integers(2**30))
    playing = np.full(games, True)
    returns = np.zeros(games)
    clipped = np.zeros(games)  # the dataset and Q count rewards clipped to [-1, 1]
    discounted = np.zeros(games)
    first_game = []  # its actions, for the video
    with closing(_plumbing.make_envs(args.env_id, games)) as envs:
        obs, _ = envs.reset(seed=seed)
        start_q = agent.network(torch.tensor(obs, device=agent.device)).mean(dim=2)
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
        _plumbing.film(args.env_id, seed, first_game, run_dir)
    return {
        "eval/episodic_return": returns.mean().item(),
        "eval/clipped_return": clipped.mean().item(),
        "eval/q_estimate": start_q.amax(dim=1).mean().item(),
        "eval/discounted_return": discounted.mean().item(),
    }


def load_agent(run_dir: str | Path) -> tuple[CQL, Policy]:
    """Load a saved run's agent on the CPU, and its policy."""
    weights, step = _plumbing.load_run(run_dir)
    args = Args(run_dir=str(run_dir), compile=False)  # the rest are the saved run's
    agent = CQL(len(weights["network.head.bias"]) // args.num_quantiles, args)
    network = agent.network if args.policy_tau == 1 else _averaged_network(agent, args.policy_tau)
    agent.load_state_dict(weights)
    agent._steps_taken = step
    return agent, Policy(network)


# --- The command line ---

MEMORY_FLAGS = "--data-fraction, --num-checkpoints, --batch-size or --num-quantiles"
SHORTER = "Add --quick for a run of minutes, or --no-cuda to hide this warning."


def parse_args(argv: list[str]) -> Args:
    """Parse the flags. A setting that they leave out comes from the preset or the saved run."""
    return _plumbing.parse_args(Args, argv)


def cli() -> None:
    """Run `main` from the command line, showing errors as short messages."""
    with _plumbing.as_a_program(MEMORY_FLAGS):
        main(parse_args(sys.argv[1:]))


# --- Plain plumbing, for when this file is copied alone. You can skip it, as none of it is CQL. ---

gym.register_envs(ale_py)
_GAMES = {spec.name.lower(): spec.name for spec in gym.registry.values() if spec.namespace == "ALE"}
_Rows = tuple[np.ndarray, ...]  # a replay checkpoint's frames, actions, rewards and terminal flags


class _Refusal(Exception):
    """Something that this file cannot do alone."""


def _insist(condition: object, rule: str) -> None:
    """Refuse to go on unless `condition` holds."""
    if not condition:
        raise _Refusal(f"Without the package cql_utils, {rule}.")


class _PlainPlumbing:
    """The simplest settings, emulator, dataset and folder. It refuses what cql_utils repairs."""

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
        for name in ["total_timesteps", "eval_frequency", "eval_episodes", "batch_size"]:
            _insist(getattr(args, name) > 0, f"--{name.replace('_', '-')} must be positive")
        _insist(args.cql_alpha >= 0, "--cql-alpha must be at least 0")
        _insist(0 <= args.gamma < 1, "--gamma must be at least 0 and below 1")
        _insist(0 < args.data_fraction <= 1, "--data-fraction must be above 0 and at most 1")
        _insist(1 <= args.num_checkpoints <= 50, "--num-checkpoints must be from 1 to 50")

    def prepare(self, args: Args, *_: object) -> tuple[Path, torch.device]:
        """Choose a folder that holds no earlier run, and the device."""
        name = re.sub(r"[^\w.-]", "_", f"{args.env_id}__{args.exp_name}__{args.seed}")
        run_dir = Path(args.run_dir or f"runs/{name}__{time.time_ns() // 10**6}").expanduser()
        _insist(not any(run_dir.glob("*")), f"no run can be resumed, so {run_dir} must be empty")
        device = torch.device("cuda" if args.cuda and torch.cuda.is_available() else "cpu")
        print(f"Run: on {device}, with {args}")
        return run_dir, device

    def make_envs(self, env_id: str, num_envs: int) -> Any:
        """Create copies of a game as Dopamine does: whole games, with sticky actions."""
        protocol: dict = dict(noop_max=0, use_fire_reset=False, reward_clipping=False)
        gym_id = f"ALE/{_game(env_id)}-v5"
        return gym.make_vec(gym_id, num_envs, num_threads=torch.get_num_threads(), **protocol)

    def open_env(self, args: Args, run_dir: Path) -> closing:
        """Create one copy of the game."""
        return closing(self.make_envs(args.env_id, 1))

    def load(self, args: Args, num_actions: int) -> tuple[list[np.ndarray], _Stats]:
        """Return the dataset's columns in the order of Replay, and its statistics."""
        pixels = bytearray()  # it grows in place, where joining arrays would double the memory
        columns = []
        returns: list[float] = []
        for number in tqdm(range(args.num_checkpoints), "Loading", leave=False):
            if args.dataset is None:
                _insist(args.env_id == "breakout-demo", f"{args.env_id} needs --dataset FOLDER")
                frames, actions, rewards, terminals = self._record_demo(args, number)
            else:
                frames, actions, rewards, terminals = _read_checkpoint(args, number)
            _insist(np.isin(actions, range(num_actions)).all(), "actions must be this game's")
            _insist(np.isfinite(rewards).all(), "rewards must be finite")
            _insist(terminals.mean() <= 0.5, "most rows must not be terminal")

            # A state is four frames of one episode, and its next state needs one more frame.
            rows = np.arange(3, len(frames) - 1)
            rows = rows[~(terminals[rows - 3] | terminals[rows - 2] | terminals[rows - 1])]
            _insist(len(rows), "each checkpoint must give a transition, so raise --data-fraction")
            columns.append((actions, rewards, terminals, len(pixels) // (84 * 84) + rows))
            pixels += frames.data

            # The first episode is whole only if the three blank frames before it are here.
            its_returns = np.diff(rewards.cumsum()[terminals], prepend=0).tolist()
            returns += its_returns[1:] if frames[:3].any() else its_returns

        frames = np.frombuffer(pixels, np.uint8).reshape(-1, 84, 84)
        actions, rewards, terminals, valid = map(np.concatenate, zip(*columns))
        stats: dict[str, Any] = dict(transitions=len(valid), episodes=len(returns))
        stats["mean_return"] = sum(returns) / len(returns) if returns else None
        arrays = [frames, actions.astype("i8"), rewards.astype("f4"), terminals.astype("f4"), valid]
        return arrays, stats

    def _record_demo(self, args: Args, number: int) -> _Rows:
        """Record Breakout, played by `_follow_ball` with 15% random actions."""
        size = _refuse_too_many(round(args.data_fraction * 1_000_000), args)
        rng = np.random.default_rng(50 * (args.data_run - 1) + number)
        envs = self.make_envs("Breakout", 1)
        rows: list[tuple] = []
        over = True
        while len(rows) < size:
            if over:
                obs, _ = envs.reset(seed=int(rng.integers(2**20)))
                rows += [(np.zeros((84, 84), np.uint8), 0, 0.0, False)] * 3
            frame = obs[0, -1].copy()
            action = int(rng.integers(4)) if rng.random() < 0.15 else _follow_ball(frame)
            obs, rewards, terminated, truncated, _ = envs.step(np.array([action]))
            over = terminated[0] or truncated[0]
            rows.append((frame, action, np.sign(rewards[0]), over))
        return tuple(np.array(column) for column in zip(*rows[:size]))

    def home_for(self, size: int, device: torch.device) -> torch.device:
        """Keep a dataset of `size` bytes on the GPU only if that leaves 2 GB free."""
        if device.type == "cuda" and size + 2e9 > torch.cuda.mem_get_info(device)[0]:
            return torch.device("cpu")
        return device

    @contextmanager
    def open_run(
        self, run_dir: Path, agent: CQL, policy: Policy, data: Replay, stats: _Stats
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

    def print_summary(self, metrics: Metrics, data_return: float | None, _: None) -> None:
        """Print the dataset's return and the policy's, and the predicted and actual value."""
        data = "no whole episode" if data_return is None else f"return {data_return:.1f}"
        clipped = f"{metrics['eval/clipped_return']:.1f} clipped as in the dataset"
        predicted = metrics["eval/q_estimate"]
        print(f"Data:    {data}")
        print(f"Policy:  return {metrics['eval/episodic_return']:.1f}, or {clipped}")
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


def _game(env_id: str) -> str:
    """Return the emulator's name for a game, from any usual spelling."""
    if env_id == "breakout-demo":
        return "Breakout"
    key = re.sub(r"^ale/|(noframeskip|deterministic)?-v\d$|_", "", env_id.lower())
    _insist(key in _GAMES, f"--env-id must be an Atari game or breakout-demo, not {env_id}")
    return _GAMES[key]


def _follow_ball(frame: np.ndarray) -> int:
    """Move Breakout's paddle right (2) or left (3) to get under the ball, or else fire (1)."""
    ball = np.flatnonzero(frame[39:75, 5:79].any(axis=0))
    paddle = np.flatnonzero(frame[76, 5:79])
    if ball.size == 0 or paddle.size == 0 or abs(ball.mean() - paddle.mean()) <= 5:
        return 1
    return 2 if ball.mean() > paddle.mean() else 3


def _refuse_too_many(size: int, args: Args) -> int:
    """Return `size`, unless that many frames from each checkpoint would not fit in memory."""
    needed = size * 84 * 84 * (args.num_checkpoints + 1)
    rule = f"the frames must fit in memory, so lower --data-fraction ({needed / 1e9:.1f} GB)"
    _insist(needed < psutil.virtual_memory().total, rule)
    _insist(size > 0, "--data-fraction must leave some rows")
    return size


def _find_folder(args: Args) -> Path:
    """Find the folder of this game's and this run's files, at or below --dataset."""
    root = Path(str(args.dataset)).expanduser().absolute()
    game = _game(args.env_id)
    run = f"{args.data_run}/replay_logs"
    for below in ["", "replay_logs", run, game, f"{game}/{run}", f"dqn/{game}/{run}"]:
        folder = root / below
        if any(folder.glob("$store$_action_ckpt.*.gz")):
            games = {_GAMES.get(part.lower(), game) for part in folder.parts[-3:]}
            runs = set(re.findall(r"/(\d+/replay_logs)$", folder.as_posix()))
            matches = games == {game} and runs <= {run}
            _insist(matches, f"{folder} must match --env-id and --data-run")
            return folder
    raise _Refusal(f"Without the package cql_utils, {root} must hold DQN Replay's own files.")


def _read_checkpoint(args: Args, number: int) -> _Rows:
    """Read the start of one replay checkpoint, which has a gzipped .npy file for each column."""
    folder = _find_folder(args)

    def open_file(name: str) -> gzip.GzipFile:
        return gzip.open(folder / f"{name}_ckpt.{number}.gz")

    def read(name: str) -> np.ndarray:
        with open_file(name) as file:
            return np.load(file).ravel()

    try:
        actions = read("$store$_action")
        rewards = read("$store$_reward")
        terminals = read("$store$_terminal")
        capacity = len(actions)
        size = round(args.data_fraction * capacity)
        # The buffer is circular. Its rows after the newest one are old, or were never written.
        has_count = (folder / f"add_count_ckpt.{number}.gz").exists()
        if has_count:
            size = min(size, (int(read("add_count")[0]) - 1) % capacity + 1)
        with open_file("$store$_observation") as file:
            np.lib.format.read_magic(file)
            layout = np.lib.format.read_array_header_1_0(file)
            _insist(layout == ((capacity, 84, 84), False, np.uint8), "each row needs a uint8 frame")
            pixels = file.read(_refuse_too_many(size, args) * 84 * 84)
        frames = np.frombuffer(pixels, np.uint8).reshape(size, 84, 84)
    except (OSError, ValueError, EOFError, zlib.error) as error:
        _insist(False, f"each of --num-checkpoints must be whole, and {number} is not ({error})")
    _insist(len(rewards) == len(terminals) == capacity, "each file must have the same length")
    _insist(has_count or frames[-1].any(), "a buffer with no add_count file must be full")
    return frames, actions[:size], rewards[:size], terminals[:size] != 0


# --- Use the plumbing of cql_utils if that package is installed, or is beside this file. ---

if "__file__" in globals() and Path(__file__).with_name("cql_utils").is_dir():
    sys.path.append(str(Path(__file__).parent))  # Python does not look here inside a package
try:
    from cql_utils import _atari_plumbing as _plumbing
except ModuleNotFoundError as error:
    if error.name != "cql_utils":  # it is there, but broken
        raise
    _plumbing = _PlainPlumbing()

_plumbing.set_up_script(globals())

if __name__ == "__main__":
    cli()
