"""A log's plays as the statistics of a deployment's arms and resources."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchbandit.core.statistics import Statistics
from torchbandit.data import FeatureEncoder, Log, ReadOptions, read_log
from torchbandit.data.column import column_name
from torchbandit.data.encoder import blocks_of, without
from torchbandit.data.names import Names, as_dict, listing, per_arm, refuse_unknown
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


def samples_for(log: Log, names: Names, encoder: FeatureEncoder, consumption: Any) -> list[np.ndarray]:
    """The arrays for `summarise`, matched to a deployment by name. `consumption` stands in for missing cost columns."""
    if log.encoder.state()["columns"] != encoder.state()["columns"]:
        raise InputError(
            "the log was read with other features than this deployment's; give warm_start its path or DataFrame"
        )
    refuse_unknown("the log's arm column", log.arms, names.arms)
    position = {arm: i for i, arm in enumerate(names.arms)}
    played = np.array([position[arm] for arm in log.arms])[log.played]

    logged = dict(zip(log.resources, log.outcomes[:, 1:].T, strict=True))
    lacking = [name for name in names.resources if column_name(name) not in logged]
    if unknown := [name for name in lacking if name not in as_dict("consumption", consumption)]:
        raise InputError(
            f"the log has no column 'cost_{unknown[0]}'; add it, or say what a play used with "
            f"consumption={{{unknown[0]!r}: amount}}"
        )
    assumed = per_arm("consumption", consumption, names.arms, lacking)

    outcomes = np.zeros((len(played), 1 + names.width))
    outcomes[:, 0] = log.outcomes[:, 0]
    for i, name in enumerate(names.resources, 1):
        outcomes[:, i] = assumed[played, lacking.index(name)] if name in lacking else logged[column_name(name)]
    return [played, log.contexts, outcomes]
