"""The version of each stored format, and the steps from each older version to the next.

To change a format, write a function from the last version's data to the new one's, append it to its list below,
and keep a file of the last version as a fixture. A step may use no class that a later release could change.
"""

from collections.abc import Callable
from typing import Any

from torchbandit.errors import InputError
from torchbandit.io.migrations import live_4, version_2, version_3, version_4

Step = Callable[[dict[str, Any]], dict[str, Any]]

_STEPS: dict[str, list[Step]] = {
    "learner": [version_2.learner],
    "learner state": [version_2.learner_state, version_3.learner_state, version_4.learner_state],
    "deployment": [version_2.deployment, version_3.deployment, live_4.deployment],
    "event": [live_4.event],
    "allocator": [],
    "config": [version_2.config, version_3.config, version_4.config],
    "experiment": [version_2.experiment, version_3.experiment, version_4.experiment],
}


def newest(kind: str) -> int:
    """The version of a format that this release writes."""
    return 1 + len(_STEPS[kind])


def upgrade(kind: str, content: dict[str, Any], version: Any) -> dict[str, Any]:
    """`content`, which has the given version of its format, in the newest. The argument stays as it is."""
    if version not in range(1, newest(kind) + 1):
        raise InputError(f"the {kind} has version {version!r}, and this release reads up to {newest(kind)}")
    for step in _STEPS[kind][int(version) - 1 :]:
        content = step(content)
    return content
