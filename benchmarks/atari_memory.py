"""Measure the peak memory of cql_atari.py on 50,000 and 500,000 frames. It needs Linux.

    python benchmarks/atari_memory.py

The datasets are synthetic, and are written in the formats of both DQN Replay and RL Unplugged.
"""

import gzip
import io
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from cql_utils.replay_formats import _checksum, _example_class

SCRIPT = Path(__file__).resolve().parents[1] / "cql_atari.py"
FRAME = np.arange(84 * 84).reshape(84, 84).astype("u1")


def write_dopamine(folder: Path) -> list[str]:
    """Write one DQN Replay checkpoint, and return its file names, with {} for its number.

    The header promises a million frames, as a real one does, but only the first 1% are written.
    """
    ends = np.arange(10**6) % 1000 == 999
    columns = {
        "$store$_action": ends.astype("i4"),
        "$store$_reward": ends.astype("f4"),
        "$store$_terminal": ends,
    }
    for name, column in (columns | {"add_count": np.array(999_999)}).items():
        with gzip.open(folder / f"{name}_ckpt.{{}}.gz", "wb") as file:
            np.save(file, column)
    with gzip.open(folder / "$store$_observation_ckpt.{}.gz", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "|u1", "fortran_order": False, "shape": (10**6, 84, 84)}
        )
        file.write(FRAME.tobytes() * 10_000)
    return os.listdir(folder)


def episode_record(pngs: list[bytes], action: int, reward: float, is_whole: bool) -> bytes:
    """Encode an episode with a constant action and reward as one of RL Unplugged's TFRecords."""
    steps = len(pngs)
    example = _example_class()()
    feature = example.features.feature
    feature["observations"].bytes_list.value.extend(pngs)
    feature["actions"].int64_list.value.extend([action] * steps)
    feature["clipped_rewards"].float_list.value.extend([reward] * steps)
    feature["discounts"].float_list.value.extend([1] * (steps - 1) + [0 if is_whole else 1])
    record = example.SerializeToString()
    length = len(record).to_bytes(8, "little")
    return length + _checksum(length) + record + _checksum(record)


def write_unplugged(folder: Path) -> list[str]:
    """Write one RL Unplugged file of 10,000 frames, and return its name, with {} for its number."""
    png = io.BytesIO()
    Image.fromarray(FRAME).save(png, "PNG")
    record = episode_record([png.getvalue()] * 2500, action=0, reward=0, is_whole=True)
    path = folder / "run_1-{:05d}-of-00050"
    path.write_bytes(gzip.compress(4 * record))
    return [path.name]


def peak_bytes(folder: str, checkpoints: int) -> int:
    """Train for a few steps in a new process, and return the most memory that it held."""
    flags = f"--dataset . --num-checkpoints {checkpoints} --no-cuda"
    flags += " --total-timesteps 30 --eval-max-steps 50"
    process = subprocess.Popen(
        [sys.executable, SCRIPT, *flags.split()], cwd=folder, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("Error: the run failed; its message is above.")
    return usage.ru_maxrss * 1024


if __name__ == "__main__":
    print("| Format | Frames | Peak (GB) | 1.15 x frames + 1 GB |\n|---|---|---|---|")
    for kind, write in {"DQN Replay": write_dopamine, "RL Unplugged": write_unplugged}.items():
        with tempfile.TemporaryDirectory() as scratch:
            for template in write(Path(scratch)):
                for number in range(50):
                    Path(scratch, template.format(number)).symlink_to(template)
            for count in [5, 50]:
                peak = peak_bytes(scratch, count)
                allowed = 1.15 * count * 10_000 * FRAME.nbytes + 1e9
                print(
                    f"| {kind} | {count * 10_000:,} | {peak / 1e9:.2f} | {allowed / 1e9:.2f} |",
                    flush=True,
                )
