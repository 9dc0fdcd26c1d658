"""Real processes: killed and resumed, and sharing runs over loopback."""

import multiprocessing
import os
import runpy
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager

import pandas as pd
import pytest

from tests.experiments.own import QUICK, ROOT, TABLES, tiny
from torchbandit.cli import main
from torchbandit.experiments.output import tables
from torchbandit.experiments.output.folder import CHECKPOINT_VERSION
from torchbandit.experiments.planning import notation
from torchbandit.io import storage

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

PATIENCE = 300  # seconds
PAPER = {"builder": "paper_learner", "clusters": 2, "subset_size": 4, "block": 4}
LEARNERS = {"paper": PAPER, "fragile": {"oracle": "tests.experiments.own.Fragile", "block": 4}, "quick": QUICK}


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    """The uninterrupted result of one process. Its saved config is what the other tests run."""
    folder = tmp_path_factory.mktemp("alone")
    (folder / "given.yaml").write_text(notation.dump(tiny(learners=LEARNERS, runs=5)))
    assert main(["run", str(folder / "given.yaml"), "--out", str(folder / "out")]) == 0
    return folder / "out"


def arguments(alone, out, *flags):
    return ["run", str(alone / "config.yaml"), "--out", str(out), "--quiet", *flags]


@contextmanager
def running(words, module="torchbandit", **variables):
    """As `python -m`, and gives a function that waits for its end.

    On Linux the process is a fork of this one, which saves the seconds that imports take.
    """
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback} | variables

    def as_main():
        os.setpgid(0, 0)
        os.chdir(ROOT)
        os.environ.update(environment)
        os.dup2(out.fileno(), 1)
        os.dup2(err.fileno(), 2)
        if sys.platform != "linux":
            os.execv(sys.executable, [sys.executable, "-m", module, *words])
        sys.argv, sys.stdout, sys.stderr = [module, *words], out, err
        runpy.run_module(module, run_name="__main__", alter_sys=True)

    def wait():
        process.join(PATIENCE)
        out.seek(0)
        err.seek(0)
        return subprocess.CompletedProcess(words, process.exitcode, out.read(), err.read())

    with tempfile.TemporaryFile("a+") as out, tempfile.TemporaryFile("a+") as err:
        process = multiprocessing.get_context("fork").Process(target=as_main)
        process.start()
        try:
            yield wait
        finally:
            if process.is_alive():
                os.killpg(process.pid, signal.SIGKILL)
            process.join()


def start(words, module="torchbandit", **variables):
    with running(words, module, **variables) as wait:
        return wait()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def torchrun(*flags):
    """Its arguments up to those of the command."""
    forked = ["--start-method=fork", "--run-path", str(ROOT / "torchbandit/__main__.py")]
    return [*flags, "--master-addr=127.0.0.1", *(forked if sys.platform == "linux" else ["-m", "torchbandit"])]


def srun(tasks, rank):
    """What `srun -n TASKS` tells a task on one node."""
    sizes = dict.fromkeys(("NTASKS", "STEP_NUM_TASKS", "STEP_TASKS_PER_NODE"), tasks)
    sizes |= dict.fromkeys(("NNODES", "STEP_NUM_NODES"), 1) | dict.fromkeys(("NODELIST", "STEP_NODELIST"), "127.0.0.1")
    place = {"JOB_ID": 1, "JOB_NAME": "torchbandit", "NODEID": 0, "PROCID": rank, "LOCALID": rank}
    return {f"SLURM_{name}": str(value) for name, value in (sizes | place).items()}


@pytest.fixture
def lightning():
    """Imported once here, and not in every fork."""
    import lightning.fabric  # noqa: F401


def saved_record(folder):
    return storage.read(folder / "checkpoints/1.pt", "experiment", CHECKPOINT_VERSION)["record"]


def assert_same_decisions(folder, alone):
    # Another decision would move a reward by far more than this. OPT is solved in float32.
    for name in ("curves.csv", "groups.csv"):
        ours, theirs = (tables.read(each / name) for each in (folder, alone))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-5, atol=1e-4)
        exact = [column for column in ours if column.startswith(("reward", "realised", "spent", "no_op", "cluster"))]
        pd.testing.assert_frame_equal(ours[exact], theirs[exact], rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("number", "status", "flags"),
    [(signal.SIGINT, 130, []), (signal.SIGTERM, 143, []), (signal.SIGKILL, -9, ["--checkpoint_seconds=0"])],
)
def test_killed_and_resumed(tmp_path, alone, number, status, flags):
    killed = start(arguments(alone, tmp_path, *flags), MISHAP=str(int(number)))
    assert killed.returncode == status
    assert "Traceback" not in killed.stderr
    assert 0 < saved_record(tmp_path)["round"] < 96

    assert main(arguments(alone, tmp_path, "--resume")) == 0
    for name in TABLES:
        assert (tmp_path / name).read_bytes() == (alone / name).read_bytes()


@pytest.mark.slow
def test_two_processes_stop_together_and_resume(tmp_path, alone, lightning):
    words = arguments(alone, tmp_path, "--devices", "2")  # shards of 3 and 2
    # The first sitting is a single SLURM task, which must start the second process as any other would.
    stopped = start(words, MISHAP=str(int(signal.SIGTERM)), MISHAP_RANK="1", **srun(tasks=1, rank=0))
    assert stopped.returncode == 143, stopped.stderr
    assert saved_record(tmp_path)["layout"] == [0, 3, 5]

    resumed = start([*words, "--resume"])
    assert resumed.returncode == 0, resumed.stderr
    assert resumed.stdout.count("paired difference") == 1
    assert_same_decisions(tmp_path, alone)


@pytest.mark.slow
def test_torchrun_with_an_idle_process_and_a_failure_in_one(tmp_path, alone, lightning):
    # Waves of 2, 2 and 1 runs, so the second process sits the last one out.
    words = [*torchrun("--nproc-per-node=2", f"--master-port={free_port()}"), *arguments(alone, tmp_path, "--wave=1")]
    done = start(words, "torch.distributed.run", MISHAP="raise", MISHAP_RANK="1")
    assert "fragile failed: ZeroDivisionError" in done.stderr
    assert list(tables.read(tmp_path / "results.csv")["learner"].unique()) == ["paper", "quick", "uniform"]

    assert main(arguments(alone, tmp_path, "--resume")) == 0
    assert_same_decisions(tmp_path, alone)


def assert_shared(first, second, folder, alone, layout):
    assert (first.returncode, second.returncode) == (0, 0), first.stderr + second.stderr
    assert (first.stdout.count("paired difference"), second.stdout) == (1, "")
    assert saved_record(folder)["layout"] == layout
    assert_same_decisions(folder, alone)


def test_two_tasks_of_srun(tmp_path, alone, lightning):
    words, port = arguments(alone, tmp_path), free_port()
    with running(words, MASTER_PORT=port, **srun(tasks=2, rank=1)) as second:
        first = start(words, MASTER_PORT=port, **srun(tasks=2, rank=0))
        assert_shared(first, second(), tmp_path, alone, [0, 3, 5])


@pytest.mark.slow
def test_two_nodes_of_unequal_size(tmp_path, alone, lightning):
    nodes = ("--nnodes=2", f"--master-port={free_port()}")
    larger = [*torchrun(*nodes, "--node-rank=1", "--nproc-per-node=2"), *arguments(alone, tmp_path / "elsewhere")]
    smaller = [*torchrun(*nodes, "--node-rank=0", "--nproc-per-node=1"), *arguments(alone, tmp_path / "out")]
    with running(larger, "torch.distributed.run") as second:
        first = start(smaller, "torch.distributed.run")
        assert_shared(first, second(), tmp_path / "out", alone, [0, 2, 4, 5])
    assert not (tmp_path / "elsewhere").exists()  # the nodes need share no disk


def test_a_launcher_and_a_flag_that_disagree_are_refused(tmp_path, alone, lightning):
    refused = start(arguments(alone, tmp_path, "--devices=3"), **srun(tasks=2, rank=0))
    assert refused.stderr == "torchbandit: devices is 3, but the launcher started 2 on this node\n"


def test_a_notebook_gets_many_rows_a_refusal_and_an_interruption(tmp_path, lightning):
    done = start([str(tmp_path)], "tests.cli.notebook")
    assert (done.returncode, done.stdout) == (0, "1000 rows\n"), done.stderr
