"""Turns a user's columns into features in [0, 1]."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


class FeatureEncoder:
    """An intercept, then scaled numbers and indicators of categories."""

    def __init__(self, columns: list[dict[str, Any]], notes: list[str]) -> None:
        self._columns, self.notes = columns, notes
        self.names = ["intercept"]
        for column in columns:
            name = column["name"]
            self.names += [f"{name}={level}" for level in column["levels"]] if "levels" in column else [name]

    @classmethod
    def fit(cls, frame: pd.DataFrame, scaling: str = "rank") -> "FeatureEncoder":
        columns, notes = [], []
        for name, values in frame.items():
            if pd.api.types.is_numeric_dtype(values):
                knots = np.unique(np.quantile(values, np.linspace(0, 1, 65 if scaling == "rank" else 2)))
                columns.append({"name": name, "knots": knots.tolist()})
                notes.append(f"{name}: number")
            elif values.nunique() <= 100:
                columns.append({"name": name, "levels": sorted(values.dropna().unique())})
                notes.append(f"{name}: category")
            else:
                notes.append(f"{name}: left out, an id")
        return cls(columns, notes)

    def transform(self, frame: pd.DataFrame) -> np.ndarray:
        parts = [np.ones(len(frame))]
        for column in self._columns:
            values = frame[column["name"]]
            if "levels" in column:
                parts += [(values == level).to_numpy(float) for level in column["levels"]]
            else:
                parts.append(np.interp(values, column["knots"], np.linspace(0, 1, len(column["knots"]))))
        return np.stack(parts, -1)

    def transform_row(self, row: Mapping[str, Any]) -> np.ndarray:
        return self.transform(pd.DataFrame([row]))[0]

    def state(self) -> dict[str, Any]:
        return {"columns": self._columns, "notes": self.notes}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "FeatureEncoder":
        return cls(state["columns"], state["notes"])
