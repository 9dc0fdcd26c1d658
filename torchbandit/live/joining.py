"""A worker joins a store, if its call agrees with it."""

import hashlib
import json
from typing import TYPE_CHECKING, Any

from torchbandit.errors import InputError
from torchbandit.live.journal import Journal, read_clock
from torchbandit.live.replica import Replica

if TYPE_CHECKING:
    from torchbandit.live.store import Store

_REMEDIES = {
    "arms": "add_arm and retire_arm change the arms",
    "max_consumption": "act takes other bounds, and retire_arm followed by add_arm changes an arm's",
    "budget": "set_budget changes the budget",
    "horizon": "new_period changes the horizon",
}


def store_at(address: Any) -> "Store":
    # SQLAlchemy is slow to import, and only a store needs it.
    from torchbandit.live.address import Address
    from torchbandit.live.store import Store

    return Store(Address(address))


def join(journal: Journal, store: "Store") -> None:
    """Each argument must be as in the call that made the store, or as it has been changed to since."""
    own = journal.replica
    own.books.terms, own.tally.time = own.books.terms.patient(), read_clock(journal.clock)
    own.founding = _arguments(own)
    journal.join(store)
    founding, present = journal.replica.founding, _arguments(journal.replica)
    if differing := [name for name, value in own.founding.items() if value not in (founding[name], present[name])]:
        lines = [f"{name} is {own.founding[name]!r:.300} here and {present[name]!r:.300} there" for name in differing]
        remedies = [_REMEDIES[name] for name in differing if name in _REMEDIES]
        advice = f" Once joined, {'; '.join(remedies)}." if remedies else ""
        raise InputError(
            f"this worker disagrees with the store {store.address}: {'; '.join(lines)}. "
            f"Give the store's, or use a new store.{advice}"
        )


def _arguments(replica: Replica) -> dict[str, Any]:
    """Those that would make a deployment like this one, as plain data."""
    terms, features, names = replica.books.terms, replica.features, replica.books.terms.names
    bounds = dict(zip(names.arms, map(names.named, terms.bounds), strict=True))
    scales = hashlib.sha256(json.dumps(features.state().get("encoder", {}).get("columns")).encode()).hexdigest()[:8]
    return {
        "arms": names.active,
        "features": features.encoder.columns,
        "the features' encoder": "none" if features.plain else f"one with the digest {scales}",
        "budget": names.named(terms.renewal),
        "max_consumption": {name: {arm: bounds[arm][name] for arm in names.active} for name in names.resources},
        "horizon": terms.length if terms.period is None and names.resources else None,
        "period": f"{terms.period:.12g} seconds" if isinstance(terms.period, float) else terms.period,
        "timezone": terms.timezone,
        "expire_after": f"{terms.lapse_after:.12g} seconds" if terms.lapse_after else terms.expire_after,
        "default_reward": terms.default_reward,
        "parts": replica.founding["parts"],
    }
