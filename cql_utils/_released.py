"""Keep old programs working, when they use names that have moved from a script to this package.

Earlier releases defined these names in cql_continuous.py and cql_atari.py. Nothing else in the
package or the scripts depends on this module, so you can skip it.

Reading an old name from a script gives the moved object, or an adapter that has the old signature.
Assigning to an old name also changes the code in this package that now uses it, and both scripts
may share that code. If an assigned function expects `args`, `stats` or `data`, it receives the
calling script's variable of that name. Finally, an agent that an earlier release pickled is given
the attributes that its class has gained since then.

If an edited copy of a script defines one of these names itself, its own definition is left alone.
"""

import functools
import gc
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from types import CodeType, FrameType, ModuleType
from typing import Any, NamedTuple

import torch

# These names moved without any change. They are listed under their new module.
SHARED = {
    "errors": "UserError require cause explain optional warn",
    "files": "atomic user_path",
    "machine": "INSTALLER why_no_gpu free_memory keep_freed_memory psutil shutil",
    "downloads": "TIMEOUTS PAUSES requests",
    "runs": "FORMAT_VERSION run_name claim save_run restore",
    "flags": "Settings MAY_CHANGE flag show_help signal",
}
CONTINUOUS = {
    "d4rl": "Columns KEYS REQUIRED LOCOMOTION ADROIT_TOOLS MAZES QUALITIES MAZE_DATASETS "
    "d4rl_paths D4RL_PATHS task_name HOSTS CHECKSUMS NOT_HOSTED RETRY download download_from",
    "minari_data": "minari_dataset minari_folder explain_minari minari_env read_minari "
    "flatten_observations",
    "envs": "make_env check_env rollout time_limit describe_range make_d4rl_env make_locomotion "
    "restore_physics AntMaze Adroit make_kitchen",
    "transitions": "DatasetStats check_arrays require_columns episode_ends scale_actions",
    "array_files": "Shapes DONES NAMES MANUAL read_file list_arrays npy_shape explain_file "
    "choose_names spelling fits",
    "own_logs": "HINTS flatten_streams split_final_observations drop_unfilled_rows drop_reset_rows "
    "interleaved_streams leaps drop_rows separate_time_limits at_time_limit report_reading "
    "check_successors shorten",
    "datasets": "DEMO_CONTROLLER record_demo",
}
ATARI = {
    "atari_envs": "GAMES game_name make_envs film gym",
    "replay_formats": "Row FRAME_BYTES PADDING REPAIR read_dopamine until_unfilled load_array "
    "read_unplugged read_records",
    "dqn_replay": "Source transition_rows episode_returns check_rows check_reward_timing HOST "
    "DatasetStats NOT_HOSTED RETRY LAYOUTS search_for_checkpoints parse_path record_demo "
    "follow_ball",
}


def _module(name: str) -> ModuleType:
    """Import and return the module `cql_utils.<name>`."""
    return importlib.import_module(f"cql_utils.{name}")


def _replace(module: str, name: str, value: Any) -> None:
    """Set `name` to `value` in `module`, and in each module of the package that imported it."""
    current = getattr(_module(module), name)
    for other_name, other in list(sys.modules.items()):
        if other_name.startswith("cql_utils.") and vars(other).get(name) is current:
            setattr(other, name, value)


def _callers() -> Iterator[FrameType]:
    """Iterate over the frames of the call stack, from the innermost outwards."""
    return (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))


def _import_script(name: str, file: str) -> ModuleType:
    """Import a script during unpickling, by its name if possible and otherwise from its file."""
    if name in sys.modules or importlib.util.find_spec(name):
        return importlib.import_module(name)
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec and spec.loader
    sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]


def _complete_old_pickles(cls: Any, **newer: Callable[[Any], Any]) -> None:
    """Make instances of `cls` gain any missing attributes when they are unpickled.

    `newer` maps the name of each attribute to a function that computes it from the instance.
    """

    def set_state(network: torch.nn.Module, state: dict[str, Any]) -> None:
        """Restore the pickled state, then compute each attribute that it lacks."""
        super(cls, network).__setstate__(state)
        for name, compute in newer.items():
            if not hasattr(network, name):
                with suppress(AttributeError):  # A program may have replaced the network's parts.
                    setattr(network, name, compute(network))

    if cls is not None and "__setstate__" not in vars(cls):
        cls.__setstate__ = set_state


def _averager(names: dict[str, Any], agent: Any, average: Any, network: Any) -> Any:
    """Make a pickled agent's `average` follow its `network`, if the script has a way to do so."""
    if "_Averager" not in names:  # A copy of an earlier release updates the average in `train`.
        return None
    return names["_Averager"](average, network, agent.optimizer, agent.args.policy_tau)


class _Script:
    """A script's global variables, and the action to take when each old name is assigned to."""

    def __init__(self, names: dict[str, Any], moved: dict[str, str], modules: str) -> None:
        """Add the `moved` names and the `modules` to the script's globals, which are `names`."""
        self.names = names
        self.adapters: set[CodeType] = set()
        self.on_assignment: dict[str, Callable[[Any], None]] = {}
        self.edited: set[str] = set()  # the old names that the script defines in its own way
        for module, its_names in moved.items():
            for name in its_names.split():
                value = getattr(_module(module), name)
                if names.setdefault(name, value) is not value:
                    self.edited.add(name)
                self.on_assignment[name] = functools.partial(_replace, module, name)
        for module in modules.split():
            names.setdefault(module, _module(module))
        on_assignment = self.on_assignment
        edited = self.edited

        class Forwarding(ModuleType):
            """A module type that passes assignments to old names on to this package."""

            def __setattr__(self, name: str, value: Any) -> None:
                """Set the attribute on the script, and also in the package if it has moved."""
                if name in on_assignment and name not in edited:
                    on_assignment[name](value)
                super().__setattr__(name, value)

            def __reduce__(self) -> tuple:  # cloudpickle handles only plain modules by itself.
                """Pickle the script as an instruction to import it."""
                return _import_script, (self.__name__, vars(self).get("__file__"))

        # `from script import *` must not overwrite a program's own `d4rl` or `envs`.
        self.exported: list[str] = []
        names.setdefault("__all__", self.exported)
        for name, value in names.items():
            is_our_module = isinstance(value, ModuleType) and value.__package__ == __package__
            if not name.startswith("_") and not is_our_module:
                self.exported.append(name)

        for module_object in self._modules():
            module_object.__class__ = Forwarding

    def _modules(self) -> list[ModuleType]:
        """Find the script's module object, even if it was loaded without entering sys.modules."""
        registered = sys.modules.get(self.names["__name__"])
        if registered is not None and vars(registered) is self.names:
            return [registered]
        return [owner for owner in gc.get_referrers(self.names) if isinstance(owner, ModuleType)]

    def add(self, name: str, value: Any) -> None:
        """Add `value` to the script's globals and to its `__all__`, under `name`."""
        added = self.names.setdefault("_added_names", {})  # A reloaded script still has these.
        if name in self.names and self.names[name] is not added.get(name):
            self.edited.add(name)
            return
        added[name] = value
        if inspect.isfunction(value):  # pickle finds a function by its module and name.
            value.__module__ = self.names["__name__"]
            value.__qualname__ = name
        self.names[name] = value
        self.exported.append(name)

    def _owns(self, frame: FrameType) -> bool:
        """Return whether a stack frame belongs to the script or to one of its adapters."""
        return frame.f_globals is self.names or frame.f_code in self.adapters

    def local(self, name: str) -> Any:
        """Return the local variable `name` of the nearest caller in the script that has one."""
        for frame in _callers():
            if self._owns(frame) and name in frame.f_locals:
                return frame.f_locals[name]
        raise LookupError(name)

    def adapt(self, successor: str, call_old: Callable[..., Any]) -> Callable[[Callable], None]:
        """Return a decorator that adds an old function to the script, as an adapter to a new one.

        `successor` names the new function as "module.name". The decorated function receives the new
        function, followed by the old arguments. `call_old` adapts in the other direction, for a
        program that replaces the old function: it receives that replacement, followed by the new
        function's arguments.
        """
        module, new_name = successor.split(".")
        new = getattr(_module(module), new_name)

        def decorate(call_new: Callable) -> None:
            """Add the adapter `call_new` to the script, and forward assignments to its name."""

            @functools.wraps(call_new)
            def released(*given: Any, **named: Any) -> Any:
                """Call the new function with arguments that follow the old signature."""
                return call_new(new, *given, **named)

            def assign(value: Any) -> None:
                """Make the package call `value`, a program's replacement for the old function."""
                previous = getattr(_module(module), new_name)

                def stand_in(*given: Any) -> Any:
                    """Use the replacement for this script's calls, but not for any others."""
                    is_our_call = any(map(self._owns, _callers()))
                    return call_old(value, *given) if is_our_call else previous(*given)

                _replace(module, new_name, new if value is released else stand_in)

            vars(released)["__signature__"] = inspect.signature(functools.partial(call_new, new))
            self.adapters.add(call_new.__code__)
            self.add(released.__name__, released)
            self.on_assignment[released.__name__] = assign

        return decorate


def _keep_shared_names(script: _Script) -> None:
    """Add adapters for the old functions that both scripts had."""
    names = script.names
    local = script.local
    flags = _module("flags")

    def with_layered_defaults(cls: type) -> type:
        """Make a dataclass take its defaults from a saved run or from the script's preset."""
        return flags.layered_defaults(lambda given: names["preset"](given))(cls)

    script.add("with_layered_defaults", with_layered_defaults)

    @script.adapt(
        "runs.open_log", lambda old, run_dir, _, *rest: old(local("args"), run_dir, *rest)
    )
    def open_log(new: Callable, args: Any, run_dir: Path, stats: Any, saved_step: int) -> Any:
        """Write run.json, and open the run's TensorBoard log."""
        return new(run_dir, asdict(args), stats, saved_step)

    @script.adapt("runs.start_wandb", lambda old, run_dir, _: old(local("args"), run_dir))
    def start_wandb(new: Callable, args: Any, run_dir: Path) -> Any:
        """Start or continue the Weights & Biases run of `run_dir`."""
        return new(run_dir, asdict(args))

    @script.adapt("runs.load_checkpoint", lambda old, run_dir: old(run_dir))
    def load_checkpoint(new: Callable, run_dir: str | Path | None) -> dict[str, Any]:
        """Load the checkpoint in `run_dir`, refusing one with settings that this script lacks."""
        saved = new(run_dir)
        is_ours = saved.get("args", {}).keys() <= names["Args"].__dataclass_fields__.keys()
        names["require"](is_ours, f"{run_dir}/checkpoint.pt {_module('runs').FOREIGN}")
        return saved

    @script.adapt("flags.print_settings", lambda old, args: old(args))
    def print_settings(new: Callable, args: Any) -> None:
        """Print CQL's settings, and any others that differ from their defaults."""
        new(args)

    @script.adapt("flags.check_values", lambda old, _: old(local("args")))
    def check_args(new: Callable, args: Any) -> None:
        """Raise a UserError if any setting in `args` is invalid."""
        new(asdict(args))

    def call_old_check(old: Callable, values: dict[str, Any], names: str, *rule: Any) -> None:
        """Call a program's replacement for `check`, on those settings that the script has."""
        old(local("args"), " ".join(name for name in names.split() if name in values), *rule)

    @script.adapt("flags.check", call_old_check)
    def check(new: Callable, args: Any, names: str, wanted: str, is_valid: Callable) -> None:
        """Raise a UserError if any of the settings in `names` fails `is_valid`."""
        new({name: getattr(args, name) for name in names.split()}, names, wanted, is_valid)

    @script.adapt("machine.choose_device", lambda old, *_: old(local("args")))
    def choose_device(new: Callable, args: Any) -> torch.device:
        """Return the GPU if `args` asks for one and it is available, and otherwise the CPU."""
        return new(args.cuda, args.bf16, args.total_timesteps, names["SHORTER"])

    @script.adapt("downloads.read_chunks", lambda old, path, url=None, *_: old(path, url))
    def read_chunks(new: Callable, path: Path, url: str | None = None) -> Iterator[bytes]:
        """Yield the bytes of `path`, then download and yield the rest of `url` if it is given."""
        return new(path, url)

    @script.adapt("downloads.fetch", lambda old, url, start, *_: old(url, start))
    def fetch(new: Callable, url: str, start: int) -> Iterator[bytes]:
        """Yield the bytes of `url` from position `start`, retrying after temporary failures."""
        return new(url, start)

    @script.adapt("reports.print_summary", lambda old, metrics, *_: old(metrics, local("stats")))
    def print_summary(new: Callable, metrics: Any, stats: Any) -> None:
        """Print the dataset's return, the policy's return and the value that Q predicts."""
        data_return = stats.get("scored_return", stats["mean_return"])
        scores = names["normalized"](data_return, stats) if "references" in stats else {}
        new(metrics, data_return, scores.get("eval/normalized_score"))


class Task(NamedTuple):
    """An entry of TASKS in its old form, which included the script's preset."""

    gym_id: str
    horizon: int
    references: tuple[float, float]
    preset: dict[str, Any]


def _keep_averaging_by_hook(script: _Script) -> None:
    """Serve a copy of the release in which `train` updated the averaged actor.

    If a program replaces that copy's `train` or `averaged_actor`, `main` must call the latter.
    """
    names = script.names
    add_average = names.get("_add_averaged_actor")
    if add_average is None:
        return
    ours = {name: names.get(name) for name in ("train", "averaged_actor")}

    def add_by_hook(agent: Any) -> Any:
        names["_add_averaged_actor"] = add_average  # which `averaged_actor` itself calls
        try:
            vars(agent)["averages_by_itself"] = True
            return names["averaged_actor"](agent, agent.args.policy_tau)
        finally:
            names["_add_averaged_actor"] = add_by_hook

    def assign(name: str, value: Any) -> None:
        now = names | {name: value}
        is_replaced = any(now.get(each) is not ours[each] for each in ours)
        names["_add_averaged_actor"] = add_by_hook if is_replaced else add_average

    for name in ours:
        script.on_assignment[name] = functools.partial(assign, name)


def keep_continuous_names(names: dict[str, Any]) -> None:
    """Add the names of earlier releases to `names`, the globals of cql_continuous.py."""
    script = _Script(
        names, SHARED | CONTINUOUS, "d4rl datasets envs flags machine mismatches reports runs"
    )
    _keep_shared_names(script)
    local = script.local
    d4rl = _module("d4rl")

    class Tasks(dict):
        """The old TASKS table, which passes new entries on to `d4rl.TASKS` and to PRESETS."""

        # A dict's own methods would bypass __setitem__.
        update: Any = MutableMapping.update
        setdefault: Any = MutableMapping.setdefault

        def __ior__(self, other: Any) -> "Tasks":  # type: ignore[misc]
            """Implement `|=` through `update`, so that the new entries are passed on."""
            self.update(other)
            return self

        def __reduce__(self) -> tuple:  # Changing a copy must not affect the package.
            """Copy or pickle the table as a plain dict."""
            return dict, (dict(self),)

        def __setitem__(self, name: str, task: Task) -> None:
            """Store the task here, in `d4rl.TASKS` and in the script's PRESETS."""
            super().__setitem__(name, task)
            d4rl.TASKS[name] = d4rl.Task(*task[:3])
            names.get("PRESETS", {})[name] = task.preset

    script.add("Task", Task)
    tasks = Tasks()
    for name, row in d4rl.TASKS.items():
        tasks[name] = Task._make([*row, names.get("PRESETS", {}).get(name, {})])
    script.add("TASKS", tasks)
    script.on_assignment["TASKS"] = Tasks().update
    rows = [f"    {env_id} {checksum}\n" for env_id, checksum in d4rl.CHECKSUMS.items()]
    script.add("CHECKSUM_TABLE", "\n" + "".join(rows))

    linear = names.get("linear")  # An edited copy of the script may lack any of these names.
    bf16_linear = names.get("bf16_linear")
    if "Critics" in names:  # Old pickles lack this, and so does a subclass that skips __init__.
        names["Critics"].q_scale = 1.0
    _complete_old_pickles(
        names.get("Critics"),
        activation=lambda _: torch.relu_,
        inner_layer=lambda critics: bf16_linear if critics.dtype == torch.bfloat16 else linear,
    )
    _complete_old_pickles(
        names.get("CQL"),
        obs_dim=lambda agent: agent.actor.trunk[0].in_features,
        act_dim=lambda agent: agent.actor.head.out_features // 2,
        _averager=lambda agent: _averager(names, agent, agent.averaged_actor, agent.actor),
    )

    _keep_averaging_by_hook(script)

    def as_batch(loaded: tuple) -> tuple:
        """Convert a pair of arrays and statistics to the old pair of a Batch and statistics."""
        arrays, stats = loaded
        return names["Batch"](*map(torch.from_numpy, arrays)), stats

    def as_arrays(loaded: tuple) -> tuple:
        """Convert the old pair of a Batch and statistics to a pair of arrays and statistics."""
        batch, stats = loaded
        return _module("transitions").Transitions(*(column.numpy() for column in batch)), stats

    @script.adapt("transitions.make_transitions", lambda old, *given: as_arrays(old(*given)))
    def make_transitions(new: Callable, raw: Any, env: Any, env_id: str) -> tuple:
        """Convert arrays in D4RL's layout to a Batch, and return it with its statistics."""
        return as_batch(new(raw, env, env_id))

    @script.adapt("own_logs.load_unmended", lambda old, *given: as_arrays(old(*given)))
    def load_unmended(new: Callable, path: Path, env: Any, env_id: str) -> tuple:
        """Load a file without repairs, and return a Batch and its statistics."""
        return as_batch(new(path, env, env_id))

    @script.adapt(
        "own_logs.load_own_file", lambda old, _, env, *__: as_arrays(old(local("args"), env))
    )
    def load_own_file(new: Callable, args: Any, env: Any) -> tuple:
        """Load and repair the file `args.dataset`, and return a Batch and its statistics."""
        began_with = names["load_checkpoint"](args.run_dir).get("dataset", {}).get("checksum")
        return as_batch(new(Path(args.dataset).expanduser(), env, args.env_id, began_with))

    @script.adapt("envs.make_eval_env", lambda old, *given: old(local("args"), given[2]))
    def make_eval_env(new: Callable, args: Any, run_dir: Path) -> Any:
        """Create the evaluation environment, or return None if there is no simulator."""
        return new(args.env_id, args.capture_video, run_dir, args.eval_episodes)

    @script.adapt("reports.health_warnings", lambda old, *given: old(*given[:2], local("args")))
    def health_warnings(new: Callable, metrics: Any, rewards: Any, args: Any) -> Iterator[str]:
        """Yield a warning for each sign that Q or alpha is diverging."""
        return new(metrics, rewards, args.gamma, args.cql_threshold, names["CQL"].ALPHA_MAX)

    @script.adapt("reports.print_advice", lambda old, *given: old(local("args"), given[2]))
    def print_advice(new: Callable, args: Any, rewards: Any) -> None:
        """Print a note if the preset is unproven, or if alpha does not suit the rewards."""
        is_proven = d4rl.has_public_results(args.env_id)
        new(args.env_id, is_proven, rewards, args.cql_alpha, args.reward_scale)


def keep_atari_names(names: dict[str, Any]) -> None:
    """Add the names of earlier releases to `names`, the globals of cql_atari.py."""
    script = _Script(names, SHARED | ATARI, "atari_envs dqn_replay flags machine reports runs")
    _keep_shared_names(script)
    local = script.local

    _complete_old_pickles(
        names.get("CQL"),
        example_obs=lambda _: None,
        num_actions=lambda agent: agent.network.num_actions,
        _averager=lambda agent: _averager(names, agent, agent.averaged_network, agent.network),
    )

    @script.adapt("dqn_replay.open_sources", lambda old, *_: old(local("args")))
    def open_sources(new: Callable, args: Any) -> Iterator:
        """Yield a Source for each replay checkpoint that `args` asks for."""
        amount = (args.data_fraction, args.num_checkpoints)
        return new(args.env_id, args.dataset, *amount, args.data_run)

    @script.adapt("dqn_replay.find_replay_files", lambda old, *_: old(local("args")))
    def find_replay_files(new: Callable, args: Any) -> dict[int, Path]:
        """Find the replay checkpoints in the folder `args.dataset`, and return them by number."""
        game = names["game_name"](args.env_id)
        return new(str(args.dataset), game, args.data_run, args.num_checkpoints)

    @script.adapt(
        "reports.clipped_health_warnings",
        lambda old, metrics, _: old(metrics, local("data").rewards, local("args")),
    )
    def health_warnings(new: Callable, metrics: Any, rewards: Any, args: Any) -> Iterator[str]:
        """Yield a warning if Q is outside the range that clipped rewards allow."""
        return new(metrics, args.gamma)
