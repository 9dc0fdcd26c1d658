# Agrawal and Devanur's linCBwK: one model for all arms.
environment: base
runs: 32
learners:
  lin_cbwk: {builder: lin_cbwk}
