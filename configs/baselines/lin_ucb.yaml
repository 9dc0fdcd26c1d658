# LinUCB, which ignores the budget.
environment: base
runs: 32
learners:
  lin_ucb: {builder: lin_ucb}
