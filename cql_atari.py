# /// script
# requires-python = ">=3.11"
# dependencies = [
#     "ale-py>=0.12,<0.13", "gymnasium>=1.2,<2", "numpy>=2,<3", "pillow>=11,<13", "psutil>=6,<8", "requests>=2.32,<3",
#     "tensorboard>=2.18,<3", "tfrecord>=1.14.6,<2", "torch>=2.13,<3", "tqdm>=4.66,<5", "tyro>=1,<2",
# ]
# ///
"""Conservative Q-Learning (Kumar et al. 2020, arXiv:2006.04779) for Atari, on top of QR-DQN.

The network minimises Equation 4 with a fixed alpha, and with QR-DQN's loss as the Bellman error:

    alpha * gap + quantile loss,    gap = log sum_b exp Q(s, b) - Q(s, a),    (s, a) from the DQN Replay dataset

Above the divider: settings, the network, `cql_penalty` and the update, which are the whole algorithm.
Below it: the environment, data, evaluation and `main`. Start with `--env-id breakout-demo`.
"""

import copy
import ctypes
import difflib
import gzip
import importlib.metadata
import io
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
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import asdict, dataclass
from itertools import chain, islice, product
from pathlib import Path
from typing import Any, NamedTuple

import ale_py
import gymnasium as gym
import numpy as np
import psutil
import requests
import tfrecord
import torch
import torch.nn.functional as F
import tyro
from PIL import Image
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm


@dataclass(init=False)
class Args:
    """Train CQL on a fixed dataset. The defaults shown include the preset of the given --env-id."""

    env_id: str = "Pong"  # a game, spelled Pong, pong, ALE/Pong-v5 or PongNoFrameskip-v4; or breakout-demo
    dataset: str | None = None  # a folder with your own copy of DQN Replay or RL Unplugged
    exp_name: str = "cql_atari"  # part of the run folder's default name
    run_dir: str | None = None  # where the outputs go; a folder with a checkpoint is continued
    seed: int = 1  # seeds the networks, the batches and the evaluation
    cuda: bool = True  # use a GPU when there is one
    torch_deterministic: bool = True  # sets torch.backends.cudnn.deterministic
    compile: bool = False  # compile the loss, with CUDA graphs on a GPU
    bf16: bool = False  # run the hidden layers in bfloat16; slow without hardware for it
    track: bool = False  # log to Weights & Biases
    wandb_project_name: str = "cql"  # the project for --track
    wandb_entity: str | None = None  # the team for --track
    capture_video: bool = False  # film the first episode of each evaluation into videos/
    total_timesteps: int = 12_500_000  # gradient steps
    eval_frequency: int = 62_500  # gradient steps between evaluations, each with a checkpoint
    eval_episodes: int = 10  # episodes in an evaluation
    eval_max_steps: int = 27_000  # an evaluation episode is cut off here

    data_fraction: float = 0.01  # use this share of each replay checkpoint, from its start
    num_checkpoints: int = 50  # use this many of the 50 replay checkpoints, from the first
    data_run: int = 1  # which of the five DQN runs recorded the data

    batch_size: int = 32  # transitions in a gradient step
    gamma: float = 0.99  # the discount
    learning_rate: float = 5e-5  # Adam's step size
    target_network_frequency: int = 2_000  # gradient steps between copies to the target network
    num_quantiles: int = 200  # quantiles of the return for each action
    num_channels: int = 32  # channels of the first convolution; the later layers are in proportion
    center_frames: bool = False  # subtract the mean frame and use He initialisation, so that learning starts sooner
    cql_alpha: float = 4.0  # the penalty's weight, by default the paper's for the amount of data; 0 is offline QR-DQN

    def __init__(self, **given: Any) -> None:
        """Defaults come in layers: the fields above, the task's preset, a saved run's settings, then `given`."""
        if unknown := given.keys() - Args.__annotations__.keys():
            raise TypeError(f"Args has no setting named {', '.join(unknown)}")
        given |= {name: str(value) for name, value in given.items() if isinstance(value, Path)}
        given = load_checkpoint(given.get("run_dir")).get("args", {}) | given
        vars(self).update(preset(given) | given)


class Batch(NamedTuple):
    obs: Tensor  # [batch, 4, 84, 84], uint8
    actions: Tensor  # [batch]
    rewards: Tensor  # [batch]
    next_obs: Tensor  # [batch, 4, 84, 84], uint8
    terminals: Tensor  # [batch], 1 where the episode ended


class QuantileNetwork(nn.Module):
    """DQN's network, padded as in TensorFlow, with quantiles of the return for each action. Q is their mean."""

    def __init__(self, num_actions: int, args: Args) -> None:
        super().__init__()
        width = args.num_channels
        self.mean_frame, self.scale = nn.Buffer(torch.zeros(84, 84)), 64 if args.center_frames else 255
        self.trunk = nn.Sequential(
            *(nn.Conv2d(4, width, 8, stride=4, padding=2), nn.ReLU(inplace=True)),  # [batch, 32, 21, 21]
            *(nn.ZeroPad2d((1, 2, 1, 2)), nn.Conv2d(width, 2 * width, 4, stride=2), nn.ReLU(inplace=True)),
            *(nn.Conv2d(2 * width, 2 * width, 3, padding=1), nn.ReLU(inplace=True)),  # [batch, 64, 11, 11]
            *(nn.Flatten(), nn.Linear(2 * width * 11 * 11, 16 * width), nn.ReLU(inplace=True)),  # [batch, 512]
        )
        self.head = nn.Linear(16 * width, num_actions * args.num_quantiles)
        self.num_actions = num_actions
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d | nn.Linear):
                gain = 6**0.5 if args.center_frames else 3**0.25  # He's, or Dopamine's
                bound = gain / layer.weight[0].numel() ** 0.5
                nn.init.uniform_(layer.weight, -bound, bound)
                nn.init.zeros_(layer.get_parameter("bias"))

    def forward(self, obs: Tensor, bf16: bool = False) -> Tensor:
        x = (obs - self.mean_frame).div_(self.scale).contiguous(memory_format=torch.channels_last)
        with torch.autocast("cuda" if x.is_cuda else "cpu", torch.bfloat16, enabled=bf16):
            x = self.trunk(x)
        return self.head(x.float()).unflatten(1, (self.num_actions, -1))  # [batch, actions, quantiles], in float32


def cql_penalty(q: Tensor, actions: Tensor) -> Tensor:
    """The gap of Equation 4 at each state: a soft maximum of q [batch, actions], minus q at the dataset's action."""
    return q.logsumexp(1) - q.gather(1, actions[:, None]).squeeze(1)  # [batch]


def quantile_loss(predicted: Tensor, target: Tensor) -> Tensor:
    """QR-DQN's Huber loss (Dabney et al. 2018) between two sets of quantiles [batch, quantiles]."""
    n = predicted.shape[1]
    levels = (torch.arange(n, device=predicted.device)[:, None] + 0.5) / n
    predicted, target = torch.broadcast_tensors(predicted[:, :, None], target[:, None])  # [batch, predicted, target]
    weights = torch.where(target < predicted, 1 - levels, levels)
    return (weights * F.huber_loss(predicted, target, reduction="none")).mean(2).sum(1)  # [batch]


class CQL(nn.Module):
    def __init__(self, num_actions: int, args: Args, device: torch.device) -> None:
        super().__init__()
        self.args, self.device = args, device
        self.network = QuantileNetwork(num_actions, args)
        self.target = copy.deepcopy(self.network).requires_grad_(False)
        self.to(device)
        fused = device.type != "meta"  # the meta device, which the tests use, has no fused Adam
        self.optimizer = torch.optim.Adam(self.network.parameters(), args.learning_rate, eps=3.125e-4, fused=fused)
        if args.compile:
            self.compile(fullgraph=True, mode="reduce-overhead" if device.type == "cuda" else None)

    def forward(self, batch: Batch) -> Tensor:
        args, rows = self.args, torch.arange(len(batch.obs), device=self.device)
        with torch.no_grad():
            next_quantiles = self.target(batch.next_obs, args.bf16)
            best = next_quantiles[rows, next_quantiles.mean(2).argmax(1)]  # [batch, quantiles]
            td_target = batch.rewards[:, None] + args.gamma * (1 - batch.terminals[:, None]) * best
        quantiles = self.network(batch.obs, args.bf16)  # [batch, actions, quantiles]
        gap = cql_penalty(quantiles.mean(2), batch.actions)
        return (args.cql_alpha * gap + quantile_loss(quantiles[rows, batch.actions], td_target)).mean()  # Equation 4

    def update(self, batch: Batch, step: int) -> Tensor:
        """Gradient step number `step`, counted from 1. Its shapes are fixed and it never waits for the device."""
        torch.compiler.cudagraph_mark_step_begin()
        loss = self(batch)
        loss.backward()
        self.optimizer.step()
        self.optimizer.zero_grad()
        if step % self.args.target_network_frequency == 0:
            self.target.load_state_dict(self.network.state_dict())
        return loss.detach()


# ----------------------------------------------------------------------------------------------------------------------
# The algorithm ends here. The rest feeds it data, evaluates it and saves the run.
# ----------------------------------------------------------------------------------------------------------------------

gym.register_envs(ale_py)
GAMES = {spec.name.lower(): spec.name for spec in gym.registry.values() if spec.namespace == "ALE"}
HOST = "https://storage.googleapis.com/rl_unplugged/atari_episodes_ordered"
DEMO = dict(total_timesteps=6_000, eval_frequency=2_000, eval_episodes=5, eval_max_steps=1_500, learning_rate=3e-4)
DEMO |= dict(target_network_frequency=200, num_quantiles=50, num_channels=16, center_frames=True)
DEMO |= dict(data_fraction=0.03, num_checkpoints=1)


def preset(given: dict[str, Any]) -> dict[str, Any]:
    share = given.get("data_fraction", Args.data_fraction) * given.get("num_checkpoints", Args.num_checkpoints) / 50
    alpha = 4.0 if share < 0.03 else 1.0 if share < 0.15 else 0.5  # the paper's, for the nearest of 1%, 10% and 20%
    return DEMO if given.get("env_id") == "breakout-demo" else {"cql_alpha": alpha}


def game_name(env_id: str) -> str:
    key = re.sub(r"^ale/|(noframeskip|deterministic)?-v\d$|_", "", env_id.lower().replace("breakout-demo", "breakout"))
    nearest = GAMES[difflib.get_close_matches(key, GAMES, n=1, cutoff=0)[0]]
    require(key in GAMES, f"Unknown --env-id {env_id}. Did you mean {nearest}?")
    return nearest


def make_envs(env_id: str, num_envs: int, **kwargs: Any) -> Any:
    """Dopamine's protocol: sticky actions, whole games, unclipped scores, and no no-ops or FIRE at the start."""
    kwargs |= {"noop_max": 0, "use_fire_reset": False, "reward_clipping": False}
    return gym.make_vec(f"ALE/{game_name(env_id)}-v5", num_envs, num_threads=torch.get_num_threads(), **kwargs)


Row = tuple[Any, ...]  # a state's newest frame, then action, reward, terminal, and whether the episode stops here
PADDING: list[Row] = [(0, 0, 0, False, False)] * 3  # as in Dopamine, blank rows fill an episode's first stacks
REPAIR = "Restore it or, if it is a damaged download, delete it."


def load_array(path: Path) -> np.ndarray:
    with explain(f"Cannot use {path}", REPAIR):
        return np.load(io.BytesIO(gzip.decompress(path.read_bytes())), allow_pickle=False)


def read_dopamine(path: Path) -> Iterator[Row]:
    """Stream the checkpoint whose actions are in `path`. No more frames are unpacked than the caller takes."""
    names = ["$store$_observation", "$store$_action", "$store$_reward", "$store$_terminal", "add_count"]
    frames_path, *siblings = (path.with_name(path.name.replace("$store$_action", name)) for name in names)
    actions, rewards, terminals, added = arrays = [load_array(sibling).ravel() for sibling in siblings]
    with explain(f"Cannot use {frames_path}", REPAIR), gzip.open(frames_path) as file:
        np.lib.format.read_magic(file)
        (capacity, *size), *layout = np.lib.format.read_array_header_1_0(file)
        require(size == [84, 84] and layout == [False, np.uint8], f"{frames_path} has no 84 x 84 frames. {REPAIR}")
        for sibling, array, wanted in zip(siblings, arrays, [capacity, capacity, capacity, 1]):
            require(len(array) == wanted, f"{sibling} has {len(array)} values, not {wanted}. {REPAIR}")
        for row in range((added[0] - 1) % capacity + 1):  # rows past the buffer's cursor are stale
            frame = np.frombuffer(file.read(84 * 84), np.uint8).reshape(84, 84)
            yield frame, actions[row], rewards[row], terminals[row] != 0, terminals[row] != 0


def read_unplugged(chunks: Iterable[bytes], is_first: bool) -> Iterator[Row]:
    """Stream a shard: a gzip of TFRecords, one for each episode. No more chunks are pulled than the caller needs."""
    yield from PADDING if is_first else []  # a later shard may start in the middle of an episode
    gunzip, buffer = zlib.decompressobj(wbits=31), bytearray()
    for chunk in chunks:
        buffer += gunzip.decompress(chunk)
        while len(buffer) >= (size := 16 + int.from_bytes(buffer[:8], "little")):  # length 8, CRC 4, record, CRC 4
            record, checksum, buffer = bytes(buffer[12 : size - 4]), buffer[size - 4 : size], buffer[size:]
            if tfrecord.TFRecordWriter.masked_crc(record) != checksum:
                raise ValueError("a record has the wrong checksum")
            fields = tfrecord.example_pb2.Example.FromString(record).features.feature
            frames = (Image.open(io.BytesIO(png)) for png in fields["observations"].bytes_list.value)
            actions, rewards = fields["actions"].int64_list.value, fields["clipped_rewards"].float_list.value
            terminals, last = np.equal(fields["discounts"].float_list.value, 0), np.arange(len(actions))[::-1] == 0
            yield from chain(zip(frames, actions, rewards, terminals, last, strict=True), PADDING)
        if gunzip.eof and not buffer:
            return
    raise EOFError("it ends early")


def read_chunks(path: Path, url: str | None = None) -> Iterator[bytes]:
    """The bytes of `path` and then, if the caller wants more, the rest of `url`, which is added to `path`."""
    if url:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    with path.open("r+b" if url else "rb", buffering=0) as file:  # runs that share a cache write the same bytes
        yield from iter(lambda: file.read(2**16), b"")
        if url is None:
            return
        remedy = "Repeat the command to continue, use --dataset DIR, or try --env-id breakout-demo."
        options: Any = {"headers": {"Range": f"bytes={file.tell()}-"}, "stream": True, "timeout": (3, 15)}
        with explain(f"Could not download {url}", remedy), requests.get(url, **options) as response:
            require(response.ok, f"{url} gave HTTP {response.status_code}. Check the game, or use --dataset DIR.")
            repeated = 0 if response.status_code == 206 else file.tell()  # a plain server ignores the range
            for chunk in response.iter_content(2**16):
                chunk, repeated = chunk[repeated:], max(0, repeated - len(chunk))
                file.write(chunk)
                yield chunk


def record_demo(seed: int) -> Iterator[Row]:
    """Endless Breakout from a controller that follows the ball, but acts at random 15% of the time."""
    rng, envs = np.random.default_rng(seed), make_envs("Breakout", 1)
    while True:
        obs, over = envs.reset(seed=int(rng.integers(2**20)))[0], False
        yield from PADDING
        while not over:
            frame = obs[0, -1].copy()
            ball, paddle = (np.flatnonzero(frame[band, 5:79].any(0)) for band in (slice(39, 75), slice(76, 77)))
            offset = ball.mean() - paddle.mean() if ball.size and paddle.size else 0
            action = 1 if abs(offset) <= 5 else 2 if offset > 0 else 3  # fire, right, left
            action = int(rng.integers(4)) if rng.random() < 0.15 else action
            obs, reward, terminated, truncated, _ = envs.step(np.array([action]))
            over = terminated[0] or truncated[0]
            yield frame, action, np.sign(reward[0]), over, over


def find_replay_files(args: Args) -> dict[int, Path]:
    """The replay checkpoints under --dataset, which may be the root, the game, the run or replay_logs."""
    root, game, run = Path(str(args.dataset)).expanduser().absolute(), game_name(args.env_id), args.data_run
    dopamine = [f"{folder}$store$_action_ckpt.*.gz" for folder in ("", "replay_logs/", f"{run}/replay_logs/")]
    for folder, name in product(["", f"{game}/", f"*/{game}/"], [f"run_{run}-*-of-*", *dopamine]):
        matches = [re.search(r"(\d+)(-of-\d+|\.gz)$", str(path)) for path in root.glob(folder + name)]
        if found := {int(match[1]): Path(match.string) for match in matches if match and int(match[1]) < 50}:
            break
    require(found, f"{root} holds no DQN Replay or RL Unplugged files of {game}, run {run}. Check --dataset.")
    first, numbers = found[min(found)], sorted(found)[: args.num_checkpoints]
    owner = next((GAMES[part.lower()] for part in first.parts[:-5:-1] if part.lower() in GAMES), game)
    require(owner == game, f"{first} is from {owner}, not {game}. Check --dataset and --env-id.")
    other_run = first.parent.name == "replay_logs" and first.parts[-3].isdigit() and int(first.parts[-3]) != run
    require(not other_run, f"{first} is not from run {run}. Set --data-run to its folder's number.")
    if numbers != list(range(args.num_checkpoints)):
        warn(f"wanted the first {args.num_checkpoints} checkpoints, but found these {len(numbers)}: {numbers}.")
    return {number: found[number] for number in numbers}


def open_sources(args: Args) -> Iterator[tuple[Any, int, Any]]:
    """For each replay checkpoint: its name, the most rows to take, and its stream of rows."""
    game, limit = game_name(args.env_id), round(args.data_fraction * 1_000_000)
    if args.dataset is not None:
        for number, path in find_replay_files(args).items():
            if path.suffix == ".gz":
                yield path, round(args.data_fraction * load_array(path).size), read_dopamine(path)
            else:
                yield path, limit, read_unplugged(read_chunks(path), number == 0)
    elif args.env_id == "breakout-demo":
        for number in range(args.num_checkpoints):
            yield "the demo", limit, record_demo(seed=50 * (args.data_run - 1) + number)
    else:
        shards = 49 if game in ("Carnival", "Gravitar", "StarGunner") else 50
        for number in range(min(args.num_checkpoints, shards)):
            name = f"{game}/run_{args.data_run}-{number:05d}-of-{shards:05d}"
            path = Path(os.environ.get("ATARI_DATASET_DIR") or "~/.cache/cql/atari", f"{name}.prefix").expanduser()
            url = f"{(os.environ.get('ATARI_DATASET_URL') or HOST).rstrip('/')}/{name}"
            yield path, limit, read_unplugged(read_chunks(path, url), number == 0)


class Replay(NamedTuple):
    """Each frame once; `sample` stacks them."""

    frames: Tensor
    actions: Tensor
    rewards: Tensor
    terminals: Tensor
    valid: Tensor  # the rows that are transitions
    device: torch.device  # where batches go


def transition_rows(terminals: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """A transition needs the three frames before it from its own episode, and the next one unless it is terminal."""
    i = np.arange(3, len(ends) - 1)
    return i[~(ends[i - 3] | ends[i - 2] | ends[i - 1]) & (terminals[i] | ~ends[i])]


def episode_returns(rewards: np.ndarray, terminals: np.ndarray, ends: np.ndarray, padded: bool) -> list[float]:
    whole = terminals[ends]
    whole[:1] &= padded  # with no blank rows before it, the first episode began in another checkpoint
    return np.diff(rewards.cumsum()[ends], prepend=0)[whole].tolist()


def load_dataset(args: Args, num_actions: int, device: torch.device) -> tuple[Replay, dict[str, Any]]:
    sources, container = list(open_sources(args)), Path("/sys/fs/cgroup/memory.max")
    capacity, free = sum(limit for _, limit, _ in sources), psutil.virtual_memory().available
    if container.exists() and (ceiling := container.read_text().strip()).isdigit():
        free = min(free, int(ceiling))
    sizes = f"This run needs {1 + capacity * 84 * 84 / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is free."
    require(1e9 + capacity * 84 * 84 < free, f"{sizes} Lower --data-fraction or --num-checkpoints.")
    frames, actions = np.zeros((capacity, 84, 84), np.uint8), np.zeros(capacity, np.int64)
    (rewards, terminals), ends = np.zeros((2, capacity), np.float32), np.zeros(capacity, bool)
    stop, valid, returns = 0, [], []
    for number, (name, limit, stream) in enumerate(sources, 1):
        start = stop
        with explain(f"Cannot use {name}", REPAIR), closing(stream):
            for row in tqdm(islice(stream, limit), f"Loading {number}/{len(sources)}", limit, leave=False):
                frames[stop], actions[stop], rewards[stop], terminals[stop], ends[stop] = row
                stop += 1
        new = slice(start, stop)
        for action in np.setdiff1d(actions[new], range(num_actions)):
            raise UserError(f"{name} has action {action}, but {args.env_id} has {num_actions}. Check --env-id.")
        for index in np.flatnonzero(~np.isfinite(rewards[new])):
            raise UserError(f"The rewards that go with {name} are not finite in row {index}. Replace them.")
        valid.append(start + transition_rows(terminals[new] != 0, ends[new]))
        require(len(valid[-1]), f"{name} gave no transitions. Raise --data-fraction, or replace the file.")
        returns += episode_returns(rewards[new], terminals[new] != 0, ends[new], padded=not frames[new][:3].any())
    arrays: Any = [frames[:stop], actions[:stop], rewards[:stop], terminals[:stop], np.concatenate(valid)]
    mean_return = sum(returns) / len(returns) if returns else None
    stats = {"transitions": sum(map(len, valid)), "episodes": len(returns), "mean_return": mean_return}
    is_demo = args.env_id == "breakout-demo" and args.dataset is None  # recorded anew, so it varies with the emulator
    stats["checksum"] = 0 if is_demo else sum(zlib.crc32(array.data) for array in arrays[1:])
    spill = device.type == "cuda" and frames[:stop].nbytes + 2e9 > torch.cuda.mem_get_info(device)[0]
    return Replay._make([*(torch.from_numpy(array).to("cpu" if spill else device) for array in arrays), device]), stats


def gather(data: Replay, rows: Tensor) -> Batch:
    window = (rows[:, None] + torch.arange(-3, 2, device=rows.device)).flatten()
    frames = data.frames.index_select(0, window).view(-1, 5, 84, 84)  # a state and its successor share three frames
    columns = frames, data.actions[rows], data.rewards[rows], data.terminals[rows]
    frames, actions, rewards, terminals = (column.to(data.device, non_blocking=True) for column in columns)
    return Batch(frames[:, :4], actions, rewards, frames[:, 1:], terminals)


def sample(data: Replay, size: int) -> Batch:
    return gather(data, data.valid[torch.randint(len(data.valid), (size,), device=data.valid.device)])


class Policy(nn.Module):
    """The greedy policy: stacks of frames [batch, 4, 84, 84] in, indices into the minimal action set out."""

    def __init__(self, network: QuantileNetwork) -> None:
        super().__init__()
        self.network, self.example = network, torch.zeros(2, 4, 84, 84, dtype=torch.uint8)

    def forward(self, obs: Tensor) -> Tensor:
        return self.network(obs).mean(2).argmax(1)


@torch.no_grad()
def evaluate(agent: CQL, policy: Policy, run_dir: Path) -> dict[str, float]:
    """Each environment plays exactly one game: taking the first games to finish would favour short ones."""
    args, count, rng = agent.args, agent.args.eval_episodes, np.random.default_rng(agent.args.seed)
    seed, playing = int(rng.integers(2**30)), np.full(count, True)
    returns, discounted = np.zeros(count), np.zeros(count)
    with closing(make_envs(args.env_id, count)) as envs:
        obs, first_game = envs.reset(seed=seed)[0], []
        predicted = agent.network(torch.tensor(obs, device=agent.device)).mean(2).amax(1)
        for step in range(args.eval_max_steps):
            actions = rng.integers(envs.single_action_space.n, size=count)
            greedy = playing & (rng.random(count) >= 0.001)
            actions[greedy] = policy(torch.tensor(obs[greedy], device=agent.device)).cpu().numpy()
            first_game += [actions[:1]] if playing[0] else []
            obs, rewards, terminated, truncated, _ = envs.step(actions)
            returns += playing * rewards
            discounted += playing * rewards.clip(-1, 1) * args.gamma**step
            playing &= ~(terminated | truncated)
            if not playing.any():
                break
    if args.capture_video:
        film(args.env_id, seed, first_game, Path("videos", run_dir.name, f"{time.time_ns() // 10**6}.mp4"))
    means = {"eval/episodic_return": returns, "eval/q_estimate": predicted, "eval/discounted_return": discounted}
    return {name: values.mean().item() for name, values in means.items()}


def film(env_id: str, seed: int, actions: list[np.ndarray], path: Path) -> None:
    """Play a game again from its seed and actions, this time in colour and at full size."""
    video_writer = optional("moviepy.video.io.ffmpeg_writer", "moviepy").FFMPEG_VideoWriter
    envs = make_envs(env_id, 1, grayscale=False, img_height=210, img_width=160)
    with closing(envs), atomic(path) as partial, video_writer(str(partial), (160, 210), fps=15) as video:
        envs.reset(seed=seed)
        for action in actions:
            video.write_frame(envs.step(action)[0][0, -1])


@torch.no_grad()
def diagnose(agent: CQL, batch: Batch) -> dict[str, Tensor]:
    q = agent.network(batch.obs).mean(2)
    return {
        "losses/q_values": q.gather(1, batch.actions[:, None]),
        "losses/cql_gap": cql_penalty(q, batch.actions),
        "losses/cql_alpha": torch.tensor(float(agent.args.cql_alpha)),
    }


def health_warnings(metrics: dict[str, float], rewards: Tensor, args: Args) -> Iterator[str]:
    if abs(q := metrics["losses/q_values"]) > 1 + 1.1 / (1 - args.gamma):
        remedy = "Raise --cql-alpha." if q > 0 else "Lower --learning-rate, or a large --cql-alpha."
        yield f"Q is beyond {1 / (1 - args.gamma):.4g} in size, the most that clipped rewards allow. {remedy}"


def check_args(args: Args) -> None:
    counts = "total_timesteps eval_frequency eval_episodes batch_size num_quantiles num_channels"
    check(args, f"{counts} target_network_frequency learning_rate", "positive", lambda x: 0 < x < math.inf)
    check(args, "seed cql_alpha", "at least 0 and below 2**31", lambda x: 0 <= x < 2**31)
    check(args, "gamma", "at least 0 and below 1", lambda x: 0 <= x < 1)
    check(args, "data_fraction", "above 0 and at most 1", lambda x: 0 < x <= 1)
    check(args, "num_checkpoints", "from 1 to 50", lambda x: 1 <= x <= 50)
    check(args, "eval_max_steps", "from 1 to the emulator's 27,000", lambda x: 1 <= x <= 27_000)
    check(args, "data_run", "from 1 to 5", lambda x: 1 <= x <= 5)
    if args.capture_video:
        optional("moviepy", "moviepy")


def main(args: Args) -> dict[str, float]:
    """Train, or continue, the run that `args` describes, and return its last evaluation."""
    check_args(args)
    run_dir, device = start_run(args)
    num_actions = int(make_envs(args.env_id, 1).single_action_space.n)
    data, stats = load_dataset(args, num_actions, device)
    agent = CQL(num_actions, args, device)
    if args.center_frames:
        mean_frame = data.frames[data.valid[:: 1 + len(data.valid) // 2000]].float().mean(0)
        agent.network.mean_frame[:] = agent.target.mean_frame[:] = mean_frame
    policy = Policy(agent.network)
    metrics = train(agent, policy, data, stats, run_dir, lambda: evaluate(agent, policy, run_dir))
    print("Data:   ", f"return {stats['mean_return']:.1f}" if stats["episodes"] else "no whole episode")
    print(f"Policy:  return {metrics['eval/episodic_return']:.1f}")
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
