"""What `evaluate` found."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchbandit.data import Log
from torchbandit.data.column import column_name
from torchbandit.data.names import as_dict
from torchbandit.evaluation import wording
from torchbandit.evaluation.estimates import Interval
from torchbandit.evaluation.model import fixed_costs, largest_costs
from torchbandit.io.storage import FilePath, claimed
from torchbandit.live import Deployment


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Figures are totals over as many rounds as the log has. It prints as a few sentences and a table.

    Attributes:
        frontier: a row for each policy and scale of the budget.
        decisions: each `row` of the log, from 0, and the `arm` that the learned policy gives it. None is the no-op.
        budget: by resource, at scale 1.
        more: what 20% more budget would add, as `value`, `low` and `high`, if 1.2 was among the scales.
        propensities: where they came from: column, randomised or estimated.
        warnings: the reasons to doubt the estimates.
    """

    frontier: pd.DataFrame
    decisions: pd.DataFrame
    budget: dict[str, float]
    more: Interval | None
    propensities: str
    warnings: list[str]
    _log: Log = field(repr=False)
    _parts: Mapping[str, Any] = field(repr=False)
    _seed: int = field(repr=False)

    @property
    def reward(self) -> Interval:
        """The learned policy's at the budget, as `value`, and `low` and `high` of its 95% interval."""
        return Interval(*(self._learned[name] for name in ("reward", "reward_low", "reward_high")))

    @property
    def gain(self) -> Interval:
        """The same, less what the log earned."""
        return Interval(*(self._learned[name] for name in ("gain", "gain_low", "gain_high")))

    @property
    def prices(self) -> dict[str, float]:
        """The reward that one more unit of each budget is worth, by the model."""
        return {name: self._learned[f"price_{name}"] for name in self.budget}

    @property
    def notes(self) -> list[str]:
        """A line for each column of the log, saying what was done with it."""
        return self._log.notes

    def deployment(self, **options: Any) -> Deployment:
        """A `Deployment` of the same parts, which has learned from the whole log and starts at `prices`.

        Args:
            options: any of a `Deployment`'s. Without them, the budget is the evaluated one, the horizon is the log's
                length, and an arm's `max_consumption` is its largest cost in the log. Under another budget for
                each round, it starts at the prices of the nearest one that was evaluated.
        """
        log, budget = self._log, options.get("budget", self.budget) or {}
        largest = largest_costs(log)
        largest = np.where((largest == 0) & np.isnan(fixed_costs(log)), largest.max(0), largest)  # not billed yet
        columns = dict(zip(log.resources, largest.T.tolist(), strict=True))
        logged = {name: column_name(name) for name in as_dict("budget", budget) if column_name(name) in columns}
        bounds = {name: dict(zip(log.arms, columns[ours], strict=True)) for name, ours in logged.items()}
        horizon = len(log.played) if budget and not options.get("period") else None
        terms: dict[str, Any] = {"budget": budget, "max_consumption": bounds, "horizon": horizon, "seed": self._seed}
        deployment = Deployment(log.arms, log.encoder, **(terms := {**terms, **self._parts, **options}))
        rounds = terms["horizon"]
        paces = {ours: budget[name] / rounds if rounds else None for name, ours in logged.items()}
        deployment._start_from(log, {name: self._price(ours, paces[ours]) for name, ours in logged.items()})
        return deployment

    def save(self, folder: FilePath) -> None:
        """Write frontier.csv, decisions.csv and report.html into a folder, which is made if need be."""
        from torchbandit.evaluation.page import write_page
        from torchbandit.experiments.output import tables  # these two are slow to import

        with claimed(folder := Path(folder)):
            tables.write(self.frontier, folder / "frontier.csv")
            tables.write(self.decisions, folder / "decisions.csv")
            write_page(self, folder)

    def __str__(self) -> str:
        paragraphs = (textwrap.fill(sentence, 100) for sentence in wording.sentences(self))
        return "\n\n".join([*paragraphs, wording.table(self.frontier).to_string(index=False)])

    def _price(self, resource: str, pace: float | None) -> float:
        """The frontier's, at the budget that is nearest to `pace` a round."""
        learned = self.frontier[self.frontier["policy"] == "learned"]
        scale = 1 if pace is None else pace * len(self.decisions) / self.budget.get(resource, np.inf)
        return float(np.nan_to_num(learned[f"price_{resource}"][(learned["budget_scale"] - scale).abs().idxmin()]))

    @property
    def _learned(self) -> dict[str, Any]:
        return wording.at_the_budget(self.frontier)["learned"]
