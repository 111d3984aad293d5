"""Run a grid of datasets, variants and seeds, here or on Slurm. It needs Linux or macOS.

    python benchmarks/sweep.py --grid table1 --slurm
    python benchmarks/sweep.py --datasets hopper-demo --variants CQL= "SAC=--cql-alpha 0"

Repeating a command skips the finished runs and continues the others from their checkpoints. It
warns of any run that was trained by other code than the script holds now.
"""

import importlib
import os
import re
import shlex
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import submitit
import torch
import tyro
from report import Curve, Curves, plot, table, write_csv

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from cql_utils import _code_copies
from cql_utils._setting_types import storable
from cql_utils.errors import UserError, explain, require, warn
from cql_utils.files import user_path, waiting_lock
from cql_utils.flags import MAY_CHANGE, saved_settings
from cql_utils.machine import keep_freed_memory
from cql_utils.runs import load_checkpoint

ROOT = Path(__file__).resolve().parents[1]


@dataclass
class Sweep:
    grid: str | None = None  # a section of benchmarks/grids.toml, which sets the flags' defaults
    script: str = "continuous"  # continuous, atari, or the name or path of a module of your own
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
    emulate_bf16: bool = False  # round as --bf16 does, at float32's speed, on a CPU without it


def load_script(name: str, folder: str = str(ROOT)) -> Any:
    """Import the module `name`, looking in `folder` first."""
    if sys.path[0] != folder:
        sys.path.insert(0, folder)
    return importlib.import_module(name)


def find_script(script: str) -> tuple[str, str]:
    """Return the name of the module that --script means, and the folder in which to look first."""
    if script in ("continuous", "atari"):
        return f"cql_{script}", str(ROOT)
    path = user_path(script).absolute()
    name, folder = (path.stem, path.parent) if path.suffix == ".py" else (script, Path.cwd())
    with explain(f"Could not import --script {script}", "Give a module's name, or its path."):
        module = load_script(name, str(folder))
    is_that_file = path.suffix != ".py" or Path(module.__file__).resolve() == path.resolve()
    require(is_that_file, f"--script {script} is missing, or has the name of an imported module.")
    for needed in ("Args", "parse_args", "main"):
        require(hasattr(module, needed), f"--script {script} must have `{needed}`, as ours do.")
    return name, str(folder)


@dataclass
class Run(submitit.helpers.Checkpointable):
    """One training run. If Slurm pre-empts it, it is requeued and continues from its checkpoint."""

    script: str
    settings: dict[str, Any]
    emulate_bf16: bool
    script_folder: str = str(ROOT)

    def __call__(self) -> None:
        script = load_script(self.script, self.script_folder)
        keep_freed_memory()  # the job has its process to itself
        if self.emulate_bf16:
            load_script("emulate_bf16").install()
        folder = Path(self.settings["run_dir"])
        folder.mkdir(parents=True, exist_ok=True)
        # A job of an earlier sweep may still be at work in the folder.
        with waiting_lock(folder / ".lock"), _code_copies.including(Path(script.__file__)):
            script.main(script.Args(**self.settings))
        require(
            self.curve(),
            f"{folder} cannot be reported: it finished under another --dataset path, "
            "--total-timesteps, --eval-episodes or --eval-max-steps. Give those, or another --out.",
        )

    def curve(self) -> Curve | None:
        """Return the evaluations, or None unless the folder has this run, and it is finished."""
        folder = self.settings["run_dir"]
        try:
            saved = load_checkpoint(folder)
            # These include any setting that is newer than the run, at the value that it then had.
            its_settings = saved_settings(load_script(self.script, self.script_folder).Args, folder)
        except UserError:
            return None  # the job itself reports the damage
        if not saved:
            return None

        # A resumed run may move its data or be scored otherwise, but one cell must not mix those.
        may_differ = MAY_CHANGE - {"dataset", "eval_episodes", "eval_max_steps"}
        for name, value in its_settings.items():
            if name not in may_differ and storable(value) != storable(self.settings.get(name)):
                return None

        last_step = self.settings["total_timesteps"]
        curve = [line for line in saved["history"] if line["step"] <= last_step]
        finished = curve and curve[-1]["step"] == last_step
        return curve if finished else None

    def code_difference(self) -> str:
        """Say how the code that trained this run differs from today's, or else return ""."""
        script = load_script(self.script, self.script_folder)
        return _code_copies.difference(Path(self.settings["run_dir"]), [Path(script.__file__)])


def plan(sweep: Sweep) -> dict[tuple[str, str, int], Run]:
    """Make a run for each combination of a dataset, a variant and a seed."""
    script_name, script_folder = find_script(sweep.script)
    script = load_script(script_name, script_folder)
    runs = {}
    if not all(re.match(r"[^-=][^=]*=", variant) for variant in sweep.variants):
        sys.exit(
            'Error: write each of --variants as NAME=FLAGS, such as CQL= or "SAC=--cql-alpha 0".'
        )
    for seed, dataset, variant in product(sweep.seeds, sweep.datasets, sweep.variants):
        data_name, _, data_flags = dataset.partition("=")
        name, _, flags = variant.partition("=")
        if not re.search(sweep.only, f"{data_name}/{name}"):
            continue
        argv = shlex.split(
            f"{data_flags or f'--env-id {data_name}'} {sweep.flags} {flags} --seed {seed}"
        )
        folder = str(Path(user_path(sweep.out), data_name, name, str(seed)).absolute())
        settings = asdict(script.parse_args(argv)) | {"run_dir": folder}
        runs[data_name, name, seed] = Run(script_name, settings, sweep.emulate_bf16, script_folder)
    if not runs:
        sys.exit(f"Error: no DATASET/VARIANT matches --only {sweep.only}")
    return runs


def execute(sweep: Sweep, runs: list[Run]) -> None:
    """Start the runs, on Slurm or on this machine, and wait until all have ended."""
    logs = user_path(sweep.out) / "logs"
    if sweep.slurm:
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
        for run, job in zip(runs, slurm.submit_array(runs)):
            wait(run, job)
        return

    # submitit would start every job at once, so each waits for a place, which comes with a GPU.
    places = local_places(sweep.workers, any(run.settings.get("cuda", True) for run in runs))
    free: SimpleQueue[str] = SimpleQueue()
    for gpu in places:
        free.put(gpu)

    def run_locally(run: Run) -> None:
        gpu = free.get()
        try:
            local = submitit.LocalExecutor(logs)
            setup = [f"export CUDA_VISIBLE_DEVICES={shlex.quote(gpu)}"]
            local.update_parameters(timeout_min=10**7, setup=setup)
            wait(run, local.submit(run))
        finally:
            free.put(gpu)

    with ThreadPoolExecutor(len(places)) as pool:
        list(pool.map(run_locally, runs))


def local_places(workers: int, cuda: bool) -> list[str]:
    """List a value of CUDA_VISIBLE_DEVICES for each of the runs that may go at the same time."""
    # A container or a cluster may allow fewer cores than the host has. macOS cannot say.
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    count = torch.cuda.device_count() if cuda else 0
    if count == 0:
        return ["0" if visible is None else visible] * (workers or cores)
    gpus = visible.split(",") if visible else [str(number) for number in range(count)]
    return [gpus[place % count] for place in range(workers or min(count, cores))]


def wait(run: Run, job: submitit.Job) -> None:
    """Wait for a job to end, and print whether it failed."""
    error = job.exception()
    cause = [line for line in str(error).splitlines() if "Error" in line][-1:]
    outcome = f"failed, see {job.paths.stderr} {cause}" if error else "done"
    print(f"{run.settings['run_dir']}: {outcome}", flush=True)


def main(sweep: Sweep) -> Curves:
    """Finish the sweep's runs, write its table, plot and CSV file, and return its curves."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    paths = [str(ROOT), str(ROOT / "benchmarks"), *filter(None, [os.environ.get("PYTHONPATH")])]
    os.environ["PYTHONPATH"] = os.pathsep.join(paths)  # so that the jobs find the scripts
    runs = plan(sweep)
    if unfinished := [run for run in runs.values() if run.curve() is None]:
        print(
            f"Starting {len(unfinished)} of {len(runs)} runs. Output: {sweep.out}/logs",
            flush=True,
        )
        for run in unfinished:
            if Path(run.settings["run_dir"], "run.lock").exists():
                print(f"{run.settings['run_dir']}: waits for any earlier job that still has it")
        execute(sweep, unfinished)
    curves = {key: run.curve() for key, run in runs.items()}
    name = sweep.grid or "results"
    # These go below the table, so that nobody takes old results for those of an edited script.
    differences = [run.code_difference() for key, run in runs.items() if curves[key]]
    notes = [note for note in differences if note]
    text = table(curves) + "".join(f"\nWarning: {note}\n" for note in notes)
    (user_path(sweep.out) / f"{name}.md").write_text(text, encoding="utf-8")
    plot(curves, user_path(sweep.out) / f"{name}.png")
    write_csv(curves, user_path(sweep.out) / f"{name}.csv")
    print(f"\n{table(curves)}\nCurves: {sweep.out}/{name}.png and {name}.csv", flush=True)
    for note in notes:
        warn(note)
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
    except UserError as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. Repeat the command to continue. Jobs on Slurm keep running.")
    sys.exit(
        "Error: some runs failed. Fix the causes above, and repeat the command."
        if None in results.values()
        else 0
    )
