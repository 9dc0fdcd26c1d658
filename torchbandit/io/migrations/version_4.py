"""To version 4, in which the oracle counts the pending plays, and the clusterer has a hierarchy of its own."""

import torch
from torch.nn.functional import pad

from torchbandit.io.migrations.version_2 import Data

_SLOTS = ("arms", "contexts", "outcomes", "known", "times", "lots")


def learner_state(state: Data) -> Data:
    state = {key: dict(value) if isinstance(value, dict) else value for key, value in state.items()}
    own, ledger, timetable = (state[f"{module}_extra_state"] for module in ("", "ledger.", "timetable."))
    own |= {"version": 4, "weights": None, "rounds_left": max(ledger["horizon"] - timetable.pop("settled"), 1)}
    del state["ledger.holds"]
    pending = state["pending._extra_state"]
    pending["tickets"] = [_ticket(ticket) for ticket in pending["tickets"]]

    # A part is known by its state, since it may be a user's subclass, or lie within another.
    for key in list(state):
        if key.endswith(".held_back") and f"{(prefix := key.removesuffix('held_back'))}sane" in state:
            _solved(state, prefix, ledger["settled"] + ledger["unsettled"])
        elif key.endswith(".watch.log_odds"):
            _hierarchical(state, key.removesuffix("watch.log_odds"))
    if "max_clusters" in (clusterer := state["clusterer._extra_state"]) and "steps" in clusterer:
        _mixture(state)
    return state


def config(saved: Data) -> Data:
    """It reads as before. The version tells an earlier release that the checkpoints are not for it."""
    return saved


def experiment(checkpoint: Data) -> Data:
    """A wave under way starts to add up its costs from here."""

    def with_costs(state: Data) -> Data:
        zeros = torch.zeros_like(state["tally.reward"])
        return state | {"tally.impossible": zeros, "tally.used": zeros[:, None], "tally.billed": zeros[:, None]}

    record = checkpoint["record"]
    return checkpoint | {"record": record | {"states": [state and with_costs(state) for state in record["states"]]}}


def _ticket(saved: Data) -> Data:
    decision = {"_lottery" if name == "_odds" else name: value for name, value in saved["decision"].items()}
    return {name: value for name, value in saved.items() if name != "bounds"} | {"decision": decision}


def _solved(state: Data, prefix: str, round: int) -> None:
    own, quoted = state[prefix + "_extra_state"], state.pop(prefix + "quoted")
    state[prefix + "price_scale"], own["planned_until"] = state.pop(prefix + "sane"), round
    if not own.pop("stale") and prefix == "pricer.":
        state["_extra_state"]["weights"] = pad(-quoted, (1, 0), value=1.0)


def _hierarchical(state: Data, prefix: str) -> None:
    """The sums of the older plays are among the hierarchy's moments, so they need no buffer of their own."""
    own, recent, hierarchy = (state[f"{prefix}{module}_extra_state"] for module in ("", "recent.", "hierarchy."))
    awaited = state.pop(prefix + "awaited", None)
    state["oracle._extra_state"]["pending_plays"] = awaited
    state[prefix + "links.clip_bounds"] = state.pop(prefix + "links.fences")
    for name in ("older", "basis.ones"):
        state.pop(prefix + name, None)
    for extra, name in ((own, "older"), (own, "awaited"), (hierarchy, "steps_due"), (hierarchy, "fit_is_due")):
        extra.pop(name, None)
    for key in [key for key in state if key.startswith(prefix + "watch.")]:
        state[prefix + "changes." + key.removeprefix(prefix + "watch.")] = state.pop(key)

    used, recent["added"] = max(recent.pop("used"), 1), 0
    for name in _SLOTS:
        values, new = state.pop(f"{prefix}recent.{name}")[:, :used], name.replace("lots", "priorities")
        state[f"{prefix}recent.kept.{new}"] = values = values.double() if name == "times" else values
        state[f"{prefix}recent.ring.{new}"] = torch.zeros_like(values[:, :1])
    state |= {f"{prefix}recent.{slots}._extra_state": {} for slots in ("kept", "ring")}


def _mixture(state: Data) -> None:
    """It goes on from the variances of the estimator's hierarchy, if it was working on that."""
    new, old = "clusterer.standard.", "estimator.hierarchy."
    if "clusterer.hierarchy._extra_state" not in state:  # another clusterer with such settings
        return
    shared = old + "shared" in state
    state[new + "_extra_state"] = {"rounds": state[old + "_extra_state"]["rounds"] if shared else 0}
    state |= {f"{new}{module}._extra_state": {} for module in ("units", "variances")}
    if shared:
        state |= {new + name: state[old + name] for name in ("shared", "kurtosis", "units.typical", "variances.noise")}
        state[new + "variances.components"] = state[old + "learned"]
