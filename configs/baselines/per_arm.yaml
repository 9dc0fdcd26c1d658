# A model per arm.
environment: base
runs: 32
learners:
  per_arm: {builder: per_arm}
