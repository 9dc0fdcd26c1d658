"""A store's plays as a log."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import pandas as pd

from torchbandit.live import events
from torchbandit.live.plays import Play
from torchbandit.live.stores import Store
from torchbandit.live.terms import Terms

_PAGE = 10_000  # events; other calls get their turn between two


def history(
    store: Store, last: int, overdue: list[events.Event], terms: Terms, features: list[str], everything: bool
) -> pd.DataFrame:
    """The plays up to the event at `last`. `features` names the columns that a context is sure to have."""
    plays, names = list(events.plays_of(chain(_events(store, last), overdue)).values()), terms.names
    if not everything:
        plays = [play for play in plays if play.draw.arm >= 0 and play.complete and not _lacks_a_bill(play, terms)]
    draws = [play.draw for play in plays]

    def column(values: Any, dtype: Any = float) -> pd.Series:
        return pd.Series(list(map(_readable, values) if dtype is None else values), dtype=dtype)

    own = {
        "round": column((draw.number for draw in draws), int),
        "id": column((draw.id for draw in draws), None),
        "timestamp": pd.to_datetime(column(round(draw.time, 6) for draw in draws), unit="s", utc=True),
        "arm": column((names.arms[draw.arm] if draw.arm >= 0 else None for draw in draws), None),
        "propensity": column(draw.propensity for draw in draws),
        "reward": column(play.outcomes[0] if 0 in play.known else None for play in plays),
    }
    for i, name in enumerate(names.resources):
        own[f"cost_{name}"] = column(None if play.periods[i] is None else play.outcomes[1 + i] for play in plays)
    if everything:
        own["status"] = column(map(_status, plays), None)
    rows = [{name: _readable(value) for name, value in (draw.context or {}).items()} for draw in draws]
    contexts = pd.DataFrame(rows or None, columns=None if draws else features)
    clashing = [name for name in contexts if name in own or name.partition("_")[0] == "cost"]
    return pd.concat(
        [pd.DataFrame(own), contexts.rename(columns={name: f"feature_{name}" for name in clashing})], axis=1
    )


def with_own_names(log: Any, features: list[str]) -> Any:
    """If `log` is a history in which some of the `features` had to be renamed, they get their names back."""
    if not isinstance(log, pd.DataFrame):
        return log
    moved = {f"feature_{name}": name for name in features if name in ("id", "timestamp", "propensity", "status")}
    moved = {new: name for new, name in moved.items() if new in log and new not in features}
    return log.drop(columns=list(moved.values()), errors="ignore").rename(columns=moved) if moved else log


def _lacks_a_bill(play: Play, terms: Terms) -> bool:
    """Whether it was charged a bound that nobody has said it used."""
    return play.status == "lapsed" and len({0, *play.reported, *terms.defaults(play.draw)}) < play.outputs


def _readable(value: Any) -> Any:
    """Text that was cut inside a character has a half that pandas cannot hold."""
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


def _status(play: Play) -> str:
    return play.draw.reason or play.status.replace("lapsed", "expired")


def _events(store: Store, last: int) -> Iterator[events.Event]:
    for first in range(store.oldest(), last + 1, _PAGE):
        for _, body in store.read(first, min(first + _PAGE - 1, last)):
            yield events.decoded(body)
