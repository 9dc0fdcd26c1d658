"""How a store's deployment stands. It reads the books alone, so it needs none of the user's parts."""

import json
import time
from datetime import UTC, datetime
from typing import Any

from torchbandit.errors import InputError
from torchbandit.io import storage
from torchbandit.live import events
from torchbandit.live.books import Books
from torchbandit.live.choice import REASONS
from torchbandit.live.monitor import pace_of
from torchbandit.live.replica import FORMAT
from torchbandit.live.stores import Store


def status(address: Any) -> dict[str, Any]:
    """Plain data about the present period. Nothing is written."""
    store = Store(address, create=False, read_only=True)
    if not store.exists():
        raise InputError(f"there is no store at {store}")
    snapshot, _, rows = store.latest()
    store.disconnect()
    books = Books.from_state(
        json.loads(storage.parse(snapshot, f"the snapshot in {store}", *FORMAT)["records"])["books"]
    )
    for _, body in rows[1:]:
        books.enter(events.decoded(body))

    now, names = books.time_of(store.time or time.time()), books.terms.names
    period, pending = books.statement(now), books.pending(now)
    pace = pace_of(period.decisions, books.to_come(now).sure)
    counted = max(sum(period.plays.values()) + sum(period.no_ops.values()), 1)
    amounts = names.named(zip(period.budget, map(float, period.spent), map(float, period.reserved), strict=True))
    plays, no_ops = dict.fromkeys(names.active, 0) | period.plays, dict.fromkeys(REASONS, 0) | period.no_ops
    return {
        "store": repr(store),
        "time": _moment(now),
        "latest_entry": _moment(books.time),
        "period_ends": _moment(books.ends(now)),
        "decisions": period.decisions,
        "all_decisions": books.decisions,
        "budgets": {
            name: {
                "budget": most,
                "spent": spent,
                "reserved": held,
                "used": spent / most if most else None,
                "pace": pace,
            }
            for name, (most, spent, held) in amounts.items()
        },
        "arms": {arm: {"decisions": count, "share": count / counted} for arm, count in plays.items()},
        "no_ops": {reason: {"decisions": count, "share": count / counted} for reason, count in no_ops.items()},
        "pending": {"plays": len(pending), "oldest": _moment(pending[0].draw.time) if pending else None},
    }


def _moment(seconds: float) -> str | None:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds") if seconds else None
