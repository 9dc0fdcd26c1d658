"""Algorithm 1 (clusterLCBwK) of "Clustered Linear Contextual Bandits with Knapsacks", as printed."""

import math
from typing import Any

from torchbandit.clusterers import ClassifierLasso
from torchbandit.core import checks
from torchbandit.core.problem import Problem
from torchbandit.estimators import ClusterRidge
from torchbandit.explorers import SubsetInTurn
from torchbandit.learner import Learner, compose
from torchbandit.oracles import Ellipsoid
from torchbandit.pricers import MirrorDescent
from torchbandit.schedules import Once


def paper_learner(
    problem: Problem,
    clusters: int,
    min_share: float | None = None,
    delta: float = 0.25,
    runs: int = 1,
    seed: int = 0,
    *,
    subset_size: int | None = None,
    forced_plays: int | None = None,
    zeta: float = 0.05,
    epsilon: float = 0.0,
    **options: Any,
) -> Learner:
    """The paper's learner, weaknesses included.

    Args:
        clusters: C.
        min_share: p_min, the smallest cluster's share of the arms; 1 / C if not given.
        delta: the exponent in N_S = (T^delta + ln C) / p_min.
        subset_size: N_S, in place of that formula.
        forced_plays: T_0; N_S if not given.
        zeta, epsilon: of the confidence ellipsoids.
        options: further arguments of `Learner`. A part given here replaces the paper's.
    """
    clusters = checks.whole("clusters", clusters)
    min_share = checks.number("min_share", 1 / clusters if min_share is None else min_share, most=1, strict=True)
    delta = checks.number("delta", delta, most=0.5, strict=True)
    if subset_size is None:
        subset_size = math.ceil((problem.horizon**delta + math.log(clusters)) / min_share)
    if forced_plays is not None:
        forced_plays = checks.whole("forced_plays", forced_plays)
    return compose(
        problem,
        {"runs": runs, "seed": seed} | options,
        explorer=SubsetInTurn(checks.whole("subset_size", subset_size), forced_plays),
        clusterer=ClassifierLasso(clusters=clusters, on="reward"),
        estimator=ClusterRidge(ridge=1.0),
        oracle=Ellipsoid(zeta, epsilon),
        pricer=MirrorDescent(),
        schedule=Once(),
    )
