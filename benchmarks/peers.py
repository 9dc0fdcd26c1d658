"""Other libraries on the same contexts. None keeps a budget, and each fits one model of the reward alone.

Each function but `square_cb` plays `contexts` [rounds, arms, features], paying `rewards` [rounds, arms], and returns
the seconds spent in the library's own calls to decide and to learn. Building its input format is not counted.
"""

import time

import numpy as np


def bayesian_bandits(contexts: np.ndarray, rewards: np.ndarray) -> float:
    import bayesianbandits as bb

    _, arms, features = contexts.shape
    featurizer = bb.FunctionArmFeaturizer(lambda rows, tokens: rows.reshape(-1, arms, features)[:, tokens].mT)
    agent = bb.LipschitzContextualAgent(
        [bb.Arm(arm, learner=None) for arm in range(arms)],
        bb.ThompsonSampling(),
        featurizer,
        bb.NormalRegressor(alpha=1, beta=100),
        random_seed=0,
    )
    rows = contexts.reshape(len(contexts), 1, -1)
    start = time.perf_counter()
    for row, paid in zip(rows, rewards, strict=True):
        agent.update(row, paid[agent.pull(row)])
    return time.perf_counter() - start


def vowpal_wabbit(contexts: np.ndarray, rewards: np.ndarray) -> float:
    from vowpalwabbit import Workspace

    workspace, random = Workspace("--cb_explore_adf --quiet"), np.random.default_rng(0)
    texts = [["| " + " ".join(f"{j}:{x:.4f}" for j, x in enumerate(arm)) for arm in round] for round in contexts]
    start = time.perf_counter()
    for lines, paid, luck in zip(texts, rewards, random.random(len(texts)), strict=True):
        chances = workspace.predict(lines)
        arm = min(int(np.searchsorted(np.cumsum(chances), luck)), len(lines) - 1)
        lines[arm] = f"0:{-paid[arm]}:{chances[arm]} {lines[arm]}"
        workspace.learn(lines)
    return time.perf_counter() - start


def mabwiser(contexts: np.ndarray, rewards: np.ndarray) -> float:
    """It takes one context a round and fits a model per arm, so it is shown the first arm's."""
    from mabwiser.mab import MAB, LearningPolicy

    arms = list(range(contexts.shape[1]))
    bandit = MAB(arms, LearningPolicy.LinUCB(alpha=0.5), seed=0)
    bandit.fit(arms, rewards[0], contexts[0])
    start = time.perf_counter()
    for row, paid in zip(contexts[:, :1], rewards, strict=True):
        arm = bandit.predict(row)
        bandit.partial_fit([arm], [paid[arm]], row)
    return time.perf_counter() - start


def numpy_lin_ucb(contexts: np.ndarray, rewards: np.ndarray) -> float:
    """Not a library: the least that a decision can cost in Python, with no checks."""
    inverse, cross = np.eye(contexts.shape[2]), np.zeros(contexts.shape[2])
    start = time.perf_counter()
    for rows, paid in zip(contexts, rewards, strict=True):
        solved = rows @ inverse
        arm = np.argmax(solved @ cross + 0.5 * np.sqrt((solved * rows).sum(1)))
        inverse -= np.outer(solved[arm], solved[arm]) / (1 + solved[arm] @ rows[arm])
        cross += paid[arm] * rows[arm]
    return time.perf_counter() - start


def square_cb(contexts: np.ndarray, rewards: np.ndarray, seed: int) -> float:
    """The total that Vowpal Wabbit's SquareCB earns on standardised, shared `contexts` [rounds, features]."""
    from vowpalwabbit import Workspace

    workspace = Workspace("--cb_explore_adf --squarecb --gamma_scale 100 -q sa --quiet")
    random, total = np.random.default_rng(seed), 0.0
    deviations = contexts.std(0)
    for context, paid in zip(
        ((contexts - contexts.mean(0)) / deviations.clip(1e-12))[:, deviations > 0], rewards, strict=True
    ):
        lines = ["shared |s constant " + " ".join(f"f{j}:{x:.4f}" for j, x in enumerate(context))]
        lines += [f"|a arm{arm}" for arm in range(len(paid))]
        chances = workspace.predict(lines)
        arm = min(int(np.searchsorted(np.cumsum(chances), random.random())), len(paid) - 1)
        lines[1 + arm] = f"0:{-paid[arm]}:{chances[arm]} {lines[1 + arm]}"
        workspace.learn(lines)
        total += paid[arm]
    return total


LIBRARIES = {"bayesianbandits": bayesian_bandits, "Vowpal Wabbit": vowpal_wabbit, "MABWiser": mabwiser}
