# Any object with act and observe can be a learner. This plays one with no budget, and then under two.
environment: {arms: 10, horizon: 2000}
runs: 8
learners:
  default: {}
  vowpal wabbit: {builder: outside_agent.VowpalWabbit}
grid:
  environment.resources: [0, 2]
