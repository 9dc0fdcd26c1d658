"""Refits beside the requests."""

import copy
import math
import os
import pickle
import threading
from unittest.mock import patch

import pytest

import torchbandit as tb
from tests.live.common import ROW, router
from torchbandit import InputError, kernels
from torchbandit.live import Deployment, background, journal

COSTS = {"usd": 0.5, "seconds": 2}


class Gate:
    """Holds up a fit until it is opened."""

    def __init__(self):
        self.entered, self.opened, self.threads, self.fault = threading.Event(), threading.Event(), [], None


class Held(tb.clusterers.GaussianMixture):
    gate = None

    def forward(self, statistics):
        gate = Held.gate
        gate.threads.append(threading.current_thread())
        gate.entered.set()
        assert gate.opened.wait(20)
        if gate.fault:
            raise gate.fault
        return super().forward(statistics)


@pytest.fixture
def gate():
    Held.gate = Gate()
    yield Held.gate
    Held.gate.opened.set()


def serve(deployment, requests):
    choices = []
    for _ in range(requests):
        choices.append(choice := deployment.act(ROW))
        if choice.arm:
            deployment.observe(choice.id, 1.0 if choice.arm == "small" else 0.2, COSTS)
    return choices


def fitting(gate, **changes):
    """A deployment in the middle of its first refit."""
    deployment = router(clusterer=Held(), background_refits=True, **changes)
    serve(deployment, 8)
    assert gate.entered.wait(20)
    return deployment


def let_finish(gate):
    gate.opened.set()
    gate.threads[-1].ended.wait()


def test_requests_go_on_under_the_old_model_and_no_feedback_is_lost(gate):
    deployment = fitting(gate)
    assert [choice.expected_reward for choice in serve(deployment, 5)] == [0] * 5
    assert deployment.spent == {"usd": 6.5, "seconds": 26}
    let_finish(gate)
    assert serve(deployment, 1)[0].expected_reward > 0.5
    assert deployment._replica.policy.statistics.count.sum() == 14


def test_a_request_waits_once_too_much_feedback_does(gate):
    deployment = fitting(gate)
    serve(deployment, 32)
    threading.Timer(0.05, gate.opened.set).start()
    serve(deployment, 1)
    assert gate.threads[0].ended.is_set()


def test_its_draws_do_not_make_a_propensity_unknown(gate):
    class Meddling(tb.explorers.LightStart):
        def forward(self, scores, prices, round):
            if gate.entered.is_set():
                let_finish(gate)  # the clusterer draws, in the middle of this decision
            return scores

    assert not math.isnan(fitting(gate, explorer=Meddling()).act(ROW).propensity)


@pytest.mark.parametrize("change", ["save", "pickle", "add_arm", "set_budget"])
def test_a_call_that_needs_the_models_takes_the_fit_first(gate, tmp_path, change):
    deployment = fitting(gate)
    threading.Timer(0.05, gate.opened.set).start()
    if change == "save":
        deployment.save(tmp_path / "router.pt")
        deployment = Deployment.load(tmp_path / "router.pt")
    elif change == "pickle":
        deployment = pickle.loads(pickle.dumps(deployment))
    elif change == "add_arm":
        deployment.add_arm("new", COSTS)
    else:
        deployment.set_budget({"usd": 90})
    assert gate.opened.is_set()
    assert deployment.act(ROW, ["small"]).expected_reward > 0.5


def test_a_parts_error_reaches_the_next_call_and_the_fit_is_tried_again(gate):
    deployment = fitting(gate)
    gate.fault = RuntimeError("the clusterer broke")
    let_finish(gate)
    with pytest.raises(RuntimeError, match="the clusterer broke"):
        deployment.act(ROW)
    gate.fault = None
    serve(deployment, 1)
    deployment._replica.policy.finish_refit()
    assert deployment.act(ROW, ["small"]).expected_reward > 0.5


def test_a_failed_fit_stops_neither_a_save_nor_a_change_of_terms(gate, tmp_path, caplog):
    gate.fault = RuntimeError("the clusterer broke")
    deployment = fitting(gate)
    let_finish(gate)
    deployment.set_budget({"usd": 90})
    assert deployment._replica.policy.balance().budget[0] == 90
    assert "the clusterer broke" in caplog.text
    serve(deployment, 1)
    deployment.save(tmp_path / "router.pt")
    assert Deployment.load(tmp_path / "router.pt").spent == deployment.spent


def test_an_interrupted_wait_starts_no_second_fit(gate, tmp_path):
    deployment = fitting(gate)
    with patch.object(gate.threads[0].ended, "wait", side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        deployment.save(tmp_path / "router.pt")
    serve(deployment, 3)
    assert len(gate.threads) == 1
    assert deployment._replica.policy._refitting is gate.threads[0]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it cannot fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded")
def test_a_forked_process_gets_the_whole_fit(gate):
    deployment = fitting(gate)
    threading.Timer(0.05, gate.opened.set).start()
    if not (child := os.fork()):
        try:
            os._exit(copy.deepcopy(deployment).act(ROW, ["small"]).expected_reward <= 0.5)
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0


def test_a_stores_snapshot_waits_for_the_fit_and_no_request_does(gate, tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "SNAPSHOT_EVERY", 20)
    deployment = fitting(gate, store=tmp_path / "router.db")
    serve(deployment, 4)
    assert not gate.threads[0].ended.is_set()
    assert deployment._journal.store.latest()[2][0][0] == 0
    let_finish(gate)
    deployment.act(ROW)
    assert deployment._journal.store.latest()[2][0][0] == 25


def test_a_fit_does_without_kernels_if_its_caller_does():
    with kernels.disabled():
        refitting = background.Refitting(lambda statistics: kernels.are_compiled(), None, None)
    assert refitting.ended.wait(20)
    assert refitting.outcome is False


@pytest.mark.parametrize(("choice", "beside"), [(None, False), (False, False), (True, True)])
def test_a_worker_of_a_store_keeps_its_choice(gate, tmp_path, choice, beside):
    gate.opened.set()
    serve(router(clusterer=Held(), background_refits=choice, store=tmp_path / "router.db"), 8)
    assert gate.entered.wait(20)
    assert (gate.threads[0] is not threading.current_thread()) == beside


def test_only_a_large_problem_has_them_unasked():
    large, small = tb.Problem(28, 385, 1000, 1.0), tb.Problem(3, 26, 1000, 1.0)
    assert [background.is_wanted(None, large), background.is_wanted(None, small)] == [True, False]
    assert not background.is_wanted(False, large)
    shipped = tb.Learner(small)
    assert background.is_wanted(None, large, shipped.estimator, shipped.clusterer)
    assert not background.is_wanted(None, large, shipped.estimator, Held())
    with pytest.raises(InputError, match="background_refits must be True, False or None, got 'yes'"):
        router(background_refits="yes")
