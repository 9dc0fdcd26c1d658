"""The changes that a deployment goes through, as plain data. A store keeps each as JSON, so this is a stored format.

Every event has a `kind` and a `time`.

| kind | other keys |
|---|---|
| draw | `draw`, the fields of a `Draw`; `prices` [resources]; `period` |
| report | `id`; `period`; `values`, pairs of an outcome and its value; `play`, as it stood, if it was closed |
| end | the same, with the defaults as its `values`; `status` |
| terms | `terms`; `budget`, of its period; `new_period`; `change`, the caller's id for it and a digest, or null |
| log | `digest`; `samples`, the arms, contexts and outcomes of a warm start |
| models | `file`, a saved deployment whose models replace the present ones |
| start | none: it stands for a store's first snapshot |
"""

import base64
import io
import json
import secrets
from collections.abc import Iterable
from typing import Any

import numpy as np

from torchbandit.errors import InputError
from torchbandit.io import migrations
from torchbandit.live.plays import Draw, Id, Play
from torchbandit.live.stores import VERSION, Row
from torchbandit.live.terms import Terms

Event = dict[str, Any]


def draw(drawn: Draw, prices: list[float], period: int) -> Event:
    return {"kind": "draw", "time": drawn.time, "draw": drawn._asdict(), "prices": prices, "period": period}


def report(play: Play, values: dict[int, float], time: float) -> Event:
    event = {"kind": "report", "time": time, "id": play.draw.id, "period": play.period, "values": list(values.items())}
    return event | {"play": play.state()} if play.closed else event  # which other workers may have forgotten


def end(play: Play, status: str, terms: Terms, time: float) -> Event:
    defaults = {} if status == "cancelled" else terms.defaults(play.draw)
    return report(play, defaults, time) | {"kind": "end", "status": status}


def terms(new: Terms, budget: list[float], new_period: bool, change: tuple[str, str] | None, time: float) -> Event:
    event = {"kind": "terms", "time": time, "terms": new.state(), "budget": budget}
    return event | {"new_period": new_period, "change": change}


def log(digest: str, samples: Iterable[np.ndarray], time: float) -> Event:
    return {"kind": "log", "time": time, "digest": digest, "samples": list(samples)}


def models(file: bytes, time: float) -> Event:
    return {"kind": "models", "time": time, "file": base64.b64encode(file).decode()}


def enter(event: Event, play: Play) -> None:
    """Change `play` by a report or an end."""
    if event["kind"] == "report":
        play.take(dict(event["values"]), event["period"])
    else:
        play.end(event["status"], event["period"], dict(event["values"]))


def plays_of(events: Iterable[Event]) -> dict[Id, Play]:
    """What became of each play that was drawn in `events`, oldest first."""
    plays: dict[Id, Play] = {}
    for event in events:
        if event["kind"] == "draw":
            plays[event["draw"]["id"]] = Play.of(Draw(**event["draw"]), event["period"])
        elif "id" in event and event["id"] in plays:
            enter(event, plays[event["id"]])
    return plays


def key(id: Id) -> str:
    """A play's name in a store's index. It tells 7 from '7'."""
    return json.dumps(id)


def encoded(event: Event) -> Row:
    """Its body is JSON with a random mark, by which its writer knows it."""
    id = event.get("draw", event).get("id")
    body = _encoder.encode(event | {"version": VERSION, "mark": secrets.token_hex(6)})
    return Row(event["time"], None if id is None else key(id), body)


def decoded(body: str) -> Event:
    try:
        event = json.loads(body)
    except ValueError as error:
        raise InputError(f"the store is damaged: one of its events is not JSON ({error})") from None
    if (version := event.get("version", 1)) != VERSION:
        event = migrations.upgrade("event", event, version)
    if event["kind"] == "log":
        event["samples"] = [
            np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False) for text in event["samples"]
        ]
    return event


def _as_text(array: np.ndarray) -> str:
    np.save(file := io.BytesIO(), array, allow_pickle=False)
    return base64.b64encode(file.getbuffer()).decode()


_encoder = json.JSONEncoder(separators=(",", ":"), default=_as_text)
