from pathlib import Path

import pytest
import torch

import torchbandit as tb
from tests.test_learner import started
from torchbandit.io import storage

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_pending_decisions_survive(tmp_path):
    learner, environment = started()
    decision = learner.act(environment.contexts(60, 3)[0])
    learner.save(tmp_path / "learner.pt")
    loaded = tb.Learner.load(tmp_path / "learner.pt")
    for either in (learner, loaded):
        either.observe(decision, torch.ones(2, 3), torch.ones(2, 3, 2) / 4)
    contexts = environment.contexts(63, 20)[0]
    assert torch.equal(learner.spent, loaded.spent)
    assert torch.equal(learner.act(contexts).scores, loaded.act(contexts).scores)


def test_the_papers_learner_resumes_within_its_forced_plays(tmp_path):
    environment = tb.environments.Synthetic(8, 2, 3, 2, horizon=400).start(2)
    learner = tb.paper_learner(environment.problem, 2, subset_size=6, runs=2)
    learner.observe(learner.act(environment.contexts(0, 20)[0]), torch.ones(2, 20), torch.ones(2, 20, 2) / 4)
    learner.save(tmp_path / "learner.pt")
    loaded = tb.Learner.load(tmp_path / "learner.pt")
    assert torch.equal(tb.simulate(learner, environment).reward, tb.simulate(loaded, environment).reward)


@pytest.mark.parametrize("name", ["default", "paper"])
def test_format_version_1_opens_whole(name):
    """Each fixture has played 60 rounds and holds the decision of round 60."""
    stored = torch.load(FIXTURES / f"learner_v1_{name}.pt", weights_only=True)["content"]["state"]
    learner = tb.Learner.load(FIXTURES / f"learner_v1_{name}.pt")
    assert (learner.round, list(learner.pending.decisions)) == (61, [60])
    assert torch.equal(learner.statistics.moments, stored["memory.moments"])
    assert torch.equal(learner.estimator().mean, stored["estimator.mean"])
    assert torch.equal(learner.prices, stored["pricer.prices"])
    assert torch.equal(learner.spent, stored["ledger.spent"])
    learner.close(learner.pending.decisions[60])
    assert tb.simulate(learner, tb.environments.Synthetic(4, 2, 2, 1, horizon=200).start()).reward > 0


class Payload:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return Path.touch, (self.marker,)


def test_loading_runs_no_code(tmp_path):
    torch.save({"format": "torchbandit.learner", "version": 1, "content": Payload(tmp_path / "ran")}, tmp_path / "a.pt")
    with pytest.raises(tb.InputError, match=r"a\.pt is damaged"):
        tb.Learner.load(tmp_path / "a.pt")
    assert not (tmp_path / "ran").exists()


def test_loading_imports_nothing(tmp_path, monkeypatch):
    (tmp_path / "stranger.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    snapshot = started()[0].snapshot()
    snapshot["parts"]["oracle"]["part"] = "stranger.Oracle"
    with pytest.raises(tb.InputError, match=r"stranger\.Oracle: import its module"):
        tb.Learner.restore(snapshot)


def test_damage_and_other_formats_are_refused_by_name(tmp_path):
    path = tmp_path / "learner.pt"
    learner = started()[0]
    learner.save(path)
    whole = path.read_bytes()
    inside = whole.index(learner.statistics.moments.numpy().tobytes())
    for damaged in (whole[:-100], b"", whole[:inside] + b"12345678" + whole[inside + 8 :]):
        path.write_bytes(damaged)
        with pytest.raises(tb.InputError, match=r"learner\.pt is damaged"):
            tb.Learner.load(path)
    storage.write(path, "learner", 99, {})
    with pytest.raises(tb.InputError, match="format version 99"):
        tb.Learner.load(path)
    with pytest.raises(tb.InputError, match="No such file"):
        tb.Learner.load(tmp_path / "absent.pt")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "file"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), storage.replacing(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["old"]
