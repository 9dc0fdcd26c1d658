# From Algorithm 1 to the default learner. Each rung is the one above it with one more swap.
environment: base
runs: 32
learners:
  paper: &paper {builder: paper_learner, clusters: 4}
  no-op allowed: &no_op {<<: *paper, explorer: {class: SubsetInTurn, size: 54, no_op: true}}
  calibrated bound: &bound {<<: *no_op, oracle: CalibratedBound}
  paced prices: &paced {<<: *bound, pricer: Paced}
  all outcomes: &outcomes {<<: *paced, clusterer: {class: ClassifierLasso, clusters: 4}}
  refits: &refits {<<: *outcomes, schedule: Geometric}
  all arms: &arms {<<: *refits, explorer: LightStart}
  shrunk arms: &shrunk {<<: *arms, estimator: ShrunkToCluster}
  mixture: &mixture {<<: *shrunk, clusterer: GaussianMixture}
  learned units: &units {<<: *mixture, estimator: Hierarchical}
  solved prices (the default): {<<: *units, pricer: Solved}
