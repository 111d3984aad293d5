"""Report the problems that a user can fix as short errors."""

import re
from collections.abc import Iterator
from contextlib import contextmanager


class UserError(Exception):
    """An error that the user can fix. The scripts print its message without a traceback."""


def require(condition: object, message: str) -> None:
    """Raise a UserError with `message` unless `condition` is true."""
    if not condition:
        raise UserError(message)


@contextmanager
def explain(problem: str, remedy: str) -> Iterator[None]:
    """Turn a library's error in the `with` block into a UserError, with its cause and a remedy."""
    try:
        yield
    except (UserError, MemoryError):
        raise
    except Exception as error:
        first_sentence = re.split(r"\. |\n", str(error))[0] or repr(error)
        raise UserError(f"{problem} ({first_sentence}).\n{remedy}") from error
