"""A decision in plain words."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

REASONS = {
    "unavailable": "no arm is available",
    "exhausted": "what is left of the budget does not cover any available arm",
    "reserved": "what is left of the budget is held for plays whose bills have not come",
    "unprofitable": "no arm is expected to earn enough to be worth playing",
    "explorer": "the explorer or the chooser allows none of the available arms",
}
_DIGITS = 2


class Option(NamedTuple):
    """An arm, and what is expected of it. `worth` is the reward less the priced use, and `score` adds a bonus."""

    arm: str
    reward: float
    consumption: Mapping[str, float]
    worth: float
    score: float


def of_no_op(id: object, reason: str, options: list[Option]) -> str:
    richest = max(options, key=lambda each: each.reward, default=None)
    if reason == "unprofitable" and richest and richest.reward > 0:
        forgone = f"{richest.arm} would earn {_outlook(richest)}"
        return f"Decision {id} plays nothing: {forgone}, but the budget is saved for requests on which it buys more."
    return f"Decision {id} plays nothing, because {REASONS[reason]}."


def of_play(id: object, chosen: Option, others: list[Option], informed: bool) -> str:
    """`others` could have been played too."""
    start = f"Decision {id} goes to {chosen.arm}"
    if not informed:
        return f"{start}, {'picked at random because' if others else 'the only arm open, and'} nothing is known yet."
    start = f"{start}, which should earn {_outlook(chosen)}"
    if not others:
        return f"{start}, and is the only arm that is available and within the budget."
    best, richest = (max(others, key=key) for key in (lambda each: each.worth, lambda each: each.reward))
    if (leader := max(others, key=lambda each: each.score)).score > chosen.score + 1e-9 * abs(chosen.score):
        return f"{start}, as a random trial in place of {leader.arm} at {_outlook(leader)}."
    if best.worth > chosen.worth:
        return f"{start}, as a trial: {best.arm} looks better at {_outlook(best)}, but that is not yet certain."
    if richest.reward > chosen.reward:
        return f"{start}; {richest.arm} would earn {_outlook(richest)}, but the budget buys more on other requests."
    return f"{start}, ahead of {best.arm} at {_outlook(best)}."


def _outlook(option: Option) -> str:
    used = " and ".join(f"{plain(max(amount, 0))} {name}" for name, amount in option.consumption.items())
    return f"about {plain(option.reward)}{f' for {used}' if used else ''}"


def plain(number: float) -> str:
    """Two significant digits, or all before the point, and never an exponent."""
    if abs(number) >= 100:
        return f"{number:,.0f}"
    return np.format_float_positional(round(number, 9) + 0.0, _DIGITS, fractional=False, trim="-")
