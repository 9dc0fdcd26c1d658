"""The devices that a learner can run on."""

import time
from pathlib import Path
from typing import Any

import torch

from torchbandit.errors import InputError


def named_device(name: str | torch.device) -> torch.device:
    """A device of a kind that could serve. Nothing is started on it, so the process may still fork."""
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise _unavailable(name, error) from None
    if device.type == "mps":
        raise InputError(
            f"device {str(name)!r} cannot be used: Apple's MPS has no float64, which the ledger and the sums of plays "
            "need; use the CPU"
        )
    return device


def usable_device(name: str | torch.device) -> torch.device:
    """A torch device that this machine has."""
    device = named_device(name)
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise _unavailable(name, error) from None


def backend(device: torch.device) -> Any:
    """The module that answers for a device, such as `torch.cuda`, or None."""
    return getattr(torch, device.type, None)


def clock(device: torch.device) -> float:
    """Seconds, read once `device` has done all that it was given. A GPU works behind the program."""
    if synchronize := getattr(backend(device), "synchronize", None):
        synchronize(device)
    return time.perf_counter()


def free_bytes(device: torch.device) -> int | None:
    """What this process could still allocate on `device`, or None if it does not say."""
    if device.type == "cpu":
        return _free_host_bytes()
    module = backend(device)
    if not hasattr(module, "mem_get_info"):
        return None
    # What torch keeps for reuse looks taken to the driver.
    kept = module.memory_reserved(device) - module.memory_allocated(device) if hasattr(module, "memory_reserved") else 0
    return module.mem_get_info(device)[0] + kept


def _free_host_bytes() -> int | None:
    try:
        return 1024 * int(Path("/proc/meminfo").read_text().partition("MemAvailable:")[2].split()[0])
    except (OSError, IndexError):  # not Linux
        return None


def _unavailable(name: str | torch.device, error: Exception) -> InputError:
    return InputError(f"device {str(name)!r} is not available: {str(error).splitlines()[0]}")
