"""Read the file formats of the DQN Replay dataset, each as a stream of rows.

Dopamine's original format has a gzipped .npy file for each of the frames, actions, rewards and
terminal flags. RL Unplugged's copy has gzipped TFRecord files, which it calls shards.
"""

import functools
import gzip
import io
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import crc32c
import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format
from PIL import Image

from cql_utils.errors import explain, require


class Row(NamedTuple):
    """One step of an Atari game, in the form that every data source yields."""

    frame: np.ndarray  # [84, 84], the newest of the four frames in the observation
    action: int
    reward: float
    terminal: bool
    end: bool  # This is the episode's last row, whether it terminated or was truncated.


FRAME_BYTES = 84 * 84
# As in Dopamine, three blank rows go before an episode, to fill its first stacks of frames.
PADDING = [Row(np.zeros((84, 84), np.uint8), 0, 0.0, False, False)] * 3
REPAIR = "Restore the file or, if you recorded it yourself, see the layout in docs/your-data.md."
_EPISODE_KEYS = ["observations", "actions", "clipped_rewards", "discounts"]
# Among a file's chunks, this marks the end of its cached part. If the file is whole at that point,
# we need not ask its host for more.
_END_OF_CACHE: Any = bytearray()


def read_dopamine(path: Path) -> Iterator[Row]:
    """Yield the rows of a checkpoint in Dopamine's format, given the path of its action file.

    The frames are decompressed only as far as the caller reads.
    """

    def sibling(column: str) -> Path:
        """Return the path of the checkpoint's file for `column`, such as "reward"."""
        return path.with_name(path.name.replace("action", column))

    def load_column(file: Path, size: int) -> np.ndarray:
        """Load a file as a flat array, and check that it has `size` values."""
        array = load_array(file).ravel()
        require(len(array) == size, f"{file} has {len(array)} values, not {size}. {REPAIR}")
        return array

    frames_path = sibling("observation")
    with explain(f"Cannot use {frames_path}", REPAIR), gzip.open(frames_path) as file:
        np.lib.format.read_magic(file)
        shape, is_transposed, dtype = np.lib.format.read_array_header_1_0(file)
        is_frames = shape[1:] == (84, 84) and dtype == np.uint8 and not is_transposed
        wanted = "uint8 frames [rows, 84, 84], in C order and from 0 to 255"
        require(is_frames, f"{frames_path} has {dtype} {list(shape)}, not {wanted}. {REPAIR}")
        capacity = shape[0]
        actions = load_column(path, capacity)
        require(
            (actions % 1 == 0).all(), f"{path} has actions that are not whole numbers. {REPAIR}"
        )
        rewards = load_column(sibling("reward"), capacity)
        terminals = load_column(sibling("terminal"), capacity) != 0

        def read_row(i: int) -> Row:
            """Combine the next frame in the file with row `i` of the other arrays."""
            frame = np.frombuffer(file.read(FRAME_BYTES), np.uint8).reshape(84, 84)
            return Row(frame, actions[i], rewards[i], terminals[i], terminals[i])

        # The replay buffer is circular. add_count gives the position of its newest row, and the
        # rows after that are old or were never written.
        count_path = path.with_name(path.name.replace("$store$_action", "add_count"))
        if count_path != path and count_path.exists():
            added = load_column(count_path, 1)[0]
            yield from map(read_row, range((added - 1) % capacity + 1))
        else:
            yield from until_unfilled(map(read_row, range(capacity)))


def until_unfilled(rows: Iterator[Row]) -> Iterator[Row]:
    """Yield the rows of a replay buffer, except the blank, unfilled ones at its end."""
    has_begun = False
    # Padding and dark screens are also blank, so blank rows are held back until a later frame shows
    # that the recording continues.
    held_back = []
    for row in rows:
        held_back.append(row)
        is_lit = bool(row.frame.any())
        has_begun |= is_lit
        if is_lit or not has_begun:
            yield from held_back
            held_back.clear()
        elif len(held_back) > 1000:
            return


def load_array(path: Path) -> np.ndarray:
    """Load an array from a gzipped .npy file."""
    with explain(f"Cannot use {path}", REPAIR):
        return np.load(io.BytesIO(gzip.decompress(path.read_bytes())), allow_pickle=False)


def read_unplugged(chunks: Iterable[bytes], is_first: bool) -> Iterator[Row]:
    """Yield the rows of an RL Unplugged shard, with blank padding rows after each episode.

    Each record in the shard is one episode. `is_first` adds padding before the first episode too.
    """
    if is_first:  # A later shard may start in the middle of an episode.
        yield from PADDING
    for record in read_records(chunks):
        episode = _example_class().FromString(record).features.feature
        require(
            all(key in episode for key in _EPISODE_KEYS),
            f"A record holds {', '.join(sorted(episode)) or 'nothing'}, but we read only RL "
            "Unplugged's layout atari_episodes_ordered, in which each record is an episode with "
            f"{', '.join(_EPISODE_KEYS)}. Use those files, or DQN Replay's own.",
        )
        pngs = episode["observations"].bytes_list.value
        actions = episode["actions"].int64_list.value
        rewards = episode["clipped_rewards"].float_list.value
        discounts = episode["discounts"].float_list.value
        require(pngs, "A record's observations are not PNG images, as in atari_episodes_ordered.")
        steps = zip(pngs, actions, rewards, discounts, strict=True)
        for number, (png, action, reward, discount) in enumerate(steps, start=1):
            frame = np.asarray(Image.open(io.BytesIO(png)))
            yield Row(frame, action, reward, terminal=discount == 0, end=number == len(pngs))
        yield from PADDING


def read_records(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Yield the records of a gzipped TFRecord file, reading no more chunks than are needed."""
    buffer = bytearray()
    for data in _gunzip(chunks):
        buffer += data
        # A record has a 12-byte header (its length, and a checksum of the length), then its data,
        # then a 4-byte checksum of the data.
        while len(buffer) >= 12:
            if _checksum(bytes(buffer[:8])) != buffer[8:12]:
                raise ValueError("a record's length has the wrong checksum")
            stop = 12 + int.from_bytes(buffer[:8], "little")
            if len(buffer) < stop + 4:
                break
            record = bytes(buffer[12:stop])
            if _checksum(record) != buffer[stop : stop + 4]:
                raise ValueError("a record has the wrong checksum")
            del buffer[: stop + 4]
            yield record
    if buffer:
        raise EOFError("it ends early")


def _gunzip(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Decompress a gzip file as it arrives. It may be several members, one after another."""
    member = zlib.decompressobj(wbits=31)
    for chunk in chunks:
        if member.eof and chunk is _END_OF_CACHE:
            return
        while chunk:
            if member.eof:
                member = zlib.decompressobj(wbits=31)
            yield member.decompress(chunk)
            chunk = member.unused_data
    if not member.eof:
        raise EOFError("it ends early")


def _checksum(data: bytes) -> bytes:
    """Compute the checksum of a TFRecord, which is a CRC-32C that is rotated and then offset."""
    crc = crc32c.crc32c(data)
    rotated = (crc >> 15) | (crc << 17)
    return ((rotated + 0xA282EAD8) % 2**32).to_bytes(4, "little")


_EXAMPLE_SCHEMA = """
name: "example.proto"
syntax: "proto3"
message_type { name: "Example" field { name: "features" number: 1 type_name: "Features" } }
message_type {
    name: "Features"
    field { name: "feature" number: 1 type_name: "FeatureEntry" label: LABEL_REPEATED }
    nested_type {
        name: "FeatureEntry"
        options { map_entry: true }
        field { name: "key" number: 1 type: TYPE_STRING }
        field { name: "value" number: 2 type_name: "Feature" }
    }
}
message_type {
    name: "Feature"
    field { name: "bytes_list" number: 1 type_name: "BytesList" }
    field { name: "float_list" number: 2 type_name: "FloatList" }
    field { name: "int64_list" number: 3 type_name: "Int64List" }
}
message_type {
    name: "BytesList"
    field { name: "value" number: 1 type: TYPE_BYTES label: LABEL_REPEATED }
}
message_type {
    name: "FloatList"
    field { name: "value" number: 1 type: TYPE_FLOAT label: LABEL_REPEATED }
}
message_type {
    name: "Int64List"
    field { name: "value" number: 1 type: TYPE_INT64 label: LABEL_REPEATED }
}
"""


@functools.cache
def _example_class() -> Any:
    """Build the protobuf class of a record, which TensorFlow calls tf.train.Example."""
    # A private pool is needed, because a definition in the shared one clashes with TensorFlow's.
    pool = descriptor_pool.DescriptorPool()
    pool.Add(text_format.Parse(_EXAMPLE_SCHEMA, descriptor_pb2.FileDescriptorProto()))
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Example"))
