"""A deployment to version 4 and a store's events to version 2, in which the books keep each period apart."""

import json
import math
import re
from decimal import MAX_PREC, Decimal, localcontext
from typing import Any

from torchbandit.io.migrations import version_3, version_4
from torchbandit.io.migrations.version_2 import Data


def deployment(content: Data) -> Data:
    """Its policy keeps no copy of the books."""
    state, records = content["learner"]["state"], json.loads(content["records"])
    state = state if state["_extra_state"].get("version") == 3 else version_3.learner_state(state)
    state = {key: v for key, v in version_4.learner_state(state).items() if not re.match(r"ledger\.|pending\.", key)}
    books, parts = records["books"], records["parts"]
    if not books["terms"]["names"]["resources"] and parts is not None and "explorer" not in parts:
        state["explorer._extra_state"] |= {"no_op_score": -math.inf}  # the default no longer skips such rounds
    records |= {"books": _books(books), "waiting": [_play(play, books) for play in records["waiting"]]}
    records |= {"amended": [], "reports": {}, "changes": {}, "origin": None, "restored": [0, []]}
    return content | {"learner": content["learner"] | {"state": state}, "records": json.dumps(records)}


def event(old: Data) -> Data:
    """A cost stays in the period to which it was charged."""
    new = old | {"play": old["play"] | {"period": old["period"]}} if "play" in old else old
    if old["kind"] == "end":
        return new | {"values": [] if old["default_reward"] is None else [[0, old["default_reward"]]]}
    if old["kind"] == "terms":
        return new | {"terms": _terms(old["terms"]), "budget": old["terms"]["budget"], "change": None}
    return new


def _books(old: Data) -> Data:
    terms, plays = old["terms"], {name: [_play(play, old) for play in old[name]] for name in ("open", "closed")}
    own = [play for play in plays["open"] if play["period"] == old["period"]]
    with localcontext(prec=MAX_PREC):
        held = [
            sum(Decimal(repr(play["draw"]["bounds"][i])) for play in own if play["periods"][i] is None)
            for i in range(len(old["spent"]))
        ]
    period = {
        "number": old["period"],
        "budget": terms["budget"],
        "spent": [repr(math.fsum(parts)) for parts in old["spent"]],
        "reserved": list(map(str, held)),
        "decisions": old["decisions"] - min(old["before"], old["decisions"]),
        "unsettled": sum(not play["settled"] for play in own),
    }
    ends = terms.get("ends") or 0.0
    accounts = {"periods": [period], "numbers": [[ends, old["period"]]], "latest": ends}
    kept = {name: old[name] for name in ("time", "decisions", "overruns")}
    return kept | plays | {"terms": _terms(terms), "accounts": accounts, "traffic": _traffic(old["traffic"])}


def _traffic(old: Data | None) -> Data | None:
    if old is None:
        return None
    kept = {name: value for name, value in old.items() if name not in ("guess", "batches")}
    batches = {"sizes": old["batches"], "batches": len(old["batches"])}
    return kept | batches | {"levels": [*old["levels"], [0.0, 0.0]], "faded": old["seen"], "surge": None}


def _terms(old: Data) -> Data:
    """A length that nobody gave was 1,000 with a budget and a period, and a billion with no budget."""
    unsaid: Any = (1000 if old.get("period") else None) if old["names"]["resources"] else 10**9
    length = None if old["length"] == unsaid else old["length"]
    kept = {name: value for name, value in old.items() if name not in ("renewal", "ends")}
    return kept | {"budget": old["renewal"], "length": length, "boundary": old.get("ends") or 0.0}


def _play(old: Data, books: Data) -> Data:
    """Its period was not noted. All that matters is whether it is the present one."""
    return old | {"period": books["period"] - (books["period"] > 0 and old["draw"]["number"] < books["before"])}
