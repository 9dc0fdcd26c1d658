# Modules beside a config can be named in it.
environment: short
runs: 8
ablate:
  default:
    oracle: [own_part.EpsilonGreedy, {class: own_part.EpsilonGreedy, epsilon: 0.2}]
