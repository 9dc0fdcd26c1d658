"""What the rewards that have been reported say of those that have not."""

import math
from dataclasses import dataclass

_MEMORY = 100  # reports, over which their delay is averaged
_LEAST_WAIT = 8  # decisions


@dataclass
class Reports:
    """Delays count the decisions that were made meanwhile.

    Attributes:
        plays, rewards: how many there have been.
        latest: the number of the newest decision that has had its reward.
        lowest, highest: of those rewards.
        delay, square: fading means of their delays, and of those squared.
    """

    plays: int = 0
    rewards: int = 0
    latest: int = 0
    lowest: float = 0.0
    highest: float = 0.0
    delay: float = 0.0
    square: float = 0.0

    def count(self, reward: float, number: int, decisions: int) -> None:
        """Decision `number` has had its reward, after so many `decisions` in all."""
        extremes = (reward, self.lowest, self.highest) if self.rewards else (reward,)
        self.lowest, self.highest = min(extremes), max(extremes)
        self.rewards, self.latest = self.rewards + 1, max(self.latest, number)
        delay, weight = decisions - 1 - number, 1 / min(self.rewards, _MEMORY)
        self.delay += weight * (delay - self.delay)
        self.square += weight * (delay**2 - self.square)

    def missing(self, decisions: int) -> int:
        """At least so many plays have no reward, though a later play has had one."""
        return self.plays - self.rewards - (decisions - 1 - self.latest) if self.rewards else 0

    def wait(self, decisions: int) -> float:
        """After how many decisions a reward is unlikely to come. If nearly all come, it is never given up on."""
        if self.missing(decisions) <= self.rewards / 20:
            return math.inf
        return _LEAST_WAIT + self.delay + 2 * math.sqrt(max(self.square - self.delay**2, 0))

    def only_successes(self, decisions: int) -> bool:
        """Whether failures seem to go unreported. Rewards that vary may be grades, so they need more evidence."""
        enough = 30 if self.lowest == self.highest else max(200, self.rewards)
        return self.rewards >= 5 and self.lowest > 0 and self.missing(decisions) >= enough
