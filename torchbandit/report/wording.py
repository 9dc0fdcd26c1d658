"""What a report calls its metrics, and how it writes their numbers."""

import math

import pandas as pd

SHARE = "share_of_optimum"
RATES = ("clustering_error", "unassigned", "no_op_rate")  # drawn as percentages
_TITLES = {
    SHARE: "reward / OPT",
    "realised_reward": "realised reward",
    "optimum": "OPT",
    "no_op_rate": "no-ops",
    "clustering_error": "clustering error",
    "adjusted_rand_index": "adjusted Rand index",
    "unassigned": "arms unassigned",
    "clusters": "clusters in use",
    "cluster_size_1": "arms in the largest cluster",
}


def title(metric: str) -> str:
    return _TITLES.get(metric, metric)


def number_format(table: pd.DataFrame) -> str:
    """One format for the rows of `compare`, with three or four digits of the largest mean."""
    largest = table["mean"].abs().replace(math.inf, math.nan).max()
    if not largest > 0 or 0.1 <= largest < 10:
        return ".3f"
    return f",.{max(0, 2 - math.floor(math.log10(largest)))}f" if 1e-4 <= largest < 1e9 else ".2e"


def signed(text: str) -> str:
    """With a minus sign in place of the hyphen."""
    return text.replace("-", "\N{MINUS SIGN}")
