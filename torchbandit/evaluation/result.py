"""What `evaluate` found."""

import textwrap
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchbandit.arguments import as_dict
from torchbandit.data import Log, ReadOptions
from torchbandit.data.column import column_name
from torchbandit.data.sheet import Source
from torchbandit.errors import InputError
from torchbandit.evaluation import allocation, wording
from torchbandit.evaluation.crossfit import well_tried
from torchbandit.evaluation.estimates import Interval
from torchbandit.evaluation.lists import ListReader
from torchbandit.evaluation.model import fit, fixed_costs, largest_costs
from torchbandit.io.storage import FilePath, claimed
from torchbandit.live import Deployment
from torchbandit.terminal import printable


class Training(NamedTuple):
    """What it takes to fit a model to the whole log."""

    log: Log
    rows: np.ndarray  # to fit to, each as often as its weight asks
    reader: ListReader
    calibration: allocation.Calibration
    parts: Mapping[str, Any]
    seed: int


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Figures are totals over as many rounds as the log has. It prints as a few sentences and a table.

    Attributes:
        frontier: a row for each policy and scale of the budget.
        decisions: each `row` of the log, from 0, its ids, and the `arm` that the learned policy gives it. None is the
            no-op.
        segments: who gets which arm. It has a row for each of a few groups, and in it each arm's share of all rounds.
        budget: by resource, at scale 1.
        rounds: the log's rows, or the sum of their weights.
        more: what 20% more budget would add, as `value`, `low` and `high`, if 1.2 was among the scales.
        targeting: what the learned policy earns beyond the best single arm, likewise.
        propensities: where they came from: column, randomised or estimated.
        findings: what else was made of the log, such as that a customer's rows belong together.
        warnings: the reasons to doubt the estimates.
    """

    frontier: pd.DataFrame
    decisions: pd.DataFrame
    segments: pd.DataFrame
    budget: dict[str, float]
    rounds: float
    more: Interval | None
    targeting: Interval | None
    propensities: str
    findings: list[str]
    warnings: list[str]
    _training: Training = field(repr=False)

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
        return self._training.log.notes

    def allocate(
        self, rows: Source, budget: Mapping[str, float] | None = None, *, options: ReadOptions | None = None
    ) -> pd.DataFrame:
        """An arm for each row of a new list, for the most expected reward within the budget, whatever the rows' order.

        The budget is hard where the arm fixes the cost. Any other is met in expectation, and the result's
        `attrs["margin"]` says for each resource how far off the total may be, at 95%. `attrs["reward_margin"]` is the
        same for the reward.

        Args:
            rows: a path or DataFrame with the log's features.
            budget: {resource: amount} for the whole list. By default it is the evaluated one, scaled to its length.
            options: settles what a file leaves ambiguous.

        Returns:
            In the rows' order: their id columns, `arm`, which is missing for no play, `expected_reward` and
            `expected_cost_*`.
        """
        return self._allocator.allocate(rows, budget, options)

    def deployment(self, **options: Any) -> Deployment:
        """A `Deployment` of the same parts, which has learned from the whole log and starts at `prices`.

        Args:
            options: any of a `Deployment`'s. Without them, the budget is the evaluated one, the horizon is the log's
                length, and an arm's `max_consumption` is its largest cost in the log. Under another budget for
                each round, it starts at the prices of the nearest one that was evaluated.
        """
        log, budget = self._training.log, options.get("budget", self.budget) or {}
        largest = largest_costs(log)
        largest = np.where((largest == 0) & np.isnan(fixed_costs(log)), largest.max(0), largest)  # not billed yet
        columns = dict(zip(log.resources, largest.T.tolist(), strict=True))
        logged = {name: column_name(name) for name in as_dict("budget", budget) if column_name(name) in columns}
        bounds = {name: dict(zip(log.arms, columns[ours], strict=True)) for name, ours in logged.items()}
        horizon = max(round(self.rounds), 1) if budget and not options.get("period") else None
        terms: dict[str, Any] = {"budget": budget, "max_consumption": bounds, "horizon": horizon}
        terms |= {"seed": self._training.seed, **self._training.parts, **options}
        deployment = Deployment(log.arms, log.encoder, **terms)
        rounds = terms["horizon"]
        paces = {ours: budget[name] / rounds if rounds else None for name, ours in logged.items()}
        if not np.array_equal(rows := np.sort(self._training.rows), np.arange(len(log.played))):
            log = replace(log, played=log.played[rows], contexts=log.contexts[rows], outcomes=log.outcomes[rows])
        deployment._start_from(log, {name: self._price(ours, paces[ours]) for name, ours in logged.items()})
        return deployment

    def save(self, folder: FilePath) -> None:
        """Write frontier.csv, decisions.csv, report.html and what `torchbandit allocate` needs into a folder."""
        from torchbandit.evaluation.page import write_page
        from torchbandit.experiments.output import tables  # these two are slow to import

        with claimed(folder := Path(folder)):
            tables.write(self.frontier, folder / "frontier.csv")
            tables.write(self.decisions, folder / "decisions.csv")
            write_page(self, folder)
            try:
                self._allocator.predictor.learner.snapshot()
            except InputError as error:
                (folder / allocation.FILE).unlink(missing_ok=True)
                warnings.warn(f"torchbandit allocate cannot use this folder: {error}", stacklevel=2)
            else:
                self._allocator.save(folder / allocation.FILE)

    def __str__(self) -> str:
        paragraphs = (textwrap.fill(sentence, 100) for sentence in wording.sentences(self))
        text = "\n\n".join([*paragraphs, wording.table(self.frontier).to_string(index=False)])
        return "\n".join(map(printable, text.split("\n")))

    def _price(self, resource: str, pace: float | None) -> float:
        """The frontier's, at the budget that is nearest to `pace` a round."""
        learned = self.frontier[self.frontier["policy"] == "learned"]
        scale = 1 if pace is None else pace * self.rounds / self.budget.get(resource, np.inf)
        return float(np.nan_to_num(learned[f"price_{resource}"][(learned["budget_scale"] - scale).abs().idxmin()]))

    @cached_property
    def _allocator(self) -> allocation.Allocator:
        log, rows, reader, calibration, parts, seed = self._training
        budget = np.array([self.budget.get(name, np.inf) for name in log.resources])
        rewards = np.array([log.outcomes[:, 0].min(), log.outcomes[:, 0].max()])
        terms = allocation.Terms(log.arms, log.resources, well_tried(log), budget / self.rounds, rewards)
        return allocation.Allocator(reader, fit(log, [rows], budget, parts, seed), calibration, terms)

    @property
    def _learned(self) -> dict[str, Any]:
        return wording.at_the_budget(self.frontier)["learned"]
