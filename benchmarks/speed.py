"""Time whole training steps, sampling included, beside d3rlpy in alternating rounds.

    python -m venv runs/d3rlpy && runs/d3rlpy/bin/pip install "d3rlpy==2.8.*"
    python benchmarks/speed.py --d3rlpy-python runs/d3rlpy/bin/python

Each library and mode has its own process, which runs speed_worker.py and trains only in its turn.
"""

import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
import tyro


@dataclass
class Args:
    d3rlpy_python: str | None = None  # a Python that has d3rlpy; without it, only ours is timed
    cuda: bool = False  # time on a GPU
    rounds: int = 7  # the number of turns that each library and mode gets
    seconds: float = 2.0  # the length of a turn
    # Each mode is a list of flags joined by commas, and "" is the defaults.
    continuous: tuple[str, ...] = ("", "cql-resample", "cql-resample,bf16")  # the continuous modes
    quick: tuple[str, ...] = ("", "no-cql-resample")  # the continuous modes at --quick's sizes
    atari: tuple[str, ...] = ("", "bf16")  # the Atari modes


class Worker:
    """A process that runs speed_worker.py, and exchanges one number with us on each line."""

    def __init__(self, python: str, *argv: str) -> None:
        command = [python, str(Path(__file__).with_name("speed_worker.py")), *argv]
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self.flops = self.answer()  # the operations in one step, sent after the warm-up

    def answer(self) -> float:
        assert self.process.stdout
        if not (line := self.process.stdout.readline()):
            sys.exit(f"Error: {self.process.args!r} stopped; its message is above.")
        return float(line)

    def steps_per_second(self, seconds: float) -> float:
        print(seconds, file=self.process.stdin, flush=True)
        return self.answer()


def matmul_rate(device: str) -> float:
    """Measure the most float32 operations a second that multiplying large matrices achieves."""
    x = torch.randn(2048, 2048, device=device)
    out = torch.empty(2048, 2048, device=device)
    best = 0.0
    for _ in range(10):
        started = time.perf_counter()
        torch.mm(x, x, out=out)[0, 0].item()
        best = max(best, 2 * 2048**3 / (time.perf_counter() - started))
    return best


def main(args: Args) -> None:
    """Time every mode of every setting, and print the speeds as a Markdown table."""
    if args.cuda and not torch.cuda.is_available():
        sys.exit("Error: --cuda needs a GPU, and PyTorch sees none.")
    device = "cuda" if args.cuda else "cpu"
    peak = matmul_rate(device)
    threads = torch.get_num_threads()
    print(f"{device}, {threads} threads, torch {torch.__version__}: {peak / 1e9:.0f} GFLOP/s\n")
    print("| Setting | Steps/s | Against d3rlpy: median (range) | Share of the matmul rate |")
    print("|---|---|---|---|")
    races = {"continuous": args.continuous, "quick": args.quick, "atari": args.atari}
    for setting, modes in races.items():
        workers = {
            mode or "defaults": Worker(sys.executable, "ours", setting, device, mode)
            for mode in modes
        }
        if args.d3rlpy_python and modes:
            workers["d3rlpy"] = Worker(args.d3rlpy_python, "d3rlpy", setting, device, "")
        speeds: dict[str, list[float]] = {name: [] for name in workers}
        for _ in range(args.rounds):
            for name, worker in workers.items():
                speeds[name].append(worker.steps_per_second(args.seconds))
        for name, worker in workers.items():
            worker.process.communicate()
            against = ""
            if "d3rlpy" in workers and name != "d3rlpy":
                ratios = np.divide(speeds[name], speeds["d3rlpy"])
                against = f"{np.median(ratios):.2f}x ({ratios.min():.2f} to {ratios.max():.2f})"
            speed = np.median(speeds[name])
            share = speed * worker.flops / peak
            print(f"| {setting}, {name} | {speed:.1f} | {against} | {share:.0%} |", flush=True)


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
