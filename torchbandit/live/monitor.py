"""What is watched while decisions are made, and what is cause for a warning."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchbandit.live.choice import REASONS
from torchbandit.live.reports import Reports

_FEWEST, _MOST, _GROWTH = 10, 1000, 40  # a point covers a 40th of the decisions so far, within these bounds
_LONGEST = 900  # seconds
_LEAD, _LEAST_LEAD = 0.12, 0.03  # shares of a budget by which spending may be ahead, at a period's start and end
_LOSING_ROUNDS = 50  # before a warning
_logger = logging.getLogger("torchbandit")


@dataclass
class Activity:
    """What has happened since the last point of the charts, which was at `start` decisions and at `time`."""

    start: int = 0
    time: float = 0.0
    plays: dict[str, float] = field(default_factory=dict)
    no_ops: dict[str, float] = field(default_factory=dict)
    reward: float = 0.0
    rewards: float = 0.0
    earlier_reward: float = 0.0

    def count(self, name: str, played: bool, times: float = 1) -> None:
        """`name` is an arm's, or a no-op's reason."""
        counts = self.plays if played else self.no_ops
        counts[name] = counts.get(name, 0) + times

    def earn(self, reward: float, plays: float = 1) -> None:
        self.reward, self.rewards = self.reward + reward, self.rewards + plays

    def is_full(self, decisions: int, time: float) -> bool:
        return decisions - self.start >= min(max(decisions // _GROWTH, _FEWEST), _MOST) or time - self.time >= _LONGEST

    def successor(self, decisions: int, time: float) -> "Activity":
        return Activity(decisions, time, earlier_reward=self.earlier_reward + self.reward)


class Reading(NamedTuple):
    """The state at a point. Amounts are by resource.

    Attributes:
        gone, to_come: the decisions of this period.
        largest: the most that one play can use.
        labels: each arm's cluster.
    """

    decisions: int
    period: int
    gone: int
    to_come: int
    budget: dict[str, float]
    spent: dict[str, float]
    reserved: dict[str, float]
    largest: dict[str, float]
    prices: dict[str, float]
    pending: float
    labels: dict[str, int]

    @property
    def pace(self) -> float:
        return pace_of(self.gone, self.to_come)


def pace_of(gone: int, to_come: int) -> float:
    """The share of a period's decisions that has been made."""
    return gone / max(gone + max(to_come, 0), 1)


class Watcher:
    """Draws each point if it has a `log_dir`, and gives the warnings that must not come again and again."""

    def __init__(self, log_dir: Any) -> None:
        self.charts, self.warned = None, dict[str, int]()
        self.losing_rounds, self.has_missed_failures = 0, False
        if log_dir is not None:
            from torchbandit.live.charts import Charts  # TensorBoard is slow to import

            self.charts = Charts(log_dir)

    def show(self, tally: Activity, reading: Reading, time: float, count: Callable[[], int] = int) -> None:
        """`count` gives the decisions that all workers have made by now."""
        if self.charts:
            self.charts.add(reading.decisions, time, scalars(tally, reading), reading.budget, count)
        for name, budget in reading.budget.items():
            # The last play must fit at its bound, and the first may be lucky: neither says anything of the rate.
            sure, pace = reading.spent[name] - reading.largest[name], reading.pace
            if budget and sure / budget - pace > max(_LEAD * (1 - pace), _LEAST_LEAD) and pace < 1:
                self._warn(name, min(reading.spent[name] / budget, 1e9), reading)

    def note_losing_round(self) -> None:
        self.losing_rounds += 1
        if self.losing_rounds == _LOSING_ROUNDS:
            _logger.warning(
                "every arm's expected reward is below 0, which is what a no-op earns under a budget. To play the "
                "least bad arm, pass explorer=tb.explorers.LightStart(no_op=False)"
            )

    def check_failures(self, reports: Reports, decisions: int) -> None:
        """For a deployment with no `default_reward`."""
        if not self.has_missed_failures and reports.only_successes(decisions):
            self.has_missed_failures = True
            _logger.warning(
                "all %d rewards so far are above 0, and %d plays have had none. If only successes are reported, "
                "set default_reward=0, or every arm will seem always to succeed",
                reports.rewards,
                reports.missing(decisions),
            )

    def _warn(self, name: str, used: float, reading: Reading) -> None:
        """Once a period."""
        if self.warned.get(name) != reading.period:
            self.warned[name] = reading.period
            message = (
                "the budget of %r will not last at this rate: %.0f%% of it is spent after %.0f%% of the period's "
                "expected decisions"
            )
            _logger.warning(message, name, 100 * used, 100 * reading.pace)


def scalars(tally: Activity, reading: Reading) -> dict[str, float]:
    """Each chart's value, by tag."""
    decisions = reading.decisions - tally.start
    charts = {"reward/total": tally.earlier_reward + tally.reward, "plays/pending": reading.pending}
    if tally.rewards:
        charts["reward/per_play"] = tally.reward / tally.rewards
    for name, budget in reading.budget.items():
        used, held = (amounts[name] / budget if budget else 0.0 for amounts in (reading.spent, reading.reserved))
        charts |= {
            "budget/pace": reading.pace,
            f"budget/used_{name}": used,
            f"budget/ahead_of_pace_{name}": used - reading.pace,
            f"budget/reserved_{name}": held,
            f"prices/{name}": reading.prices[name],
        }
    charts |= {f"arms/{arm}": tally.plays.get(arm, 0) / decisions for arm in (*reading.labels, *tally.plays)}
    charts |= {f"no_ops/{reason}": tally.no_ops.get(reason, 0) / decisions for reason in REASONS}
    sizes = sorted(Counter(label for label in reading.labels.values() if label >= 0).values(), reverse=True)
    charts["clusters/count"] = len(sizes)
    return charts | {f"clusters/size_{rank}": size for rank, size in enumerate(sizes, 1)}
