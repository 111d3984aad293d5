"""Load Atari data from a local copy of DQN Replay, from its online host, or from the demo.

The DQN Replay dataset holds the experience of DQN agents during training. Each training run is
split into 50 "replay checkpoints" of a million rows, where a row is one step with one frame.
"""

import os
import re
import zlib
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress
from itertools import islice, product
from pathlib import Path
from typing import NamedTuple, TypedDict, cast

import numpy as np
from tqdm import tqdm

from cql_utils.atari_envs import GAMES, game_name, make_envs
from cql_utils.downloads import NotHosted, read_chunks
from cql_utils.errors import UserError, cause, explain, require, warn
from cql_utils.files import user_path
from cql_utils.machine import free_memory
from cql_utils.replay_formats import (
    _END_OF_CACHE,
    FRAME_BYTES,
    PADDING,
    REPAIR,
    Row,
    load_array,
    read_dopamine,
    read_unplugged,
)

_DEMO = "the demo"  # This is the name of every Source that the demo records.


class Source(NamedTuple):
    """One replay checkpoint, as a stream of rows that is read on demand."""

    name: Path | str
    limit: int  # At most this many rows are read.
    rows: Iterator[Row]


class DatasetStats(TypedDict):
    """The statistics of an Atari dataset, as saved in run.json and in the checkpoint."""

    transitions: int
    episodes: int  # Only complete episodes are counted.
    mean_return: float | None
    checksum: int  # This shows whether a resumed run has the same data.


def load(
    sources: Iterable[Source], env_id: str, num_actions: int
) -> tuple[list[np.ndarray], DatasetStats]:
    """Read the sources into memory, one after another. Return five arrays and their statistics.

    The arrays are the frames, actions, rewards and terminal flags, followed by the indices of the
    rows that can be sampled as transitions.
    """
    sources = list(sources)
    capacity = sum(source.limit for source in sources)
    needed = 1e9 + capacity * FRAME_BYTES
    if needed > free_memory():
        sizes = f"{needed / 1e9:.1f} GB of memory, and {free_memory() / 1e9:.1f} GB is free"
        raise UserError(f"This run needs {sizes}. Lower --data-fraction or --num-checkpoints.")

    # The arrays are filled in place, because joining them afterwards would double the memory.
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
        check_rows(name, actions[new], rewards[new], env_id, num_actions)
        require(
            terminals[new].sum() <= (size - start) / 2,
            f"Most rows of {name} are terminal. Set 'terminal' only in an episode's last row.",
        )
        usable = transition_rows(terminals[new], ends[new])
        require(
            len(usable),
            f"{name} gave no usable transitions. Raise --data-fraction, or replace the file.",
        )
        valid.append(start + usable)
        padded = not frames[new][:3].any()
        returns += episode_returns(rewards[new], terminals[new], ends[new], padded)
    _warn_of_units(frames[:size], rewards)
    if game_name(env_id) == "Pong":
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
    if sources[0].name == _DEMO:
        # The demo is recorded on every run and varies with the emulator, so a checksum would stop a
        # run from continuing elsewhere.
        stats["checksum"] = 0
    return [frames[:size], *columns], stats


def transition_rows(terminals: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the indices of the rows that can be sampled as transitions.

    A row's observation is a stack of four frames, which must all belong to one episode. Unless the
    row is terminal, the next frame must belong to that episode too.
    """
    rows = np.arange(3, len(ends) - 1)
    has_state = ~(ends[rows - 3] | ends[rows - 2] | ends[rows - 1])
    has_successor = terminals[rows] | ~ends[rows]
    return rows[has_state & has_successor]


def episode_returns(
    rewards: np.ndarray, terminals: np.ndarray, ends: np.ndarray, padded: bool
) -> list[float]:
    """Compute the return of each complete episode in one replay checkpoint.

    `padded` says whether the checkpoint starts with the blank rows that precede an episode.
    """
    returns = np.diff(rewards.cumsum()[ends], prepend=0)
    whole = terminals[ends]
    # Without blank rows before it, the first episode began in an earlier checkpoint.
    if not padded:
        whole[:1] = False
    return returns[whole].tolist()


def check_rows(
    name: Path | str, actions: np.ndarray, rewards: np.ndarray, game: str, num_actions: int
) -> None:
    """Raise a UserError if an action does not exist in this game, or a reward is not finite."""
    unknown = actions[(actions < 0) | (actions >= num_actions)]
    if len(unknown):
        problem = f"{name} has action {unknown[0]}, but {game} has {num_actions} actions"
        raise UserError(f"{problem}, numbered from 0. Check --env-id.")
    bad_rows = np.flatnonzero(~np.isfinite(rewards))
    if len(bad_rows):
        problem = f"The rewards for {name} are not finite in row {bad_rows[0]}"
        raise UserError(f"{problem}. Replace any NaN or infinite values.")


def _warn_of_units(frames: np.ndarray, rewards: np.ndarray) -> None:
    """Warn if the rewards are not clipped to [-1, 1], or if the frames hold only 0 and 1."""
    largest = np.abs(rewards).max()
    if largest > 1:
        warn(
            f"the rewards reach {largest:g} in magnitude, and training does not clip them. Save "
            "rewards.clip(-1, 1) instead, because the default alpha and the evaluation assume "
            "that range."
        )
    if frames[:1000].max() == 1:
        warn(
            "the pixel values are all 0 or 1, but the emulator gives values from 0 to 255. Save "
            "the frames without scaling them."
        )


def check_reward_timing(rewards: np.ndarray, terminals: np.ndarray) -> None:
    """Report whether a Pong dataset stores its rewards in the right row, or one row early.

    The last point of Pong ends the game, so its reward should be in the terminal row.
    """
    last = np.flatnonzero(terminals)
    on_time = np.count_nonzero(rewards[last])
    early = np.count_nonzero((rewards[last] == 0) & (rewards[last - 1] != 0))
    if early > on_time:
        warn(
            f"the rewards are stored one row early: {early} of {len(last)} games have their last "
            "point just before the terminal row, whereas DQN Replay has it in that row. The "
            "rewards are not shifted, so scores may differ from the paper's. Please tell this "
            "project's maintainers."
        )
    elif on_time:
        print(
            f"The rewards are stored on time: {on_time} of {len(last)} games have their last "
            "point in the terminal row."
        )


# --- The sources ---

HOST = "https://storage.googleapis.com/rl_unplugged/atari_episodes_ordered"
NOT_HOSTED = "Check the game's name, or give your own copy of the data with --dataset DIR."
RETRY = "Repeat the command to retry, use --dataset DIR, or try --env-id breakout-demo."
# These patterns match the end of a checkpoint's path. DQN Replay has several files for each
# checkpoint, and we look for the one with the actions.
LAYOUTS = [
    r"run_(?P<run>\d+)-(?P<number>\d+)-of-\d+",  # RL Unplugged
    r"(?:(?P<run>\d+)/replay_logs/)?\$store\$_action_ckpt\.(?P<number>\d+)\.gz",  # DQN Replay
    r"(?:(?P<run>\d+)/)?(?P<number>\d+)/action\.gz",  # DQN Replay, as d4rl-atari renames it
]


def open_sources(
    env_id: str, folder: str | None, fraction: float, num_checkpoints: int, run: int
) -> Iterator[Source]:
    """Yield a Source for the first `fraction` of each of the first `num_checkpoints` checkpoints.

    The data comes from `folder` if that is given. Otherwise, it is recorded for breakout-demo and
    downloaded for any other game. `run` chooses one of the dataset's five training runs.
    """
    game = game_name(env_id)
    limit = round(fraction * 1_000_000)
    if folder is not None:
        files = find_replay_files(folder, game, run, num_checkpoints)
        for number, path in files.items():
            if path.suffix == ".gz":
                capacity = load_array(path).size
                rows = round(fraction * capacity)
                is_own_log = capacity != 1_000_000  # DQN Replay's checkpoints have this size.
                if is_own_log and rows < capacity and number == min(files):
                    used = f"only the first {rows:,} of the {capacity:,} rows of {path} are used"
                    warn(
                        f"{used}. To use them all, add --data-fraction 1 --num-checkpoints "
                        f"{len(files)}"
                    )
                yield Source(path, rows, read_dopamine(path))
            else:
                yield Source(path, limit, read_unplugged(read_chunks(path), number == 0))
    elif env_id == "breakout-demo":
        for number in range(num_checkpoints):
            yield Source(_DEMO, limit, record_demo(seed=50 * (run - 1) + number))
    else:
        cache = Path(os.environ.get("ATARI_DATASET_DIR") or "~/.cache/cql/atari").expanduser()
        host = (os.environ.get("ATARI_DATASET_URL") or HOST).rstrip("/")
        shards = 49 if game in ("Carnival", "Gravitar", "StarGunner") else 50
        for number in range(min(num_checkpoints, shards)):
            name = f"{game}/run_{run}-{number:05d}-of-{shards:05d}"
            path = cache / f"{name}.prefix"
            yield Source(path, limit, _read_hosted(f"{host}/{name}", path, number == 0))


def _read_hosted(url: str, path: Path, is_first: bool) -> Iterator[Row]:
    """Yield the rows of an RL Unplugged file from the cache, downloading more only as needed.

    `is_first` says whether this is the run's first checkpoint, which starts with a new episode.
    """
    # A new download keeps the suffix .partial unless one of its records passes its checksum.
    file = path if path.exists() else Path(f"{path}.partial")
    cached_size = file.stat().st_size if file.exists() else 0
    has_passed = False
    if is_first:
        yield from PADDING
    try:
        with closing(cast(Generator, read_chunks(file, url))) as chunks:
            for row in read_unplugged(_marking_the_cache(chunks, cached_size), False):
                has_passed = True
                yield row
        if not has_passed:
            raise EOFError("it has no records")
    except NotHosted as error:
        raise UserError(f"{error} {NOT_HOSTED}") from error
    except UserError as error:
        raise UserError(f"{error}\n{RETRY}") from error
    except (ValueError, EOFError, zlib.error) as error:
        file.unlink(missing_ok=True)
        problem = (
            f"{file}, downloaded from {url}, was damaged ({cause(error)}) and has been removed."
        )
        raise UserError(f"{problem}\n{RETRY}") from error
    finally:
        if has_passed:
            with suppress(OSError):  # The file was removed, or another run has renamed it.
                file.replace(path)


def _marking_the_cache(chunks: Iterable[bytes], cached_size: int) -> Iterator[bytes]:
    """Yield the chunks, with a mark after the first `cached_size` bytes."""
    position = 0
    for chunk in chunks:
        yield chunk
        position += len(chunk)
        if position == cached_size:
            yield _END_OF_CACHE


def find_replay_files(folder: str, game: str, run: int, num_checkpoints: int) -> dict[int, Path]:
    """Find the first `num_checkpoints` replay checkpoints, and return their paths by number.

    `folder` may be the root of the dataset, or any folder between the root and the files.
    """
    root = user_path(folder).absolute()
    found = search_for_checkpoints(root, game, run)
    layout = "a folder with the files $store$_{observation,action,reward,terminal}_ckpt.0.gz"
    remedy = f"--dataset must be {layout}. See docs/your-data.md for how to write them."
    require(found, f"{root} holds no replay files of {game}, run {run}.\n{remedy}")

    first = found[min(found)]
    games_in_path = [GAMES[part.lower()] for part in first.parts[-4:] if part.lower() in GAMES]
    if games_in_path and games_in_path[-1] != game:
        owner = games_in_path[-1]
        raise UserError(f"{first} is from {owner}, not {game}. Check --dataset and --env-id.")
    _, its_run = parse_path(first)
    require(its_run in (None, run), f"{first} is not from run {run}. Set --data-run {its_run}.")

    # Checkpoint 50 is a dump of the buffer at the end of the run, so it is only a last resort.
    numbers = sorted(number for number in found if number < 50) or sorted(found)
    numbers = numbers[:num_checkpoints]
    if numbers != list(range(num_checkpoints)):
        wanted = f"the settings ask for the first {num_checkpoints} checkpoints"
        warn(f"{wanted}, but these {len(numbers)} were found and will be used: {numbers}.")
    return {number: found[number] for number in numbers}


def search_for_checkpoints(root: Path, game: str, run: int) -> dict[int, Path]:
    """Try each known folder layout, and return the checkpoints of the first match by number."""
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
    """Return the checkpoint number and run number in a path, with None for any that it lacks."""
    for layout in LAYOUTS:
        if match := re.search(f"/{layout}$", path.as_posix()):
            return int(match["number"]), int(match["run"]) if match["run"] else None
    return None, None


def record_demo(seed: int) -> Iterator[Row]:
    """Yield rows of Breakout endlessly, played by `follow_ball` with 15% random actions."""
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
    """Choose the action that moves Breakout's paddle towards the ball.

    The action is FIRE if the paddle is already under the ball, or if either is not visible.
    """
    fire = 1
    right = 2
    left = 3
    # The ball is the only bright object between the bricks and the paddle.
    ball = np.flatnonzero(frame[39:75, 5:79].any(axis=0))
    paddle = np.flatnonzero(frame[76, 5:79])
    if ball.size == 0 or paddle.size == 0 or abs(ball.mean() - paddle.mean()) <= 5:
        return fire
    return right if ball.mean() > paddle.mean() else left
