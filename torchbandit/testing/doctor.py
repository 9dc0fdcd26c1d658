"""What `torchbandit doctor` prints: the machine, each check's outcome, advice and speed."""

import platform
import shutil
from collections.abc import Callable
from functools import partial
from importlib import metadata

import torch

import torchbandit
from torchbandit import kernels
from torchbandit.core.devices import backend, free_bytes, named_device
from torchbandit.errors import InputError
from torchbandit.testing.checkup import Checkup, Disagreement, decisions_a_second

_CPU = torch.device("cpu")
_INSTALL = "see https://pytorch.org/get-started/locally/"
_WHEEL = (
    "From torch 2.11 the default wheel is built for CUDA 13, which needs driver 580 or later and supports no V100 or "
    f"Pascal card. `nvidia-smi` shows both. Update the driver, or install a wheel for CUDA 12: {_INSTALL}"
)


def examine(name: str | None, runs: int, rounds: int) -> bool:
    """Print a report on the device `name`, or on this machine's accelerator. Gives whether all checks passed."""
    device, remark = (named_device(name), None) if name else _accelerator()
    if device.type == "meta":
        raise InputError("device 'meta' holds no numbers, so there is nothing to check")
    _show("versions", _versions())
    arithmetic = "compiled kernels" if kernels.are_compiled() else "no compiled kernels, so it is several times slower"
    _show("cpu", f"{platform.machine()}, threads in use: {torch.get_num_threads()}, {arithmetic}")
    if remark:
        _show("accelerator", remark)

    checkup, on_cpu = Checkup(device), device.type == "cpu"
    steps: dict[str, Callable[[], str]] = {} if on_cpu else {"arithmetic": checkup.arithmetic}
    steps |= {} if on_cpu else {str(device): partial(_described, device), "a seeded run": checkup.agreement}
    steps |= {"save and load": checkup.saving, "resume": checkup.resuming}
    steps |= {f"speed, {each}": partial(_speed, each, runs, rounds) for each in dict.fromkeys([_CPU, device])}
    for step, check in steps.items():
        try:
            _show(step, check())
        except Exception as error:  # a driver's faults come as many types
            cause = str(error).strip() or type(error).__name__
            _show(step, f"FAILED: {cause}")
            print(f"\n{_advice(error, device)}")
            return False
    print(f"\nEvery check passed on {device}.")
    return True


def _accelerator() -> tuple[torch.device, str | None]:
    """The device to check, and if that is the CPU, why."""
    found = torch.accelerator.current_accelerator(check_available=True)
    if found is not None and found.type != "mps":
        return found, None
    if found is not None:
        return _CPU, "Apple's MPS has no float64, so this is a report on the CPU"
    hint = f". An NVIDIA driver is installed. {_no_cuda()}" if shutil.which("nvidia-smi") else ""
    return _CPU, f"none found, so this is a report on the CPU{hint}"


def _versions() -> str:
    versions = {"torchbandit": torchbandit.__version__, "Python": platform.python_version()}
    versions |= {"torch": torch.__version__, "CUDA": torch.version.cuda or "none"}
    versions |= {package: metadata.version(package) for package in ("lightning", "numpy")}
    return ", ".join(f"{package} {version}" for package, version in versions.items())


def _described(device: torch.device) -> str:
    name = backend(device).get_device_name(device) if hasattr(backend(device), "get_device_name") else device.type
    free = free_bytes(device)
    return name if free is None else f"{name}, {free / 2**30:.1f} GiB free"


def _speed(device: torch.device, runs: int, rounds: int) -> str:
    return f"{decisions_a_second(device, runs, rounds):,.0f} decisions a second, in {runs:,} runs of {rounds:,} rounds"


def _advice(error: Exception, device: torch.device) -> str:
    said = str(error).lower()
    if isinstance(error, Disagreement):
        return f"Do not rely on results from {device}. Try another release of torch or the driver, or use the CPU."
    if "out of memory" in said:
        return "The device is short of memory. Stop other programs that use it, or time fewer runs with --runs."
    if device.type == "cuda" and (not torch.cuda.is_available() or "no kernel image" in said):
        return _no_cuda()
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        return f"Torch sees {torch.cuda.device_count()} of this machine's GPUs, from cuda:0. See CUDA_VISIBLE_DEVICES."
    return f"torchbandit cannot use {device} with this build of torch. Try its newest release: {_INSTALL}"


def _no_cuda() -> str:
    if torch.version.cuda is None:
        return f"This build of torch has no CUDA. Install one that has: {_INSTALL}"
    return f"This build of torch is for CUDA {torch.version.cuda}, and can use no card here. {_WHEEL}"


def _show(label: str, finding: str) -> None:
    print(f"{label:<15} {finding}", flush=True)
