"""The devices that a learner can run on."""

import torch

from torchbandit.errors import InputError


def usable_device(name: str | torch.device) -> torch.device:
    """A torch device that this machine has."""
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"device {str(name)!r} is not available: {str(error).splitlines()[0]}") from None
