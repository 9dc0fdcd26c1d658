"""The base of the library's own callbacks."""

from typing import Any


class Listener:
    """Is called as `Fabric.call` calls a user's callbacks, but needs no Lightning: a hook takes all it is offered."""

    def call(self, hook: str, **offered: Any) -> None:
        if method := getattr(self, hook, None):
            method(**offered)
