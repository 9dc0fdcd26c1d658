"""A log's plays, made ready for a learner's parts."""

from torchbandit.core import inputs
from torchbandit.core.assembly import Assembly
from torchbandit.core.feedback import Feedback, Plays
from torchbandit.core.statistics import Statistics
from torchbandit.decision import of_arms
from torchbandit.errors import InputError


def prepare(learner: Assembly, statistics: Statistics) -> tuple[Statistics, Feedback | None]:
    """The log after the feature map: its sums for the memory, and its plays, if it has them, for the estimator."""
    problem, runs, estimator = learner.problem, learner.runs, learner.estimator
    inputs.statistics(problem, runs, statistics)
    if statistics.samples is None:
        probe = learner.ledger.spent.new_zeros(runs, 1, 1, problem.features)
        if estimator.needs_samples or learner.feature_map(probe) is not probe:
            needy = estimator if estimator.needs_samples else learner.feature_map
            raise InputError(f"{type(needy).__name__} needs the plays themselves: use Statistics.from_samples")
        return statistics, None

    arms, contexts, outcomes = (each.to(learner.device).expand(runs, *each.shape[1:]) for each in statistics.samples)
    estimator.check_rewards(outcomes[..., 0])
    shared = contexts.unsqueeze(2)
    if (features := learner.feature_map(shared)) is not shared:
        contexts = of_arms(features, arms)
        statistics = Statistics.from_samples(arms, contexts, outcomes, arm_count=statistics.arms)
    return statistics, Feedback.whole(Plays(arms, contexts, outcomes))
