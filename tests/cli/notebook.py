"""What a user might do in one notebook, with two processes each time. Run with a folder as the argument."""

import os
import signal
import sys

import pytest
import torch
from lightning.fabric import connector

from tests.experiments.own import Flat
from torchbandit.errors import InputError
from torchbandit.experiments import run
from torchbandit.experiments.execution.processes import Stopped


class Large(Flat):
    def optimum(self):
        torch.ones(2**20).exp()  # enough work for torch to share it among threads
        return super().optimum()


class Interrupt:
    def on_log(self, round):
        if round == 2:
            os.killpg(0, signal.SIGINT)  # as Jupyter and a terminal do


if __name__ == "__main__":
    os.setpgid(0, 0)  # so that the interruption reaches this process and its forks alone
    connector._IS_INTERACTIVE = True  # it is read from `sys.ps1` on import, which a fork of the tests is past
    os.environ["OMP_NUM_THREADS"] = "2"
    torch.set_num_threads(2)
    torch.ones(2**20).exp()  # OpenMP's threads are up, and a fork has none of them

    config = {"environment": Large, "learners": {"uniform": {}}, "runs": 1000, "log_points": 20, "devices": 2}
    with pytest.raises(Stopped):
        run(config, sys.argv[1], callbacks=Interrupt(), progress=False)
    with pytest.raises(InputError, match="is not empty"):
        run(config, sys.argv[1], progress=False)
    print(len(run(config, sys.argv[1], resume=True, progress=False)), "rows")
