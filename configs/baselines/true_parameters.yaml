# Told every coefficient.
environment: base
runs: 32
learners:
  true_parameters: {builder: true_parameters, coefficients: {from_environment: coefficients}}
