"""The hierarchy's algebra against one big Gaussian over every play."""

import torch
from torch.distributions import MultivariateNormal

import torchbandit as tb
from torchbandit.hierarchy.model import BETWEEN, Hierarchy

ARMS, FEATURES, PLAYS = 4, 3, 30


def case():
    torch.manual_seed(0)
    arms, contexts = torch.randint(ARMS, (1, PLAYS)), torch.rand(1, PLAYS, FEATURES).double()
    rewards = torch.rand(1, PLAYS, 1).double()
    statistics, hierarchy = tb.Statistics.from_samples(arms, contexts, rewards), Hierarchy()
    hierarchy.begin(statistics)
    hierarchy.variances.components *= torch.tensor([1, 5, 20, 2])
    units = hierarchy.units
    design = torch.zeros(PLAYS, ARMS, FEATURES).double()
    design[torch.arange(PLAYS), arms[0]] = contexts[0] * units.feature_factors
    return (
        hierarchy,
        hierarchy.view(hierarchy.standardise(statistics)),
        design.flatten(1),
        rewards.flatten() / units.outcome_scales[0],
    )


def joint(hierarchy, design, memberships, grand_mean):
    """The prior over all arms' coefficients, and the covariance of all outcomes."""
    between = torch.eye(FEATURES).double() * BETWEEN / FEATURES
    spread = hierarchy.variances.spread(hierarchy.units.typical)[0, 0]
    prior = torch.kron(memberships[0] @ memberships[0].T, between) + torch.block_diag(*[spread] * ARMS)
    outcomes = design @ prior @ design.T + hierarchy.variances.noise * torch.eye(PLAYS)
    return grand_mean.flatten().repeat(ARMS), prior, outcomes


def one_hot(*labels):
    return torch.eye(2).double()[list(labels)].unsqueeze(0)


def test_each_arms_posterior():
    hierarchy, view, design, outcomes = case()
    memberships, grand_mean = one_hot(0, 1, 1, 0), torch.rand(1, 1, 1, FEATURES).double()
    mean, prior, covariance = joint(hierarchy, design, memberships, grand_mean)
    gain = torch.linalg.solve(covariance, design @ prior).T
    factors = (hierarchy.units.feature_factors * hierarchy.units.outcome_scales).flatten().repeat(ARMS)
    expected_mean = (mean + gain @ (outcomes - design @ mean)) * factors
    expected_covariance = (prior - gain @ design @ prior) * factors * factors[:, None]

    centres = hierarchy.vague_prior(grand_mean).centres(view.evidence.pool(memberships))
    mean, inverse_gram = hierarchy.predict(view, centres.per_arm(memberships))
    blocks = expected_covariance.view(ARMS, FEATURES, ARMS, FEATURES).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
    assert torch.allclose(mean.flatten(), expected_mean)
    assert torch.allclose(inverse_gram[0, 0] * hierarchy.noise().square(), blocks)


def test_the_odds_between_two_partitions_with_their_own_spreads():
    hierarchy, view, design, outcomes = case()
    grand_mean = torch.rand(1, 1, 1, FEATURES).double()
    ours, direct = [], []
    for memberships in (one_hot(0, 1, 1, 0), one_hot(0, 0, 0, 0)):
        hierarchy.variances.components *= 3
        view = hierarchy.view(view.sample)
        mean, _, covariance = joint(hierarchy, design, memberships, grand_mean)
        direct.append(MultivariateNormal(design @ mean, covariance).log_prob(outcomes))
        centres = hierarchy.vague_prior(grand_mean).log_marginal(view.evidence.pool(memberships))
        ours.append(centres.sum() + view.log_constant)
    assert torch.isclose(ours[0] - ours[1], direct[0] - direct[1])
