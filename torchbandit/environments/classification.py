"""Labelled data, played as a bandit."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchbandit import limits
from torchbandit.core import checks
from torchbandit.core.problem import Problem
from torchbandit.environments.base import Environment, Optimum
from torchbandit.errors import InputError
from torchbandit.io.storage import FilePath
from torchbandit.numerics.sequences import span


class Classification(Environment):
    """Each class is an arm and each row is a round, shown once. The right class earns 1, and there is no budget.

    Args:
        features: [rows, features]. An array is used as it is. A DataFrame is encoded as a table's features are:
            numbers by rank, categories one-hot, lists as blocks, and a constant first.
        labels: [rows], whole numbers or names. The arms are the classes in sorted order.
        shuffle: whether each run has its own random order of rows.
        blocks: for an array, the (start, stop) ranges of its columns that are each one vector, as in `Problem`.

    Attributes:
        arm_names: the classes.

    Example:
        >>> world = tb.environments.Classification([[1, 0], [0, 1]] * 100, ["cat", "dog"] * 100).start()
        >>> tally = tb.simulate(tb.Learner(world.problem, estimator=tb.estimators.Logistic()), world)
        >>> world.arm_names, tally.reward.item() > 180
        (['cat', 'dog'], True)
    """

    capturable = True
    features: Tensor
    classes: Tensor
    order: Tensor

    def __init__(self, features: Any, labels: Any, shuffle: bool = True, blocks: Sequence[Sequence[int]] = ()) -> None:
        super().__init__()
        rows, blocks = _as_numbers(features, blocks)
        self.arm_names, classes = _as_classes(labels, len(rows))
        self.shuffle = shuffle
        self.register_buffer("features", rows)
        self.register_buffer("classes", classes)
        self.problem = Problem(len(self.arm_names), rows.shape[1], len(rows), blocks=blocks)

    @classmethod
    def from_file(
        cls,
        path: FilePath,
        label: str = "label",
        *,
        ignore: Sequence[str] = (),
        scaling: str = "rank",
        shuffle: bool = True,
        options: Mapping[str, Any] | None = None,
    ) -> Self:
        """Read a file with the column `label`. Its other columns are features, but for `ignore`.

        `scaling` is as for `torchbandit.data.read_table`, and `options` has the arguments of `ReadOptions`.
        """
        from torchbandit.data import ReadOptions  # the simulator has no need of pandas
        from torchbandit.data.log import read_labelled

        features, labels, blocks = read_labelled(path, label, ignore, scaling, ReadOptions(**options or {}))
        return cls(features, labels, shuffle, blocks)

    def setup(self) -> None:
        rows = self.problem.horizon
        limits.check_product("the order of play", limits.CELLS, runs=self.stream.runs, rows=rows)
        order = (
            self.stream.uniform(rows).argsort(-1) if self.shuffle else torch.arange(rows).repeat(self.stream.runs, 1)
        )
        self.register_buffer("order", order)

    def contexts(self, round: int, rounds: int) -> tuple[Tensor, None]:
        return self.features[span(self.order, round, rounds)].unsqueeze(2), None

    def outcomes(self, round: int, arms: Tensor, contexts: Tensor) -> tuple[Tensor, Tensor]:
        right = (arms == self.classes[span(self.order, round, arms.shape[1])]).double()
        return right.unsqueeze(-1), right

    def optimum(self) -> Optimum:
        """Every row right, so a learner's share of it is its accuracy."""
        value = self.features.new_full((self.stream.runs,), self.problem.horizon)
        return Optimum(value, torch.zeros_like(value))

    def expected_totals(self) -> Tensor:
        """The size of each class."""
        return self.classes.bincount().double().view(1, 1, -1, 1)


def _as_numbers(features: Any, blocks: Sequence[Sequence[int]]) -> tuple[Tensor, Sequence[Sequence[int]]]:
    if hasattr(features, "columns"):
        from torchbandit.data import FeatureEncoder

        if blocks:
            raise InputError("blocks is for an array; a DataFrame's blocks are its columns of lists")
        encoder = FeatureEncoder.fit(features)
        features, blocks = encoder.transform(features), encoder.blocks
    rows = checks.tensor("features", features, "cpu").to(torch.float64, copy=True)
    checks.shape("features", rows, rows=None, features=None)
    checks.magnitude("features", rows)
    return rows, blocks


def _as_classes(labels: Any, rows: int) -> tuple[list[Any], Tensor]:
    import pandas as pd

    values = np.asarray(labels.cpu() if isinstance(labels, Tensor) else labels, dtype=object)
    if values.shape != (rows,):
        raise InputError(f"labels must have shape [rows={rows}], got {list(values.shape)}")
    classes, names = pd.factorize(values, sort=True)
    if (classes < 0).any():
        raise InputError(f"labels has no class for row {classes.argmin()}")
    if fractions := [name for name in names if isinstance(name, float) and not name.is_integer()]:
        raise InputError(f"labels must be whole numbers or names, got {fractions[0]}")
    return list(names), torch.from_numpy(classes).long()
