"""One TensorBoard file, to which any number of processes add points."""

import logging
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard.summary import custom_scalars

from torchbandit.errors import InputError
from torchbandit.io import event_files

_logger = logging.getLogger("torchbandit")


class Charts:
    """With a file for each worker, TensorBoard would take their interleaved steps for restarts, and drop points.

    So all append to one file, each point in a single write.
    """

    def __init__(self, folder: Any) -> None:
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise InputError(f"log_dir must be a folder's path, got {folder!r:.80}")
        self.path, self._failing = Path(folder).expanduser().absolute() / "events.out.tfevents.torchbandit", False
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.touch()
        except (OSError, ValueError) as error:
            raise InputError(f"cannot write to log_dir {folder}: {getattr(error, 'strerror', error)}") from None

    def add(self, step: int, time: float, scalars: Mapping[str, float], resources: Iterable[str]) -> None:
        """A failure is logged, and stops no decision."""
        values = [Summary.Value(tag=_valid(tag), simple_value=value) for tag, value in scalars.items()]
        point = Event(wall_time=time, step=step, summary=Summary(value=values))
        layout = Event(wall_time=time, summary=custom_scalars(_layout(resources)))
        try:
            event_files.append(self.path, [point], opening=[layout])
            self._failing = False
        except OSError as error:
            if not self._failing:
                _logger.warning("cannot write %s: %s", self.path, error.strerror)
            self._failing = True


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
