"""Two writers in one folder, and a disk that takes no more."""

import subprocess
import sys

import pytest
import torch

import torchbandit as tb
from tests.disk import full_at, held_elsewhere
from torchbandit import InputError
from torchbandit.io import storage
from torchbandit.io.storage import claimed

HOLDER = """
import pathlib, sys
from torchbandit.io.storage import claimed
with claimed(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""


def test_a_claim_keeps_others_out_until_its_process_dies(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        for _ in range(2):  # a refusal does not break the claim
            with pytest.raises(InputError, match="another command is writing"), claimed(tmp_path):
                pass
        holder.kill()
    with claimed(tmp_path):
        (tmp_path / "mine").touch()
    assert [path.name for path in tmp_path.iterdir()] == ["mine"]


def test_a_nested_claim_does_not_end_the_outer_one_and_neither_leaves_anything(tmp_path):
    with claimed(folder := tmp_path / "runs" / "one"):
        with claimed(folder):
            pass
        with pytest.raises(InputError, match="another command is writing"), held_elsewhere(folder):
            pass
    assert list(tmp_path.iterdir()) == []


def test_a_file_is_no_folder_and_stays(tmp_path):
    (path := tmp_path / "notes").write_text("mine")
    for folder in (path, path / "below"):
        with pytest.raises(InputError, match=r"cannot use .* as the output folder"), claimed(folder):
            pass
    assert path.read_text() == "mine"


@pytest.mark.parametrize("size", [0, 5000, 50_000])
def test_a_save_to_a_full_disk_names_the_cause_and_keeps_the_last_file(tmp_path, size):
    learner, path = tb.Learner(tb.Problem(20, 10, 100)), tmp_path / "learner.pt"
    learner.save(path)
    learner.act(torch.rand(1, 1, 20, 10))
    with pytest.raises(InputError, match=r"cannot write .*learner.pt: File too large"), full_at(size):
        learner.save(path)
    assert tb.Learner.load(path).round == 0
    assert list(tmp_path.iterdir()) == [path]


def test_another_fault_in_a_write_stays_what_it_is(tmp_path):
    with pytest.raises(ZeroDivisionError), storage.replacing(tmp_path / "file"):
        raise ZeroDivisionError
