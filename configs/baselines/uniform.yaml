# A random arm every round.
environment: base
runs: 32
learners:
  uniform: {builder: uniform}
