"""Convert each setting to the plain Python type that its dataclass declares.

Training works with NumPy numbers as settings, but a checkpoint that holds one cannot be loaded with
`torch.load(weights_only=True)`.
"""

import os
from enum import Enum
from pathlib import Path
from typing import Any, Literal, get_origin

import numpy as np

_KINDS: dict[Any, type] = {
    bool: bool,
    int: int,
    float: float,
    float | None: float,
    str: str,
    str | None: str,
}


def declared_type(cls: Any, name: str) -> type | None:
    """Return the type of the dataclass field `name` if it is bool, int, float or str.

    `float | None` counts as float, and `str | None` and a Literal count as str. The result is None
    for any other type, and for a name that is not a field.
    """
    if name not in cls.__dataclass_fields__:
        return None
    annotation = cls.__dataclass_fields__[name].type
    return str if get_origin(annotation) is Literal else _KINDS.get(annotation)


def converted(cls: Any, name: str, value: Any) -> Any:
    """Convert `value` to the type of the field `name`, or return it unchanged if that fails."""
    kind = declared_type(cls, name)
    if kind is bool and value is None:
        return False
    if kind is None or value is None:
        return value
    if isinstance(value, Enum):
        value = value.value
    if kind is str:
        is_text = isinstance(value, str | os.PathLike | np.generic | np.ndarray)
        return str(value) if is_text else value
    # Converting through a float would round a large integer.
    if kind is int and isinstance(value, int | np.integer):
        return int(value)
    try:
        number = float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        return value
    if kind is int and not number.is_integer():
        return number
    return kind(number)


def storable(value: Any) -> Any:
    """Replace each path in `value` with its text, since JSON and a checkpoint cannot hold one."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, dict):
        return {key: storable(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(storable, value))
    return value


def restored(cls: Any, name: str, value: Any) -> Any:
    """Undo `storable` for the saved `value` of the field `name`, if that is declared as a Path."""
    is_path = cls.__dataclass_fields__[name].type in (Path, Path | None, "Path", "Path | None")
    return Path(value) if is_path and value is not None else value
