"""A process that wants more than the budget, and keeps its own record of what it was told."""

import itertools
import json
import random
import time
from contextlib import suppress
from datetime import timedelta

import torchbandit as tb
from tests.live.common import ROW, spender

BUDGET, PERIOD, BOUNDS = 40, 60, {"small": 3, "large": 4}


def join(store, now):
    terms = {"budget": {"usd": BUDGET}, "max_consumption": {"usd": BOUNDS}, "expire_after": timedelta(seconds=90)}
    return spender(store=store, clock=lambda: now.value, period=timedelta(seconds=PERIOD), **terms)


def work(name, store, now, record):
    """`now` is a shared number. A line of the record has the times before and after its call."""
    luck, deployment = random.Random(name), patiently(join, store, now)
    with record.open("ab", buffering=0) as file:

        def note(**line):
            file.write(json.dumps(line | {"after": now.value}).encode() + b"\n")

        for number in itertools.count():
            id, before = f"{name}-{number}", now.value
            choice = patiently(deployment.act, ROW, id=id)
            cost = BOUNDS.get(choice.arm, 0) * luck.choice([0.75, 1])
            note(call="act", id=id, cost=cost, reason=choice.reason, before=before)
            time.sleep(luck.random() / 50)
            if choice.arm:
                with suppress(FileExistsError):  # one play waits for its worker's death, which luck alone may not bring
                    record.with_name("stuck").touch(exist_ok=False)
                    time.sleep(3600)
                reward, before = luck.random(), now.value
                patiently(deployment.observe, id, reward, {"usd": cost})
                note(call="observe", id=id, cost=cost, reward=reward, before=before)


def patiently(call, *arguments, **options):
    while True:
        try:
            return call(*arguments, **options)
        except tb.StoreError:
            time.sleep(0.05)
