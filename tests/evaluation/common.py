import numpy as np
import pandas as pd

import torchbandit as tb

COSTS = {"usd": {"none": 0, "coupon": 2}}


def trial(rows=2000, seed=0, chance=lambda keenness: 0.5 + 0 * keenness):
    """A customer spends 10 + 5 x keenness, and a coupon adds 8 x keenness."""
    random = np.random.default_rng(seed)
    keenness = random.random(rows)
    given = random.random(rows) < chance(keenness)
    reward = 10 + 5 * keenness + 8 * keenness * given + random.normal(size=rows)
    return pd.DataFrame({"keenness": keenness, "arm": np.where(given, "coupon", "none"), "reward": reward})


def evaluated(log, budget=1000, **options):
    options = {"consumption": COSTS, "randomised": "propensity" not in log, "scales": [1]} | options
    return tb.evaluate(log, budget and {"usd": budget}, **options)


def at(found, policy, scale=1):
    return found.frontier.set_index(["policy", "budget_scale"]).loc[policy, scale]


def worth(log, coupons):
    return (10 + log["keenness"] * (5 + 8 * coupons)).sum()


def text(found):
    return " ".join(str(found).split())
