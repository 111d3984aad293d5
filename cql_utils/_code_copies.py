"""Keep a copy of the code that trains a run in its folder, and notice when that code has changed.

A copy is called NAME.from-step-N.py, where N is the step from which that version trained the run.
"""

import ast
import inspect
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torch import nn

from cql_utils.files import atomic, user_path

_COPIES = "*.from-step-*.py"
_other_files: list[Path] = []


@contextmanager
def including(file: Path) -> Iterator[None]:
    """Count `file` as part of the code of any run in the `with` block.

    A sweep adds the user's module, since that may change the algorithm without a subclass.
    """
    _other_files.append(file)
    try:
        yield
    finally:
        _other_files.remove(file)


def files_of(agent_class: type) -> list[Path]:
    """List the files that define an agent's class and the classes that it inherits CQL from."""
    files = list(_other_files)
    for cls in agent_class.__mro__:
        if cls not in nn.Module.__mro__:
            with suppress(TypeError, OSError):  # A class in a notebook has no file.
                files.append(Path(inspect.getfile(cls)))
    return [file for file in dict.fromkeys(files) if file.suffix == ".py" and file.is_file()]


def keep(run_dir: Path, files: list[Path], step: int) -> None:
    """Copy each of `files` into the folder of a run that is at `step`, unless it is there."""
    run_dir = user_path(run_dir)
    # These copies are from an attempt that stopped before it saved anything.
    for copy in run_dir.glob(f"*.from-step-{step}.py"):
        copy.unlink()
    kept = set(map(_meaning, run_dir.glob(_COPIES)))
    for file in files:
        if _meaning(file) not in kept:
            with atomic(run_dir / f"{file.stem}.from-step-{step}.py") as scratch:
                shutil.copyfile(file, scratch)


def difference(run_dir: Path, files: list[Path]) -> str:
    """Say how the code that trained a run differs from `files`, or return "" if it does not."""
    if not files:
        return ""
    copies = sorted(user_path(run_dir).glob(_COPIES))
    remedy = "To train it all with today's code, use a new folder."
    if not copies:
        return f"{run_dir} has no copy of its script, so other code may have made it. {remedy}"

    kept = set(map(_meaning, copies))
    changed = [file.name for file in files if _meaning(file) not in kept]
    in_use = set(map(_meaning, files))
    for copy in copies:
        name = copy.name.rpartition(".from-step-")[0]
        if not changed and _meaning(copy) not in in_use | _imported_as(name):
            changed.append(f"{name}.py")
    if not changed:
        return ""
    return (
        f"{run_dir} was trained by other code: today's {', '.join(changed)} differs from the copy "
        f"of the script in that folder. {remedy}"
    )


def _imported_as(name: str) -> set[str]:
    """Return the meaning of each imported module whose file is called `name`.py."""
    modules = [module for key, module in list(sys.modules.items()) if key.split(".")[-1] == name]
    files = [Path(vars(module).get("__file__") or "") for module in modules if module]
    return {_meaning(file) for file in files if file.is_file()}


def _meaning(file: Path) -> str:
    """Return a file's code without its comments and layout, which cannot change a result."""
    source = file.read_bytes()
    try:
        return ast.dump(ast.parse(source))
    except (SyntaxError, ValueError):  # The user is in the middle of an edit.
        return repr(source)
