"""TensorBoard's files. Its own writer works in a thread, which meets a full disk with a traceback."""

import io
from collections.abc import Iterable
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter


def append(path: Path, events: Iterable[Event], opening: Iterable[Event] = ()) -> None:
    """In a single write, so that several processes may share the file. A new file gets the `opening` first."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:
        writer = RecordWriter(records := io.BytesIO())
        for event in events if file.tell() else (*opening, *events):
            writer.write(event.SerializeToString())
        file.write(records.getvalue())
