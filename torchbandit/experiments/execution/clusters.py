"""Lightning's cluster environments, less their demand for as many processes on every node, which runs do not need."""

import math
import os

from lightning.fabric.plugins.environments import SLURMEnvironment, TorchElasticEnvironment


class Torchrun(TorchElasticEnvironment):
    """The processes that `torchrun` started."""

    def on_this_node(self) -> int:
        return int(os.environ["LOCAL_WORLD_SIZE"])

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """Both were read from the launcher."""


class Srun(SLURMEnvironment):
    """The tasks of one `srun`, whatever its job is called and however the tasks were asked for."""

    def on_this_node(self) -> int:
        even_share = math.ceil(self.world_size() / int(os.environ.get("SLURM_STEP_NUM_NODES", 1)))
        return max(even_share, self.local_rank() + 1)

    def world_size(self) -> int:
        return int(os.environ["SLURM_STEP_NUM_TASKS"])

    @property
    def main_address(self) -> str:
        if nodes := os.environ.get("SLURM_STEP_NODELIST"):  # a step may leave out the first node of its job
            os.environ.setdefault("MASTER_ADDR", self.resolve_root_node_address(nodes))
        return super().main_address

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """Both were read from the launcher."""

    @staticmethod
    def _validate_srun_variables() -> None:
        """Lightning would refuse `--ntasks` without `--ntasks-per-node`."""

    @staticmethod
    def _validate_srun_used() -> None:
        """It was."""
