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
        return (bellman_loss + cql_loss).mean()

    @torch.no_grad()
    def bellman_target(self, batch: Batch) -> Tensor:
        """Compute r + gamma * the quantiles of the next action that the target network prefers."""
        rows = torch.arange(len(batch.obs), device=self.device)
        next_quantiles = self.quantiles(self.target, batch.next_obs)
        next_actions = next_quantiles.mean(dim=2).argmax(dim=1)
        next_returns = next_quantiles[rows, next_actions]  # [batch, quantiles]
        continues = 1 - batch.terminals[:, None].to(next_returns.dtype)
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
        self.example_obs = batch.obs[0]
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
    if not isinstance(data, Replay):
        _check_batch(agent, data)
    for step in range(first, last + 1):
        batch = sample(data, agent.args.batch_size)
        yield step, agent.update(batch, step)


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
import importlib.util
import sys
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

# If this script is imported from inside a package, Python does not look beside it for cql_utils.
if importlib.util.find_spec("cql_utils") is None and "__file__" in globals():
    sys.path.append(str(Path(__file__).parent))
if importlib.util.find_spec("cql_utils") is None:
    sys.exit("Error: copy the folder cql_utils beside this script, or install the project.")

import numpy as np
import tyro
from tqdm import tqdm

from cql_utils import _released, atari_envs, dqn_replay, flags, machine, reports, runs
from cql_utils.dqn_replay import DatasetStats
from cql_utils.errors import optional, warn
from cql_utils.files import user_path
from cql_utils.runs import Metrics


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


@flags.layered_defaults(lambda given: preset(given))  # what is not given comes from the preset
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
    flags.convert_types(args)
    flags.check_values(asdict(args))
    if args.capture_video:
        optional("moviepy", "moviepy")  # fail now, not at the first evaluation
    run_dir, device = start_run(args)
    with runs.claim(run_dir):
        num_actions = int(atari_envs.make_envs(args.env_id, 1).single_action_space.n)
        data, stats = load_dataset(args, num_actions, device)
        network = QuantileNetwork(num_actions, args)
        if args.center_frames:
            some_rows = data.valid[:: 1 + len(data.valid) // 2000]
            network.mean_frame.copy_(data.frames[some_rows].float().mean(dim=0))
        agent = CQL(num_actions, args, device, network)
        policy = Policy(network if args.policy_tau == 1 else _add_averaged_network(agent))
        evaluation = functools.partial(evaluate, agent, policy, run_dir)
        metrics = train(agent, policy, data, stats, run_dir, evaluation)
    reports.print_summary(metrics, stats["mean_return"], None)
    print(f"Outputs: {run_dir}")
    return metrics


def start_run(args: Args) -> tuple[Path, torch.device]:
    """Seed torch, choose the folder and the device, and print the settings."""
    flags.refuse_changes(args)
    flags.warn_of_missed_presets(args, preset)
    device = machine.choose_device(args.cuda, args.bf16, args.total_timesteps, SHORTER)
    torch.manual_seed(args.seed)
    torch.backends.cudnn.deterministic = args.torch_deterministic
    if args.compile:
        torch.compiler.reset()  # or earlier runs in this process use up torch's recompilations
    run_dir = user_path(args.run_dir or runs.new_folder(args.env_id, args.exp_name, args.seed))
    print(f"Run: {args.env_id}, seed {args.seed}, {args.total_timesteps:,} steps on {device}")
    flags.print_settings(args)
    print(f"Run folder: {run_dir}")
    return run_dir, device


def load_dataset(args: Args, num_actions: int, device: torch.device) -> tuple[Replay, DatasetStats]:
    """Load the start of each replay checkpoint into one dataset, and compute its statistics."""
    sources = dqn_replay.open_sources(
        args.env_id, args.dataset, args.data_fraction, args.num_checkpoints, args.data_run
    )
    arrays, stats = dqn_replay.load(sources, args.env_id, num_actions)
    home = machine.home_for(arrays[0].nbytes, device)  # the CPU, if the GPU is too small
    frames, actions, rewards, terminals, valid = (torch.from_numpy(x).to(home) for x in arrays)
    return Replay(frames, actions, rewards, terminals, valid, device), stats


# --- Training and logging ---

LOG_FREQUENCY = 250  # reading a loss waits for the GPU, so it is not done on every step


def train(
    agent: CQL,
    policy: "Policy",
    data: Replay,
    stats: DatasetStats,
    run_dir: Path,
    evaluate: Callable[[], Metrics],
) -> Metrics:
    """Run `train_steps` from the last checkpoint, with logs, evaluations and new checkpoints.

    The parameter `evaluate` takes no arguments. `main` makes it by filling in those of the
    function `evaluate`.
    """
    args = _settings_of(agent)
    history = runs.restore(run_dir, agent, stats)
    saved_step = int(history[-1]["step"]) if history else 0
    print(f"Data: {stats['transitions']:,} transitions in {stats['episodes']:,} episodes")
    if saved_step >= args.total_timesteps:
        print(f"This run has finished {saved_step:,} steps. A larger --total-timesteps extends it.")
        return history[-1] | evaluate()

    warn_once = functools.cache(warn)
    with runs.open_log(run_dir, asdict(args), stats, saved_step) as writer:
        steps = train_steps(agent, data, last=args.total_timesteps, first=saved_step + 1)
        progress = tqdm(steps, initial=saved_step, total=args.total_timesteps, mininterval=1)
        started = time.perf_counter()
        for step, loss in progress:
            if hasattr(agent, "averaged_network"):
                _update_averaged_network(agent, step, args.policy_tau)
            evaluating = step % args.eval_frequency == 0 or step == args.total_timesteps
            if step % LOG_FREQUENCY != 0 and not evaluating:
                continue
            metrics = measure(agent, data, loss, step)
            metrics["charts/SPS"] = (step - saved_step) / (time.perf_counter() - started)
            for message in reports.clipped_health_warnings(metrics, args.gamma):
                warn_once(message)
            if evaluating:
                metrics |= evaluate()
                history.append({"step": step, **metrics})
                runs.save_run(run_dir, agent, policy, stats, history)
                progress.set_postfix(reports.progress_note(metrics))
                saved_step = step
                started = time.perf_counter()
            for name, value in metrics.items():
                writer.add_scalar(name, value, step)
    return history[-1]


def _settings_of(agent: CQL) -> Args:
    """Return the `Args` that `main` gave to the agent, which declares them only as a `Config`."""
    return cast(Args, agent.args)


def measure(agent: CQL, data: Replay, loss: Tensor, step: int) -> Metrics:
    """Compute the `losses/` metrics on a new batch, without changing training's random numbers."""
    gpus = [agent.device] if agent.device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        measured = {"losses/total": loss} | diagnose(agent, sample(data, agent.args.batch_size))
    return reports.finite_means(measured, step)


@torch.no_grad()
def diagnose(agent: CQL, batch: Batch) -> dict[str, Tensor]:
    """Compute the training metrics on one batch, without updating the agent."""
    target = agent.bellman_target(batch)
    quantiles = agent.quantiles(agent.network, batch.obs)
    q = quantiles.mean(dim=2)  # [batch, actions]
    return {
        "losses/bellman_loss": agent.bellman_loss(quantiles, batch.actions, target),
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


def _add_averaged_network(agent: CQL) -> nn.Module:
    """Give the agent a copy of its network, which `train` keeps as an average of recent networks.

    At a high learning rate, the average plays more steadily. Training itself never uses it.
    """
    average = copy.deepcopy(agent.network).requires_grad_(False)
    agent.add_module("averaged_network", average)  # so that checkpoints hold it
    return average


@torch.no_grad()
def _update_averaged_network(agent: CQL, step: int, tau: float) -> None:
    """Move the averaged network a fraction `tau` of the way to the network."""
    average = agent.get_submodule("averaged_network")
    fraction = max(tau, 1 / step)  # at first, this gives the plain mean of the networks so far
    for slow, fast in zip(average.parameters(), agent.network.parameters()):
        slow.lerp_(fast, fraction)


@torch.no_grad()
def evaluate(agent: CQL, policy: Policy, run_dir: Path) -> Metrics:
    """Play one game in each environment. Taking the first to finish would favour short games."""
    args = _settings_of(agent)
    games = args.eval_episodes
    rng = np.random.default_rng(args.seed)
    seed = int(rng.integers(2**30))
    playing = np.full(games, True)
    returns = np.zeros(games)
    clipped = np.zeros(games)  # the dataset and Q count rewards clipped to [-1, 1]
    discounted = np.zeros(games)
    first_game = []  # its actions, for the video
    with closing(atari_envs.make_envs(args.env_id, games)) as envs:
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
        video = Path("videos", runs.run_name(run_dir), f"{time.time_ns() // 10**6}.mp4")
        atari_envs.film(args.env_id, seed, first_game, video)
    return {
        "eval/episodic_return": returns.mean().item(),
        "eval/clipped_return": clipped.mean().item(),
        "eval/q_estimate": start_q.amax(dim=1).mean().item(),
        "eval/discounted_return": discounted.mean().item(),
    }


def load_agent(run_dir: str | Path) -> tuple[CQL, Policy]:
    """Load a saved run's agent on the CPU, and its policy."""
    weights = runs.load_weights(run_dir)
    args = Args(run_dir=str(run_dir), compile=False)  # the rest are the saved run's
    agent = CQL(len(weights["network.head.bias"]) // args.num_quantiles, args)
    network = agent.network if args.policy_tau == 1 else _add_averaged_network(agent)
    agent.load_state_dict(weights)
    return agent, Policy(network)


# --- The command line ---

MEMORY_FLAGS = "--data-fraction, --num-checkpoints, --batch-size or --num-quantiles"
SHORTER = "Add --quick for a run of minutes, or --no-cuda to hide this warning."


def parse_args(argv: list[str]) -> Args:
    """Parse the flags. A setting that they leave out comes from the preset or the saved run."""
    args = tyro.cli(Args, args=argv, default=flags.defaults_for(Args, argv))
    flags.mark_as_layered(args)  # so that overriding a preset with flags brings no warning
    return args


def cli() -> None:
    """Run `main` from the command line, showing errors as short messages."""
    with flags.as_a_program(MEMORY_FLAGS):
        main(parse_args(sys.argv[1:]))


_released.keep_atari_names(globals())  # for programs that import what has moved to cql_utils

if __name__ == "__main__":
    cli()
