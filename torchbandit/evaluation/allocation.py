"""Arms for a new list of rows, from a model of the whole log."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import torch

from torchbandit import limits
from torchbandit.data import FeatureEncoder, ReadOptions
from torchbandit.data.column import Column, column_name
from torchbandit.data.encoder import encode_columns, owners_of
from torchbandit.data.options import checked_options
from torchbandit.data.roles import by_name
from torchbandit.data.sheet import Source, frame_sheet, read_sheet
from torchbandit.errors import InputError
from torchbandit.evaluation.assignment import Options, assign
from torchbandit.evaluation.crossfit import CrossFit
from torchbandit.evaluation.labels import as_frame, ids_among, named_budget, with_ids
from torchbandit.evaluation.model import Predictor
from torchbandit.io import migrations, storage
from torchbandit.learner import Learner

FILE = "allocator.pt"
_CELLS_AT_ONCE = 500_000
_NEVER = 1e4  # times the rewards' spread: what a round is taken to be worth if none may be skipped


class Calibration(NamedTuple):
    """How the model's predictions fared on rows that it had not seen, under the learned policy at each scale."""

    paces: np.ndarray  # [scales, resources], the budget of a round, and inf where there is none
    shifts: np.ndarray  # [scales], the reward that a play earns beyond its prediction
    factors: np.ndarray  # [scales, resources], cost over predicted cost
    errors: np.ndarray  # [scales, resources], half the 95% interval of a total cost, as a share of it
    reliability: np.ndarray  # [resources], as in `Bills`
    noise: np.ndarray  # [resources], as in `Bills`
    means: np.ndarray  # [arms, resources]

    @classmethod
    def of(cls, fit: CrossFit, pace: np.ndarray, scales: list[float]) -> "Calibration":
        estimates = [fit.estimate(("learned", scale)) for scale in scales]
        factors = [
            [bills.factor(policy.arms(bills.batch)) for bills, policy in zip(fit.bills, of_folds, strict=True)]
            for of_folds in (fit.policies["learned", scale] for scale in scales)
        ]
        return cls(
            np.outer(scales, pace),
            np.array([estimate.surprise for estimate in estimates]),
            np.mean(factors, 1),
            np.array([each.cost_margins / np.where(each.costs > 0, each.costs, np.inf) for each in estimates]),
            np.mean([bills.reliability for bills in fit.bills], 0),
            np.mean([bills.noise for bills in fit.bills], 0),
            np.mean([bills.batch.expected[..., 1:].mean(0) for bills in fit.bills], 0),
        )

    def nearest(self, pace: np.ndarray) -> int:
        """The scale that is most like `pace` [resources] in its tightest budget."""
        known = np.isfinite(self.paces[0])
        return int(abs((pace[known] / self.paces[:, known]).min(1, initial=1e9).clip(max=1e9) - 1).argmin())


@dataclass(frozen=True, eq=False)
class Allocator:
    """
    Attributes:
        headings: the log's own name for each of the encoder's columns.
        allowed: bool [arms].
        pace: [resources], the evaluated budget of a round, and inf where there is none.
        rewards: [2], the least and the largest in the log.
    """

    predictor: Predictor
    calibration: Calibration
    encoder: FeatureEncoder
    headings: dict[str, str]
    arms: list[str]
    resources: list[str]
    allowed: np.ndarray
    pace: np.ndarray
    rewards: np.ndarray

    def allocate(self, rows: Source, budget: Mapping[str, float] | None, options: ReadOptions | None) -> pd.DataFrame:
        """As `Evaluation.allocate`."""
        amounts = None if budget is None else named_budget(budget, self.resources)
        ids, contexts, order = self._read(rows, checked_options(options))
        amounts = self.pace * len(order) if amounts is None else amounts
        scale = self.calibration.nearest(amounts / len(order))
        offered, best, costs = self._options(contexts, order, scale)
        limited = np.isfinite(amounts)
        chosen = assign(Options(offered, [costs[i] for i in np.flatnonzero(limited)]), amounts[limited])
        cells, plays = (np.arange(len(order)), chosen), chosen < self.allowed.sum()
        if self._skips_no_round and not plays.all():
            raise InputError(
                f"the budget does not cover an arm for each of {len(order):,} rows, and none may go without"
            )

        rewards = (best + offered[cells] + self.calibration.shifts[scale]).clip(*self.rewards) * plays
        spent = {name: each[cells].astype(float) for name, each in zip(self.resources, costs, strict=True)}
        names = pd.array([*np.array(self.arms, object)[self.allowed], None], "str")
        found = {"arm": names.take(chosen), "expected_reward": rewards}
        found |= {f"expected_cost_{name}": values for name, values in spent.items()}
        allocation = with_ids(ids, pd.DataFrame(found).take(order.argsort()).set_axis(ids.index))
        allocation.attrs["budget"] = {name: float(amounts[i]) for i, name in enumerate(self.resources) if limited[i]}
        allocation.attrs["margin"] = {name: self._margin(i, spent[name], scale) for i, name in enumerate(spent)}
        return allocation

    def save(self, path: storage.FilePath) -> None:
        own = {each.name: _stored(getattr(self, each.name)) for each in fields(self)[3:]}
        model = {"learner": self.predictor.learner.snapshot(), "fixed": _stored(self.predictor.fixed)}
        content = own | model | {"encoder": self.encoder.state(), "calibration": list(map(_stored, self.calibration))}
        storage.write(path, "allocator", migrations.newest("allocator"), content, private=True)

    @classmethod
    def load(cls, path: storage.FilePath) -> "Allocator":
        content = storage.read(path, "allocator", migrations.newest("allocator"))
        own = {each.name: _loaded(content[each.name]) for each in fields(cls)[3:]}
        predictor = Predictor(Learner.restore(content["learner"]), float(own["rewards"][0]), _loaded(content["fixed"]))
        calibration = Calibration(*map(_loaded, content["calibration"]))
        return cls(predictor, calibration, FeatureEncoder.from_state(content["encoder"]), **own)

    @property
    def _skips_no_round(self) -> bool:
        return self.predictor.learner.explorer.no_op_score < 0

    def _read(self, rows: Source, options: ReadOptions) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """The ids, the contexts [rows, features], and an order [rows] that depends on nothing but those."""
        if isinstance(rows, pd.DataFrame):
            sheet = frame_sheet(rows, "the rows DataFrame", options)
        else:
            sheet = read_sheet(rows, "rows", self.headings.values(), options)
        if not sheet.rows:
            raise InputError(f"{sheet.name} has no rows of data")
        cells = sheet.rows * len(self.arms) * (1 + len(self.resources))
        limits.check(sheet.name, "predictions (rows x arms x outcomes)", cells, limits.CELLS)
        columns = by_name(sheet.columns)
        features = columns | {name: columns[own] for name, own in self.headings.items() if own in columns}
        contexts = encode_columns(self.encoder, features, sheet.rows, sheet.name)
        self._warn_of_new_levels(features, contexts)

        names = ids_among(columns, self.headings.values())
        if isinstance(rows, pd.DataFrame):
            ids = rows.loc[:, [column_name(heading) in names for heading in rows.columns]]
        else:
            ids = as_frame([columns[name] for name in names]) if names else pd.DataFrame({"row": range(sheet.rows)})
        texts = (columns[name].cells.cast(pa.large_string()).to_numpy(zero_copy_only=False) for name in sorted(names))
        keys = [pd.util.hash_array(each, categorize=False) for each in texts]
        keys.append(pd.util.hash_pandas_object(pd.DataFrame(contexts, copy=False), index=False).to_numpy())
        return ids, contexts, np.lexsort(keys)

    def _warn_of_new_levels(self, columns: Mapping[str, Column], contexts: np.ndarray) -> None:
        levels = pd.Series(owners_of(self.encoder), dtype=object)
        levels = levels[[self.encoder.names[i].startswith(f"{name}=") for i, name in levels.items()]]
        for name, features in levels.groupby(levels).groups.items():
            column = columns[str(name)]
            if column.cells.null_count < len(column) and not contexts[:, features[0] : features[-1] + 1].any():
                warnings.warn(f"{column}: the model knows none of its values, so it plays no part", stacklevel=5)

    def _options(
        self, contexts: np.ndarray, order: np.ndarray, scale: int
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """For the rows in `order`: the rewards and costs of `Options`, and between them each row's best reward."""
        shape, calibration = (len(order), int(self.allowed.sum()) + 1), self.calibration
        fixed = np.pad(self.predictor.fixed[self.allowed], ((0, 1), (0, 0))).T
        costs = [
            np.zeros(shape, np.float32) if np.isnan(each).any() else np.broadcast_to(each, shape) for each in fixed
        ]
        rewards, best, size = np.empty(shape, np.float32), np.empty(len(order)), _CELLS_AT_ONCE // len(self.arms) + 1
        for rows in (slice(start, start + size) for start in range(0, len(order), size)):
            expected = self.predictor(contexts[order[rows]])[0]
            expected[..., 1:] += (1 - calibration.reliability) * (calibration.means - expected[..., 1:])
            expected = expected[:, self.allowed]
            best[rows] = expected[..., 0].max(1)
            rewards[rows, :-1] = expected[..., 0] - best[rows, None]
            for i, each in enumerate(costs):
                if each.flags.writeable:
                    each[rows, :-1] = expected[..., 1 + i] * calibration.factors[scale, i]
        rewards[:, -1] = _NEVER * (rewards[:, :-1].min() or -1) if self._skips_no_round else -best
        return rewards, best, costs

    def _margin(self, resource: int, spent: np.ndarray, scale: int) -> float:
        """From the model's error, and the luck of the list's own bills."""
        if not np.isnan(self.predictor.fixed[:, resource]).any():
            return 0.0
        luck = 1.96 * np.sqrt(self.calibration.noise[resource] * (spent @ spent))
        return float(np.hypot(self.calibration.errors[scale, resource] * spent.sum(), luck))


def _stored(value: Any) -> Any:
    return torch.tensor(value) if isinstance(value, np.ndarray) else value


def _loaded(value: Any) -> Any:
    return value.numpy() if isinstance(value, torch.Tensor) else value
