"""Fetching a file in a way that survives a bad connection."""

import time
from collections.abc import Iterator
from http import HTTPStatus
from pathlib import Path

import requests

from cql_utils.errors import UserError, cause, require

TIMEOUTS = (6, 15)  # seconds to connect, and to wait for more bytes
PAUSES = (0.5, 1, 2, 4)  # seconds before each retry; new bytes start the list again


class NotHosted(UserError):
    """The host will not give this file, so asking again is of no use."""


def read_chunks(path: Path, url: str | None = None) -> Iterator[bytes]:
    """The bytes of `path` and then, if the caller wants more, the rest of `url`, saved to it."""
    if url:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    # Not in append mode: runs that share a cache then write the same bytes to the same places.
    with path.open("r+b" if url else "rb", buffering=0) as file:
        while chunk := file.read(2**16):
            yield chunk
        if url:
            for chunk in fetch(url, file.tell()):
                file.write(chunk)
                yield chunk


def fetch(url: str, start: int) -> Iterator[bytes]:
    """The bytes of `url` from `start` on. After a passing failure, carry on from the last one."""
    began = time.monotonic()
    answered = False
    pauses = list(PAUSES)
    while True:
        headers = {"Range": f"bytes={start}-", "Accept-Encoding": "identity"}
        asked_from = start
        try:
            with requests.get(url, headers=headers, stream=True, timeout=TIMEOUTS) as response:
                answered = True
                if response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                    return  # we have it all
                response.raise_for_status()
                is_page = "text/html" in response.headers.get("Content-Type", "")
                require(not is_page, f"{url} gave a web page. Does this network need a login?")
                position = 0  # a plain server ignores the range, and starts again
                size = response.headers.get("Content-Length")
                if response.status_code == HTTPStatus.PARTIAL_CONTENT:
                    position = start
                    size = response.headers.get("Content-Range", "").partition("/")[2]
                for chunk in response.iter_content(2**16):
                    position += len(chunk)
                    if position > start:
                        yield chunk[start - position :]
                        start = position
                        pauses = list(PAUSES)
                # Without a size, a cut looks like the end, so ask until nothing new comes.
                if str(position) == size or start == asked_from:
                    return
        except requests.RequestException as error:
            status = 0 if error.response is None else error.response.status_code
            if 400 <= status < 500 and status not in (408, 429):
                raise NotHosted(f"{url} gave HTTP {status}.") from error
            offline = isinstance(error, requests.ConnectionError) and not answered
            bad_address = isinstance(error, ValueError)
            if not pauses or bad_address or (offline and time.monotonic() - began > 3):
                raise UserError(f"Could not download {url} ({cause(error)}).") from error
            time.sleep(pauses.pop(0))
