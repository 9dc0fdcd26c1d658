"""The figures of docs/clustering.md: how often `cluster_log` finds clusters that are not there, and those that are.

Run as `python -m benchmarks.cluster_log`.
"""

from collections import Counter

import numpy as np
import torch

from benchmarks.markdown import heading, row
from tests.clusterers.panels import accuracy
from tests.offline.logs import NOISE, clicks, labels, lines, panel, with_gaps, with_white_noise
from torchbandit.clusterers import OneCluster
from torchbandit.live import cluster_log

SEED = 1000  # the method was designed on seeds below this
NOISE_LOGS, PLANTED_LOGS, PANELS = 90, 20, 200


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
    "a panel of 3 x 28, levels 2 deviations apart": (in_turn(3, 3), lambda r, g: panel(r, 1, 28, 0, 2 * g)),
    "a panel of 4 x 28, levels 5 apart, persistence 0.5": (in_turn(4, 4), lambda r, g: panel(r, 1, 28, 0.5, 5 * g)),
    "a panel of 40 x 10, levels 0 or 1": (in_turn(40, 2), lambda r, g: panel(r, 1, 10, 0, g)),
    "a panel of 40 x 10, levels 0 or 2": (in_turn(40, 2), lambda r, g: panel(r, 1, 10, 0, 2 * g)),
}
# The same, for fixed effects.
PLANTED_PANELS = {
    "40 x 40, slope 0.5 or 1.5, persistence 0.8": (in_turn(40, 2), lambda r, g: panel(r, 0.5 + g, 40, 0.8)),
    "40 x 15, slope 0 or 1.5, persistence 0.95": (in_turn(40, 2), lambda r, g: panel(r, 1.5 * g, 15, 0.95)),
    "40 x 30, one slope, 10% of x empty": (in_turn(40, 1), lambda r, g: with_gaps(r, 0.8 + g, 0.1)),
    "40 x 30, slope 0.8 or 1.3, 30% of x empty": (in_turn(40, 2), lambda r, g: with_gaps(r, 0.8 + g / 2, 0.3)),
}
# Arms x rounds, all with the slope 1.
PERSISTENT = {
    "40 x 40, persistence 0.8": lambda r: panel(r, [1] * 40, 40, 0.8),
    "40 x 5, persistence 0.95": lambda r: panel(r, [1] * 40, 5, 0.95),
    "40 x 2, persistence 0.8": lambda r: panel(r, [1] * 40, 2, 0.8),
    "40 x 10, persistence 0.3": lambda r: panel(r, [1] * 40, 10, 0.3),
    "5 x 100, persistence 0.95": lambda r: panel(r, [1] * 5, 100, 0.95),
    "3 x 15, persistence 0.9": lambda r: panel(r, [1] * 3, 15, 0.9),
    "40 x 20, persistence 0.9, 60% of rows, shuffled": lambda r: panel(r, [1] * 40, 20, 0.9).sample(
        frac=0.6, random_state=r
    ),
    "40 x 40, persistence 0 to 0.95 by arm": lambda r: panel(r, [1] * 40, 40, r.uniform(0, 0.95, 40)),
    "40 x 10, persistence 0.9, plus white noise": lambda r: panel(r, [1] * 40, 10, 0.9, noise=with_white_noise),
    "3 x 30, persistence 0.9, plus white noise": lambda r: panel(r, [1] * 3, 30, 0.9, noise=with_white_noise),
}


def persistent() -> None:
    columns = ("called different", "per cent covered", "called different, fixed effects", "per cent covered")
    heading(f"Equal arms with persistent noise, {PANELS} panels each", "arms x rounds", *columns)
    for name, draw in PERSISTENT.items():
        logs, cells = [draw(np.random.default_rng(SEED + i)) for i in range(PANELS)], []
        for own in (False, True):
            reports = [cluster_log(log, OneCluster(), fixed_effects=own) for log in logs]
            slopes = [report.coefficients.iloc[-1] for report in reports]
            covered = np.mean([abs(slope.estimate - 1) < 1.96 * slope.standard_error for slope in slopes])
            cells += [sum(report.p_value < 0.001 for report in reports), f"{100 * covered:.0f}"]
        row(name, *cells)


def noise() -> None:
    heading(f"Equal arms: logs of {NOISE_LOGS} in which any are said to differ", "log", "plain", "with fixed effects")
    for name, draw in NOISE.items():
        logs = [draw(np.random.default_rng(SEED + i), (200, 1000, 5000)[i % 3]) for i in range(NOISE_LOGS)]
        row(name, *(sum(cluster_log(log, fixed_effects=own).p_value < 0.001 for log in logs) for own in (False, True)))


def planted(kinds: dict, fixed_effects: bool) -> None:
    heading(f"{PLANTED_LOGS} logs each", "log", "groups", "clusters found (logs)", "per cent of arms right")
    for name, (groups, draw) in kinds.items():
        logs = (draw(np.random.default_rng(SEED + i), groups) for i in range(PLANTED_LOGS))
        found = np.array([labels(cluster_log(log, fixed_effects=fixed_effects)) for log in logs])
        counts = ", ".join(f"{count} ({logs})" for count, logs in sorted(Counter(found.max(1) + 1).items()))
        right = accuracy(torch.tensor(found), torch.tensor(groups).expand(found.shape))
        row(name, groups.max() + 1, counts, f"{100 * right.mean():.0f}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    noise()
    planted(PLANTED, fixed_effects=False)
    persistent()
    planted(PLANTED_PANELS, fixed_effects=True)
