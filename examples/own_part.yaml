# Modules beside a config can be named in it.
environment: short
runs: 8
ablate:
  default:
    chooser: [own_part.Softmax, {class: own_part.Softmax, temperature: 0.1}]
