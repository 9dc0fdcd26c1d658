"""The changes that a deployment goes through, as plain data. A store keeps each as JSON, so this is a stored format.

Every event has a `kind` and a `time`.

| kind | other keys |
|---|---|
| draw | `draw`, the fields of a `Draw`; `prices` [resources]; `period` |
| report | `id`; `period`; `values`, pairs of an outcome and its value; `play`, as it stood, if it was closed |
| end | `id`; `period`; `status`; `default_reward`; `play` likewise |
| terms | `terms`; `new_period` |
| log | `digest`; `samples`, the arms, contexts and outcomes of a warm start |
"""

import base64
import io
import json
import secrets
from collections.abc import Iterable
from typing import Any

import numpy as np

from torchbandit.live.plays import Draw, Id, Play
from torchbandit.live.terms import Terms

Event = dict[str, Any]


def draw(drawn: Draw, prices: list[float], period: int) -> Event:
    return {"kind": "draw", "time": drawn.time, "draw": drawn._asdict(), "prices": prices, "period": period}


def report(play: Play, values: dict[int, float], time: float, period: int) -> Event:
    return {"kind": "report", "time": time, "period": period, "values": list(values.items())} | _naming(play)


def end(play: Play, status: str, time: float, period: int, default_reward: float | None = None) -> Event:
    event = {"kind": "end", "time": time, "period": period, "status": status, "default_reward": default_reward}
    return event | _naming(play)


def terms(new: Terms, time: float, new_period: bool = False) -> Event:
    return {"kind": "terms", "time": time, "terms": new.state(), "new_period": new_period}


def log(digest: str, samples: Iterable[np.ndarray], time: float) -> Event:
    return {"kind": "log", "time": time, "digest": digest, "samples": list(samples)}


def enter(event: Event, play: Play) -> None:
    """Change `play` by a report or an end."""
    if event["kind"] == "report":
        play.take(dict(event["values"]), event["period"])
    else:
        play.end(event["status"], event["period"], event["default_reward"])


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


def subject(event: Event) -> str | None:
    id = event.get("draw", event).get("id")
    return None if id is None else key(id)


def encoded(event: Event) -> str:
    """JSON with a random mark, by which its writer knows it."""
    return _encoder.encode(event | {"mark": secrets.token_hex(6)})


def decoded(body: str) -> Event:
    event = json.loads(body)
    if event["kind"] == "log":
        event["samples"] = [
            np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False) for text in event["samples"]
        ]
    return event


def _naming(play: Play) -> dict[str, Any]:
    """Other workers may have forgotten a closed play."""
    return {"id": play.draw.id} | ({"play": play.state()} if play.closed else {})


def _as_text(array: np.ndarray) -> str:
    np.save(file := io.BytesIO(), array, allow_pickle=False)
    return base64.b64encode(file.getbuffer()).decode()


_encoder = json.JSONEncoder(separators=(",", ":"), default=_as_text)
