"""Turn a dataclass of settings into a command line, with its defaults, checks and errors."""

import functools
import math
import re
import signal
import sys
import textwrap
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields, is_dataclass, make_dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import torch
import tyro

from cql_utils import _setting_types, machine, runs
from cql_utils.errors import UserError, _is_full_disk, cause, require, warn

Settings = TypeVar("Settings")
Values = dict[str, Any]  # the values of settings, by name

MAY_CHANGE = {  # the settings that may change when a run is resumed
    *("total_timesteps", "eval_frequency", "eval_episodes", "eval_max_steps"),
    *("run_dir", "exp_name", "dataset", "cuda", "compile", "torch_deterministic"),
    *("keep_policies", "capture_video", "track", "wandb_project_name", "wandb_entity"),
}
# Presets gained these after a release. They stay off for the settings of a run that predates them.
_NEWER_SETTINGS = {"orthogonal_init", "layer_norm", "q_scale"}
# A fraction here brings only a warning, since saved runs may have one.
_STEP_COUNTS = {"bc_steps", "eval_frequency", "target_network_frequency"}
_RULES: list[tuple[str, str, Callable[[Any], bool]]] = [  # some names, and what each must be
    (
        "total_timesteps eval_frequency eval_episodes batch_size hidden_size critic_layers "
        "num_critics cql_num_actions q_lr policy_lr reward_scale num_quantiles num_channels "
        "target_network_frequency learning_rate q_scale",
        "positive",
        lambda x: 0 < x < math.inf,
    ),
    ("seed bc_steps cql_alpha", "at least 0 and below 2**31", lambda x: 0 <= x < 2**31),
    ("cql_threshold reward_shift cql_gap_min", "finite", lambda x: x is None or math.isfinite(x)),
    ("gamma", "at least 0 and below 1", lambda x: 0 <= x < 1),
    ("tau policy_tau data_fraction", "above 0 and at most 1", lambda x: 0 < x <= 1),
    ("cql_variant", "h, rho or var", lambda x: x in ("h", "rho", "var")),
    ("num_checkpoints", "from 1 to 50", lambda x: 1 <= x <= 50),
    ("eval_max_steps", "from 1 to the emulator's 27,000", lambda x: 1 <= x <= 27_000),
    ("data_run", "from 1 to 5", lambda x: 1 <= x <= 5),
]


@dataclass
class _Origin:
    """How a settings object was made. It is kept apart, since programs rely on vars(args)."""

    values: Values
    is_layered: bool  # whether it took defaults from its preset or from a saved run


_ORIGINS: dict[int, _Origin] = {}  # by the object's id


def flag(name: str) -> str:
    """Return a setting's name on the command line, such as --cql-alpha for cql_alpha."""
    return "--" + name.replace("_", "-")


# --- Defaults ---


def layered_defaults(preset: Callable[[Values], Values]) -> Callable[[Settings], Settings]:
    """Make a dataclass fill in what its caller left out: from a saved run, or else the preset.

    What the caller does give is converted to its declared type, where that is possible.
    """

    def decorate(cls: Any) -> Any:
        plain_init = cls.__init__
        cls._converted = frozenset(cls.__dataclass_fields__)  # a subclass's own are left alone

        @functools.wraps(plain_init)  # so that help() still lists the fields
        def layered_init(self: object, **given: Any) -> None:
            given = {name: _setting_types.converted(cls, name, given[name]) for name in given}
            saved = saved_settings(cls, given.get("run_dir"))
            defaults = saved or preset(given)
            is_record = _is_a_record(cls, given)
            if is_record and not saved:
                defaults = {name: defaults[name] for name in defaults.keys() - _NEWER_SETTINGS}
            plain_init(self, **(defaults | given))
            _note_origin(self, is_layered=bool(saved) or not is_record)

        cls.__init__ = layered_init
        return cls

    return decorate


def _is_a_record(cls: type, given: Values) -> bool:
    """Tell whether `given` sets the whole algorithm of some release, as a run.json does."""
    left_out = _plain_defaults(cls).keys() - given.keys()
    return left_out <= {*_NEWER_SETTINGS, *MAY_CHANGE, "seed", "env_id"}


def _note_origin(settings: object, is_layered: bool) -> None:
    """Remember how `settings` was made, for as long as it exists."""
    _ORIGINS[id(settings)] = _Origin(dict(vars(settings)), is_layered)
    weakref.finalize(settings, _ORIGINS.pop, id(settings), None)


def mark_as_layered(settings: object) -> None:
    """Record that `settings` were parsed over `defaults_for`, and so have missed no preset."""
    _note_origin(settings, is_layered=True)


def saved_settings(cls: type, run_dir: str | Path | None) -> Values:
    """Return the settings of the run saved in `run_dir`, or an empty dict if there is none."""
    saved = runs.load_checkpoint(run_dir).get("args")
    if not saved:
        return {}
    # A setting that is newer than the run gets the dataclass's default, and never a preset's.
    defaults = _plain_defaults(cls)
    require(saved.keys() <= defaults.keys(), f"{run_dir}/checkpoint.pt {runs.FOREIGN}")
    return defaults | {name: _setting_types.restored(cls, name, saved[name]) for name in saved}


def _plain_defaults(cls: type) -> Values:
    """Return the dataclass's own defaults, before any preset is applied."""
    return {field.name: field.default for field in fields(cls)}


def defaults_for(cls: type[Settings], argv: list[str]) -> Settings:
    """Parse `argv` a first time, to find the preset or saved run that supplies the defaults."""
    in_notebook = any(word == "-f" or word.startswith("--f=") for word in argv)  # Jupyter's flag
    require(
        not in_notebook, "in a notebook, call main(Args(...)) in place of cli(). See docs/usage.md."
    )
    words = [word for word in argv if word not in ("-h", "--help")]
    first = vars(tyro.cli(cls, args=words))
    plain = _plain_defaults(cls)
    defaults = cls(**{name: value for name, value in first.items() if value != plain[name]})
    if words != argv:
        show_help(defaults)
    return defaults


def show_help(defaults: Any) -> None:
    """List the flags under the three classes that they inherit from, and exit."""
    bases = filter(is_dataclass, reversed(type(defaults).__bases__))
    groups: dict[str, Any] = dict(zip(["algorithm", "task", "run"], bases))
    inherited = {field.name for group in groups.values() for field in fields(group)}
    if inherited != {field.name for field in fields(defaults)}:  # A user has added a flag.
        tyro.cli(type(defaults), args=["-h"], default=defaults)
    grouped = make_dataclass("Flags", groups.items())
    shown = [
        group(**{field.name: getattr(defaults, field.name) for field in fields(group)})
        for group in groups.values()
    ]
    flat = (tyro.conf.OmitArgPrefixes,)
    tyro.cli(
        grouped, args=["-h"], default=grouped(*shown), description=defaults.__doc__, config=flat
    )


def print_settings(settings: Any) -> None:
    """Print CQL's settings, and any other that is not at its default. run.json has them all."""
    plain = _plain_defaults(type(settings))
    cql = []
    others = []
    for name, value in asdict(settings).items():
        if name.startswith("cql_"):
            cql.append(f"{name.removeprefix('cql_')}={value}")
        elif value != plain[name] and name not in ("env_id", "seed", "total_timesteps"):
            others.append(f"{name}={value}")
    for title, items in {"CQL": cql, "Other settings": others or ["the defaults"]}.items():
        print(textwrap.fill(f"{title}: {', '.join(items)}", 100, subsequent_indent="    "))


# --- Checks ---


def convert_types(settings: Any) -> None:
    """Give each setting its declared type, even one assigned later. Refuse what cannot have it."""
    wanted = {bool: "True or False", int: "a whole number", float: "a number"}
    cls = type(settings)
    for field in fields(settings):
        name = field.name
        kind = _setting_types.declared_type(cls, name)
        if kind is None or name not in getattr(cls, "_converted", ()):
            continue
        given = getattr(settings, name)
        value = _setting_types.converted(cls, name, given)
        if value is not given:
            setattr(settings, name, value)
        if kind is str or isinstance(value, kind) or (value is None and field.default is None):
            continue
        problem = f"{flag(name)} must be {wanted[kind]}, not {value!r}."
        require(name in _STEP_COUNTS and isinstance(value, float), problem)
        warn(problem)


def check_values(values: Values) -> None:
    """Raise a UserError for the first setting whose value is out of range."""
    for names, wanted, is_valid in _RULES:
        check(values, names, wanted, is_valid)
    alpha = values["cql_alpha"]
    check(values, "cql_alpha_min", "between 0 and --cql-alpha", lambda x: 0 <= x <= alpha)
    if values.get("cql_variant") == "var":
        check(values, "cql_num_actions", "at least 2 for CQL(var)", lambda x: x > 1)
        check(values, "cql_resample", "off for CQL(var), which has no softmax", lambda x: not x)


def check(values: Values, names: str, wanted: str, is_valid: Callable[[Any], bool]) -> None:
    """Refuse any of the settings in `names` that is present, and not as `wanted`."""
    for name in names.split():
        if name in values:
            require(is_valid(values[name]), f"{flag(name)} must be {wanted}, not {values[name]}.")


def refuse_changes(settings: Any) -> None:
    """Refuse to continue a saved run with another algorithm or other data."""
    for name, old in saved_settings(type(settings), settings.run_dir).items():
        now, then = _setting_types.storable([getattr(settings, name), old])
        if name not in MAY_CHANGE and now != then:
            remedy = "Keep it, or use another --run-dir."
            raise UserError(f"This run began with {flag(name)} {old}. {remedy}")


def warn_of_missed_presets(settings: Any, preset: Callable[[Values], Values]) -> None:
    """Warn if a setting that chooses other defaults, such as `paper`, came too late to do so."""
    plain = _plain_defaults(type(settings))
    values = asdict(settings)
    origin = _ORIGINS.get(id(settings), _Origin(values, is_layered=False))
    wanted = plain | preset(values)
    for chooser, value in values.items():
        was_assigned = value != origin.values[chooser]
        before = origin.values[chooser] if was_assigned else plain[chooser]
        otherwise = plain | preset(values | {chooser: before})
        chosen = [name for name in wanted if wanted[name] != otherwise[name]]
        missed = [name for name in chosen if values[name] == otherwise[name]]
        # dataclasses.replace skips the presets. Its only trace is a preset that is hardly used.
        in_use = [name for name in chosen if values[name] == wanted[name]]
        is_unused = len(chosen) >= 3 and len(in_use) <= len(chosen) / 4
        if missed and (was_assigned or (is_unused and not origin.is_layered)):
            listed = ", ".join(f"{name}={wanted[name]}" for name in missed)
            warn(
                f"{chooser}={value} would choose {listed}, which this run does not use. If that is "
                f"a mistake, pass {chooser} to Args(...), since presets are applied only there."
            )


@contextmanager
def as_a_program(memory_flags: str) -> Iterator[None]:
    """Set up the process for one run, and turn that run's errors into short messages."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as after Ctrl-C
    machine.keep_freed_memory()
    if "tensorflow" not in sys.modules:
        # This name tells TensorBoard not to load TensorFlow, which is slow and prints warnings.
        sys.modules["tensorboard.compat.notf"] = ModuleType("notf")
    show_thread_error = threading.excepthook

    def show_unless_full_disk(failure: threading.ExceptHookArgs) -> None:
        if not _is_full_disk(failure.exc_value):  # TensorBoard raises that in our thread too
            show_thread_error(failure)

    threading.excepthook = show_unless_full_disk
    try:
        yield
    except (UserError, OSError) as error:
        if _is_full_disk(error):
            sys.exit(
                f"Error: the disk is full ({error}). Any earlier checkpoint is kept.\n"
                "Free some space, then repeat the command with --run-dir and the run's folder."
            )
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. To continue, repeat the command with --run-dir and its folder.")
    except torch._dynamo.exc.ShortenTraceback as error:  # what a failed compilation raises
        needs = "a C++ compiler on a CPU, or a C compiler on a GPU, and Python's header files"
        if type(error).__name__ in ("TritonMissing", "GPUTooOldForTriton"):
            needs = "Triton, and a GPU that it supports"
        sys.exit(f"Error: --compile failed ({cause(error)}).\nIt needs {needs}; or drop the flag.")
    except (MemoryError, RuntimeError) as error:
        # On the CPU, torch raises a plain RuntimeError.
        too_large = re.search("out of memory|DefaultCPUAllocator|bad_alloc", str(error))
        if not isinstance(error, MemoryError) and not too_large:
            raise
        sys.exit(f"Error: out of memory. Lower {memory_flags}.")
    finally:
        threading.excepthook = show_thread_error
