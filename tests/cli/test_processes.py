"""Real processes: killed and resumed, and sharing runs over loopback."""

import multiprocessing
import os
import runpy
import signal
import socket
import subprocess
import sys
import tempfile

import pandas as pd
import pytest

from tests.experiments.own import QUICK, ROOT, TABLES, tiny
from torchbandit.cli import main
from torchbandit.experiments.output import tables
from torchbandit.experiments.output.folder import CHECKPOINT_VERSION
from torchbandit.experiments.planning import notation
from torchbandit.state import storage

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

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


def start(words, module="torchbandit", **variables):
    """As `python -m`. On Linux the process is a fork of this one, which saves the seconds that imports take."""
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback} | variables
    if sys.platform != "linux":
        command = [sys.executable, "-m", module, *words]
        return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=300)

    def as_main():
        os.chdir(ROOT)
        os.environ.update(environment)
        os.dup2(out.fileno(), 1)
        os.dup2(err.fileno(), 2)
        sys.argv, sys.stdout, sys.stderr = [module, *words], out, err
        runpy.run_module(module, run_name="__main__", alter_sys=True)

    with tempfile.TemporaryFile("a+") as out, tempfile.TemporaryFile("a+") as err:
        process = multiprocessing.get_context("fork").Process(target=as_main)
        process.start()
        process.join(300)
        process.kill()
        process.join()
        out.seek(0)
        err.seek(0)
        return subprocess.CompletedProcess(words, process.exitcode, out.read(), err.read())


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


def test_two_processes_stop_together_and_resume(tmp_path, alone, lightning):
    words = arguments(alone, tmp_path, "--devices", "2")  # shards of 3 and 2
    stopped = start(words, MISHAP=str(int(signal.SIGTERM)), MISHAP_RANK="1")
    assert stopped.returncode == 143, stopped.stderr
    assert saved_record(tmp_path)["layout"] == [0, 3, 5]

    resumed = start([*words, "--resume"])
    assert resumed.returncode == 0, resumed.stderr
    assert resumed.stdout.count("paired difference") == 1
    assert_same_decisions(tmp_path, alone)


def test_torchrun_with_an_idle_process_and_a_failure_in_one(tmp_path, alone, lightning):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    forked = ["--start-method=fork", "--run-path", str(ROOT / "torchbandit/__main__.py")]
    torchrun += forked if sys.platform == "linux" else ["-m", "torchbandit"]
    # Waves of 2, 2 and 1 runs, so the second process sits the last one out.
    words = [*torchrun, *arguments(alone, tmp_path, "--wave=1")]
    done = start(words, "torch.distributed.run", MISHAP="raise", MISHAP_RANK="1")
    assert "fragile failed: ZeroDivisionError" in done.stderr
    assert list(tables.read(tmp_path / "results.csv")["learner"].unique()) == ["paper", "quick", "uniform"]

    assert main(arguments(alone, tmp_path, "--resume")) == 0
    assert_same_decisions(tmp_path, alone)
