"""The version of each stored format, and the steps from each older version to the next.

To change a format, write a function from the last version's data to the new one's, append it to its list below,
and keep a file of the last version as a fixture. A step may use no class that a later release could change.
"""

from collections.abc import Callable
from typing import Any

from torchbandit.errors import InputError
from torchbandit.state import deployment_3, from_version_1, from_version_2

Step = Callable[[dict[str, Any]], dict[str, Any]]

_STEPS: dict[str, list[Step]] = {
    "learner": [from_version_1.learner],
    "learner state": [from_version_1.learner_state, from_version_2.learner_state],
    "deployment": [from_version_1.deployment, deployment_3.deployment],
    "config": [from_version_1.config, from_version_2.config],
    "experiment": [from_version_1.experiment, from_version_2.experiment],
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
