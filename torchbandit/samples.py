"""A log's plays as the statistics that a warm start or a clusterer takes."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchbandit.arguments import listing
from torchbandit.core.statistics import Statistics
from torchbandit.data import Log, ReadOptions, read_log
from torchbandit.data.column import column_name
from torchbandit.data.encoder import blocks_of, without
from torchbandit.data.sheet import Source
from torchbandit.errors import InputError

_WIDEST_BLOCK = 32  # that a regression for each cluster is fitted on, unless the user asks for it


def as_log(source: Log | Source, reading: dict[str, Any], **defaults: Any) -> Log:
    """`source`, read by `read_log` if it has not been. With no `encoder` to follow, wide blocks are left out."""
    if not isinstance(source, Log):
        log = read_log(source, **defaults | reading)
        return log if (defaults | reading).get("encoder") else _narrowed(log, reading.get("options") or ReadOptions())
    if reading:
        raise InputError(f"the log has been read already, so {listing(list(reading))} would have no effect")
    return source


def _narrowed(log: Log, options: ReadOptions) -> Log:
    for name, block in blocks_of(log.encoder).items():
        if block.width > _WIDEST_BLOCK and name not in map(column_name, options.numbers):
            encoder = without(log.encoder, name, f"a block of {block.width:,} numbers; list it under numbers to use it")
            renamed = dict(zip(log.encoder.notes, encoder.notes, strict=True))
            contexts = log.contexts[:, np.isin(log.encoder.names, encoder.names)]
            log = replace(log, contexts=contexts, encoder=encoder, notes=[renamed.get(n, n) for n in log.notes])
    return log


def summarise(played: np.ndarray, contexts: np.ndarray, outcomes: np.ndarray, arms: int) -> Statistics:
    """The statistics of one run, from [rows], [rows, features] and [rows, outputs]."""
    samples = (torch.from_numpy(values)[None] for values in (played, contexts, outcomes))
    return Statistics.from_samples(*samples, arm_count=arms)
