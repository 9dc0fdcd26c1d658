"""A worker joins a store, if its call agrees with it."""

import logging
from typing import TYPE_CHECKING, Any

from torchbandit.errors import InputError
from torchbandit.live.journal import Journal, read_clock
from torchbandit.live.replica import Replica
from torchbandit.live.terms import digest

if TYPE_CHECKING:
    from torchbandit.live.store import Store

_REMEDIES = {
    "arms": "add_arm and retire_arm change the arms",
    "max_consumption": "act takes other bounds, and retire_arm followed by add_arm changes an arm's",
    "budget": "set_budget changes the budget",
    "horizon": "new_period changes the horizon",
}
_logger = logging.getLogger("torchbandit")


def store_at(address: Any) -> "Store":
    # SQLAlchemy is slow to import, and only a store needs it.
    from torchbandit.live.address import Address
    from torchbandit.live.store import Store

    return Store(Address(address))


def join(journal: Journal, store: "Store") -> None:
    """Each argument must be as the store has it, or as it once had it: a change must not stop a worker's restart."""
    own = journal.replica
    if not own.books.terms.is_timed:
        own.set_time(read_clock(journal.clock))
    own.books.terms = own.books.terms.patient()
    journal.join(store)
    here, there = _arguments(own), _arguments(journal.replica)
    lines = {
        name: f"{name} is {value!r:.300} here and {there[name]!r:.300} there"
        for name, value in here.items()
        if there.get(name, value) != value
    }
    if unheard_of := [name for name in lines if digest(name, here[name]) not in journal.replica.earlier]:
        remedies = [_REMEDIES[name] for name in unheard_of if name in _REMEDIES]
        advice = f" Once joined, {'; '.join(remedies)}." if remedies else ""
        raise InputError(
            f"this worker disagrees with the store {store.address}: {'; '.join(map(lines.__getitem__, unheard_of))}. "
            f"Give the store's, or use a new store.{advice}"
        )
    if lines:
        _logger.warning(
            "the store %s has been changed, and its terms hold: %s", store.address, "; ".join(lines.values())
        )


def _arguments(replica: Replica) -> dict[str, Any]:
    features = replica.features
    encoder = "none" if features.plain else f"one with the digest {digest(features.encoder.state()['columns'])}"
    arguments = replica.books.terms.arguments() | {
        "features": features.encoder.columns,
        "the features' encoder": encoder,
    }
    return arguments if replica.parts is None else arguments | {"parts": replica.parts}
