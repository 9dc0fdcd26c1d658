"""What the tests of a deployment share."""

import tempfile
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchbandit import InputError, clusterers, estimators, pricers
from torchbandit.io import storage
from torchbandit.live import Deployment
from torchbandit.live.replica import FORMAT

ROW = {"length": 3}


class Clock:
    def __init__(self, moment="2026-06-01T00:00Z"):
        self.now = at(moment)

    def __call__(self):
        return self.now


def at(moment):
    return datetime.fromisoformat(moment).timestamp()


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


def spender(**changes):
    """A quick `router` with no prices, so that only the books stop it."""
    parts = {
        "clusterer": clusterers.OnePerArm(),
        "estimator": estimators.ClusterRidge(),
        "pricer": pricers.FixedPrices(0.0),
    }
    return router(**parts | changes)


def play(deployment, arm="large", **options):
    choice = deployment.act(ROW, available=[arm], **options)
    assert choice.arm == arm
    return choice.id


def pay(deployment, usd=4, arm="large", **options):
    """A whole play. Gives its id."""
    deployment.observe(id := play(deployment, arm, **options), 1.0, {"usd": usd, "seconds": 1})
    return id


def charts(folder):
    events = EventAccumulator(str(folder)).Reload()
    return {tag: {point.step: point.value for point in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


def saved_state(deployment):
    """Everything that a deployment saves, in a form that `==` compares."""
    with tempfile.TemporaryDirectory() as folder:
        deployment.save(Path(folder, "state.pt"))
        return _plain(storage.read(Path(folder, "state.pt"), *FORMAT))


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
