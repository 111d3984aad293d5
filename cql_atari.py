# /// script
# requires-python = ">=3.11"
# dependencies = [
#     "ale-py>=0.12,<0.13", "filelock>=3.16,<5", "gymnasium>=1.2,<2", "numpy>=2,<3",
#     "pillow>=11,<13", "psutil>=5.9,<8", "requests>=2.32,<3", "tensorboard>=2.18,<3",
#     "tfrecord>=1.14.6,<2", "torch>=2.11,<3", "tqdm>=4.66,<5", "tyro>=1,<2",
# ]
# ///
"""Conservative Q-Learning (Kumar et al. 2020, arXiv:2006.04779) for discrete actions and Atari.

Offline, DQN's max picks out actions that the data lacks, whose values nothing can correct.
CQL adds one term to the loss, which pushes the best-looking actions down and the data's up:

    gap  = log sum_b exp Q(s, b) - Q(s, a)        (s, a) from the dataset
    loss = alpha * gap + Bellman loss             Equation 4

As in the paper, the Bellman loss is QR-DQN's: the network predicts quantiles of each action's
return, and Q is their mean.

Read `cql_penalty`, then `CQL`, then `train_steps`. The rest is QR-DQN.
Everything above the divider needs only torch, so you can copy it as it is.
To see it learn in a few minutes: python cql_atari.py --env-id breakout-demo
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn


@dataclass(kw_only=True)
class Config:
    """CQL's one setting, then QR-DQN's, then those for speed."""

    cql_alpha: float = 4.0  # the penalty's weight; 0 is offline QR-DQN

    batch_size: int = 32  # transitions in a gradient step
    gamma: float = 0.99  # the discount
    learning_rate: float = 5e-5  # Adam's step size
    target_network_frequency: int = 2_000  # gradient steps between copies to the target network
    num_quantiles: int = 200  # the Atari network's quantiles for each action
    num_channels: int = 32  # channels of its first convolution; later layers are in proportion
    center_frames: bool = False  # subtract the mean frame, and scale up inputs and initial weights

    bf16: bool = False  # speed: run the Atari network's hidden layers in bfloat16
    compile: bool = False  # speed: compile the loss, with CUDA graphs on a GPU


class Batch(NamedTuple):
    """Transitions: a minibatch, or the whole dataset. All are on the agent's device."""

    obs: Tensor  # [batch, ...]; on Atari [batch, 4, 84, 84], uint8
    actions: Tensor  # [batch], int64
    rewards: Tensor  # [batch]
    next_obs: Tensor  # as obs
    terminals: Tensor  # [batch], 1 or True where the task ended


def cql_penalty(q: Tensor, actions: Tensor) -> Tensor:
    """The gap [batch]: a soft maximum of q [batch, actions], minus q at the data's action."""
    push_down = q.logsumexp(dim=1)
    push_up = q.gather(1, actions[:, None]).squeeze(1)
    return push_down - push_up


class CQL(nn.Module):
    """QR-DQN with the conservative penalty.

    Your own `network` replaces Atari's. It maps a batch of observations to [batch, actions,
    quantiles] or [batch, actions * quantiles], with any number of quantiles.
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
        self.target = copy.deepcopy(self.network).requires_grad_(False)
        self.to(device)
        self.optimizer = torch.optim.Adam(
            self.network.parameters(),
            lr=args.learning_rate,
            eps=3.125e-4,  # QR-DQN's
            fused=self.device.type in ("cpu", "cuda"),
        )
        if args.compile:
            compile_loss(self)

    def forward(self, batch: Batch) -> Tensor:
        """The loss of Equation 4."""
        rows = torch.arange(len(batch.obs), device=self.device)
        # 1. The Bellman loss. The target network both picks the next action and values it.
        with torch.no_grad():
            next_quantiles = self.quantiles(self.target, batch.next_obs)
            next_actions = next_quantiles.mean(dim=2).argmax(dim=1)
            next_returns = next_quantiles[rows, next_actions]  # [batch, quantiles]
            continues = 1 - batch.terminals[:, None].to(next_returns.dtype)
            td_target = batch.rewards[:, None] + self.args.gamma * continues * next_returns
        quantiles = self.quantiles(self.network, batch.obs)  # [batch, actions, quantiles]
        bellman_loss = quantile_loss(quantiles[rows, batch.actions], td_target)

        # 2. CQL: push Q down on the actions that look best, and up on the data's.
        gap = cql_penalty(quantiles.mean(dim=2), batch.actions)
        cql_loss = self.args.cql_alpha * gap
        return (bellman_loss + cql_loss).mean()

    def update(self, batch: Batch, step: int) -> Tensor:
        """Take gradient step number `step`, counted from 1, and return its loss."""
        loss = self(batch)
        loss.backward()
        self.optimizer.step()
        self.optimizer.zero_grad()
        if step % self.args.target_network_frequency == 0:
            self.target.load_state_dict(self.network.state_dict())
        return loss.detach()

    @torch.no_grad()
    def act(self, obs: Tensor) -> Tensor:
        """The greedy action for a vector or an image, or a batch of either (NumPy's too)."""
        obs = torch.as_tensor(obs, dtype=torch.float32, device=self.device)
        if obs.ndim in (1, 3):  # one vector, or one image [channels, height, width]
            return self.act(obs[None])[0]
        return self.quantiles(self.network, obs).mean(dim=2).argmax(dim=1)

    def quantiles(self, network: nn.Module, obs: Tensor) -> Tensor:
        """The output of the network or its target, as [batch, actions, quantiles]."""
        use_bf16 = self.args.bf16 and isinstance(network, QuantileNetwork)
        output = network(obs, bf16=True) if use_bf16 else network(obs)
        return output.reshape(len(obs), self.num_actions, -1)


def quantile_loss(predicted: Tensor, target: Tensor) -> Tensor:
    """QR-DQN's loss [batch] between two sets of quantiles [batch, n] (Dabney et al. 2018)."""
    n = predicted.shape[1]
    levels = (torch.arange(n, device=predicted.device)[:, None] + 0.5) / n  # [n, 1]
    # Compare each prediction with each target: [batch, predictions, targets].
    predicted, target = torch.broadcast_tensors(predicted[:, :, None], target[:, None, :])
    errors = F.huber_loss(predicted, target, reduction="none")
    # These weights balance when a share `level` of the targets lies below the prediction.
    weights = torch.where(target < predicted, 1 - levels, levels)
    return (weights * errors).mean(dim=2).sum(dim=1)


def sample(data: "Batch | Replay", size: int) -> Batch:
    """A minibatch, drawn uniformly with replacement."""
    if isinstance(data, Replay):
        drawn = torch.randint(len(data.valid), (size,), device=data.valid.device)
        return gather(data, data.valid[drawn])
    rows = torch.randint(len(data.obs), (size,), device=data.obs.device)
    return Batch(*(column.index_select(0, rows) for column in data))


def train_steps(
    agent: CQL, data: "Batch | Replay", last: int, first: int = 1
) -> Iterator[tuple[int, Tensor]]:
    """The whole training loop, with no environment in it: `for step, loss in train_steps(...)`."""
    for step in range(first, last + 1):
        batch = sample(data, agent.args.batch_size)
        yield step, agent.update(batch, step)


# --- For Atari only: its network, and a way to fit its frames in memory. ---


class QuantileNetwork(nn.Module):
    """DQN's network, padded as in TensorFlow, with quantiles of the return for each action."""

    def __init__(self, num_actions: int, args: Config) -> None:
        super().__init__()
        self.num_actions = num_actions
        self.mean_frame = nn.Buffer(torch.zeros(84, 84))  # fill it in to use `center_frames`
        self.scale = 64 if args.center_frames else 255  # centred frames are smaller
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
        """Quantiles [batch, actions, quantiles] for stacks of frames [batch, 4, 84, 84]."""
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
    valid: Tensor  # the rows that are transitions
    device: torch.device  # where batches go


def gather(data: Replay, rows: Tensor) -> Batch:
    """The transitions at `rows`. Row i's state is frames i-3 to i; its successor is one later."""
    window = rows[:, None] + torch.arange(-3, 2, device=rows.device)  # [batch, 5]
    frames = data.frames.index_select(0, window.flatten()).view(-1, 5, 84, 84)
    columns = [frames, data.actions[rows], data.rewards[rows], data.terminals[rows]]
    frames, actions, rewards, terminals = (x.to(data.device, non_blocking=True) for x in columns)
    return Batch(frames[:, :4], actions, rewards, frames[:, 1:], terminals)


# --- Speed code, which is off by default. Skip it at first. ---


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
import gzip
import importlib.metadata
import io
import json
import math
import os
import platform
import re
import shutil
import signal
import sys
import tempfile
import textwrap
import time
import uuid
import zlib
from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from dataclasses import asdict, fields, make_dataclass
from http import HTTPStatus
from itertools import islice, product
from pathlib import Path
from types import ModuleType
from typing import Any, TypedDict, TypeVar, cast

import ale_py
import filelock
import gymnasium as gym
import numpy as np
import psutil
import requests
import tfrecord
import tyro
from PIL import Image
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

Metrics = dict[str, float]
Settings = TypeVar("Settings")


@dataclass(kw_only=True)
class TaskSettings:
    """What to learn from. The default --cql-alpha is the paper's for this amount of data."""

    env_id: str = "Pong"  # a game (Pong, pong, ALE/Pong-v5, PongNoFrameskip-v4), or breakout-demo
    dataset: str | None = None  # a folder with your own copy of DQN Replay or RL Unplugged
    data_fraction: float = 0.01  # use this share of each replay checkpoint, from its start
    num_checkpoints: int = 50  # use this many of the 50 replay checkpoints, from the first
    data_run: int = 1  # which of the five DQN runs recorded the data


@dataclass(kw_only=True)
class RunSettings:
    """How long to train, where, and what to record."""

    total_timesteps: int = 12_500_000  # gradient steps
    eval_frequency: int = 62_500  # gradient steps between evaluations, each with a checkpoint
    eval_episodes: int = 10  # episodes in an evaluation
    eval_max_steps: int = 27_000  # an evaluation episode is cut off here
    seed: int = 1  # seeds the networks, the batches and the evaluation
    cuda: bool = True  # use a GPU when there is one
    torch_deterministic: bool = True  # sets torch.backends.cudnn.deterministic
    run_dir: str | None = None  # where the outputs go; a folder with a checkpoint is continued
    exp_name: str = "cql_atari"  # part of the run folder's default name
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


def preset(given: dict[str, Any]) -> dict[str, Any]:
    """The demo's defaults, or the paper's alpha for the nearest of 1%, 10% and 20% of the data."""
    if given.get("env_id") == "breakout-demo":
        return DEMO
    fraction = given.get("data_fraction", Args.data_fraction)
    share = fraction * given.get("num_checkpoints", Args.num_checkpoints) / 50
    if share < 0.03:
        return {"cql_alpha": 4.0}
    if share < 0.15:
        return {"cql_alpha": 1.0}
    return {"cql_alpha": 0.5}


def main(args: Args) -> Metrics:
    """Train, or continue, the run that `args` describes, and return its last evaluation."""
    check_args(args)
    run_dir, device = start_run(args)
    with claim(run_dir):
        num_actions = int(make_envs(args.env_id, 1).single_action_space.n)
        data, stats = load_dataset(args, num_actions, device)
        network = QuantileNetwork(num_actions, args)
        if args.center_frames:
            some_rows = data.valid[:: 1 + len(data.valid) // 2000]
            network.mean_frame.copy_(data.frames[some_rows].float().mean(dim=0))
        agent = CQL(num_actions, args, device, network)
        policy = Policy(network)
        evaluation = functools.partial(evaluate, agent, policy, run_dir)
        metrics = train(agent, policy, data, stats, run_dir, evaluation)
    print_summary(metrics, stats)
    print(f"Outputs: {run_dir}")
    return metrics


# --- Training and logging ---

LOG_FREQUENCY = 250  # reading a loss waits for the GPU, so it is not done on every step


def train(
    agent: CQL,
    policy: "Policy",
    data: Replay,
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


def measure(agent: CQL, data: Replay, loss: Tensor, step: int) -> Metrics:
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
    q = agent.network(batch.obs).mean(dim=2)  # [batch, actions]
    return {
        "losses/q_values": q.gather(1, batch.actions[:, None]),
        "losses/cql_gap": cql_penalty(q, batch.actions),
        "losses/cql_alpha": torch.tensor(float(agent.args.cql_alpha)),
    }


def health_warnings(metrics: Metrics, rewards: Tensor, args: Args) -> Iterator[str]:
    """Signs that Q has run away."""
    q = metrics["losses/q_values"]
    limit = 1 / (1 - args.gamma)
    if abs(q) > 1 + 1.1 * limit:
        remedy = "Raise --cql-alpha." if q > 0 else "Lower --learning-rate, or a large --cql-alpha."
        yield f"Q is beyond {limit:.4g} in size, the most that clipped rewards allow. {remedy}"


def print_summary(metrics: Metrics, stats: "DatasetStats") -> None:
    """Set the policy beside the data, and the network's prediction beside what was earned."""
    data_return = f"return {stats['mean_return']:.1f}" if stats["episodes"] else "no whole episode"
    predicted = metrics["eval/q_estimate"]
    print(f"Data:    {data_return}")
    print(f"Policy:  return {metrics['eval/episodic_return']:.1f}")
    print(f"Value:   predicted {predicted:.2f}, actual {metrics['eval/discounted_return']:.2f}")


# --- Evaluation ---

EVAL_EPSILON = 0.001  # the chance of a random action, as in Dopamine


class Policy(nn.Module):
    """What is exported: the greedy policy."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        self.example = torch.zeros(2, 4, 84, 84, dtype=torch.uint8)  # for torch.export to trace

    def forward(self, obs: Tensor) -> Tensor:
        """Indices into the game's minimal action set, for stacks of frames [batch, 4, 84, 84]."""
        return self.network(obs).mean(dim=2).argmax(dim=1)


@torch.no_grad()
def evaluate(agent: CQL, policy: Policy, run_dir: Path) -> Metrics:
    """One game in each environment: taking the first games to finish would favour short ones."""
    args = cast(Args, agent.args)
    games = args.eval_episodes
    rng = np.random.default_rng(args.seed)
    seed = int(rng.integers(2**30))
    playing = np.full(games, True)
    returns = np.zeros(games)
    discounted = np.zeros(games)
    first_game = []  # its actions, for the video
    with closing(make_envs(args.env_id, games)) as envs:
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
            discounted += playing * rewards.clip(-1, 1) * args.gamma**step  # as in the data
            playing &= ~(terminated | truncated)
            if not playing.any():
                break
    if args.capture_video:
        video = Path("videos", run_name(run_dir), f"{time.time_ns() // 10**6}.mp4")
        film(args.env_id, seed, first_game, video)
    return {
        "eval/episodic_return": returns.mean().item(),
        "eval/q_estimate": start_q.amax(dim=1).mean().item(),
        "eval/discounted_return": discounted.mean().item(),
    }


def film(env_id: str, seed: int, actions: list[np.ndarray], path: Path) -> None:
    """Play a game again from its seed and actions, this time in colour and at full size."""
    video_writer = optional("moviepy.video.io.ffmpeg_writer", "moviepy").FFMPEG_VideoWriter
    envs = make_envs(env_id, 1, grayscale=False, img_height=210, img_width=160)
    with (
        closing(envs),
        atomic(path) as partial,
        video_writer(str(partial), (160, 210), 15) as video,
    ):
        envs.reset(seed=seed)
        for action in actions:
            obs, *_ = envs.step(action)
            video.write_frame(obs[0, -1])


# --- Data: from streams of rows to a Replay ---


class Row(NamedTuple):
    """One step, as every source gives it."""

    frame: np.ndarray  # [84, 84], the newest of the state's four
    action: int
    reward: float
    terminal: bool
    end: bool  # the episode stops here, which it may also do because the file does


class Source(NamedTuple):
    """One replay checkpoint."""

    name: Path | str
    limit: int  # the most rows to take
    rows: Iterator[Row]


class DatasetStats(TypedDict):
    """What run.json and the checkpoint record of the data."""

    transitions: int
    episodes: int  # whole ones
    mean_return: float | None
    checksum: int  # tells whether a resumed run has the same data


FRAME_BYTES = 84 * 84
# As in Dopamine, three blank rows go before an episode, to fill its first stacks of frames.
PADDING = [Row(np.zeros((84, 84), np.uint8), 0, 0.0, False, False)] * 3
REPAIR = "Restore it or, if it is a damaged download, delete it."


def load_dataset(args: Args, num_actions: int, device: torch.device) -> tuple[Replay, DatasetStats]:
    """The start of each replay checkpoint, end to end, and their statistics."""
    sources = list(open_sources(args))
    capacity = sum(source.limit for source in sources)
    needed = 1e9 + capacity * FRAME_BYTES
    if needed > free_memory():
        sizes = f"{needed / 1e9:.1f} GB of memory, and {free_memory() / 1e9:.1f} GB is free"
        raise UserError(f"This run needs {sizes}. Lower --data-fraction or --num-checkpoints.")

    # Fill the arrays in place: joining them afterwards would need the memory twice.
    frames = np.zeros((capacity, 84, 84), np.uint8)
    actions = np.zeros(capacity, np.int64)
    rewards = np.zeros(capacity, np.float32)
    terminals = np.zeros(capacity, bool)
    ends = np.zeros(capacity, bool)
    valid = []
    returns = []
    size = 0
    for number, (name, limit, rows) in enumerate(sources, start=1):
        start = size
        title = f"Loading {number}/{len(sources)}"
        with explain(f"Cannot use {name}", REPAIR), closing(cast(Generator, rows)):
            for row in tqdm(islice(rows, limit), title, total=limit, leave=False):
                frames[size] = row.frame
                actions[size] = row.action
                rewards[size] = row.reward
                terminals[size] = row.terminal
                ends[size] = row.end
                size += 1
        new = slice(start, size)
        check_rows(name, actions[new], rewards[new], args.env_id, num_actions)
        usable = transition_rows(terminals[new], ends[new])
        require(len(usable), f"{name} gave no transitions. Raise --data-fraction, or replace it.")
        valid.append(start + usable)
        padded = not frames[new][:3].any()
        returns += episode_returns(rewards[new], terminals[new], ends[new], padded)
    if game_name(args.env_id) == "Pong":
        check_reward_timing(rewards, terminals)

    columns: list[np.ndarray] = [
        actions[:size],
        rewards[:size],
        terminals[:size].astype(np.float32),
        np.concatenate(valid),
    ]
    stats = DatasetStats(
        transitions=sum(len(rows) for rows in valid),
        episodes=len(returns),
        mean_return=sum(returns) / len(returns) if returns else None,
        checksum=sum(zlib.crc32(column.data) for column in columns),
    )
    if args.env_id == "breakout-demo" and args.dataset is None:
        stats["checksum"] = 0  # recorded anew each time, so it varies with the emulator
    home = device
    if device.type == "cuda" and size * FRAME_BYTES + 2e9 > torch.cuda.mem_get_info(device)[0]:
        home = torch.device("cpu")  # too large for the GPU, so only batches go there
    tensors = [torch.from_numpy(array).to(home) for array in [frames[:size], *columns]]
    return Replay._make([*tensors, device]), stats


def transition_rows(terminals: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The rows whose state, and whose successor if they need one, lie within one episode."""
    rows = np.arange(3, len(ends) - 1)
    has_state = ~(ends[rows - 3] | ends[rows - 2] | ends[rows - 1])
    has_successor = terminals[rows] | ~ends[rows]
    return rows[has_state & has_successor]


def episode_returns(
    rewards: np.ndarray, terminals: np.ndarray, ends: np.ndarray, padded: bool
) -> list[float]:
    """The returns of one checkpoint's whole episodes."""
    returns = np.diff(rewards.cumsum()[ends], prepend=0)
    whole = terminals[ends]
    if not padded:  # with no blank rows before it, the first episode began in another checkpoint
        whole[:1] = False
    return returns[whole].tolist()


def check_rows(
    name: Path | str, actions: np.ndarray, rewards: np.ndarray, game: str, num_actions: int
) -> None:
    """Refuse another game's actions, and rewards that are not numbers."""
    unknown = actions[(actions < 0) | (actions >= num_actions)]
    if len(unknown):
        problem = f"{name} has action {unknown[0]}, but {game} has {num_actions}"
        raise UserError(f"{problem}. Check --env-id.")
    bad_rows = np.flatnonzero(~np.isfinite(rewards))
    if len(bad_rows):
        problem = f"The rewards that go with {name} are not finite in row {bad_rows[0]}"
        raise UserError(f"{problem}. Replace them.")


def check_reward_timing(rewards: np.ndarray, terminals: np.ndarray) -> None:
    """Pong's last point ends the game, so it shows whether rewards are in the right row."""
    last = np.flatnonzero(terminals)
    on_time = np.count_nonzero(rewards[last])
    early = np.count_nonzero((rewards[last] == 0) & (rewards[last - 1] != 0))
    if early > on_time:
        warn(
            f"rewards come one row early: {early} of {len(last)} games have their last point just "
            "before the terminal row, where DQN Replay has it in that row. They are used as they "
            "are, so scores may differ from the paper's. Please tell this project's maintainers."
        )
    elif on_time:
        print(f"Rewards are on time: {on_time} of {len(last)} games end in the row of a point.")


# --- Data: the sources ---

HOST = "https://storage.googleapis.com/rl_unplugged/atari_episodes_ordered"
NOT_HOSTED = "Check the game, or use --dataset DIR."
RETRY = "Repeat the command to continue, use --dataset DIR, or try --env-id breakout-demo."
LAYOUTS = [  # how a checkpoint's path ends; of DQN Replay's files, we look for the actions
    r"run_(?P<run>\d+)-(?P<number>\d+)-of-\d+",  # RL Unplugged
    r"(?:(?P<run>\d+)/replay_logs/)?\$store\$_action_ckpt\.(?P<number>\d+)\.gz",  # DQN Replay
    r"(?:(?P<run>\d+)/)?(?P<number>\d+)/action\.gz",  # the same, as d4rl-atari renames it
]


def open_sources(args: Args) -> Iterator[Source]:
    """The replay checkpoints of --dataset, of the demo, or else of RL Unplugged's host."""
    game = game_name(args.env_id)
    limit = round(args.data_fraction * 1_000_000)
    if args.dataset is not None:
        for number, path in find_replay_files(args).items():
            if path.suffix == ".gz":
                capacity = load_array(path).size
                yield Source(path, round(args.data_fraction * capacity), read_dopamine(path))
            else:
                yield Source(path, limit, read_unplugged(read_chunks(path), number == 0))
    elif args.env_id == "breakout-demo":
        for number in range(args.num_checkpoints):
            yield Source("the demo", limit, record_demo(seed=50 * (args.data_run - 1) + number))
    else:
        cache = Path(os.environ.get("ATARI_DATASET_DIR") or "~/.cache/cql/atari").expanduser()
        host = (os.environ.get("ATARI_DATASET_URL") or HOST).rstrip("/")
        shards = 49 if game in ("Carnival", "Gravitar", "StarGunner") else 50
        for number in range(min(args.num_checkpoints, shards)):
            name = f"{game}/run_{args.data_run}-{number:05d}-of-{shards:05d}"
            path = cache / f"{name}.prefix"
            chunks = read_chunks(path, f"{host}/{name}")
            yield Source(path, limit, read_unplugged(chunks, number == 0))


def find_replay_files(args: Args) -> dict[int, Path]:
    """The first checkpoints under --dataset, by number. It may be any level of their tree."""
    root = Path(str(args.dataset)).expanduser().absolute()
    game = game_name(args.env_id)
    run = args.data_run
    found = search_for_checkpoints(root, game, run)
    require(found, f"{root} holds no replay files of {game}, run {run}. Check --dataset.")

    first = found[min(found)]
    games_in_path = [GAMES[part.lower()] for part in first.parts[-4:] if part.lower() in GAMES]
    if games_in_path and games_in_path[-1] != game:
        owner = games_in_path[-1]
        raise UserError(f"{first} is from {owner}, not {game}. Check --dataset and --env-id.")
    _, its_run = parse_path(first)
    require(its_run in (None, run), f"{first} is not from run {run}. Set --data-run {its_run}.")

    # Checkpoint 50 is an end-of-run dump, of use only when there is nothing else.
    numbers = sorted(number for number in found if number < 50) or sorted(found)
    numbers = numbers[: args.num_checkpoints]
    if numbers != list(range(args.num_checkpoints)):
        wanted = f"wanted the first {args.num_checkpoints} checkpoints"
        warn(f"{wanted}, but found these {len(numbers)}: {numbers}.")
    return {number: found[number] for number in numbers}


def search_for_checkpoints(root: Path, game: str, run: int) -> dict[int, Path]:
    """All the checkpoints of the first layout that fits, by number."""
    patterns = [f"run_{run}-*-of-*"]
    for folder in ["", "replay_logs/", f"{run}/replay_logs/"]:
        patterns.append(f"{folder}$store$_action_ckpt.*.gz")
    for folder in ["", "*/", f"{run}/*/"]:
        patterns.append(f"{folder}action.gz")
    for game_folder, pattern in product(["", f"{game}/", f"*/{game}/"], patterns):
        found = {parse_path(path)[0]: path for path in root.glob(game_folder + pattern)}
        found.pop(None, None)
        if found:
            return cast(dict[int, Path], found)
    return {}


def parse_path(path: Path) -> tuple[int | None, int | None]:
    """A checkpoint's number and its run's, as far as the path tells them."""
    for layout in LAYOUTS:
        if match := re.search(f"/{layout}$", path.as_posix()):
            return int(match["number"]), int(match["run"]) if match["run"] else None
    return None, None


def read_dopamine(path: Path) -> Iterator[Row]:
    """Stream the DQN Replay checkpoint whose actions are in `path`, unpacking only as needed."""

    def sibling(column: str) -> Path:
        return path.with_name(path.name.replace("action", column))

    def load_column(file: Path, size: int) -> np.ndarray:
        array = load_array(file).ravel()
        require(len(array) == size, f"{file} has {len(array)} values, not {size}. {REPAIR}")
        return array

    frames_path = sibling("observation")
    with explain(f"Cannot use {frames_path}", REPAIR), gzip.open(frames_path) as file:
        np.lib.format.read_magic(file)
        shape, is_transposed, dtype = np.lib.format.read_array_header_1_0(file)
        is_frames = shape[1:] == (84, 84) and dtype == np.uint8 and not is_transposed
        require(is_frames, f"{frames_path} has no 84 x 84 frames. {REPAIR}")
        capacity = shape[0]
        actions = load_column(path, capacity)
        rewards = load_column(sibling("reward"), capacity)
        terminals = load_column(sibling("terminal"), capacity) != 0

        def read_row(i: int) -> Row:
            frame = np.frombuffer(file.read(FRAME_BYTES), np.uint8).reshape(84, 84)
            return Row(frame, actions[i], rewards[i], terminals[i], terminals[i])

        # The buffer is a ring, and add_count gives its cursor, past which rows are stale.
        count_path = path.with_name(path.name.replace("$store$_action", "add_count"))
        if count_path != path and count_path.exists():
            added = load_column(count_path, 1)[0]
            yield from map(read_row, range((added - 1) % capacity + 1))
        else:
            yield from until_unfilled(map(read_row, range(capacity)))


def until_unfilled(rows: Iterator[Row]) -> Iterator[Row]:
    """The rows of a buffer, less the blank frames at its end that were never written."""
    has_begun = False
    held_back = []  # padding and dark screens are blank too, but a lit frame follows them
    for row in rows:
        held_back.append(row)
        is_lit = bool(row.frame.any())
        has_begun |= is_lit
        if is_lit or not has_begun:
            yield from held_back
            held_back.clear()
        elif len(held_back) > 1000:
            return


def load_array(path: Path) -> np.ndarray:
    """A gzipped .npy file."""
    with explain(f"Cannot use {path}", REPAIR):
        return np.load(io.BytesIO(gzip.decompress(path.read_bytes())), allow_pickle=False)


def read_unplugged(chunks: Iterable[bytes], is_first: bool) -> Iterator[Row]:
    """Stream an RL Unplugged shard, which has a record for each episode."""
    if is_first:  # a later shard may start in the middle of an episode
        yield from PADDING
    for record in read_records(chunks):
        episode = tfrecord.example_pb2.Example.FromString(record).features.feature
        pngs = episode["observations"].bytes_list.value
        actions = episode["actions"].int64_list.value
        rewards = episode["clipped_rewards"].float_list.value
        discounts = episode["discounts"].float_list.value
        steps = zip(pngs, actions, rewards, discounts, strict=True)
        for number, (png, action, reward, discount) in enumerate(steps, start=1):
            frame = np.asarray(Image.open(io.BytesIO(png)))
            yield Row(frame, action, reward, terminal=discount == 0, end=number == len(pngs))
        yield from PADDING


def read_records(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Stream a gzip of TFRecords, pulling no more chunks than the caller needs."""
    gunzip = zlib.decompressobj(wbits=31)
    buffer = bytearray()
    for chunk in chunks:
        buffer += gunzip.decompress(chunk)
        while True:
            # 8 bytes of length and 4 of checksum, then the record, then 4 of its own checksum.
            stop = 12 + int.from_bytes(buffer[:8], "little")
            if len(buffer) < stop + 4:
                break
            record = bytes(buffer[12:stop])
            if tfrecord.TFRecordWriter.masked_crc(record) != buffer[stop : stop + 4]:
                raise ValueError("a record has the wrong checksum")
            del buffer[: stop + 4]
            yield record
        if gunzip.eof and not buffer:
            return
    raise EOFError("it ends early")


def record_demo(seed: int) -> Iterator[Row]:
    """Endless Breakout from `follow_ball`, but with a random action 15% of the time."""
    rng = np.random.default_rng(seed)
    envs = make_envs("Breakout", 1)
    while True:
        obs, _ = envs.reset(seed=int(rng.integers(2**20)))
        yield from PADDING
        over = False
        while not over:
            frame = obs[0, -1].copy()
            action = int(rng.integers(4)) if rng.random() < 0.15 else follow_ball(frame)
            obs, rewards, terminated, truncated, _ = envs.step(np.array([action]))
            over = terminated[0] or truncated[0]
            yield Row(frame, action, np.sign(rewards[0]), terminal=over, end=over)


def follow_ball(frame: np.ndarray) -> int:
    """Move Breakout's paddle under the ball, and otherwise fire."""
    fire = 1
    right = 2
    left = 3
    ball = np.flatnonzero(frame[39:75, 5:79].any(axis=0))  # the lit columns below the bricks
    paddle = np.flatnonzero(frame[76, 5:79])
    if ball.size == 0 or paddle.size == 0 or abs(ball.mean() - paddle.mean()) <= 5:
        return fire
    return right if ball.mean() > paddle.mean() else left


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

gym.register_envs(ale_py)
GAMES = {spec.name.lower(): spec.name for spec in gym.registry.values() if spec.namespace == "ALE"}


def game_name(env_id: str) -> str:
    """ALE's name for the game, from any of the usual spellings."""
    if env_id == "breakout-demo":
        return "Breakout"
    key = re.sub(r"^ale/|(noframeskip|deterministic)?-v\d$|_", "", env_id.lower())
    nearest = difflib.get_close_matches(key, GAMES, n=1, cutoff=0)[0]
    require(key in GAMES, f"Unknown --env-id {env_id}. Did you mean {GAMES[nearest]}?")
    return GAMES[key]


def make_envs(env_id: str, num_envs: int, **kwargs: Any) -> Any:
    """Dopamine's protocol: sticky actions, whole games, true scores, no no-ops or FIRE to start."""
    kwargs |= {"noop_max": 0, "use_fire_reset": False, "reward_clipping": False}
    gym_id = f"ALE/{game_name(env_id)}-v5"
    return gym.make_vec(gym_id, num_envs, num_threads=torch.get_num_threads(), **kwargs)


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

MEMORY_FLAGS = "--data-fraction, --num-checkpoints, --batch-size or --num-quantiles"
SHORTER = "--env-id breakout-demo takes minutes, and --no-cuda hides this warning."


def check_args(args: Args) -> None:
    """Refuse settings that make no sense."""
    sizes = "total_timesteps eval_frequency eval_episodes batch_size num_quantiles num_channels"
    sizes += " target_network_frequency learning_rate"
    check(args, sizes, "positive", lambda x: 0 < x < math.inf)
    check(args, "seed cql_alpha", "at least 0 and below 2**31", lambda x: 0 <= x < 2**31)
    check(args, "gamma", "at least 0 and below 1", lambda x: 0 <= x < 1)
    check(args, "data_fraction", "above 0 and at most 1", lambda x: 0 < x <= 1)
    check(args, "num_checkpoints", "from 1 to 50", lambda x: 1 <= x <= 50)
    check(args, "eval_max_steps", "from 1 to the emulator's 27,000", lambda x: 1 <= x <= 27_000)
    check(args, "data_run", "from 1 to 5", lambda x: 1 <= x <= 5)
    if args.capture_video:
        optional("moviepy", "moviepy")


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
