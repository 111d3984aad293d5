"""Time whole training steps, sampling included, beside d3rlpy in alternating rounds.

    python -m venv runs/d3rlpy && runs/d3rlpy/bin/pip install "d3rlpy==2.8.*"
    python benchmarks/speed.py --d3rlpy-python runs/d3rlpy/bin/python

Every contestant is a process of its own, running speed_worker.py, that steps only when told to.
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
    d3rlpy_python: str | None = None  # the Python of an environment with d3rlpy; without it, only ours is timed
    cuda: bool = False
    rounds: int = 7
    seconds: float = 2.0  # for each contestant in each round
    continuous: tuple[str, ...] = ("", "cql-resample", "cql-resample,bf16")  # modes, as flags joined by commas
    atari: tuple[str, ...] = ("", "bf16")


class Worker:
    def __init__(self, python: str, *argv: str) -> None:
        command = [python, str(Path(__file__).with_name("speed_worker.py")), *argv]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.flops = self.answer()  # of one step; sent once the worker has warmed up

    def answer(self) -> float:
        assert self.process.stdout
        if not (line := self.process.stdout.readline()):
            sys.exit(f"Error: {self.process.args!r} stopped; its message is above.")
        return float(line)

    def steps_per_second(self, seconds: float) -> float:
        print(seconds, file=self.process.stdin, flush=True)
        return self.answer()


def matmul_rate(device: str) -> float:
    """The best float32 FLOP/s seen on large square matrices."""
    x, out, best = torch.randn(2048, 2048, device=device), torch.empty(2048, 2048, device=device), 0.0
    for _ in range(10):
        started = time.perf_counter()
        torch.mm(x, x, out=out)[0, 0].item()
        best = max(best, 2 * 2048**3 / (time.perf_counter() - started))
    return best


def main(args: Args) -> None:
    if args.cuda and not torch.cuda.is_available():
        sys.exit("Error: --cuda needs a GPU, and PyTorch sees none.")
    device = "cuda" if args.cuda else "cpu"
    peak = matmul_rate(device)
    print(f"{device}, {torch.get_num_threads()} threads, torch {torch.__version__}: {peak / 1e9:.0f} GFLOP/s at best\n")
    print("| Setting | Steps/s | Against d3rlpy: median (range) | Share of the matmul rate |\n|---|---|---|---|")
    for script, modes in {"continuous": args.continuous, "atari": args.atari}.items():
        workers = {mode or "defaults": Worker(sys.executable, "ours", script, device, mode) for mode in modes}
        if args.d3rlpy_python and modes:
            workers["d3rlpy"] = Worker(args.d3rlpy_python, "d3rlpy", script, device, "")
        rounds = [{name: w.steps_per_second(args.seconds) for name, w in workers.items()} for _ in range(args.rounds)]
        for name, worker in workers.items():
            worker.process.communicate()
            speed = np.median([speeds[name] for speeds in rounds])
            ratios = [speeds[name] / speeds["d3rlpy"] for speeds in rounds if args.d3rlpy_python and name != "d3rlpy"]
            against = f"{np.median(ratios):.2f}x ({min(ratios):.2f} to {max(ratios):.2f})" if ratios else ""
            print(f"| {script}, {name} | {speed:.1f} | {against} | {speed * worker.flops / peak:.0%} |", flush=True)


if __name__ == "__main__":
    main(tyro.cli(Args, description=__doc__))
