"""A deployment that is made before a server forks."""

import copy
import ctypes
import os
import signal
import threading

import pytest
import torch

import torchbandit as tb
from tests.live.common import ROW, Clock, pay, router, spender

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
ROOMY = {"budget": {"usd": 1000, "seconds": 1000}}


@pytest.fixture(params=["python", "c"])
def fork(request):
    """The second runs none of Python's hooks, as under uWSGI."""
    return os.fork if request.param == "python" else ctypes.PyDLL(None).fork


def started(fork, work):
    """Gives a function that waits for the child: 0 if `work` returned, and 3 if it was told to use a store."""
    if not (child := fork()):
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(60)
            work()
            os._exit(0)
        except tb.InputError as error:
            os._exit(3 if "give it a store" in str(error) else 2)
        finally:
            os._exit(1)
    return lambda: os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def serve(deployment):
    for _ in range(20):
        pay(deployment, 1)


def test_parent_and_children_share_a_store(store, fork):
    pay(deployment := spender(store=store, **ROOMY), 1)
    children = [started(fork, lambda: serve(deployment)) for _ in range(2)]
    serve(deployment)
    assert [wait() for wait in children] == [0, 0]
    assert (deployment.spent["usd"], len(deployment.history())) == (61, 61)


def test_a_childs_writes_outlive_its_parents_connection(tmp_path, fork):
    """A child that holds no lock of its own on the file would write on into a WAL that the parent has deleted."""
    held, (served, closed) = [spender(store=tmp_path / "router.db", **ROOMY)], (os.pipe(), os.pipe())
    pay(held[0], 1)
    wait = started(fork, lambda: (serve(held[0]), os.write(served[1], b"."), os.read(closed[0], 1), serve(held[0])))
    os.close(served[1])
    os.read(served[0], 1)
    held.pop()._journal.store.disconnect()
    os.write(closed[1], b".")
    assert (wait(), tb.Deployment.open(tmp_path / "router.db").spent["usd"]) == (0, 41)


def test_a_child_that_wakes_late_keeps_the_writes_of_one_that_was_killed(tmp_path, fork):
    held, signals = [spender(store=tmp_path / "router.db", **ROOMY)], [os.pipe(), os.pipe()]
    pay(held[0], 1)
    killed = started(fork, lambda: (os.read(signals[0][0], 1), serve(held[0]), os.kill(os.getpid(), signal.SIGKILL)))
    late = started(fork, lambda: (os.read(signals[1][0], 1), held[0].spent))
    held.pop()._journal.store.disconnect()
    for (_, pipe), wait, code in zip(signals, (killed, late), (-signal.SIGKILL, 0), strict=True):
        os.write(pipe, b".")
        assert wait() == code
    assert tb.Deployment.open(tmp_path / "router.db").spent["usd"] == 21


def test_with_no_store_a_budget_is_not_handed_to_each_child(fork):
    deployment, unlimited = spender(), tb.Deployment(["a"])
    assert started(fork, lambda: deployment.act(ROW))() == 3
    assert started(fork, lambda: (deployment.spent, serve(copy.deepcopy(deployment)), unlimited.act()))() == 0
    pay(deployment)


@pytest.mark.parametrize("has_store", [False, True])
def test_a_fork_while_another_thread_is_in_a_call(store, has_store):
    entered, go_on, parent = threading.Event(), threading.Event(), os.getpid()

    def clock():
        if threading.current_thread().name == "held" and os.getpid() == parent:
            entered.set()
            go_on.wait(60)
        return Clock().now

    deployment = tb.Deployment(["a"], default_reward=0, clock=clock, store=store if has_store else None)
    (thread := threading.Thread(target=deployment.act, name="held")).start()
    assert entered.wait(60)
    code = started(os.fork, deployment.act)()
    go_on.set()
    thread.join()
    assert (code, len(deployment.pending)) == ((0, 2) if has_store else (3, 1))


def test_a_child_does_not_wait_for_its_parents_threads(tmp_path):
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        deployment = router(store=tmp_path / "router.db", **ROOMY)
        torch.rand(10**6).exp()
        assert started(os.fork, lambda: (serve(deployment), torch.rand(10**6).exp()))() == 0
    finally:
        torch.set_num_threads(threads)
