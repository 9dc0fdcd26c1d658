"""A replay table: every available arm's outcomes in every round."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.data.encoder import FeatureEncoder
from torchbandit.data.options import ReadOptions


@dataclass(frozen=True)
class Table:
    contexts: np.ndarray  # float64 [rounds, arms or 1, features]
    outcomes: np.ndarray  # float64 [rounds, arms, 1 + resources]
    available: np.ndarray  # bool [rounds, arms]
    arms: list[str]
    resources: list[str]
    encoder: FeatureEncoder
    notes: list[str]
    file_order: np.ndarray  # int64 [rounds]: outcomes[file_order] has the rounds as the file first names them


def read_table(
    outcomes: Any,
    contexts: Any = None,
    *,
    columns: Mapping[str, str] | None = None,
    ignore: Sequence[str] = (),
    scaling: str = "rank",
    options: ReadOptions | None = None,
) -> Table:
    def read(source: Any) -> pd.DataFrame:
        frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
        frame = frame.drop(columns=list(ignore), errors="ignore")
        return frame.rename(columns={theirs: ours for ours, theirs in (columns or {}).items()})

    frame = read(outcomes)
    rounds, round_ids = pd.factorize(frame["round"], sort=True)
    arms, names = pd.factorize(frame["arm"].astype(str), sort=True)
    costs = [name for name in frame if name.startswith("cost_")]
    values = np.zeros((len(round_ids), len(names), 1 + len(costs)))
    values[rounds, arms] = frame[["reward", *costs]]
    available = np.zeros(values.shape[:2], bool)
    available[rounds, arms] = True
    if contexts is None:
        features = frame.drop(columns=["round", "arm", "reward", *costs])
    else:
        features = read(contexts).set_index("round").loc[round_ids]
    encoder = FeatureEncoder.fit(features, scaling)
    encoded = encoder.transform(features)[:, None]
    if contexts is None:
        dense = np.zeros((*available.shape, len(encoder.names)))
        dense[rounds, arms] = encoded[:, 0]
        encoded = dense
    resources = [name.removeprefix("cost_") for name in costs]
    return Table(
        encoded, values, available, list(names), resources, encoder, encoder.notes, pd.unique(rounds)
    )
