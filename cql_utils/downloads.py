"""Download files over an unreliable connection, retrying and resuming after failures."""

import email.utils
import time
from collections.abc import Callable, Iterator
from http import HTTPStatus
from pathlib import Path
from typing import BinaryIO

import requests

from cql_utils.errors import UserError, _is_full_disk, cause, require, warn

TIMEOUTS = (6, 15)  # We wait this many seconds for a connection, and for more bytes.
PAUSES = (0.5, 1, 2, 4)  # Retries wait this many seconds. Any progress restarts the list.
LONGEST_WAIT = 300  # We give up on a host that asks us to wait more seconds than this.


class NotHosted(UserError):
    """Raised when the host refuses a file or does not have it, so that retrying would not help."""


class Changed(UserError):
    """Raised when the bytes downloaded so far may belong to another version of the file."""


def read_chunks(
    path: Path,
    url: str | None = None,
    version_file: Path | None = None,
    on_size: Callable[[int], None] | None = None,
) -> Iterator[bytes]:
    """Yield the bytes of `path` in chunks, then download and yield the rest of `url`.

    Downloaded bytes are added to `path`. Nothing is downloaded unless `url` is given and the caller
    reads past the end of `path`. `version_file` and `on_size` are passed to `fetch`.
    """
    with _open_to_extend(path) if url else path.open("rb") as file:
        while chunk := file.read(2**16):
            yield chunk
        if url:
            remedy = "Ask for less data, or use a copy of the cache that you can write to."
            require(file.writable(), f"{path} is incomplete and read-only. {remedy}")
            for chunk in fetch(url, file.tell(), version_file, on_size):
                file.write(chunk)
                file.flush()
                yield chunk


def _open_to_extend(path: Path) -> BinaryIO:
    """Open a cached file for reading and writing, creating it if necessary.

    A file that cannot be written is opened for reading, because it may already hold enough data.
    """
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        # Append mode would duplicate bytes when runs share a cache. In this mode, they write the
        # same bytes to the same positions.
        return path.open("r+b")
    except OSError as error:
        if path.exists():
            return path.open("rb")
        if _is_full_disk(error):
            raise
        raise UserError(
            f"Could not create {path} in the cache ({error.strerror}). Use a cache folder that "
            "you can write to."
        ) from error


def fetch(
    url: str,
    start: int,
    version_file: Path | None = None,
    on_size: Callable[[int], None] | None = None,
) -> Iterator[bytes]:
    """Yield the bytes of `url` from position `start`, resuming after temporary failures.

    If `version_file` is given, the host's version tag for the file is stored there, and a download
    resumes only if the tag is unchanged. `on_size` is called with the size of the whole file, if
    the host reports it.
    """
    began = time.monotonic()
    answered = False
    pauses = list(PAUSES)
    while True:
        asked_from = start
        try:
            with _request(url, start, version_file) as response:
                answered = True
                if response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                    return  # We already have the whole file.
                position = 0  # A simple server ignores the range and sends the whole file.
                size = response.headers.get("Content-Length")
                if response.status_code == HTTPStatus.PARTIAL_CONTENT:
                    position = start
                    size = response.headers.get("Content-Range", "").partition("/")[2]
                if on_size and size and size.isdecimal():
                    on_size(int(size))
                # A read waits until its chunk is full, so small chunks let the caller notice a slow
                # host.
                for chunk in response.iter_content(2**12):
                    position += len(chunk)
                    if position > start:
                        yield chunk[start - position :]
                        start = position
                        pauses = list(PAUSES)
                is_other_reply = position < start and str(position) == size
                require(
                    not is_other_reply,
                    f"{url} sent only {size} bytes, which is fewer than we already have.",
                )
                # If the size is unknown, a dropped connection looks like the end of the file, so we
                # ask again until nothing new arrives.
                may_ask_again = version_file is None or _version(response)
                if str(position) == size or start == asked_from or not may_ask_again:
                    return
        except requests.RequestException as error:
            status = 0 if error.response is None else error.response.status_code
            if 400 <= status < 500 and status not in (408, 429):
                raise NotHosted(f"{url} returned HTTP {status}.") from error
            offline = isinstance(error, requests.ConnectionError) and not answered
            bad_address = isinstance(error, ValueError)
            if not pauses or bad_address or (offline and time.monotonic() - began > 3):
                raise UserError(f"Could not download {url} ({cause(error)}).") from error
            _wait(url, pauses.pop(0), error.response)


def _request(url: str, start: int, version_file: Path | None) -> requests.Response:
    """Request the bytes of `url` from `start`, rejecting a web page or a changed file."""
    headers = {"Range": f"bytes={start}-", "Accept-Encoding": "identity"}
    # Each host has its own version tags, so the file holds a tag and the address that gave it.
    saved = version_file.read_text() if version_file and version_file.exists() else ""
    version, _, its_url = saved.partition("\n")
    is_other_host = its_url not in ("", url)
    if version_file and start and not is_other_host:
        headers["If-Range"] = version
        if not version:
            raise Changed("the host cannot confirm that the file is unchanged")
    response = requests.get(url, headers=headers, stream=True, timeout=TIMEOUTS)
    if response.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
        return response
    response.raise_for_status()
    is_page = "text/html" in response.headers.get("Content-Type", "")
    require(
        not is_page,
        f"{url} returned a web page instead of the file. Check whether your network needs a login.",
    )
    if version_file and not start:
        version_file.write_text(f"{_version(response)}\n{url}")
    elif version_file and is_other_host:
        raise Changed("it has no checksum, so parts from two hosts cannot be joined")
    elif version_file and _version(response) != version:
        raise Changed("the file has changed on the host")
    return response


def _version(response: requests.Response) -> str:
    """Return the response's ETag or Last-Modified date, for use in an If-Range header.

    The result is "" if there is neither, or if the ETag is weak, which If-Range does not allow.
    """
    etag = response.headers.get("ETag", "")
    return "" if etag.startswith("W/") else etag or response.headers.get("Last-Modified", "")


def _wait(url: str, pause: float, response: requests.Response | None) -> None:
    """Sleep for `pause` seconds before a retry, or longer if the host's Retry-After asks for it."""
    retry_after = "" if response is None else response.headers.get("Retry-After", "").strip()
    asked = 0.0
    if retry_after.isdecimal():
        asked = float(retry_after)
    elif date := email.utils.parsedate_tz(retry_after):
        asked = email.utils.mktime_tz(date) - time.time()
    if asked > pause:
        busy = f"{url} is busy, and asks us to wait {asked:.0f} s."
        require(
            asked <= LONGEST_WAIT, f"{busy} We wait at most {LONGEST_WAIT} s, so try again later."
        )
        warn(f"{busy} The download will continue after that.")
    time.sleep(max(pause, asked))
