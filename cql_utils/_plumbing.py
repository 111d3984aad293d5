"""Supply the plumbing that both deep scripts need: their settings, their folder and their logs.

`_continuous_plumbing` and `_atari_plumbing` add the simulators and datasets. The last section of
each script has plain versions of the same functions, for when it is copied alone.
"""

import functools
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
import tyro
from torch import Tensor, nn
from tqdm import tqdm

from cql_utils import _code_copies, flags, machine, reports, runs
from cql_utils.errors import require, warn
from cql_utils.files import user_path
from cql_utils.runs import Metrics

Warnings = Callable[[Metrics], Iterable[str]]  # finds the signs of an unhealthy run in its metrics


def add_presets(names: dict[str, Any]) -> None:
    """Make `Args`, among a script's global `names`, take defaults from a saved run or a preset."""
    flags.layered_defaults(lambda given: names["preset"](given))(names["Args"])


def parse_args(cls: type, argv: list[str]) -> Any:
    """Parse the flags. A setting that they leave out comes from the preset or the saved run."""
    args: Any = tyro.cli(cls, args=argv, default=flags.defaults_for(cls, argv))
    flags.mark_as_layered(args)  # so that overriding a preset with flags brings no warning
    return args


@contextmanager
def as_a_program(memory_flags: str) -> Iterator[None]:
    """Set up the process for one run, and turn that run's errors into short messages."""
    with flags.as_a_program(memory_flags):
        yield


def check_settings(args: Any) -> None:
    """Give each setting its declared type, and refuse any value that is out of range."""
    flags.convert_types(args)
    flags.check_values(asdict(args))


def prepare(args: Any, preset: Callable, shorter: str) -> tuple[Path, torch.device]:
    """Choose the folder and the device, and print the settings.

    `shorter` is the advice to give if a long run finds no GPU.
    """
    flags.refuse_changes(args)
    flags.warn_of_missed_presets(args, preset)
    device = machine.choose_device(args.cuda, args.bf16, args.total_timesteps, shorter)
    if args.compile:
        torch.compiler.reset()  # or earlier runs in this process use up torch's recompilations
    run_dir = user_path(args.run_dir or runs.new_folder(args.env_id, args.exp_name, args.seed))
    _refuse_a_plain_run(run_dir)
    print(f"Run: {args.env_id}, seed {args.seed}, {args.total_timesteps:,} steps on {device}")
    flags.print_settings(args)
    print(f"Run folder: {run_dir}")
    return run_dir, device


def _refuse_a_plain_run(run_dir: Path) -> None:
    """Refuse the folder of a run that was made without this package, and so has no checkpoint."""
    if (run_dir / "policy.pt2").exists() and not (run_dir / "checkpoint.pt").exists():
        # Our own runs can look the same after a crash, but they list the installed packages.
        description = run_dir / "run.json"
        require(
            description.exists() and b'"versions"' in description.read_bytes(),
            f"{run_dir} holds a policy but no checkpoint, so that run cannot be continued. Use "
            "another --run-dir.",
        )


def finite_means(measured: dict[str, Tensor], step: int) -> Metrics:
    """Return the mean of each tensor, and stop the run if any is not finite."""
    return reports.finite_means({name: x.float() for name, x in measured.items()}, step)


def print_summary(metrics: Metrics, data_return: float | None, data_score: float | None) -> None:
    """Print the dataset's return and the policy's, and the value that Q predicts."""
    reports.print_summary(metrics, data_return, data_score)


def saved_step(run_dir: str | Path) -> int:
    """Return the number of gradient steps that the run saved in `run_dir` has taken."""
    return int(runs.load_checkpoint(run_dir)["history"][-1]["step"])


class Run(ExitStack):
    """A run's folder, which continues from its checkpoint. Use it in a `with` statement."""

    def __init__(
        self,
        folder: Path,
        agent: Any,
        policy: nn.Module,
        stats: Mapping[str, Any],
        find_warnings: Warnings,
    ) -> None:
        """Restore the agent, and open the logs unless the run has already finished."""
        super().__init__()
        self.folder = folder
        self.agent = agent
        self.policy = policy
        self.stats = stats
        self.find_warnings = find_warnings
        self.warn_once = functools.cache(warn)
        self.history = runs.restore(folder, agent, stats)
        self.step = int(self.history[-1]["step"]) if self.history else 0  # of the last checkpoint
        self.latest: Metrics = {}

        code = _code_copies.files_of(type(agent))
        if self.history and (difference := _code_copies.difference(folder, code)):
            warn(difference)
        if self.step >= agent.args.total_timesteps:
            print(
                f"This run has finished {self.step:,} steps. A larger --total-timesteps extends it."
            )
            return
        _code_copies.keep(folder, code, self.step)
        self.writer = self.enter_context(
            runs.open_log(folder, asdict(agent.args), stats, self.step)
        )

    def show_progress(self, steps: Iterable) -> Iterable:
        """Wrap the training steps in a progress bar, and start timing them."""
        total = self.agent.args.total_timesteps
        self.progress = tqdm(
            self._keep_averaging(steps), initial=self.step, total=total, mininterval=1
        )
        self.started = time.perf_counter()
        return self.progress

    def _keep_averaging(self, steps: Iterable) -> Iterator:
        """Yield the steps, and update the averaged network if its optimiser is not the one in use.

        A subclass may train with another optimiser. The average would then stay untrained.
        """
        averager = vars(self.agent).get("_averager")
        in_use = set()
        if averager:
            hook = averager.optimizer.register_step_post_hook(lambda used, *_: in_use.add(used))
            self.callback(hook.remove)
        for step in steps:
            if averager and not in_use:
                averager.follow()
            yield step

    def log(self, step: int, metrics: Metrics) -> None:
        """Write the metrics and the speed to TensorBoard, and warn if they look unhealthy."""
        speed = (step - self.step) / (time.perf_counter() - self.started)
        self.latest = metrics | {"charts/SPS": speed}
        for message in self.find_warnings(self.latest):
            self.warn_once(message)
        for name, value in self.latest.items():
            self.writer.add_scalar(name, value, step)

    def save(self, step: int, evaluation: Metrics) -> None:
        """Record an evaluation, and save the policy and a checkpoint."""
        self.history.append({"step": step} | self.latest | evaluation)
        runs.save_run(self.folder, self.agent, self.policy, self.stats, self.history)
        for name, value in evaluation.items():
            self.writer.add_scalar(name, value, step)
        self.progress.set_postfix(reports.progress_note(self.history[-1]))
        self.step = step
        self.started = time.perf_counter()
