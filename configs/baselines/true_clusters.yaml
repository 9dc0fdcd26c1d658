# Told which arms go together.
environment: base
runs: 32
learners:
  true_clusters: {builder: true_clusters, labels: {from_environment: labels}}
