"""What people do to a store's file."""

import os
import shutil
import sqlite3
import stat
from contextlib import closing

import pytest

import torchbandit as tb
from tests.live.common import ROW, pay, spender

ROOMY = {"budget": {"usd": 1e5, "seconds": 1e5}}


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr("torchbandit.live.stores.sqlite.LONGEST_WAL", 2**16)
    return tmp_path / "router.db"


def back_up(path):
    with closing(sqlite3.connect(path)) as live, closing(sqlite3.connect(copy := path.with_name("copy.db"))) as other:
        live.backup(other)
    return copy


def another_store(path):
    deployment = spender(store=(other := path.with_name("other.db")), **ROOMY)
    for number in range(200):
        pay(deployment, id=f"other {number}")
    return back_up(other)


@pytest.mark.parametrize(
    "mishap",
    [
        lambda path, backup: path.unlink(),
        lambda path, backup: path.with_name("router.db-wal").unlink(),
        lambda path, backup: backup.replace(path),
        lambda path, backup: shutil.copyfile(backup, path),
        lambda path, backup: shutil.copy2(backup, path),
        lambda path, backup: shutil.copyfile(another_store(path), path),
        lambda path, backup: os.truncate(path, 0),
    ],
)
def test_nothing_is_acknowledged_into_a_file_that_was_removed_or_replaced(path, mishap):
    pay(deployment := spender(store=path, **ROOMY))
    backup = back_up(path)
    for _ in range(41):
        pay(deployment)
    mishap(path, backup)
    for _ in range(2):
        with pytest.raises(tb.StoreError):
            deployment.act(ROW)


def test_workers_go_on_through_checkpoints_and_an_administrators_own(path):
    workers = [spender(store=path, **ROOMY) for _ in range(2)]
    for statement in ("PRAGMA wal_checkpoint(TRUNCATE)", "VACUUM", "PRAGMA wal_checkpoint"):
        for each in workers * 20:
            pay(each)
        with closing(sqlite3.connect(path, isolation_level=None)) as administrator:
            administrator.execute(statement)
    for each in workers * 20:
        pay(each)
    assert path.with_name("router.db-wal").stat().st_size < 2**17
    assert tb.Deployment.open(back_up(path)).spent["usd"] == 640


def test_new_files_are_private_and_one_that_is_replaced_keeps_its_mode(path):
    def modes():
        return {file.name: stat.S_IMODE(file.stat().st_mode) for file in path.parent.iterdir()}

    pay(deployment := spender(store=path))
    deployment.save(saved := path.with_name("router.pt"))
    assert modes() == dict.fromkeys(["router.db", "router.db-wal", "router.db-shm", "router.pt"], 0o600)
    saved.chmod(0o640)
    deployment.save(saved)
    assert modes()["router.pt"] == 0o640


@pytest.mark.parametrize("name", ["a b?mode=ro#.db", "100%20.db", "caf\N{LATIN SMALL LETTER E WITH ACUTE}"])
def test_a_files_name_is_no_url(tmp_path, name):
    pay(spender(store=tmp_path / name))
    assert (tmp_path / name).exists() and tb.Deployment.open(str(tmp_path / name)).spent["usd"] == 4
