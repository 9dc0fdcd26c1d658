"""`torchbandit status`."""

import json
import shutil
import sqlite3
from contextlib import closing
from datetime import timedelta

import pytest

import torchbandit as tb
from tests.live.common import ROW, Clock, pay, play, spender
from tests.live.postgres import PASSWORD, free_port
from torchbandit.cli import main


def served(store):
    """Of ten decisions, one has expired and one is pending. Its chooser is a class that no command can import."""

    class Private(tb.choosers.BestArm):
        pass

    deployment = spender(store=store, horizon=40, expire_after=4, chooser=Private())
    play(deployment, "small")
    for _ in range(5):
        pay(deployment, 2.1)
    deployment.prune(timedelta(days=1))
    for _ in range(3):
        deployment.act(ROW, [])
    play(deployment)
    return deployment


def test_the_figures_as_json(store, capsys, monkeypatch):
    served(store)
    monkeypatch.setattr("torchbandit.core.registry.find", None)
    assert main(["status", str(store), "--json"]) == 0
    found = json.loads(printed := capsys.readouterr().out)
    assert found["budgets"]["usd"] == {"budget": 100, "spent": 11.5, "reserved": 4, "used": 0.115, "pace": 0.25}
    assert found["arms"] == {"small": {"decisions": 1, "share": 0.1}, "large": {"decisions": 6, "share": 0.6}}
    assert {reason: each["share"] for reason, each in found["no_ops"].items() if each["decisions"]} == {
        "unavailable": 0.3
    }
    assert (found["decisions"], found["pending"]["plays"]) == (10, 1) and PASSWORD not in printed


def test_the_figures_as_text(tmp_path, capsys):
    served(tmp_path / "router.db").add_arm("\x1b[2J", {"usd": 1, "seconds": 1})
    assert main(["status", str(tmp_path / "router.db")]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    for line in ("usd 100 11.5 4 11.5% 25.0%", "large 6 60.0%", "unavailable 3 30.0%", r"'\x1b[2J' 0 0.0%"):
        assert line.split() in lines


@pytest.mark.parametrize("left_by", ["a backup", "a crash"])
def test_it_changes_nothing_though_a_renewal_and_an_expiry_are_due(tmp_path, capsys, left_by):
    play(deployment := spender(store=tmp_path / "router.db", period="day", clock=Clock("2020-01-01T00:00Z")))
    (folder := tmp_path / "left").mkdir()
    if left_by == "a backup":
        with (
            closing(sqlite3.connect(tmp_path / "router.db")) as live,
            closing(sqlite3.connect(folder / "router.db")) as copy,
        ):
            live.backup(copy)
    else:
        for file in tmp_path.glob("router.db*"):
            shutil.copy(file, folder)
    del deployment

    def files():
        return {file.name: file.name.endswith("-shm") or file.read_bytes() for file in folder.iterdir()}

    before = files()
    assert main(["status", str(folder / "router.db"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["all_decisions"], found["decisions"], found["pending"]["plays"]) == (1, 0, 0)
    assert files() == before


def test_what_is_no_store_gets_a_message(tmp_path, capsys):
    (tmp_path / "empty.db").touch()
    spender().save(tmp_path / "router.pt")
    for name, message in (("absent.db", "no store at"), ("empty.db", "no store at"), ("router.pt", "not a store")):
        assert main(["status", str(tmp_path / name)]) == 2 and message in capsys.readouterr().err
    assert sorted(file.name for file in tmp_path.iterdir()) == ["empty.db", "router.pt"]
    assert main(["status", f"postgresql://router:{PASSWORD}@127.0.0.1:{free_port()}/router"]) == 1
    assert PASSWORD not in capsys.readouterr().err
