import pytest
import torch

from torchbandit import Problem
from torchbandit.ledger import Ledger


def reserve(ledger, arms):
    arms, held = ledger.balance().admit(arms)
    ledger.reserve(held, arms.shape[1])
    return arms, held


def test_a_block_is_admitted_in_order_until_one_play_does_not_fit():
    ledger = Ledger(Problem(2, 1, 10, [5, 100], [[2, 1], [1, 1]]), runs=1)
    arms, held = reserve(ledger, torch.tensor([[0, -1, 0, 0, 1]]))
    assert arms.tolist() == [[0, -1, 0, -1, -1]]
    assert held.tolist() == [[4, 2]]
    assert ledger.balance().affordable().flatten().tolist() == [False, True]

    ledger.charge(held, torch.tensor([[[0.5, 1], [0, 0], [0.5, 1], [0, 0], [0, 0]]]), True)
    assert (ledger.spent.tolist(), ledger.reserved.tolist()) == ([[1, 2]], [[0, 0]])
    assert ledger.balance().pace().tolist() == [[4 / 5, 98 / 5]]


def test_a_whole_budget_can_be_spent_to_the_last_unit():
    assert (reserve(Ledger(Problem(1, 1, 20, 10), runs=1), torch.zeros(1, 20, dtype=torch.long))[0] == 0).sum() == 10


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(20))
def test_rounding_neither_overspends_nor_leaks(dtype, seed):
    """Every play uses exactly its bound, and the budget is a whole number of them: the worst case for rounding."""
    generator = torch.Generator().manual_seed(seed)
    bound = (seed + 1) / 70 * 10.0 ** (seed % 7 - 3)
    problem = Problem(1, 1, 1000, 100 * bound, bound)
    ledger, pending = Ledger(problem, runs=1), []
    for rounds in torch.randint(1, 9, (60,), generator=generator).tolist():
        pending.append(reserve(ledger, torch.zeros(1, rounds, dtype=torch.long)))
        if len(pending) > 3:
            arms, held = pending.pop(int(torch.randint(4, (), generator=generator)))
            ledger.charge(held, ((arms >= 0).unsqueeze(-1) * torch.tensor(bound, dtype=dtype)).double(), True)
    assert 98.9 * bound < ledger.spent <= problem.budget
    assert ledger.reserved == 0
