"""Slow transcriptions of the paper, loop by loop. They share no code with the package."""

import math

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def ridge_estimates(history, labels, cluster, features, resources):
    """M, t_c and the estimates of mu and W, from the plays (arm, x, r, v) of a cluster's arms."""
    M, xr, xv, t_c = np.eye(features), np.zeros(features), np.zeros((features, resources)), 0
    for arm, x, r, v in history:
        if labels[arm] == cluster:
            M += np.outer(x, x)
            xr += x * r
            xv += np.outer(x, v)
            t_c += 1
    return M, t_c, np.linalg.solve(M, xr), np.linalg.solve(M, xv)


def furthest_point(centre, M, radius, direction):
    """The beta with ||beta - centre||_M <= radius that maximises direction'beta."""
    step = np.linalg.solve(M, direction)
    return centre + radius * step / math.sqrt(step @ M @ step)


def algorithm_1(contexts, outcomes, forced, labels, Z, B, zeta, epsilon):
    """Lines 7-14, for one run.

    Args:
        contexts: [T, K, m].
        outcomes: [T, K, 1 + d], of which only the played arm's are read.
        forced: the arms played in the first N_S T_0 rounds.
        labels: the estimated cluster of each arm.

    Returns (a_t, Z theta_t, the score of each arm in S) for each round from line 7 until line 11 exits.
    """
    (T, _, m), d = contexts.shape, outcomes.shape[2] - 1
    S = sorted(set(forced))
    history = [(a, contexts[t, a], outcomes[t, a, 0], outcomes[t, a, 1:]) for t, a in enumerate(forced)]
    estimates = {c: ridge_estimates(history, labels, c, m, d) for c in {labels[a] for a in S}}
    B_prime, T_prime = B - len(forced), T - len(forced)
    weights, eta = np.full(d + 1, 1 / (d + 1)), math.sqrt(2 * math.log(d + 1) / T_prime)
    trace = []
    for t in range(len(forced), T):  # line 7
        theta, scores = weights[:d], []
        for a in S:  # line 8
            x, (M, t_c, mu_hat, W_hat) = contexts[t, a], estimates[labels[a]]
            bias = epsilon * m * math.sqrt(t_c) + math.sqrt(m)
            mu = furthest_point(mu_hat, M, 3 * math.sqrt(m * math.log(t_c * m / zeta)) + bias, x)
            W = np.zeros((m, d))
            for j in range(d):
                W[:, j] = furthest_point(W_hat[:, j], M, 3 * math.sqrt(m * math.log(d * t_c * m / zeta)) + bias, -x)
            scores.append(x @ (mu - Z * W @ theta))
        a = S[np.argmax(scores)]  # line 9
        r, v = outcomes[t, a, 0], outcomes[t, a, 1:]  # line 10
        history.append((a, contexts[t, a], r, v))
        trace.append((a, Z * theta, scores))
        if any(total + 1 > B for total in sum(play[3] for play in history)):  # line 11, before B can be crossed
            break
        estimates[labels[a]] = ridge_estimates(history, labels, labels[a], m, d)  # line 12
        weights = weights * np.exp(eta * np.append(v - B_prime / T_prime, 0))  # line 13
        weights /= weights.sum()
    return trace


def estimate_of_z(contexts, outcomes, forced, labels, B):
    """Line 6: Z from the lemma's program as printed. Arguments as for `algorithm_1`."""
    (T, K, m), d = contexts.shape, outcomes.shape[2] - 1
    S = sorted(set(forced))
    N_S, T_0 = len(S), len(forced) // len(S)
    history = [(a, contexts[t, a], outcomes[t, a, 0], outcomes[t, a, 1:]) for t, a in enumerate(forced)]
    terms = np.zeros((N_S * T_0, N_S, 1 + d))
    for i, a in enumerate(S):
        _, _, mu_hat, W_hat = ridge_estimates(history, labels, labels[a], m, d)
        for t in range(N_S * T_0):
            terms[t, i] = K / (N_S**2 * T_0) * np.append(mu_hat @ contexts[t, a], W_hat.T @ contexts[t, a])
    return N_S * T * best_total(terms, np.full(d, B / T)) / (2 * K * (B - N_S * T_0))


def best_total(outcomes, budget):
    """By HiGHS: the most reward within `budget`, playing at most one arm a round. [rounds, arms, 1 + d]."""
    rounds, arms, outputs = outcomes.shape
    cells = outcomes.reshape(-1, outputs)
    one_arm_a_round = sparse.kron(sparse.eye(rounds), np.ones((1, arms)))
    result = linprog(
        -cells[:, 0],
        sparse.vstack([cells[:, 1:].T / np.asarray(budget)[:, None], one_arm_a_round]),
        np.ones(outputs - 1 + rounds),
        method="highs",
    )
    assert result.success, result.message
    return -result.fun


def lasso_objective(contexts, outcomes, vectors, centres, penalty):
    """Q, from a balanced panel: [N_S, T_0, m], [N_S, T_0, outputs], [N_S, outputs, m] and [C, outputs, m]."""
    N_S, T_0, _ = contexts.shape
    Q = 0.0
    for a in range(N_S):
        for t in range(T_0):
            Q += np.sum((outcomes[a, t] - vectors[a] @ contexts[a, t]) ** 2) / (2 * N_S * T_0)
        Q += penalty / N_S * math.prod(np.linalg.norm(vectors[a] - centre) for centre in centres)
    return Q
