"""The figures of docs/clustering.md: how often `cluster_log` finds clusters that are not there, and those that are.

Run as `python -m benchmarks.cluster_log`.
"""

from collections import Counter

import numpy as np
import torch

from benchmarks.markdown import heading, row
from tests.clusterers.panels import accuracy
from tests.offline.logs import NOISE, clicks, labels, lines
from torchbandit.live import cluster_log

SEED = 1000  # the method was designed on seeds below this
NOISE_LOGS, PLANTED_LOGS = 90, 20


def in_turn(arms: int, groups: int) -> np.ndarray:
    return np.arange(arms) % groups


def cauchy(random: np.random.Generator, rows: int) -> np.ndarray:
    return random.standard_cauchy(rows)


# The true groups, and the log that a generator and those groups give.
PLANTED = {
    "3 arms clicked at 10, 15 and 20%, 3,000 plays each": (in_turn(3, 3), lambda r, g: clicks(r, 0.1 + 0.05 * g, 3000)),
    "3 arms 5 deviations apart, 8 plays each": (in_turn(3, 3), lambda r, g: lines(r, 5 * g, 1, 8)),
    "20 arms clicked at 0.5 or 3%, 1,000 plays each": (in_turn(20, 2), lambda r, g: clicks(r, 0.005 + g / 40, 1000)),
    "1 arm of 50 off by 1 deviation, 100 plays each": (np.arange(50).clip(max=1), lambda r, g: lines(r, g, 1, 100)),
    "30 arms, slope 0 or 1, Cauchy noise, 200 plays each": (in_turn(30, 2), lambda r, g: lines(r, 0, g, 200, cauchy)),
    "90 arms in 3 groups, 12 plays each": (in_turn(90, 3), lambda r, g: lines(r, g, g, 12)),
    "60 arms scattered around 3 centres, 300 plays each": (
        in_turn(60, 3),
        lambda r, g: lines(r, 2 * g + r.normal(0, 0.15, 60), r.normal(0, 0.15, 60), 300),
    ),
    "60 arms with Gaussian levels, 100 plays each": (in_turn(60, 1), lambda r, g: lines(r, r.normal(size=60), 1, 100)),
}


def noise() -> None:
    heading(f"Equal arms: logs of {NOISE_LOGS} in which any are said to differ", "log", "plain", "with fixed effects")
    for name, draw in NOISE.items():
        logs = [draw(np.random.default_rng(SEED + i), (200, 1000, 5000)[i % 3]) for i in range(NOISE_LOGS)]
        row(name, *(sum(cluster_log(log, fixed_effects=own).p_value < 0.001 for log in logs) for own in (False, True)))


def planted() -> None:
    heading(f"{PLANTED_LOGS} logs each", "log", "groups", "clusters found (logs)", "per cent of arms right")
    for name, (groups, draw) in PLANTED.items():
        found = np.array(
            [labels(cluster_log(draw(np.random.default_rng(SEED + i), groups))) for i in range(PLANTED_LOGS)]
        )
        counts = ", ".join(f"{count} ({logs})" for count, logs in sorted(Counter(found.max(1) + 1).items()))
        right = accuracy(torch.tensor(found), torch.tensor(groups).expand(found.shape))
        row(name, groups.max() + 1, counts, f"{100 * right.mean():.0f}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    noise()
    planted()
