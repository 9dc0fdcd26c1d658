"""How a deployment begins: alone, as the founder of a store, or as one more of its workers."""

import hashlib
import logging
from pathlib import Path
from typing import Any

from torchbandit.errors import InputError
from torchbandit.io import storage
from torchbandit.live import events
from torchbandit.live.journal import Journal
from torchbandit.live.replica import FORMAT, Replica
from torchbandit.live.stores import Store, is_database
from torchbandit.live.terms import digest

_REMEDIES = {
    "arms": "add_arm and retire_arm change the arms",
    "max_consumption": "act takes other bounds, and retire_arm followed by add_arm changes an arm's",
    "budget": "set_budget changes the budget",
    "horizon": "new_period changes the horizon",
}
_INSTEAD = (
    "Deployment.open joins it as it is, restore_models gives it a file's models, and a new store takes a whole file"
)
_logger = logging.getLogger("torchbandit")


def read(path: Any, for_store: bool = False) -> Replica:
    """What `Deployment.save` wrote. Only a store asks which file that was."""
    if is_database(path):
        raise InputError(f"{path} is a store or another database, and not a file that save wrote: use Deployment.open")
    replica = Replica.from_state(storage.read(path, *FORMAT))
    replica.origin = hashlib.sha256(Path(path).read_bytes()).hexdigest() if for_store else ""
    return replica


def begin(journal: Journal, own: Replica | None, address: Any) -> None:
    """Give `journal` its replica. `own` founds the store if that is new, and must agree with it if not."""
    now = journal.clock(None)  # before a store is made, in case it is broken
    if own and address is None:
        own.start(now, shared=False)
        journal.hold(own)
        return
    store = Store(address, create=own is not None)
    exists = store.exists()
    if own:
        own.start(now := journal.clock(store), shared=True)
        if not exists:
            store.found(own.as_bytes(with_closed=True), events.encoded({"kind": "start", "time": now}))
    elif not exists:
        raise InputError(f"there is no store at {store}")
    journal.store, journal.position = store, None
    journal.level()
    store.disconnect()  # a server may be about to fork
    if own:
        _check_origin(own, journal.replica, store)
        _check_arguments(own, journal.replica, store)


def check_models(saved: Replica, present: Replica, path: Any) -> None:
    """The models must be for the same things in the same order. Arms may have been added since."""
    ours, theirs = (replica.books.terms.names for replica in (present, saved))
    here = _models(present) | {"arms": ours.arms[: len(theirs.arms)], "resources": (ours.resources, ours.unnamed)}
    there = _models(saved) | {"arms": theirs.arms, "resources": (theirs.resources, theirs.unnamed)}
    if lines := _differences(here, there):
        raise InputError(f"the models in {path} are not for this deployment: {'; '.join(lines.values())}")


def _check_origin(own: Replica, stored: Replica, store: Store) -> None:
    if not own.origin or own.origin == stored.origin:
        return
    if stored.origin is not None:
        raise InputError(f"the store {store} exists, and did not start from this file. {_INSTEAD}")
    _logger.warning("the store %s exists, so its books and models hold, and not the file's. %s", store, _INSTEAD)


def _check_arguments(own: Replica, stored: Replica, store: Store) -> None:
    """Each must be as the store has it, or as it once had it: a change must not stop a worker's restart."""
    here, there = (replica.books.terms.arguments() | _models(replica) for replica in (own, stored))
    lines = _differences(here, there)
    if unheard_of := [name for name in lines if digest(name, here[name]) not in stored.earlier]:
        remedies = [_REMEDIES[name] for name in unheard_of if name in _REMEDIES]
        advice = f" Once joined, {'; '.join(remedies)}." if remedies else ""
        raise InputError(
            f"this worker disagrees with the store {store}: {'; '.join(map(lines.__getitem__, unheard_of))}. "
            f"Give the store's, call Deployment.open, or use a new store.{advice}"
        )
    if lines:
        _logger.warning("the store %s has been changed, and its terms hold: %s", store, "; ".join(lines.values()))


def _differences(here: dict[str, Any], there: dict[str, Any]) -> dict[str, str]:
    differing = [name for name, value in here.items() if there.get(name, value) != value]
    return {name: f"{name} is {here[name]!r:.300} here and {there[name]!r:.300} there" for name in differing}


def _models(replica: Replica) -> dict[str, Any]:
    features = replica.features
    encoder = "none" if features.plain else f"one with the digest {digest(features.encoder.state()['columns'])}"
    arguments = {"features": features.encoder.columns, "the features' encoder": encoder}
    return arguments if replica.parts is None else arguments | {"parts": replica.parts}
