"""The seconds that a learner spends in `act` and `observe`, refits included."""

import time
from collections.abc import Callable

import torch

from torchbandit.core.devices import clock
from torchbandit.environments import Synthetic
from torchbandit.tally import Tally

_READY = 500  # rounds


def in_batch(build: Callable, environment: Synthetic, block: int | None, device: str = "cpu") -> tuple[float, Tally]:
    """Only shapes are checked, as in `simulate`."""
    runs, horizon, place = environment.stream.runs, environment.problem.horizon, torch.device(device)
    learner, tally, seconds = build(environment.problem, runs=runs, device=device), Tally(runs).to(device), 0.0
    environment.to(device)
    while (round := learner.round) < horizon:
        contexts = environment.contexts(round, min(block or learner.next_block(), horizon - round))[0]
        start = clock(place)
        decision = learner.act(contexts, check=False)
        seconds += clock(place) - start
        outcomes, expected = environment.outcomes(round, decision.arms, decision.contexts)
        rewards, consumption = outcomes[..., 0], outcomes[..., 1:]
        start = clock(place)
        learner.observe(decision, rewards, consumption, check=False)
        seconds += clock(place) - start
        tally.add(decision.arms, expected, rewards)
    return seconds, tally


def one_at_a_time(build: Callable, environment: Synthetic) -> tuple[float, Tally]:
    """One run with every input checked. Like the peers, it looks its outcomes up in a table, and that is timed too."""
    problem = environment.problem
    learner, tally, seconds = build(problem), Tally(1), 0.0
    for first in range(0, problem.horizon, _READY):
        contexts = environment.contexts(first, min(_READY, problem.horizon - first))[0]
        every = torch.zeros(contexts.shape[:2], dtype=torch.long)
        table = [environment.outcomes(first, every + arm, contexts[:, :, arm]) for arm in range(problem.arms)]
        outcomes, expected = (torch.stack(each, 2)[0] for each in zip(*table, strict=True))
        paid, played = outcomes.numpy()[:, :, None, None], []
        shown = contexts.split(1, 1)
        start = time.perf_counter()
        for context, outcome in zip(shown, paid, strict=True):
            decision = learner.act(context)
            played.append(arm := decision.arms.item())
            learner.observe(decision, torch.from_numpy(outcome[arm, ..., 0]), torch.from_numpy(outcome[arm, ..., 1:]))
        seconds += time.perf_counter() - start
        arms, rounds = torch.tensor(played), torch.arange(len(played))
        tally.add(arms[None], expected[rounds, arms][None], outcomes[rounds, arms, 0][None])
    return seconds, tally
