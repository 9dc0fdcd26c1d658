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
from torchbandit.evaluation.epochs import counts_by_arm

_BEFORE = r"(.*_)?(past|prior|prev|previous|last|lag|pre|history|lifetime|recent|since|ever|avg|eligible)(_.*)?"
_HAPPENED = r"(.*_)?(visited|ordered|clicked|opened|converted|purchased|bought|redeemed|responded|churned)"
_OUTCOME = r"visit|order|click|open|conversion|purchase|response|revenue|profit|margin|outcome"
_AFTER = rf"{_OUTCOME}|(after|post)_.*|.*_(after|post)"
_EITHER = rf"(.*_)?({_OUTCOME}|sale)s?|{_HAPPENED}"  # as often of the past as of the outcome, like annual_revenue

_MOST_ROWS = 200_000
_BY_LUCK = 0.001  # the chance that any feature of a sound trial seems to go with the arm
_SUSPECT = 0.005  # the same for one feature, when there are other signs against it
_FEWEST, _MANY, _MANY_CLICKS = 12, 100, 300  # rewards that should differ from a level's one value, if it has one
_STRAYS = 0.002  # of those, which may differ all the same
_FUNNEL = 0.1  # the mean reward of those who did nothing, over that of the others
_COPY, _NEAR_COPY = 0.9999, 0.995  # rank correlations with the reward
_CLEARLY = 4  # standard errors

_IF_KNOWN_BEFORE = "If it is known before the play, list it under numbers or categories"
_IF_IT_CAME_FIRST = {
    "randomised": "If it decided the arm, leave out randomised",
    "column": "If it decided the arm, the propensities miss that: ignore their column, and they are estimated",
}
_IF_IT_HAS_A_ROLE = "If it is a row's time, weight or unit, name it as round, weight or unit with the option columns"


class Draws(NamedTuple):
    """Rows whose arms were drawn independently, and what is known of how. Each is [draws]."""

    rows: np.ndarray
    chances: np.ndarray  # of the logged arm, were no feature to blame
    weights: np.ndarray


class _Feature(NamedTuple):
    """One feature's `values` in some rows, beside their `rewards` and arms. Each is [rows]."""

    name: str  # of its column
    values: np.ndarray
    rewards: np.ndarray
    played: np.ndarray
    goes_with_the_arm: bool


def refuse_leaks(log: Log, columns: Mapping[str, Column], draws: Draws, source: str) -> None:
    """`source` says where the propensities come from. If they are estimated, a feature may well decide the arm."""
    random = np.random.default_rng(0)
    rows, some = (random.permutation(count)[:_MOST_ROWS] for count in (len(log.played), len(draws.rows)))
    draws, rewards = Draws(*(values[some] for values in draws)), log.outcomes[rows, 0]
    parts, ranks, found = single_features(log.encoder), _standard_ranks(rewards), {}
    for position, part in parts.items():
        luck = _luck_of_imbalance(log.contexts[draws.rows, position], log.played[draws.rows], draws)
        feature = _Feature(
            name := part.column, log.contexts[rows, position], rewards, log.played[rows], luck < _SUSPECT
        )
        is_vouched_for = columns[name].is_overruled(name) or re.fullmatch(_BEFORE, name)
        if not is_vouched_for and (why := _as_a_gate(feature, source) or _as_an_outcome(feature, ranks)):
            found[name] = why, _IF_KNOWN_BEFORE
        elif source != "estimated" and luck < _BY_LUCK / len(parts):
            found.setdefault(name, ("it goes with the arm", _IF_IT_CAME_FIRST[source]))
    if found:
        (name, (why, otherwise)), *others = found.items()
        also = f" The same may hold for {', '.join(repr(columns[name].heading) for name, _ in others[:8])}."
        raise InputError(
            f"{columns[name]}: {why}, as if it were recorded after the play.{also * bool(others)} "
            f"If so, list it under ignore. {otherwise}. {_IF_IT_HAS_A_ROLE}"
        )


def _as_a_gate(feature: _Feature, source: str) -> str | None:
    """Only visitors buy. But a strong feature can make a click next to impossible too, so clicks need more proof."""
    name, values, rewards, _, goes = feature
    are_clicks = np.isin(rewards, (rewards.min(), rewards.max())).all()
    for level in (values == values.min(), values == values.max()):
        value = np.median(rewards[level])
        due = level.sum() * (rewards != value).mean()
        if due < _FEWEST or (rewards[level] != value).sum() > _STRAYS * due:
            continue
        is_named = re.fullmatch(f"{_HAPPENED}|(.*_)?({_AFTER})", name)
        decides_both_ways = (rewards[~level] == value).mean() <= _STRAYS
        shuts_out_most = level.mean() > 0.5 and due >= _MANY
        if are_clicks:
            is_plain = value == 0 and due >= _MANY_CLICKS and (goes or (shuts_out_most and source == "estimated"))
        else:
            is_plain = goes or shuts_out_most
        if is_named or decides_both_ways or is_plain:
            return f"for one of its values the reward is always {value:g}"
    return None


def _as_an_outcome(feature: _Feature, ranks: np.ndarray) -> str | None:
    """A strong feature is no sign, and nor is one that goes with the arm. `ranks` are the rewards'."""
    name, values, rewards, played, goes = feature
    correlation = (own := _standard_ranks(values)) @ ranks / len(ranks)
    if abs(correlation) >= _COPY:
        return "it rises and falls with the reward"
    if abs(correlation) >= _NEAR_COPY and goes and not _arms_differ(ranks - correlation * own, played):
        return "it accounts for the reward, and for all that the arm does to it"
    if abs(correlation) * len(ranks) ** 0.5 <= _CLEARLY:
        return None
    none = values == values.min()
    is_a_funnel = none.mean() > 0.5 and abs(rewards[none].mean()) < _FUNNEL * rewards[~none].mean()
    is_an_event = (none | (values == values.max())).all() and not name.startswith("has_")
    names = [_HAPPENED] * bool(is_an_event) + [_AFTER] * goes + [_EITHER] * bool(goes and is_a_funnel)
    return "it is named like an outcome and goes with the reward" if re.fullmatch("|".join(names), name) else None


def _luck_of_imbalance(values: np.ndarray, played: np.ndarray, draws: Draws) -> float:
    """A p-value for some arm's having more of a quarter of `values` [draws] than its chances allow.

    Fewer is no sign: the arm may have had no chance there.
    """
    quartiles = np.quantile(values, [0.25, 0.5, 0.75])
    levels = quartiles.searchsorted(values) + quartiles.searchsorted(values, "right")  # a common value stands alone
    arms, weights = played.max() + 1, draws.weights / draws.chances

    totals = counts_by_arm(levels, played, weights)
    variances = counts_by_arm(levels, played, weights**2 * (1 - draws.chances))
    # Where rounds are missing from the log, as those with no play are, every arm has too much.
    others, doubts = ((each.sum(1, keepdims=True) - each) / max(arms - 1, 1) for each in (totals, variances))
    rounds = counts_by_arm(levels, played, draws.weights).sum(1, keepdims=True)
    variances += (others > rounds) * doubts / max(arms - 1, 1)
    scores = (totals - np.maximum(rounds, others))[variances > 0] / np.sqrt(variances[variances > 0])
    return float(ndtr(-scores.max(initial=0)) * max(scores.size, 1))


def _arms_differ(residuals: np.ndarray, played: np.ndarray) -> bool:
    sums, squares = np.bincount(played, residuals), np.bincount(played, residuals**2)
    return bool((sums**2 > _CLEARLY**2 * squares).any())


def _standard_ranks(values: np.ndarray) -> np.ndarray:
    ranks = pd.Series(values).rank().to_numpy()
    return (ranks - ranks.mean()) / (ranks.std() or 1)
