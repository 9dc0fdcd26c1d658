"""The model behind the default clusterer and estimator. For each outcome, in standard units:

    a cluster's centre     ~ N(grand mean, a prior covariance)
    an arm's coefficients  ~ N(its cluster's centre, spread)
    an outcome             ~ N(coefficients' context, noise)

A spread of 0 is the paper's model, and a large one is a model per arm. Tensors in this package are float64
and lead with [runs, outputs].
"""
