"""Four processes on one store, judged by their own records."""

import multiprocessing
import os
import random
import time

import pandas as pd
import pytest

from tests.live import worker
from tests.live.common import Clock

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
PERIODS = 6


def crowd(store, record, midway=lambda: None):
    """Each time that 12 calls have been answered, a fifth of a period passes and one worker is killed."""
    context, luck = multiprocessing.get_context("forkserver"), random.Random(0)
    context.set_forkserver_preload(["tests.live.worker", "tests.live.warmed_up", "torchbandit.live.stores.postgres"])
    now, names = context.RawValue("d", Clock().now), iter(range(1000))
    record.touch()

    def started():
        (process := context.Process(target=worker.work, args=(next(names), store, now, record))).start()
        return process

    workers = [started() for _ in range(4)]  # they race to make the store
    try:
        for step in range(5 * PERIODS):
            wanted, deadline = record.read_text().count("\n") + 12, time.monotonic() + 120
            while record.read_text().count("\n") < wanted:
                assert all(each.is_alive() for each in workers) and time.monotonic() < deadline
                time.sleep(0.005)
            time.sleep(luck.random() / 100)
            if step == 2 * PERIODS + 1:
                midway()
            (victim := workers.pop(luck.randrange(4))).kill()
            victim.join()
            workers.append(started())
            now.value += worker.PERIOD / 5
    finally:
        for each in workers:
            each.kill()
            each.join()
    return now, pd.read_json(record, lines=True, dtype={"id": str}, precise_float=True)


def check(store, now, lines):
    first, last = ((lines[side] - Clock().now) // worker.PERIOD for side in ("before", "after"))
    costs = lines[first == last].groupby(["call", first])["cost"].sum()
    assert costs.max() <= worker.BUDGET
    assert lines.query("call == 'act'")["cost"].sum() <= PERIODS * worker.BUDGET
    assert (
        costs.max() > 0.75 * worker.BUDGET
        and first[lines["reason"].isin(["reserved", "exhausted"])].nunique() > PERIODS / 2
    )

    now.value += 90
    deployment = worker.join(store, now)
    history, acknowledged = deployment.history(everything=True).set_index("id"), lines.query("call == 'observe'")
    assert set(lines["id"]) <= set(history.index) and history.index.is_unique
    kept = history.loc[acknowledged["id"], ["reward", "cost_usd"]]
    assert kept.to_numpy().tolist() == acknowledged[["reward", "cost"]].to_numpy().tolist()
    assert (history["status"] == "expired").any() and deployment.reserved == {"usd": 0}


@pytest.mark.slow
def test_workers_killed_at_random_never_overspend_or_lose_feedback(store, tmp_path):
    check(store, *crowd(store, tmp_path / "record"))


@pytest.mark.slow
def test_a_crash_of_postgresql_loses_nothing(postgres, tmp_path):
    store = postgres.new_database()
    check(store, *crowd(store, tmp_path / "record", lambda: (postgres.crash(), postgres.start())))
