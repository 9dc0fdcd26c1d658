"""A log: one played arm a row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.data.encoder import FeatureEncoder
from torchbandit.data.options import ReadOptions


@dataclass(frozen=True)
class Log:
    played: np.ndarray  # int64 [rows]
    contexts: np.ndarray  # float64 [rows, features]
    outcomes: np.ndarray  # float64 [rows, 1 + resources]
    arms: list[str]
    resources: list[str]
    encoder: FeatureEncoder
    notes: list[str]


def read_log(
    source: Any,
    *,
    columns: Mapping[str, str] | None = None,
    ignore: Sequence[str] = (),
    scaling: str = "rank",
    options: ReadOptions | None = None,
    encoder: FeatureEncoder | None = None,
) -> Log:
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    frame = frame.rename(columns={theirs: ours for ours, theirs in (columns or {}).items()})
    played, arms = pd.factorize(frame["arm"].astype(str), sort=True)
    costs = [name for name in frame if name.startswith("cost_")]
    features = frame.drop(columns=["round", "arm", "reward", "propensity", *costs, *ignore], errors="ignore")
    encoder = encoder or FeatureEncoder.fit(features, scaling)
    outcomes = frame[["reward", *costs]].to_numpy(float)
    resources = [name.removeprefix("cost_") for name in costs]
    return Log(played, encoder.transform(features), outcomes, list(arms), resources, encoder, encoder.notes)
