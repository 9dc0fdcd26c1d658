"""The processes that share an experiment's runs."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed

from torchbandit.core.devices import usable_device
from torchbandit.errors import InputError

T = TypeVar("T")


@dataclass(frozen=True)
class Processes:
    """This process among the others. The first one alone reads and writes files."""

    device: torch.device
    rank: int = 0
    count: int = 1

    def gather(self, value: T) -> list[T]:
        """Every process's `value`, in order of rank. Unlike tensors, objects may differ in size."""
        values = [value] * self.count
        try:
            if self.count > 1:
                torch.distributed.all_gather_object(values, value)
        except RuntimeError as error:
            raise InputError(f"lost contact with another process; resume to go on: {error}") from error
        return values

    def on_first(self, action: Callable[[], T]) -> T:
        """Act in the first process, and give all of them its result or its refusal."""
        outcome: Any = None
        if self.rank == 0:
            try:
                outcome = action()
            except InputError as error:
                outcome = error
        if isinstance(outcome := self.gather(outcome)[0], InputError):
            raise outcome
        return outcome


def launch(work: Callable[[Processes], T], device: str, devices: int) -> T:
    """Do `work` in each of `devices` processes, or in each that torchrun or srun has started."""
    nodes = 1
    if "TORCHELASTIC_RUN_ID" in os.environ:
        started = int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // started
    elif int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        nodes = int(os.environ["SLURM_STEP_NUM_NODES"])
        started = int(os.environ["SLURM_STEP_NUM_TASKS"]) // nodes
    else:
        started = devices
    if devices not in (1, started):
        raise InputError(f"devices is {devices}, but the launcher started {started} on this node")
    if started * nodes == 1:
        return work(Processes(usable_device(device)))

    if (kind := torch.device(device)).index is not None:
        raise InputError(f"with several processes, device must be {kind.type!r} and not {device!r}")
    if kind.type != "cpu":
        usable_device(f"{kind.type}:{started - 1}")

    from lightning.fabric import Fabric  # takes seconds to import, and one process has no need of it

    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)

    def join(fabric: Fabric) -> T:
        return work(Processes(fabric.device, fabric.global_rank, fabric.world_size))

    return Fabric(accelerator=kind.type, devices=started, num_nodes=nodes).launch(join)


def is_first() -> bool:
    """Whether this process speaks for the experiment."""
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    return not distributed or torch.distributed.get_rank() == 0
