"""Lightning Fabric starts or joins the processes, and calls the user's callbacks.

It takes seconds to import, so one process with no callbacks goes without it.
"""

import logging
import math
import os
import pickle
import signal
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import torch
import torch.distributed

from torchbandit.core.devices import named_device, usable_device
from torchbandit.errors import InputError
from torchbandit.experiments.execution.processes import Processes, deferred_signals

if TYPE_CHECKING:
    from lightning.fabric import Fabric

T = TypeVar("T")


def launch(work: Callable[[Processes], T], device: str, devices: int) -> T:
    """Do `work` in each of `devices` processes, or in each that torchrun or srun has started."""
    by_torchrun = torch.distributed.is_available() and torch.distributed.is_torchelastic_launched()
    started = int(os.environ.get("WORLD_SIZE" if by_torchrun else "SLURM_STEP_NUM_TASKS", 1))
    if started == devices == 1:
        return work(Processes(usable_device(device)))

    from lightning.fabric.plugins.environments import LightningEnvironment

    from torchbandit.experiments.execution.clusters import Srun, Torchrun

    if by_torchrun or started > 1:
        cluster = Torchrun() if by_torchrun else Srun()
        if devices not in (1, here := cluster.on_this_node()):
            raise InputError(f"devices is {devices}, but the launcher started {here} on this node")
        fabric = _fabric(
            _kind(device, here), here, num_nodes=math.ceil(started / here), strategy="ddp", plugins=cluster
        )
    else:
        # Left to itself, Fabric takes any SLURM job for a launcher, and then starts nobody.
        plugins = LightningEnvironment() if "SLURM_NTASKS" in os.environ else None
        fabric = _fabric(_kind(device, here := devices), devices, plugins=plugins)
    if fabric.world_size < max(started, devices):
        raise InputError(f"devices is {devices}, but the launcher that Lightning found has {fabric.world_size} in all")

    def join(fabric: "Fabric") -> T:
        return work(Processes(fabric.device, fabric.global_rank, fabric.world_size, here))

    launcher = fabric.strategy.launcher
    return _in_forks(fabric, join) if launcher and launcher.is_interactive_compatible else fabric.launch(join)


def calling(callbacks: list[Any]) -> "Fabric":
    """An object whose `call(hook, **offered)` gives each callback that has the hook the arguments that it names."""
    from lightning.fabric.plugins.environments import LightningEnvironment

    return _fabric("cpu", 1, plugins=LightningEnvironment(), callbacks=callbacks)


def _fabric(accelerator: str, devices: int, **options: Any) -> "Fabric":
    from lightning.fabric import Fabric

    for package in ("lightning.fabric", "lightning.pytorch"):
        logging.getLogger(package).setLevel(logging.WARNING)
    return Fabric(accelerator=accelerator, devices=devices, **options)


def _kind(name: str, here: int) -> str:
    """The type of device, if this node has one for each of its processes. It starts none of them."""
    if (device := named_device(name)).index is not None:
        raise InputError(f"with several processes, device must be {device.type!r} and not {name!r}")
    if device.type not in ("cpu", "cuda"):
        raise InputError(f"with several processes, device must be 'cpu' or 'cuda', got {name!r}")
    if device.type == "cuda" and (found := torch.cuda.device_count()) < here:
        raise InputError(
            f"device 'cuda' is not available: each of the {here} processes on this node must see {here} GPUs, "
            f"and this one sees {found}"
        )
    return device.type


def _in_forks(fabric: "Fabric", work: Callable[["Fabric"], T]) -> T:
    """In a notebook Fabric forks, and waits for the forks to end before it reads their result from a pipe.

    One that overfills the pipe, or an interruption that leaves it empty, would hang it. So both go through a file.
    """
    if fabric.device.type == "cuda" and torch.cuda.is_initialized():
        raise InputError(
            "this session has used CUDA, so its forks cannot: restart it and run the experiment first, or use a script"
        )

    def leave_outcome(fabric: "Fabric") -> None:
        torch.set_num_threads(1)  # OpenMP would wait for the threads of the process that was forked
        outcome: Any
        try:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            outcome = work(fabric)
        except (InputError, KeyboardInterrupt) as error:
            outcome = error
        if fabric.is_global_zero:
            path.write_bytes(pickle.dumps(outcome))

    # Ctrl-C reaches the forks too, and they need time to save.
    with tempfile.TemporaryDirectory() as folder, deferred_signals(True, [signal.SIGINT]):
        path = Path(folder, "outcome")
        fabric.launch(leave_outcome)
        outcome = pickle.loads(path.read_bytes())
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome
