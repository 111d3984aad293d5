"""Small datasets, environments and runs that several test files use."""

import gzip
import importlib.util
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import crc32c
import gymnasium as gym
import h5py
import numpy as np
import pytest
import torch
from PIL import Image

import cql_atari
import cql_continuous

ROOT = Path(__file__).resolve().parents[1]
CPU = torch.device("cpu")
TINY = dict(total_timesteps=4, eval_episodes=1, batch_size=8, cuda=False, run_dir="run")
both = pytest.mark.parametrize("script", [cql_continuous, cql_atari], ids=["continuous", "atari"])


class Toy(gym.Env):
    """Observations near 1,000 and a reward of 1 a step, with any action bounds."""

    def __init__(self, low=(-1.0,), high=(1.0,)):
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2,))
        self.action_space = gym.spaces.Box(np.float32(low), np.float32(high))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.step(None)[0], {}

    def step(self, action):
        return np.float32(1000 + self.np_random.normal(size=2)), 1.0, False, False, {}


gym.register("Toy-v0", Toy, max_episode_steps=5)
gym.register("ToyWide-v0", Toy, max_episode_steps=5, kwargs={"low": (0, -3), "high": (100, -1)})


def arrays(rows=20, obs_dim=2, act_dim=1, **changes):
    rng = np.random.default_rng(0)
    data = {
        "observations": rng.standard_normal((rows, obs_dim), "f4"),
        "actions": rng.uniform(-1, 1, (rows, act_dim)).astype("f4"),
        "rewards": rng.random(rows, "f4"),
        "terminals": np.arange(rows) % 10 == 9,
        "timeouts": np.arange(rows) % 10 == 4,
    }
    return {key: value for key, value in (data | changes).items() if value is not None}


def save(data, path="data.npz"):
    if str(path).endswith(".npz"):
        np.savez(path, **data)
    else:
        with h5py.File(path, "w") as file:
            file.update(data)
    return str(path)


def load(data, env_id="none", path="data.npz", on_doubt="refuse"):
    """The transitions and statistics that cql_continuous.py reads from some arrays, or a path."""
    dataset = data if isinstance(data, Path) else save(data, path)
    args = cql_continuous.Args(env_id=env_id, dataset=dataset, on_doubt=on_doubt)
    return cql_continuous.load_dataset(args, cql_continuous.make_env(env_id))


def save_gz(path, array):
    with gzip.open(path, "wb", compresslevel=1) as file:
        np.save(file, array)


def write_dopamine(folder="Pong/1/replay_logs", number=0, lengths=(2, 9, 20), action=1):
    """Episodes whose frames are filled with their row number, each after three blank rows."""
    real = np.concatenate([[False] * 3 + [True] * length for length in lengths])
    terminal = real & ~np.roll(real, -1)
    frames = np.broadcast_to((np.arange(len(real)) * real)[:, None, None], (len(real), 84, 84))
    columns = {"observation": frames.astype("u1"), "action": (real * action).astype("i4")}
    columns |= {"reward": real.astype("f4"), "terminal": terminal.astype("u1")}
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, column in columns.items():
        save_gz(f"{folder}/$store$_{name}_ckpt.{number}.gz", column)
    save_gz(f"{folder}/add_count_ckpt.{number}.gz", np.array(len(real)))
    return folder


def shard(lengths, last_is_piece=False, rewards=None):
    """An RL Unplugged shard of incompressible frames, and the frames of each episode."""
    rng = np.random.default_rng(0)
    episodes = []
    records = []
    for index, length in enumerate(lengths):
        episodes.append(rng.integers(1, 256, (length, 84, 84), dtype="u1"))
        is_piece = last_is_piece and index == len(lengths) - 1
        pngs = [as_png(frame) for frame in episodes[-1]]
        discounts = [1] * (length - 1) + [is_piece]
        paid = rewards[index] if rewards else [1] * length
        features = {
            "observations": field(1, b"".join(field(1, png) for png in pngs)),
            "actions": field(3, field(1, bytes([2] * length))),
            "clipped_rewards": field(2, field(1, np.array(paid, "<f4").tobytes())),
            "discounts": field(2, field(1, np.array(discounts, "<f4").tobytes())),
        }
        records.append(record(features))
    return gzip.compress(b"".join(records), 1), episodes


def field(number, content):
    """A protobuf field that holds bytes or a message."""
    size = len(content)
    varint = [size >> shift & 127 | 128 for shift in (0, 7, 14)] + [size >> 21]
    return bytes([number << 3 | 2, *varint]) + content


def record(features):
    """A TFRecord that holds a tf.train.Example."""

    def checked(content):
        crc = crc32c.crc32c(content)
        return content + (((crc >> 15 | crc << 17) + 0xA282EAD8) % 2**32).to_bytes(4, "little")

    entries = (field(1, field(1, name.encode()) + field(2, x)) for name, x in features.items())
    example = field(1, b"".join(entries))
    return checked(len(example).to_bytes(8, "little")) + checked(example)


def as_png(frame):
    png = io.BytesIO()
    Image.fromarray(frame).save(png, "PNG")
    return png.getvalue()


def tiny_settings(script):
    """Settings for a run of a moment. Its data is written to the working directory if need be."""
    if script is cql_atari:
        if not Path("Pong").exists():
            write_dopamine()
        small = dict(num_channels=2, num_quantiles=5, eval_max_steps=20, target_network_frequency=3)
        return TINY | small | dict(dataset="Pong")
    if not Path("data.npz").exists():
        save(arrays(obs_dim=3))
    return TINY | dict(env_id="Pendulum-v1", dataset="data.npz", hidden_size=8)


def run(script=cql_continuous, **settings):
    return script.main(script.Args(**tiny_settings(script) | settings))


def as_flags(settings):
    flags = {name.replace("_", "-"): value for name, value in settings.items()}
    return [
        f"--{k}" if v is True else f"--no-{k}" if v is False else f"--{k}={v}"
        for k, v in flags.items()
    ]


def metrics(run_dir="run"):
    return [json.loads(line) for line in Path(run_dir, "metrics.jsonl").read_text().splitlines()]


def checkpoint(run_dir="run"):
    return torch.load(Path(run_dir, "checkpoint.pt"), weights_only=True)


def agent_and_batch(script, device=CPU, **settings):
    if script is cql_atari:
        args = script.Args(**dict(num_channels=2, num_quantiles=5) | settings)
        frames = torch.randint(256, (8, 5, 84, 84), dtype=torch.uint8)
        columns = (
            frames[:, :4],
            torch.randint(3, (8,)),
            torch.randn(8),
            frames[:, 1:],
            torch.arange(8.0) % 2,
        )
        agent = script.CQL(3, args, device)
    else:
        columns = (
            torch.randn(8, 3),
            2 * torch.rand(8, 2) - 1,
            torch.randn(8),
            torch.randn(8, 3),
            torch.arange(8.0) % 2,
        )
        agent = script.CQL(3, 2, script.Args(**dict(hidden_size=16) | settings), device)
    return agent, script.Batch(*(column.to(device) for column in columns))


def gradient(module, loss):
    grads = torch.autograd.grad(
        loss, [p for p in module.parameters() if p.requires_grad], materialize_grads=True
    )
    return torch.cat([grad.flatten() for grad in grads])


def import_file(path):
    spec = importlib.util.spec_from_file_location(Path(path).stem, path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def python_without_the_install(*words, **variables):
    """Run Python where the project cannot be imported. With -S, an editable install is not seen."""
    libraries = os.pathsep.join(path for path in sys.path if path.endswith("-packages"))
    env = os.environ | {"PYTHONPATH": libraries} | variables
    return subprocess.run([sys.executable, "-S", *words], env=env, capture_output=True, text=True)


def lesson_source(name):
    return (ROOT / f"{name}.py").read_text(encoding="utf-8").split("# The algorithm ends here")[0]


def paste(name):
    """The part of a script above its divider, imported from a file of its own."""
    Path(f"pasted_{name}.py").write_text(lesson_source(name), encoding="utf-8")
    return import_file(f"pasted_{name}.py")
