"""To version 3.

A learner's state names its estimator and its pricer, and an experiment's record says how it read columns of lists.
A deployment keeps its plays in its own books and not in its learner.
"""

import json
from typing import Any

import torch

from torchbandit.io.migrations.version_2 import Data, with_cells


def learner_state(state: Data) -> Data:
    """The names count only for a part that the loading learner leaves out, and these were the defaults."""
    parts = {"estimator": "torchbandit.ShrunkToCluster", "pricer": "torchbandit.Paced"}
    return state | {"_extra_state": state["_extra_state"] | {"version": 3, "parts": parts}}


def config(saved: Data) -> Data:
    return with_cells(saved, _cell)


def experiment(checkpoint: Data) -> Data:
    return checkpoint | {"of": _cell(checkpoint["of"])}


def _cell(settings: Any) -> Any:
    """Version 2 knew no blocks."""
    if not isinstance(settings, dict) or not isinstance(environment := settings.get("environment"), dict):
        return settings
    reading = {"lists_as_text": True}
    if environment.get("class") == "torchbandit.environments.Replay.from_files":
        return settings | {"environment": environment | reading}
    if environment.get("class") == "torchbandit.environments.Classification.from_file":
        options = environment.get("options")
        return settings | {
            "environment": environment | {"options": reading | (options if isinstance(options, dict) else {})}
        }
    return settings


def deployment(content: Data) -> Data:
    state, names, terms = dict(content["learner"]["state"]), content["names"], content["terms"]
    problem, ledger, pending = (state[f"{module}_extra_state"] for module in ("", "ledger.", "pending."))
    problem = problem["problem"]
    state["pending._extra_state"] = {"tickets": [], "waiting": []}
    plays = {ticket["decision"]["round"]: _play(ticket) for ticket in pending["tickets"]}
    overruns = [content["overruns"].get(name, 0) for name in (*names["resources"], *[None] * names["unnamed"])]
    books = {
        "time": 0.0,
        "period": 0,
        "decisions": ledger["settled"] + ledger["unsettled"],
        "before": max(problem["horizon"] - terms["horizon"], 0),
        "overruns": overruns,
        "terms": {
            "names": names,
            "bounds": problem["max_consumption"].tolist(),
            "budget": problem["budget"].tolist(),
            "renewal": terms["budget"],
            "length": terms["horizon"],
            "horizon": problem["horizon"],
            "expire_after": terms["expire_after"],
            "default_reward": terms["default_reward"],
        },
        "spent": [[amount] for amount in state["ledger.spent"][0].tolist()],
        "open": [play for play in plays.values() if not play["closed"]],
        "closed": [],
        "traffic": None,
    }
    records: Data = {
        "books": books,
        "waiting": [plays[round] for round in pending["waiting"]],
        "parts": None,
        "earlier": [],
        "prices": state["pricer.prices"][0].tolist() if "pricer.prices" in state else [0.0] * len(overruns),
        "tally": {"start": books["decisions"]},
        "logs": [],
    }
    learner = content["learner"] | {"state": state}
    return {"learner": learner, "features": content["features"], "records": json.dumps(records)}


def _play(ticket: Data) -> Data:
    round, arm, known = ticket["decision"]["round"], int(ticket["decision"]["arms"]), ticket.get("known", ())
    bounds = ticket["bounds"].reshape(ticket["bounds"].shape[-2:])  # of its own arm, or of all
    bounds = bounds[min(arm, len(bounds) - 1)].tolist()
    outcomes: Any = ticket.get("outcomes")
    flags = {name: bool(ticket.get(name)) for name in ("settled", "priced", "closed")}
    return flags | {
        "draw": {
            "id": round,
            "number": round,
            "time": 0.0,
            "arm": arm,
            "reason": None,
            "propensity": None,
            "features": ticket["features"].flatten().tolist(),
            "bounds": bounds,
        },
        "outcomes": (torch.zeros(1 + len(bounds)) if outcomes is None else outcomes).flatten().tolist(),
        "known": sorted(known),
        "reported": sorted(known),
        "taught": sorted(ticket.get("taught", ())),
        # Version 2 did not note the period of a cost. It is taken to be the present one.
        "periods": [0 if flags["closed"] or 1 + i in known else None for i in range(len(bounds))],
        "status": "no-op" if arm < 0 else "expired" if flags["closed"] else "pending",
    }
