"""What the tests of a deployment share."""

import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch

from torchbandit import InputError
from torchbandit.live import Deployment
from torchbandit.live.deployment import FORMAT_VERSION
from torchbandit.state import storage


def router(**changes):
    """Two arms and two resources, with bounds that binary floats hold exactly."""
    settings = {
        "arms": ["small", "large"],
        "features": ["length"],
        "budget": {"usd": 100, "seconds": 1000},
        "max_consumption": {"usd": {"small": 1, "large": 4}, "seconds": 8},
        "horizon": 100,
    }
    return Deployment(**settings | changes)


def saved_state(deployment):
    """Everything that a deployment saves, in a form that `==` compares."""
    with tempfile.TemporaryDirectory() as folder:
        deployment.save(Path(folder, "state.pt"))
        return _plain(storage.read(Path(folder, "state.pt"), "deployment", FORMAT_VERSION))


@contextmanager
def refused(deployment, message):
    """The block raises `message` and leaves the deployment as it was."""
    before = saved_state(deployment)
    with pytest.raises(InputError, match=message):
        yield
    assert saved_state(deployment) == before


def _plain(value):
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return (value.shape, value.numpy().tobytes()) if isinstance(value, torch.Tensor) else value
