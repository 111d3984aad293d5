"""Run a script for every combination of some datasets, variants and seeds, here or on Slurm.

    python benchmarks/sweep.py --grid table1 --slurm
    python benchmarks/sweep.py --datasets hopper-demo --variants CQL= "SAC=--cql-alpha 0"

Repeating a command skips the finished runs, and continues the others from their checkpoints.
"""

import json
import os
import re
import shlex
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import torch
import tyro
from report import Curve, Curves, plot, table, write_csv

ROOT = Path(__file__).resolve().parents[1]


@dataclass
class Sweep:
    grid: str | None = None  # a section of benchmarks/grids.toml, which sets the flags' defaults
    script: str = "continuous"  # continuous, atari, or the path or module name of your own script
    datasets: tuple[str, ...] = ("hopper-demo",)  # write each as an --env-id, or as NAME=FLAGS
    variants: tuple[str, ...] = ("CQL=",)  # write each as NAME=FLAGS
    flags: str = ""  # flags to add to every run; write them as --flags="--gamma 0.9"
    only: str = ""  # run only the DATASET/VARIANT names that match this regular expression
    seeds: tuple[int, ...] = (1, 2, 3)  # run every dataset and variant with each of these seeds
    out: str = "runs/sweep"  # runs go in OUT/DATASET/VARIANT/SEED, beside the table and the plot
    workers: int = 0  # runs at a time; by default, one for each GPU or core, or 64 on Slurm
    slurm: bool = False  # submit a Slurm job array
    partition: str | None = None  # the Slurm partition
    gpus: int = 1  # the number of GPUs for each Slurm job
    mem_gb: int = 16  # the memory for each Slurm job, in gigabytes
    minutes: int = 720  # a Slurm job's time limit, after which it is requeued


@dataclass
class Run:
    """One command line, and the folder in which it trains."""

    script: Path
    flags: list[str]
    folder: Path

    def __call__(self, gpu: str | None = None) -> None:
        """Run the script, which continues from its checkpoint, and mark the run if it finishes."""
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "finished").unlink(missing_ok=True)
        (self.folder / "flags.json").write_text(json.dumps(self.flags))
        variables = {"OMP_NUM_THREADS": "1"} | dict(os.environ)
        if gpu is not None:
            variables["CUDA_VISIBLE_DEVICES"] = gpu
        command = [sys.executable, str(self.script), *self.flags, "--run-dir", str(self.folder)]
        with (self.folder / "output.txt").open("a") as output:
            done = subprocess.run(command, env=variables, stdout=output, stderr=output)
        if done.returncode == 0:
            (self.folder / "finished").touch()
        outcome = "done" if done.returncode == 0 else f"failed, see {output.name}"
        print(f"{self.folder}: {outcome}", flush=True)

    def checkpoint(self) -> Any:
        """Tell submitit to requeue this run if Slurm pre-empts it, or it runs out of time."""
        import submitit

        return submitit.helpers.DelayedSubmission(self)

    def has_other_flags(self) -> bool:
        """Tell whether the folder holds a run that began with other flags than these."""
        began = self.folder / "flags.json"
        if not (began.exists() and (self.folder / "checkpoint.pt").exists()):
            return False
        return json.loads(began.read_text()) != self.flags

    def curve(self) -> Curve | None:
        """Return the evaluations, or None unless this run has finished."""
        if not ((self.folder / "finished").exists() and (self.folder / "flags.json").exists()):
            return None
        lines = (self.folder / "metrics.jsonl").read_text().splitlines()
        return [json.loads(line) for line in lines]


def find_script(name: str) -> Path:
    """Return the file that --script means."""
    if name in ("continuous", "atari"):
        return ROOT / f"cql_{name}.py"
    for path in [Path(name), Path(name.replace(".", "/") + ".py")]:
        if path.expanduser().is_file():
            return path.expanduser().absolute()
    sys.exit(f"Error: there is no script {name}. Give the path of its file.")


def plan(sweep: Sweep) -> dict[tuple[str, str, int], Run]:
    """Make a run for each combination of a dataset, a variant and a seed."""
    if not all(re.match(r"[^-=][^=]*=", variant) for variant in sweep.variants):
        sys.exit('Error: write each variant as NAME=FLAGS, such as CQL= or "SAC=--cql-alpha 0".')
    script = find_script(sweep.script)
    runs = {}
    for seed, dataset, variant in product(sweep.seeds, sweep.datasets, sweep.variants):
        data_name, _, data_flags = dataset.partition("=")
        name, _, flags = variant.partition("=")
        if re.search(sweep.only, f"{data_name}/{name}"):
            words = shlex.split(data_flags) or ["--env-id", data_name]
            words += [*shlex.split(sweep.flags), *shlex.split(flags), "--seed", str(seed)]
            folder = Path(sweep.out, data_name, name, str(seed)).expanduser().absolute()
            runs[data_name, name, seed] = Run(script, words, folder)
    if not runs:
        sys.exit(f"Error: no DATASET/VARIANT matches --only {sweep.only}")
    return runs


def run_on_slurm(sweep: Sweep, runs: list[Run]) -> None:
    """Submit the runs as a job array, and wait until all have ended."""
    if not find_spec("submitit"):
        sys.exit("Error: --slurm needs another package. Run: pip install submitit")
    import submitit

    logs = Path(sweep.out, "logs").expanduser()
    slurm = submitit.AutoExecutor(logs, cluster="slurm", slurm_max_num_timeout=100)
    slurm.update_parameters(
        name="cql",
        timeout_min=sweep.minutes,
        mem_gb=sweep.mem_gb,
        cpus_per_task=1,
        gpus_per_node=sweep.gpus or None,
        slurm_partition=sweep.partition,
        slurm_array_parallelism=sweep.workers or 64,
    )
    for job in slurm.submit_array(runs):
        job.wait()


def run_here(workers: int, runs: list[Run]) -> None:
    """Start each run when a core, or a GPU if there are any, is free."""
    places = local_places(workers)
    free: SimpleQueue[str | None] = SimpleQueue()
    for gpu in places:
        free.put(gpu)

    def start(run: Run) -> None:
        gpu = free.get()
        try:
            run(gpu)
        finally:
            free.put(gpu)

    with ThreadPoolExecutor(len(places)) as pool:
        list(pool.map(start, runs))


def local_places(workers: int) -> list[str | None]:
    """List a GPU, or None, for each of the runs that may go at the same time."""
    # A container or a cluster may allow fewer cores than the host has. macOS cannot say.
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    count = torch.cuda.device_count()
    if count == 0:
        return [None] * (workers or cores)
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = visible.split(",") if visible else [str(number) for number in range(count)]
    return [gpus[place % count] for place in range(workers or min(count, cores))]


def main(sweep: Sweep) -> Curves:
    """Finish the sweep's runs, write its table, plot and CSV file, and return its curves."""
    runs = plan(sweep)
    for run in runs.values():
        if run.has_other_flags():
            remedy = "Use another --out or, to extend that run, delete its flags.json."
            sys.exit(f"Error: {run.folder} began with other flags. {remedy}")
    unfinished = [run for run in runs.values() if run.curve() is None]
    print(f"Starting {len(unfinished)} of {len(runs)} runs.", flush=True)
    if sweep.slurm and unfinished:
        run_on_slurm(sweep, unfinished)
    else:
        run_here(sweep.workers, unfinished)

    curves = {key: run.curve() for key, run in runs.items()}
    stem = Path(sweep.out, sweep.grid or "results").expanduser()
    stem.with_suffix(".md").write_text(table(curves), encoding="utf-8")
    plot(curves, stem.with_suffix(".png"))
    write_csv(curves, stem.with_suffix(".csv"))
    print(f"\n{table(curves)}\nCurves: {stem}.png and {stem}.csv")
    return curves


def from_grid(name: str) -> Sweep:
    """Read the sweep of this name from grids.toml."""
    grids = tomllib.loads((ROOT / "benchmarks/grids.toml").read_text())
    if name not in grids:
        sys.exit(f"Error: there is no --grid {name}. Choose from {', '.join(grids)}.")
    settings: dict[str, Any] = {
        key: tuple(x) if isinstance(x, list) else x for key, x in grids[name].items()
    }
    return Sweep(**{"grid": name, "out": f"runs/{name}", **settings})


def parse_args(argv: list[str]) -> Sweep:
    """Parse the flags once to find the grid, and again with that grid as their defaults."""
    chosen = tyro.cli(Sweep, args=argv, description=__doc__)
    grid = from_grid(chosen.grid) if chosen.grid else Sweep()
    sweep = tyro.cli(Sweep, args=argv, default=grid)
    sweep.flags = f"{grid.flags} {chosen.flags}"
    return sweep


if __name__ == "__main__":
    try:
        results = main(parse_args(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit("Interrupted. Repeat the command to continue. Jobs on Slurm keep running.")
    if None in results.values():
        sys.exit(
            "Error: some runs failed. Each has an output.txt. Fix them, and repeat the command."
        )
