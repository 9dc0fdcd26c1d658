"""A deployment's points, as TensorBoard reads them."""

import logging
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard.summary import custom_scalars

from torchbandit.errors import InputError
from torchbandit.io import event_files

_NAME = "events.out.tfevents.torchbandit"
_NUMBERED = re.compile(rf"{re.escape(_NAME)}(?:\.(\d+)\.(\d+))?")  # its place among the files, and its steps' offset
_logger = logging.getLogger("torchbandit")


class Charts:
    """TensorBoard reads files in the order of their names, and drops earlier points if a step goes back.

    So all workers append to the last file. A new one is begun if that is torn, since no reader gets past a tear, or if
    the decisions are counted anew, whose steps then go on from the last.
    """

    def __init__(self, folder: Any) -> None:
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise InputError(f"log_dir must be a folder's path, got {folder!r:.80}")
        self.folder, self._failing = Path(folder).expanduser().absolute(), False
        self._tail: event_files.Tail | None = None
        self._began_anew = 0  # the decisions at which it last did
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            (self.folder / self._last_name()).touch()
        except (OSError, ValueError) as error:
            raise InputError(f"cannot write to log_dir {folder}: {getattr(error, 'strerror', error)}") from None

    def add(
        self,
        decisions: int,
        time: float,
        scalars: Mapping[str, float],
        resources: Iterable[str],
        count: Callable[[], int],
    ) -> None:
        """A failure is logged, and stops no decision."""
        values = [Summary.Value(tag=_valid(tag), simple_value=value) for tag, value in scalars.items()]
        try:
            if place := self._place(decisions, count):
                point = Event(wall_time=time, step=place[1], summary=Summary(value=values))
                layout = Event(wall_time=time, summary=custom_scalars(_layout(resources)))
                event_files.append(place[0], [point], [Event(wall_time=time, file_version="brain.Event:2"), layout])
            self._failing = False
        except OSError as error:
            if not self._failing:
                _logger.warning("cannot write to %s: %s", self.folder, error.strerror)
            self._failing = True

    def _place(self, decisions: int, count: Callable[[], int]) -> tuple[Path, int] | None:
        """A point's file and its step, or None if another worker has just drawn a later one."""
        path = self.folder / self._last_name()
        number, offset = map(int, _NUMBERED.findall(path.name)[0][:2]) if path.name != _NAME else (0, 0)
        if self._tail is None or self._tail.path != path:
            self._tail = event_files.Tail(path)
        is_torn, last = self._tail.read_on(), self._tail.last
        if is_anew := offset + decisions <= last.step:
            is_rivalled = (
                0 < self._began_anew < decisions
            )  # another deployment draws here, and would take turns with it
            if is_rivalled or offset + decisions < last.step <= offset + count():
                return None
            offset, self._began_anew = last.step, decisions
        if is_torn or is_anew:
            path = self.folder / f"{_NAME}.{number + 1:06}.{offset}"
        return path, offset + decisions

    def _last_name(self) -> str:
        return max(filter(_NUMBERED.fullmatch, (path.name for path in self.folder.glob(f"{_NAME}*"))), default=_NAME)


def _layout(resources: Iterable[str]) -> dict[str, Any]:
    """Of the Custom Scalars page, which alone draws several tags in one chart."""
    pairs = {name: [f"budget/used_{re.escape(name)}$", "budget/pace$"] for name in map(_valid, resources)}
    groups = {"arm shares": "arms/", "no-ops by reason": "no_ops/", "cluster sizes": "clusters/size_"}
    return {
        "budgets against their pace": {name: ["Multiline", tags] for name, tags in pairs.items()},
        "decisions": {title: ["Multiline", [f"{prefix}.*"]] for title, prefix in groups.items()},
    }


def _valid(text: str) -> str:
    return text.encode(errors="replace").decode()
