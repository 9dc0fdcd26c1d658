"""TensorBoard's files. Its own writer works in a thread, which meets a full disk with a traceback."""

import io
import os
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter, masked_crc32c

_STEP = b"\x10"  # the tag of an event's step, which follows the nine bytes of its time


def append(path: Path, events: Iterable[Event], opening: Iterable[Event] = ()) -> None:
    """In a single write, so that several processes may share the file. A new file gets the `opening` first."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:
        writer = RecordWriter(records := io.BytesIO())
        for event in events if file.tell() else (*opening, *events):
            writer.write(event.SerializeToString())
        file.write(records.getvalue())


class Tail:
    """Follows a file that others may append to.

    Attributes:
        last: its latest event that has a step.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.last, self._whole = path, Event(), 0

    def read_on(self) -> bool:
        """Whether the file is torn. Of the new records the last two are read, since checksums are slow in Python."""
        with suppress(FileNotFoundError), self.path.open("rb") as file:
            size, stepped = os.fstat(file.fileno()).st_size, deque[tuple[int, int]](maxlen=2)
            if size < self._whole:
                self.last, self._whole = Event(), 0
            while file.seek(self._whole) < size:
                header = file.read(12)
                end = self._whole + 16 + int.from_bytes(header[:8], "little")
                if end > size or not _is_intact(header):
                    break
                if file.read(10).endswith(_STEP):
                    stepped.append((self._whole + 12, end))
                self._whole = end
            if not all([self._take(file, *place) for place in stepped]):  # noqa: C419
                return True
            return self._whole < size
        return False

    def _take(self, file: BinaryIO, start: int, end: int) -> bool:
        file.seek(start)
        if is_intact := _is_intact(record := file.read(end - start)):
            self.last = Event.FromString(record[:-4])
        return is_intact


def _is_intact(data: bytes) -> bool:
    """It ends with the checksum of the rest."""
    return masked_crc32c(data[:-4]) == int.from_bytes(data[-4:], "little")
