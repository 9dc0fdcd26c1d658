"""Features that were recorded after the play. A policy that read one would know what no real one can."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from torchbandit.data import Log
from torchbandit.data.column import Column
from torchbandit.data.encoder import single_features
from torchbandit.errors import InputError

_OUTCOME = (
    r"(is_|has_|did_)?(visit(ed)?|order(ed)?|click(ed)?|open(ed)?|conver(ted|sion)|purchased?|bought|redeemed"
    r"|responded|response|churned|revenue|profit|margin|outcome)|after_.*|post_.*|.*_(after|post)"
)
_MOST_ROWS = 200_000
_BY_LUCK = 0.001  # the chance that any feature of a sound trial seems to go with the arm
_SUSPECT = 0.005  # the same for one feature, when there are other signs against it
_FEWEST, _MANY = 12, 100  # rewards that should differ from the one that a level has, as non-visitors have 0
_STRAYS = 0.002  # of those, which may differ all the same
_COPY, _NEAR_COPY = 0.9999, 0.995  # rank correlations with the reward
_CLEARLY = 4  # standard errors

_IF_IT_CAME_FIRST = {
    "randomised": "If it decided the arm, leave out randomised",
    "column": "If it decided the arm, the propensities miss that: ignore their column, and they are estimated",
}


class Draws(NamedTuple):
    """Rows whose arms were drawn independently, and what is known of how. Each is [draws]."""

    rows: np.ndarray
    chances: np.ndarray  # of the logged arm, were no feature to blame
    weights: np.ndarray


def refuse_leaks(log: Log, columns: Mapping[str, Column], draws: Draws, source: str) -> None:
    """`source` says where the propensities come from. If they are estimated, a feature may well decide the arm."""
    random = np.random.default_rng(0)
    rows, some = (random.permutation(count)[:_MOST_ROWS] for count in (len(log.played), len(draws.rows)))
    draws, rewards = Draws(*(values[some] for values in draws)), log.outcomes[rows, 0]
    owners = {feature: part.column for feature, part in single_features(log.encoder).items()}
    ranks, found = _standard_ranks(rewards), {}
    for feature, name in owners.items():
        luck = _luck_of_imbalance(log.contexts[draws.rows, feature], log.played[draws.rows], draws)
        if not columns[name].is_overruled(name) and (
            why := _sign_of_an_outcome(name, log.contexts[rows, feature], rewards, ranks, log.played[rows], luck)
        ):
            found[name] = why, "If it is known before the play, list it under numbers or categories"
        elif source != "estimated" and luck < _BY_LUCK / len(owners):
            found.setdefault(name, ("it goes with the arm", _IF_IT_CAME_FIRST[source]))
    if found:
        (name, (why, otherwise)), *others = found.items()
        also = f" The same may hold for {', '.join(repr(columns[name].heading) for name, _ in others[:8])}."
        raise InputError(
            f"{columns[name]}: {why}, as if it were recorded after the play.{also * bool(others)} "
            f"If so, list it under ignore. {otherwise}"
        )


def _sign_of_an_outcome(
    name: str, values: np.ndarray, rewards: np.ndarray, ranks: np.ndarray, played: np.ndarray, luck: float
) -> str | None:
    """A strong feature is no sign, and nor is one that goes with the arm. `ranks` are the rewards'."""
    own = _standard_ranks(values)
    correlation, is_named, is_moved = own @ ranks / len(own), re.fullmatch(_OUTCOME, name), luck < _SUSPECT
    are_clicks = bool(np.isin(rewards, (rewards.min(), rewards.max())).all())
    for end in (values.min(), values.max()):
        value = np.median(rewards[level := values == end])
        due = level.sum() * (rewards != value).mean()
        if due >= _FEWEST and (rewards[level] != value).sum() <= _STRAYS * due:
            is_a_funnel = (level.mean() > 0.5 and due >= _MANY) or (rewards[~level] == value).mean() <= _STRAYS
            # A strong feature can make a click next to impossible, but hardly a sum of money always the same.
            if is_named or is_a_funnel or (is_moved and (not are_clicks or (value == 0 and due >= 3 * _MANY))):
                return f"for one of its values the reward is always {value:g}"
    if abs(correlation) >= _COPY and not are_clicks:
        return "it rises and falls with the reward"
    if abs(correlation) >= _NEAR_COPY and is_moved and not _arms_differ(ranks - correlation * own, played):
        return "it accounts for the reward, and for all that the arm does to it"
    if is_named and is_moved and abs(correlation) * len(own) ** 0.5 > _CLEARLY:
        return "it is named like an outcome and goes with both the arm and the reward"
    return None


def _luck_of_imbalance(values: np.ndarray, played: np.ndarray, draws: Draws) -> float:
    """A p-value for some arm's having more of a quarter of `values` [draws] than its chances allow.

    Fewer is no sign: the arm may have had no chance there.
    """
    quartiles = np.quantile(values, [0.25, 0.5, 0.75])
    levels = quartiles.searchsorted(values) + quartiles.searchsorted(values, "right")  # a common value stands alone
    arms, weights = played.max() + 1, draws.weights / draws.chances

    def table(amounts: np.ndarray) -> np.ndarray:
        return np.bincount(levels * arms + played, amounts, (levels.max() + 1) * arms).reshape(-1, arms)

    totals, variances = table(weights), table(weights**2 * (1 - draws.chances))
    # Where rounds are missing from the log, as those with no play are, every arm has too much.
    others, doubts = ((each.sum(1, keepdims=True) - each) / max(arms - 1, 1) for each in (totals, variances))
    rounds = table(draws.weights).sum(1, keepdims=True)
    variances += (others > rounds) * doubts / max(arms - 1, 1)
    scores = (totals - np.maximum(rounds, others))[variances > 0] / np.sqrt(variances[variances > 0])
    return float(ndtr(-scores.max(initial=0)) * max(scores.size, 1))


def _arms_differ(residuals: np.ndarray, played: np.ndarray) -> bool:
    sums, squares = np.bincount(played, residuals), np.bincount(played, residuals**2)
    return bool((sums**2 > _CLEARLY**2 * squares).any())


def _standard_ranks(values: np.ndarray) -> np.ndarray:
    ranks = pd.Series(values).rank().to_numpy()
    return (ranks - ranks.mean()) / (ranks.std() or 1)
