"""Vowpal Wabbit's logs of contextual bandits: its text, with a line or several for an event, and DSJSON."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

from torchbandit.data.column import column_name, label
from torchbandit.data.grid import Grid
from torchbandit.data.headings import PROPENSITY, names_a_cost
from torchbandit.data.records import Rows, gather
from torchbandit.errors import InputError

_LABELLED = rb"(?mi)^(\w+ +)*\w+:[-+.\de]+:(0?\.\d+|1(\.0*)?|[\d.]+e-\d+)( [^|\n]*)?\|"
_NAMED_BY = ("tags", "ids", "features that are text", "features")


class _Event(NamedTuple):
    line: int
    roles: dict[str, Any]  # under our names. Among `actions`, the arm is a position
    features: dict[str, Any]  # a number, text, a list, or True for a bare feature
    actions: list[dict[str, Any]]  # the features of each, with its `_tag`


def is_text(data: bytes) -> bool:
    return bool(re.match(rb"\s*[^|\n,]*\|", data) and re.search(_LABELLED, data[:1_000_000]))


def is_dsjson(data: bytes) -> bool:
    return bool(re.search(rb'"_label_(cost|probability)"', head := data[:1_000_000]) and re.search(rb'"c"\s*:', head))


def read_text(name: str, text: str, needed: Collection[str]) -> Grid:
    """In the multi-line form, blank lines part the events, and each has one line with a label."""
    lines = enumerate(text.split("\n"), 1)
    groups = [list(group) for filled, group in groupby(lines, lambda pair: bool(pair[1].strip())) if filled]
    counts = [(sum(":" in line.partition("|")[0] for _, line in group), len(group)) for group in groups]
    labels, length = next(count for count in counts if count[0])
    multiline = labels == 1 < length or text.lstrip().startswith("shared")
    events = groups if multiline else ([line] for group in groups for line in group)
    return _grid(name, (_text_event(name, event, multiline) for event in events), "line", needed)


def read_dsjson(name: str, rows: Rows, unit: str, needed: Collection[str]) -> Grid:
    """Only the context `c` gives features. The rest of an event is known after the draw."""
    skipped = []

    def events() -> Iterator[_Event]:
        for line, row in rows:
            if row.get("_skipLearn") or ("RewardValue" in row and "a" not in row):
                skipped.append(line)
                continue
            try:
                yield _json_event(line, row)
            except (TypeError, ValueError, LookupError, AttributeError, ArithmeticError) as error:
                raise InputError(f"{name}, {unit} {line}: this is no DSJSON event of one play: {error}") from None

    grid = _grid(name, events(), unit, needed)
    note = f"{len(skipped):,} events left out: marked _skipLearn, or a reward with no decision"
    return grid._replace(notes=[*grid.notes, note]) if skipped else grid


def _text_event(name: str, lines: list[tuple[int, str]], multiline: bool) -> _Event:
    roles: dict[str, Any] = {"arm": None, "reward": None}
    actions: list[dict[str, Any]] = []
    shared, place = {}, lines[0][0]
    for line, text in lines:
        head, bar, body = text.partition("|")
        words = head.split()
        touches = head[-1:].strip() and not re.fullmatch(r"\s*(shared|[^\s:]+:[^\s:]+:\S+)", head)
        tag = words.pop().lstrip("'") if words and (touches or words[-1][0] == "'") else None
        try:
            if not bar or words[:1] in (["ccb"], ["slates"]) or any(word.count(":") not in (0, 2) for word in words):
                raise ValueError("it is not action:cost:probability | features")
            if words[:1] == ["shared"] and (actions or not multiline):
                raise ValueError("shared features start an event, after a blank line")
            features = _text_features(body)
            for word in (word for word in words if ":" in word):
                if roles["arm"] is not None:
                    raise ValueError("the event has a label already, and a log has one play in each")
                action, cost, chance = word.split(":")
                arm, place = len(actions) if multiline else action, line
                roles |= {"arm": arm, "reward": 0.0 - float(cost), "propensity": float(chance)}
        except ValueError as error:
            raise InputError(f"{name}, line {line}: Vowpal Wabbit's {text[:60]!r} cannot be read: {error}") from None
        if multiline and words[:1] != ["shared"]:
            actions.append(features | {"_tag": tag})
        else:
            shared, roles["id"] = features, tag
    return _Event(place, roles, shared, actions)


def _text_features(body: str) -> dict[str, Any]:
    """A word that touches its bar is a namespace, and its weight scales the features that follow."""
    features: dict[str, Any] = {}
    for part in body.split("|"):
        words = part.split()
        space, _, scale = (words.pop(0) if part[:1].strip() else "").partition(":")
        for word in words:
            key, _, weight = word.partition(":")
            key = f"{space}_{key}" if space else key
            bare = not (weight or scale or key in features)
            features[key] = bare or features.get(key, 0) + float(weight or 1) * float(scale or 1)
    return features


def _json_event(line: int, row: dict[str, Any]) -> _Event:
    if "c._slots" in row:
        raise ValueError("it has _slots")
    actions = [dict(_json_features(action)) | {"_tag": action.get("_tag")} for action in row.get("c._multi") or ()]
    index = row["_labelIndex"] if "_labelIndex" in row else (row.get("_label_Action") or row["a"][0]) - 1
    if actions and index not in range(len(actions)):
        raise ValueError(f"its label is for action {index!r} from 0, and _multi has {len(actions)}")
    cost = row.get("_label_cost")
    roles = {
        "arm": int(index) if actions else row.get("_label_Action", index + 1),
        "reward": None if cost is None else 0.0 - float(cost),
        "propensity": row.get("_label_probability", (row.get("p") or [None])[0]),
        "timestamp": row.get("Timestamp"),
        "id": row.get("EventId"),
        "sample_weight": 1 / (1 - row["pdrop"]) if row.get("pdrop") else None,
    }
    context = {key.removeprefix("c."): value for key, value in row.items() if key.startswith("c.")}
    return _Event(line, roles, dict(_json_features(context)), actions)


def _json_features(keys: dict[str, Any], space: str = "") -> Iterator[tuple[str, Any]]:
    """A key that starts with an underscore is no feature. A list of objects is a namespace."""
    for key, value in keys.items():
        if value is None or key.startswith("_") or "._" in key:
            continue
        if isinstance(value, list) and value and isinstance(value[0], dict):
            for inner in value:
                yield from _json_features(inner, f"{space}{key}.")
        else:
            yield (space + key).replace(".", "_"), value


def _grid(name: str, events: Iterable[_Event], unit: str, needed: Collection[str]) -> Grid:
    """A feature that an event lacks is 0. An action's own features only serve to name its arm."""
    rows, chosen = [], []
    absent: dict[str, int | None] = {"sample_weight": 1}
    offers: Counter[tuple[tuple[str, ...], ...]] = Counter()
    for line, roles, features, actions in events:
        row = {key: value for key, value in roles.items() if value is not None or key in ("arm", "reward")}
        for key, value in features.items():
            heading = _heading(key)  # Red and red are one column, so their weights add up
            is_number = isinstance(value, int | float) and isinstance(row.get(heading, 0), int | float)
            row[heading], absent[heading] = (row.get(heading, 0) + value, 0) if is_number else (value, None)
        if actions and row["arm"] is not None:
            offers[tuple(sorted(names := list(map(_names, actions))))] += 1
            chosen.append((row, names[row["arm"]]))
        rows.append((line, row))
    notes = []
    if offers:
        way = _stable_naming(name, offers)
        for row, own in chosen:
            row["arm"] = own[way]
        notes.append(f"arms: named by the actions' {_NAMED_BY[way]}; the actions' own features are left out")
        if len({frozenset(own[way] for own in offer) for offer in offers}) > 1:
            notes.append("arms: the events offer different ones, but a log takes every arm to be available in each")
    grid = gather(name, rows, unit, needed, absent)
    return grid._replace(notes=[*grid.notes, *notes])


@lru_cache(maxsize=16_384)
def _heading(key: str) -> str:
    """A feature is known before the play, so its name must not give it a role."""
    has_role = re.fullmatch(rf"round|arm|reward|id|timestamp|sample_weight|{PROPENSITY}", name := column_name(key))
    return f"feature_{name}" if has_role or not name or names_a_cost(name) else name


def _names(action: dict[str, Any]) -> tuple[str, ...]:
    """What each of `_NAMED_BY` would call an action."""
    features = sorted((key, value) for key, value in action.items() if key != "_tag")
    words = {key if value is True else f"{key}={label(value)}": value for key, value in features}
    ids = [found[1] for word in words if (found := re.fullmatch(r"(?i)(?:[^=]*_)?id=(.+)", word))]
    texts = [word for word, value in words.items() if value is True or isinstance(value, str)]
    return label("" if action["_tag"] is None else action["_tag"]), " ".join(ids), " ".join(texts), " ".join(words)


def _stable_naming(name: str, offers: Counter[tuple[tuple[str, ...], ...]]) -> int:
    """The first of `_NAMED_BY` that tells each event's actions apart, with names that recur between events."""
    most = max(32, *map(len, offers), sum(len(offer) * count for offer, count in offers.items()) / 2)
    for way in range(len(_NAMED_BY)):
        named = [{own[way] for own in offer} - {""} for offer in offers]
        if list(map(len, named)) == list(map(len, offers)) and len(set().union(*named)) <= most:
            return way
    raise InputError(f"{name}: nothing tells the actions apart from event to event; give each a tag or an id")
