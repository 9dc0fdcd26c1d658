"""To version 2, which has three more parts and takes feedback in pieces."""

import math
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from torchbandit.kernels.draws import mixed

Data = dict[str, Any]

# What version 1 did where version 2 has a part.
_NEW_PARTS = {"chooser": "choosers.BestArm", "memory": "memories.Sums", "feature_map": "feature_maps.Identity"}


def learner(snapshot: Data) -> Data:
    """Its `state` has a version of its own."""
    names = {role: f"torchbandit.{path.partition('.')[2]}" for role, path in _NEW_PARTS.items()}
    parts = {role: {"part": name, "args": [], "kwargs": {}} for role, name in names.items()}
    return snapshot | {"version": 2, "parts": snapshot["parts"] | parts}


def learner_state(state: Data) -> Data:
    state = deepcopy(state)
    own, ledger, memory = (state[f"{module}_extra_state"] for module in ("", "ledger.", "memory."))
    own["version"] = 2
    del state["ledger.bounds"], memory["features"]
    ledger["settled"] = own.pop("round") - ledger["unsettled"]  # an experiment skips rounds once the budget is gone

    pending, bounds = state["pending._extra_state"], own["problem"]["max_consumption"]
    tickets = [_ticket(decision, bounds) for decision in pending["decisions"]]
    # Version 1 did not keep the rounds of feedback that waits. Negative ones can be those of no other ticket.
    waiting = [_closed_ticket(-1 - i, bounds, *plays) for i, plays in enumerate(pending["feedback"])]
    state["pending._extra_state"] = {
        "tickets": tickets + waiting,
        "waiting": [ticket["decision"]["round"] for ticket in waiting],
    }

    observed, unlearned = memory.pop("rounds"), sum(arms.shape[1] for arms, _, _ in pending["feedback"])
    state["timetable._extra_state"] = {
        "outputs": 1 + bounds.shape[1],
        "closed": observed + unlearned,
        "pieces": 0,
        "waiting": unlearned,
        "observed": observed,
        "settled": own.pop("learned"),
        "next_refit": own.pop("next_refit"),
        "opening_ends": math.inf,
    }
    state["feature_map._extra_state"] = {}
    for i, role in enumerate(("memory", "feature_map")):  # neither draws, but every part has a stream
        state[f"{role}.stream.keys"] = mixed(state["chooser.stream.keys"] + i + 1)
        state[f"{role}.stream._extra_state"] = {}
    return state


def deployment(content: Data) -> Data:
    """Version 1 kept a play's partial feedback beside the learner. It goes into the learner's books."""
    content = dict(content)
    state = learner_state(content["learner"]["state"])
    ledger, timetable, pending = (state[f"{module}._extra_state"] for module in ("ledger", "timetable", "pending"))
    tickets = {ticket["decision"]["round"]: ticket for ticket in pending["tickets"]}
    resources = content["names"]["resources"]

    for play in content.pop("plays"):
        ticket = tickets[play["id"]]
        if resources:
            ticket["bounds"] = torch.tensor([play["bounds"][name] for name in resources], dtype=torch.float64)[None]
        reported = [play["reward"], *(play["consumption"].get(name) for name in resources)]
        if not (known := tuple(i for i, value in enumerate(reported) if value is not None)):
            continue
        outcomes = torch.tensor([value or 0.0 for value in reported], dtype=torch.float64)
        billed = torch.tensor([value is not None for value in reported[1:]])
        ticket |= {"outcomes": outcomes.view(1, 1, -1), "known": known, "settled": bool(billed.all())}
        state["ledger.spent"] += outcomes[1:]
        state["ledger.reserved"] -= ticket["decision"]["reserved"] * billed
        ledger["settled"] += ticket["settled"]
        ledger["unsettled"] -= ticket["settled"]
        timetable["pieces"] += len(known)
        timetable["waiting"] += 1
        pending["waiting"].append(play["id"])
    names = content["names"] | {"unnamed": int(not resources)}  # a learner could not do without a resource
    return content | {"learner": learner(content["learner"]) | {"state": state}, "names": names}


def config(saved: Data) -> Data:
    return with_cells(saved, _cell)


def with_cells(saved: Data, changed: Callable[[Any], Any]) -> Data:
    """A saved config in which only the record of what ran is changed, cell by cell."""
    resolved = saved.get("resolved")
    if not isinstance(resolved, dict) or not isinstance(cells := resolved.get("cells"), dict):
        return saved
    return saved | {"resolved": resolved | {"cells": {name: changed(cell) for name, cell in cells.items()}}}


def experiment(checkpoint: Data) -> Data:
    """The learners' states in it have a version of their own."""
    return checkpoint | {"of": _cell(checkpoint["of"])}


def _cell(settings: Any) -> Any:
    if not isinstance(settings, dict) or not isinstance(settings.get("learner"), dict):
        return settings
    parts = {role: {"class": f"torchbandit.{path}"} for role, path in _NEW_PARTS.items()}
    return settings | {"learner": parts | settings["learner"]}


def _ticket(decision: Data, bounds: Tensor) -> Data:
    return {"decision": decision, "features": decision["contexts"], "bounds": bounds}


def _closed_ticket(round: int, bounds: Tensor, arms: Tensor, contexts: Tensor, outcomes: Tensor) -> Data:
    unused = outcomes.new_zeros(0)
    decision = {
        "round": round,
        "arms": arms,
        "contexts": contexts,
        "scores": unused,
        "prices": unused,
        "reserved": unused,
    }
    known = tuple(range(outcomes.shape[-1]))
    return _ticket(decision, bounds) | {"outcomes": outcomes, "known": known, "settled": True, "closed": True}
