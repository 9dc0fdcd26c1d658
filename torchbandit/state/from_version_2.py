"""From version 2 of a learner's state to version 3, which names its estimator and its pricer."""

from typing import Any


def learner_state(state: dict[str, Any]) -> dict[str, Any]:
    """The names count only for a part that the loading learner leaves out, and these were the defaults."""
    parts = {"estimator": "torchbandit.ShrunkToCluster", "pricer": "torchbandit.Paced"}
    return state | {"_extra_state": state["_extra_state"] | {"version": 3, "parts": parts}}
